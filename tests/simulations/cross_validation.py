"""Coverage and length of 90% intervals after cross-validation, and outside the Gaussian model.

python -m tests.simulations.cross_validation --repeats 1000 [word ...]
"""

import argparse
import warnings

import numpy as np

import pm_selective as pms
from tests.glm_support import analysis, draw, unequal_variances
from tests.support import projection, rate


def tuned(family="gaussian", strength=2.0, penalty="cv", **arguments):
    n, p = (100, 20) if family == "gaussian" else (200, 12)
    return analysis(family, n, p, strength, penalty=penalty, **arguments)


def unadjusted(strength):
    """The polyhedral method at the tuned penalty, as if that had been fixed in advance."""

    def analyse(rng):
        X, y, mean = draw("gaussian", rng, 100, 20, strength)
        penalty = pms.lasso(X, y, penalty="cv", randomization=None, random_seed=rng).penalty
        selection = pms.lasso(X, y, penalty=penalty, randomization=None)
        return selection, projection(X, mean, selection.selected)

    return analyse


SETTINGS = {
    "cv, null": tuned(strength=0),
    "cv, weak": tuned(),
    "cv, no randomization, null": tuned(strength=0, randomization=None),
    "cv ignored, no randomization, null": unadjusted(0),
    "cv, no randomization, weak": tuned(randomization=None),
    "cv ignored, no randomization, weak": unadjusted(2.0),
    "cv_1se, weak": tuned(strength=3.0, penalty="cv_1se"),
    "cv, whole curve, weak": tuned(condition_on_curve=True),
    "cv, Split, null": tuned(strength=0, randomization=pms.Split()),
    "cv, Split, weak": tuned(randomization=pms.Split()),
    **{
        f"unequal variances, {kind}": unequal_variances(covariance=kind)
        for kind in ("parametric", "sandwich", "bootstrap")
    },
    **{
        f"{family}, {name}, {signal}": make(family, strength=strength)
        for name, make in (("fixed", analysis), ("cv", tuned))
        for family in ("binomial", "poisson")
        for signal, strength in (("null", 0), ("weak", 2.0))
    },
}


def study(analyse, repeats):
    """Per method: the coverage, its standard error, and the median length."""
    hits, lengths = {"auto": [], "naive": []}, {"auto": [], "naive": []}
    for repeat in range(repeats):
        selection, truth = analyse(np.random.default_rng([1, repeat]))
        for method in hits if selection.selected else ():
            table = selection.summary(method, level=0.9, progressbar=False)
            hits[method].append(((table["lower"] < truth) & (truth < table["upper"])).to_numpy())
            lengths[method].extend(table["upper"] - table["lower"])
    return {method: (*rate(hits[method]), np.median(lengths[method])) for method in hits}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the settings whose names hold any of these")
    parser.add_argument("--repeats", type=int, default=1000, help="data sets for each setting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    print("| setting | coverage | median length | naive coverage | naive length |")
    for name, analyse in SETTINGS.items():
        if any(word in name for word in arguments.words or [""]):
            cells = [
                f"{100 * share:.1f} ± {100 * error:.1f} | {length:.2f}"
                for share, error, length in study(analyse, arguments.repeats).values()
            ]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
