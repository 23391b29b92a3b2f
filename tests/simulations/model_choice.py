"""Coverage and length of 90% intervals after best_model and stepwise, and for LOCO.

python -m tests.simulations.model_choice --repeats 1000 [best_model] [stepwise] [loco]
"""

import argparse
from functools import partial
from itertools import combinations

import numpy as np

import pm_selective as pms
from tests.support import correlated_design, projection, rate, weak_mean

SUBSETS = [list(model) for size in range(5) for model in combinations([0, 1, 3, 6], size)]
DISJOINT = [[], [0, 1, 2], [3, 4, 5], [6, 7, 8], [9, 10, 11]]
STRENGTHS = {"null": 0.0, "weak": 1.5, "moderate": 3.0, "strong": 8.0}


def fixed_design(rule, signal, shape=(100, 12), target="selected", **arguments):
    """An analysis for `tests.calibration.simulate`: three signals among correlated columns."""
    X = correlated_design(*shape)
    mean = weak_mean(X, STRENGTHS[signal])

    def analyse(rng):
        selection = rule(X, mean + rng.standard_normal(len(X)), random_seed=rng, **arguments)
        return selection, projection(X, mean, selection.selected, target)

    return analyse


def random_design(signal, shape=(200, 50), penalty=0.16, **arguments):
    """A lasso on independent random columns, for which LOCO is the squared coefficient."""
    coefficients = np.zeros(shape[1])
    coefficients[:3] = STRENGTHS[signal] / np.sqrt(shape[0])

    def analyse(rng):
        X = rng.standard_normal(shape)
        y = X @ coefficients + rng.standard_normal(len(X))
        selection = pms.lasso(X, y, penalty=penalty, random_seed=rng, **arguments)
        return selection, coefficients[selection.selected] ** 2

    return analyse


def settings(study):
    """Yield a label, the analysis, its target, and the methods."""
    usual = ("selected", ("auto", "naive"))
    if study == "best_model":
        best = partial(fixed_design, pms.best_model, candidates=SUBSETS)
        for signal in STRENGTHS:
            yield signal, best(signal), *usual
        for randomization in (None, pms.ResponseNoise(), pms.Split()):
            yield f"weak, {randomization}", best("weak", randomization=randomization), *usual
        yield "weak, top=3", best("weak", top=3), *usual
        yield "weak, full target", best("weak", target="full"), "full", usual[1]
        yield "null, disjoint candidates", best("null", candidates=DISJOINT), *usual
    elif study == "stepwise":
        forward = partial(fixed_design, pms.stepwise)
        for signal in ("null", "weak", "strong"):
            yield signal, forward(signal), *usual
        for randomization in (None, pms.GradientNoise(), pms.Split()):
            yield f"weak, {randomization}", forward("weak", randomization=randomization), *usual
        yield "weak, 40 by 100, steps=3", forward("weak", (40, 100), steps=3, sigma=1.0), *usual
    else:
        for signal in STRENGTHS:
            analyse = random_design(signal, randomization=pms.Split())
            yield signal, analyse, "loco", ("auto", "holdout", "naive")


def measure(analyse, target, methods, repeats):
    """Per method, coverage with its error and the lengths; and how often noise kept the choice."""
    hits, lengths, kept = {m: [] for m in methods}, {m: [] for m in methods}, []
    for repeat in range(repeats):
        selection, truth = analyse(np.random.default_rng([2, repeat]))
        if (curve := selection.curve) is not None and curve.index.name == "candidate":
            plain = np.argsort(curve["score"].to_numpy())[: curve["chosen"].sum()]
            kept.append(curve["chosen"].iloc[plain].all())
        for method in methods if selection.selected else ():
            table = selection.summary(method, level=0.9, target=target, progressbar=False)
            lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
            hits[method].append((lower < truth) & (truth < upper))
            lengths[method].extend(upper - lower)
    return {
        method: (*rate(hits[method]), lengths[method]) for method in methods if hits[method]
    }, kept


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="best_model, stepwise or loco; by default all")
    parser.add_argument("--repeats", type=int, default=1000)
    options, known = parser.parse_args(arguments), ("best_model", "stepwise", "loco")
    if unknown := set(options.studies) - set(known):
        parser.error(f"unknown studies {sorted(unknown)}; choose from {known}")
    for study in options.studies or known:
        print(f"{study}: coverage ± standard error, median length")
        for label, *setting in settings(study):
            results, kept = measure(*setting, options.repeats)
            cells = [
                f"{method} {share:.1%} ± {error:.1%}, {np.median(lengths):.2f}"
                for method, (share, error, lengths) in results.items()
            ]
            if kept:
                cells.append(f"plain choice {np.mean(kept):.0%}")
            print(f"  {label:<28}", " | ".join(cells), flush=True)


if __name__ == "__main__":
    main()
