"""Where the guarantees give way: the coverage of 90% intervals after the default lasso.

python -m tests.simulations.validity --repeats 600 --jobs 2
"""

import argparse
import re
import warnings
import zlib
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

import pm_selective as pms
from tests.support import correlated_design, weak_mean

LEVEL = 0.9
METHODS = ("sov", "exact", "mle", "approx_mle", "holdout")


@dataclass(frozen=True)
class Setting:
    """Fixed features, the true mean, the errors of `calibrate`, and the arguments of `lasso`."""

    X: np.ndarray
    mean: np.ndarray
    errors: object = "normal"
    arguments: dict = field(default_factory=dict)

    def using(self, **arguments):
        return Setting(self.X, self.mean, self.errors, self.arguments | arguments)


def weak(n, p, strength=1.5, rho=0.3, errors="normal"):
    X = correlated_design(n, p, rho)
    return Setting(X, weak_mean(X, strength), errors)


def dense(n, p, count):
    """``count`` signals of one size, which together have the variance of the errors."""
    X = correlated_design(n, p)
    mean = X[:, :: p // count] @ np.resize([1.0, -1.0], count)
    return Setting(X, mean / mean.std())


def student(rng, size):
    return rng.standard_t(3, size) / np.sqrt(3)


def lognormal(rng, size):
    return (rng.lognormal(size=size) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def _spread_out(spread, rng, size):
    return spread / np.sqrt(np.mean(spread**2)) * rng.standard_normal(size)


def unequal(n, p, spread):
    """One signal of 3 standard errors, on a feature x; the errors' size follows ``spread(x)``."""
    X = correlated_design(n, p)
    return Setting(X, 3 * X[:, 0] / np.sqrt(n), partial(_spread_out, spread(X[:, 0])))


def rare(n, p, ones, errors):
    """Indicators with this many ones each."""
    rows = np.random.default_rng(0).random((n, p)).argsort(axis=0)
    X = (rows < ones).astype(float)
    return Setting(X, weak_mean(X / X.std(axis=0)), errors)


def logistic(n, p, events, X=None):
    """Three weak signals, and about this many events."""
    X, share = correlated_design(n, p) if X is None else X, events / n
    logits = weak_mean((X - X.mean(axis=0)) / X.std(axis=0)) / np.sqrt(share * (1 - share))
    chances = special.expit(special.logit(share) + logits - logits.var() * (0.5 - share))
    return Setting(X, chances, arguments={"family": "binomial"})


def settings():
    by_feature = unequal(200, 12, lambda x: np.exp(x / 2))
    by_size = unequal(200, 12, np.abs)
    return {
        "n = 60, p = 12, sigma given": weak(60, 12).using(sigma=1.0),
        "n = 60, p = 12": weak(60, 12),
        "n = 60, p = 12, pure noise": weak(60, 12, 0.0),
        "n = 30, p = 10": weak(30, 10),
        "n = 30, p = 10, pure noise": weak(30, 10, 0.0),
        "n = 30, p = 18": weak(30, 18),
        "n = 30, p = 60": weak(30, 60, 3.0),
        "n = 100, p = 200, pure noise": weak(100, 200, 0.0),
        "n = 100, p = 200, 3 signals": weak(100, 200, 3.0),
        "n = 100, p = 200, 20 signals": dense(100, 200, 20),
        "n = 100, p = 200, 200 signals": dense(100, 200, 200),
        "Student errors, 3 degrees of freedom": weak(60, 12, errors=student),
        "lognormal errors": weak(60, 12, errors=lognormal),
        "spread exp(x / 2)": by_feature,
        "spread exp(x / 2), sandwich": by_feature.using(covariance="sandwich"),
        "spread abs(x)": by_size,
        "spread abs(x), sandwich": by_size.using(covariance="sandwich"),
        "correlation 0.99": weak(60, 12, 3.0, rho=0.99),
        "fraction 0.99": weak(60, 12).using(randomization=pms.ResponseNoise(0.99)),
        "4 ones in 200, normal errors": rare(200, 30, 4, "normal"),
        "4 ones in 200, Student errors": rare(200, 30, 4, student),
        "4 ones in 200, exponential errors": rare(200, 30, 4, "skewed"),
        "20 ones in 200, exponential errors": rare(200, 30, 20, "skewed"),
        "logistic, 20 events in 200": logistic(200, 12, 20),
        "logistic, 5 events in 200": logistic(200, 12, 5),
        "logistic, 20 events, 20 ones in 200": logistic(200, 12, 20, rare(200, 12, 20, None).X),
    }


def measure(name, setting, repeats, methods=METHODS, jobs=1):
    """The `Calibration`, and how many data sets gave a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check = pms.calibrate(
            setting.X,
            setting.mean,
            partial(pms.lasso, **setting.arguments),
            method=methods,
            level=LEVEL,
            repeats=repeats,
            family=setting.arguments.get("family"),
            errors=setting.errors,
            n_jobs=jobs,
            progressbar=False,
            random_seed=zlib.crc32(name.encode()),
        )
    counts = [re.match(r"(\d+) of \d+ data sets gave warn", str(each.message)) for each in caught]
    return check, sum(int(count[1]) for count in counts if count)


def row(name, check, warned):
    """Percentages; the last two are of the data sets in which something was selected."""
    coverage, errors = 100 * check.table["coverage"], 100 * check.std_errors["coverage"]
    cells = [f"{share:.1f} ± {error:.1f}" for share, error in zip(coverage, errors, strict=True)]
    empty, failed = check.table.iloc[0][["empty", "failed"]]
    shares = warned / check.repeats / (1 - empty), failed / (1 - empty)
    return "| " + " | ".join([name, *cells, *(f"{100 * share:.0f}" for share in shares)]) + " |"


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--only", default="", help="a regular expression for the settings' names")
    options = parser.parse_args(arguments)
    columns = ["setting", *options.methods, "naive", "warned", "refused"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for name, setting in settings().items():
        if re.search(options.only, name):
            check, warned = measure(name, setting, options.repeats, options.methods, options.jobs)
            print(row(name, check, warned), flush=True)
            for reason, count in check.failures["reason"].str[:60].value_counts().items():
                if not reason.startswith("Separation"):
                    print(f"  {count} failures: {reason}...")


if __name__ == "__main__":
    main()
