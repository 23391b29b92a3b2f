"""NUTS on the HIV model with unknown sigma: seconds per effective draw, beside pm.Normal.

Warm-up counts, and compilation does not. The effective size is that of the worst coefficient.
Each figure is the median over three seeds.
"""

import importlib.util
import logging
import statistics
import time

import arviz as az
import pymc as pm

import pm_selective as pms
from tests.benchmarks import workloads

SETTINGS = {"draws": 2000, "tune": 1000, "chains": 2, "cores": 1}
SEEDS = (1, 2, 3)


def by_pymc(model):
    for seed in SEEDS:
        idata = pm.sample(
            model=model, nuts_sampler="pymc", random_seed=seed, progressbar=False, **SETTINGS
        )
        yield idata.posterior.attrs["sampling_time"], idata


def by_nutpie(model):
    import nutpie

    compiled = nutpie.compile_pymc_model(model)
    for seed in SEEDS:
        start = time.perf_counter()
        idata = nutpie.sample(compiled, seed=seed, progress_bar=False, **SETTINGS)
        yield time.perf_counter() - start, idata


def cost(sampler, workload, columns, likelihood, **arguments):
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 10)
        beta = pm.Normal("beta", 0, 2, shape=len(columns))
        sigma = pm.HalfNormal("sigma", 2)
        mu = alpha + pm.math.dot(workload.X[:, columns], beta)
        likelihood("y", mu=mu, sigma=sigma, observed=workload.y, **arguments)
    costs = [
        seconds / float(az.ess(idata, var_names=["beta"])["beta"].min())
        for seconds, idata in sampler(model)
    ]
    return statistics.median(costs)


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    workload = workloads.hiv()
    selection = workload.select()
    for sampler in (by_pymc, by_nutpie)[: 2 if importlib.util.find_spec("nutpie") else 1]:
        problem = (sampler, workload, selection.selected)
        plain = cost(*problem, pm.Normal)
        ours = cost(*problem, pms.SelectiveNormal, selection=selection)
        print(
            f"{sampler.__name__[3:]}: {1e3 * ours:.2f} ms, pm.Normal {1e3 * plain:.2f} ms, "
            f"ours/theirs {ours / plain:.2f}",
            flush=True,
        )
