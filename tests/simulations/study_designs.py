"""Coverage of 90% intervals with clusters, overdispersed counts, censoring and unequal variances.

``python -m tests.simulations.study_designs [repeats] [word in a setting's name ...]``. Each setting
runs on pure noise and on weak signals. The truth is the selected columns' fit to the true mean.
For Cox's model it is their coefficients, which weak and independent signals leave nearly the same.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import special

import pm_selective as pms
from tests.calibration import coverage, simulate
from tests.support import correlated_design, projection


def coefficients(p, size):
    return np.concatenate([np.array([1.0, -1.0, 1.0]) * size, np.zeros(p - 3)])


def fit_to_mean(X, mean, family, selected, offset=0.0):
    """Newton's method on the true mean: the target of a canonical GLM, and nearly the others'."""
    Z = np.column_stack([X[:, selected], np.ones(len(X))])
    point = np.append(np.zeros(len(selected)), 0.0 if family == "binomial" else np.log(mean.mean()))
    for _ in range(12):
        fitted = special.expit(Z @ point) if family == "binomial" else np.exp(Z @ point + offset)
        variance = fitted * (1 - fitted) if family == "binomial" else fitted
        point += np.linalg.solve(Z.T * variance @ Z, Z.T @ (mean - fitted))
    return point[:-1]


def clustered(rng, signal, family, p=10, count=40, **arguments):
    """Clusters of 10 rows. Half of the variance of each column, and of the error, is shared."""
    site = np.repeat(np.arange(count), 10)

    def draw(size):
        shared = rng.standard_normal((count, size))[site]
        return (shared + rng.standard_normal((len(site), size))) / np.sqrt(2)

    X, error = draw(p), draw(1)[:, 0]
    if family == "gaussian":
        mean = X @ coefficients(p, 0.15 * signal)
        selection = pms.lasso(X, mean + error, clusters=site, random_seed=rng, **arguments)
        return selection, projection(X, mean, selection.selected) if selection.selected else None
    if family == "poisson":
        offset = rng.normal(1.0, 0.5, len(X))
        mean = np.exp(X @ coefficients(p, 0.07 * signal) + offset)
        y = rng.poisson(mean * np.exp(0.5 * error - 0.125))
        selection = pms.lasso(X, y, family=family, offset=offset, clusters=site, random_seed=rng)
        return selection, fit_to_mean(X, mean, family, selection.selected, offset)
    mean = special.expit(X @ coefficients(p, 0.25 * signal))
    y = special.ndtr(error) < mean
    selection = pms.lasso(X, y, family=family, clusters=site, random_seed=rng, **arguments)
    return selection, fit_to_mean(X, mean, family, selection.selected)


def counts(rng, signal, family, p=10):
    """n = 300, with a mean of about 5 and a variance six times that."""
    X = rng.standard_normal((300, p))
    mean = 5 * np.exp(X @ coefficients(p, 0.09 * signal))
    size = mean / 5 if family == "quasipoisson" else 1.0
    y = rng.negative_binomial(size, size / (size + mean))
    selection = pms.lasso(X, y, family=family, random_seed=rng)
    return selection, fit_to_mean(X, mean, family, selection.selected)


def survival(rng, signal, ties, rule=pms.lasso, **arguments):
    """n = 300, 40% censored. With ties the times are rounded up to about eight values."""
    X, beta = rng.standard_normal((300, 10)), coefficients(10, 0.11 * signal)
    time, end = rng.exponential(np.exp(-X @ beta)), rng.exponential(1.5, 300)
    if ties:
        time, end = np.ceil(4 * time), np.floor(4 * end + 0.5)
    y = np.minimum(time, end), time <= end
    selection = rule(X, y, family="cox", random_seed=rng, **arguments)
    return selection, beta[selection.selected]


def clustered_survival(rng, signal):
    """40 clusters of 1 to about 40 rows. Columns and hazards are half shared within them."""
    site = np.repeat(np.arange(40), rng.geometric(0.1, 40))
    draws = (rng.standard_normal((40, 11))[site] + rng.standard_normal((len(site), 11))) / 2**0.5
    X, beta = draws[:, 1:], coefficients(10, 0.15 * signal)
    time = -special.log_ndtr(draws[:, 0]) * np.exp(-X @ beta)
    end = rng.exponential(1.5, len(site))
    y = np.minimum(time, end), time <= end
    selection = pms.lasso(X, y, family="cox", clusters=site, random_seed=rng)
    return selection, beta[selection.selected]


def unequal_variances(rng, signal, p=10):
    """n = 300, with errors in proportion to the first column."""
    X = correlated_design(300, p, seed=rng)
    mean = X @ coefficients(p, 0.12 * signal)
    y = mean + X[:, 0] * rng.standard_normal(300)
    selection = pms.lasso(X, y, randomization=pms.ResidualNoise(), random_seed=rng)
    return selection, projection(X, mean, selection.selected) if selection.selected else None


SETTINGS = {
    "40 clusters, gaussian": partial(clustered, family="gaussian"),
    "40 clusters, binomial": partial(clustered, family="binomial"),
    "40 clusters, poisson with exposures": partial(clustered, family="poisson"),
    "40 clusters, 60 columns": partial(clustered, family="gaussian", p=60),
    "40 clusters, split": partial(clustered, family="gaussian", randomization=pms.Split(0.7)),
    "40 clusters, cv": partial(clustered, family="gaussian", penalty="cv"),
    "15 clusters": partial(clustered, family="gaussian", count=15),
    "quasipoisson": partial(counts, family="quasipoisson"),
    "quasipoisson, 400 columns": partial(counts, family="quasipoisson", p=400),
    "negative_binomial": partial(counts, family="negative_binomial"),
    "cox": partial(survival, ties=False),
    "cox, heavy ties": partial(survival, ties=True),
    "cox, split": partial(survival, ties=False, randomization=pms.Split(0.7)),
    "cox, cv": partial(survival, ties=False, penalty="cv"),
    "cox, screen": partial(survival, ties=False, rule=pms.screen, top=2),
    "cox, 40 unequal clusters": clustered_survival,
    "unequal variances": unequal_variances,
    "unequal variances, 200 columns": partial(unequal_variances, p=200),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    repeats, words = int(sys.argv[1]) if sys.argv[1:] else 1000, sys.argv[2:] or [""]
    for name, setting in SETTINGS.items():
        for signal in (0, 1) if any(word in name for word in words) else ():
            pivots = simulate(partial(setting, signal=signal), ("auto",), repeats)
            shares = ("{} {:.3f} ± {:.3f}".format(key, *coverage(v)) for key, v in pivots.items())
            print(f"{name:36}{'weak' if signal else 'noise':7}", *shares, sep="  ", flush=True)
