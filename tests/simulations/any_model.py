"""Coverage after the lasso on a PyMC model: ``python -m tests.simulations.any_model [case ...]``.

Each data set has a design of its own, with correlation 0.3 between neighbours. The truth is the
selected model's fit on the generating distribution: the true coefficients if no signal was missed,
and else the fit to many new responses on the same design.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pm_selective as pms
from pm_selective.adapters.pymc_likelihood import likelihood_of
from pm_selective.fitting.smooth import Surface
from tests.support import correlated_design, rate

COPIES = 30
END = 1.5  # of follow-up


def student(X, y):
    mean = pm.Normal("alpha", 0, 10) + X @ pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 5), observed=y)


def free_student(X, y):
    mean = pm.Normal("alpha", 0, 10) + X @ pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    nu, sigma = pm.Gamma("nu", 2, 0.1), pm.HalfNormal("sigma", 5)
    pm.StudentT("y", nu=nu, mu=mean, sigma=sigma, observed=y)


def ordinal(X, y):
    beta = pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    cuts = pm.Normal("cuts", [-1, 0, 1], 10, transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", X @ beta, cuts, observed=y, compute_p=False)


def multinomial(X, y):
    beta = pm.Normal("beta", 0, 10, shape=(X.get_value().shape[1], 2))
    eta = pm.Normal("alpha", 0, 10, shape=2) + X @ beta
    pm.Categorical("y", logit_p=pt.concatenate([pt.zeros_like(eta[:, :1]), eta], 1), observed=y)


def zero_inflated(X, y):
    eta = pm.Normal("alpha", 0, 10) + X @ pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pt.exp(eta), observed=y)


def weibull(X, y):
    eta = pm.Normal("alpha", 0, 10) + X @ pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    times = pm.Weibull.dist(pm.LogNormal("shape", 0, 1), pt.exp(eta))
    pm.Censored("y", times, lower=None, upper=END, observed=y)


def poisson(X, y):
    eta = pm.Normal("alpha", 0, 10) + X @ pm.Normal("beta", 0, 10, shape=X.get_value().shape[1])
    pm.Poisson("y", pt.exp(eta), observed=y)


def draw_student(eta, rng):
    return 1 + eta + rng.standard_t(4, len(eta))


def draw_ordinal(eta, rng):
    return np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 1.5])


def draw_classes(eta, rng):
    return np.argmax(np.pad(eta, ((0, 0), (1, 0))) + rng.gumbel(size=(len(eta), 3)), axis=1)


def draw_zeros(eta, rng):
    return rng.poisson(np.exp(0.7 + eta)) * (rng.random(len(eta)) < 0.7)


def draw_times(eta, rng):
    return np.minimum(np.exp(eta) * rng.weibull(1.5, len(eta)), END)


def draw_counts(eta, rng):
    """Draw counts that share a factor of mean 1 in each cluster of six rows."""
    return rng.poisson(np.exp(0.5 + eta) * np.repeat(rng.gamma(4, 0.25, len(eta) // 6), 6))


class Case(NamedTuple):
    """A model, its responses, and the size of each of its signals: about two standard errors."""

    likelihood: object
    draw: object
    signal: float
    n: int = 300
    p: int = 20
    n_signals: int = 3
    width: tuple = ()
    cluster_size: int = 0


CASES = {
    "student": Case(free_student, draw_student, 0.14),
    "ordinal": Case(ordinal, draw_ordinal, 0.21),
    "multinomial": Case(multinomial, draw_classes, 0.27, width=(2,)),
    "zero_inflated": Case(zero_inflated, draw_zeros, 0.11),
    "weibull": Case(weibull, draw_times, 0.085),
    # The errors have variance 2, so these five signals explain 85%.
    "wide": Case(student, draw_student, np.sqrt(2 * 0.85 / 0.15 / 5), 100, 200, 5),
    "clusters": Case(poisson, draw_counts, 0.13, cluster_size=6),
}


def coefficients(case):
    beta = np.zeros((case.p, *case.width))
    places = np.arange(case.n_signals) * 7 if case.p > 20 or case.width else [0, 3, 6]
    beta.flat[places] = case.signal * (-1.0) ** np.arange(case.n_signals)
    return beta


def data(case, rng):
    X = correlated_design(case.n, case.p, seed=rng)
    if size := case.cluster_size:
        X = (X + np.repeat(correlated_design(case.n // size, case.p, seed=rng), size, 0)) / 2**0.5
    return X, case.draw(X @ coefficients(case), rng)


def model_of(case, X, y):
    with pm.Model() as model:
        case.likelihood(pm.Data("X", X), pm.Data("response", y))
    return model


def truth_of(case, model, X, selected, rng):
    beta = coefficients(case)
    if set(np.flatnonzero(beta)) <= set(selected):
        return beta.ravel()[selected]
    many = np.tile(X, (COPIES, 1))
    pm.set_data({"X": many, "response": case.draw(many @ beta, rng)}, model)
    found = likelihood_of(model, ["beta"])
    surface = Surface(found, found.start, found.size, found.constrained, found.owners)
    return surface.refit(np.append(beta, found.start[beta.size :]), selected).point[selected]


def analysis(case):
    """Return the function that draws data and selects, for `tests.calibration.simulate`."""
    model = model_of(case, *data(case, np.random.default_rng(0)))
    clusters = np.arange(case.n) // case.cluster_size if case.cluster_size else None

    def analyse(rng):
        X, y = data(case, rng)
        pm.set_data({"X": X, "response": y}, model)
        selection = pms.lasso(model, "beta", clusters=clusters, random_seed=rng)
        selected = selection._record.selected
        return selection, truth_of(case, model, X, selected, rng) if len(selected) else None

    return analyse


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=300)
    arguments = parser.parse_args()
    for name in arguments.cases:
        start, analyse = time.process_time(), analysis(CASES[name])
        hits, failures = {"sov": [], "exact": [], "naive": []}, []
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", pms.SelectiveWarning)
            for repeat in range(arguments.repeats):
                try:
                    selection, truth = analyse(np.random.default_rng([0, repeat]))
                except ValueError as failure:
                    failures.append(f"{repeat}: {failure}")
                    continue
                for method, found in hits.items() if selection.selected else ():
                    table = selection.summary(method, level=0.9, tolerance=0.03)
                    found.append((table["lower"] < truth) & (truth < table["upper"]))
        shares = ", ".join("{} {:.1%} ± {:.1%}".format(m, *rate(h)) for m, h in hits.items())
        print(
            f"{name}: {shares}; {sum(map(len, hits['naive']))} intervals, {len(said)} warnings, "
            f"{len(failures)} failures {failures[:2]}, {time.process_time() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
