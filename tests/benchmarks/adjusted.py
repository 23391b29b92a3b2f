"""Logistic and Poisson models, 10 selected of 50 columns: cost per effective draw, adjusted or not.

There are 500 rows, and chains begin at PyMC's default start. The time is the processor's; warm-up
counts, and compilation does not. The effective size is the bulk one of the worst parameter.
"""

import importlib.util
import logging
import time

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import expit

import pm_selective as pms


def problem(family):
    """The ordinary model, and its selection."""
    rng, binary = np.random.default_rng(0), family == "binomial"
    X = rng.standard_normal((500, 50))
    eta = X[:, :10] @ np.resize([0.3, -0.3], 10) * (1.0 if binary else 0.4)
    y = rng.binomial(1, expit(eta)) if binary else rng.poisson(np.exp(eta))
    tried = (
        pms.lasso(X, y, family=family, penalty=each, random_seed=0)
        for each in np.geomspace(0.2, 0.02, 100)
    )
    selection = next(each for each in tried if len(each.selected) == 10)
    with pm.Model() as model:
        eta = pm.Normal("alpha", 0, 5) + selection.design.to_numpy() @ pm.Normal(
            "beta", 0, 2, shape=10
        )
        if binary:
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Poisson("y", pm.math.exp(eta), observed=y)
    return model, selection


def by_pymc(model, **settings):
    start = []

    def note_the_start(**_):
        if not start:
            start.append(time.process_time())

    quiet = {"progressbar": False, "compute_convergence_checks": False, "callback": note_the_start}
    idata = pm.sample(model=model, nuts_sampler="pymc", cores=1, random_seed=1, **quiet, **settings)
    return time.process_time() - start[0], idata


def by_nutpie(model, **settings):
    import nutpie

    compiled, start = nutpie.compile_pymc_model(model), time.process_time()
    idata = nutpie.sample(compiled, seed=1, cores=1, progress_bar=False, **settings)
    return time.process_time() - start, idata


def measure(sampler, model, draws=500, tune=400):
    """Seconds, the effective size, and the divergences, of two chains."""
    seconds, idata = sampler(model, draws=draws, tune=tune, chains=2)
    size = min(float(each.min()) for each in az.ess(idata).data_vars.values())
    return seconds, size, int(idata["sample_stats"]["diverging"].sum())


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for family in ("binomial", "poisson"):
        model, selection = problem(family)
        for sampler in (by_pymc, by_nutpie)[: 2 if importlib.util.find_spec("nutpie") else 1]:
            seconds, size, divergences = measure(sampler, pms.adjust(model, selection))
            ours, plain = seconds / size, np.divide(*measure(sampler, model)[:2])
            print(
                f"{family}, {sampler.__name__[3:]}: {1e3 * ours:.2f} ms, unadjusted "
                f"{1e3 * plain:.2f} ms, ours/theirs {ours / plain:.1f}; bulk ESS {size:.0f}, "
                f"{divergences} divergences",
                flush=True,
            )
