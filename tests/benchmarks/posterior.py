"""How far more points, or the barrier, move the posterior on the HIV data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import softmax

import pm_selective as pms
from tests.benchmarks import workloads


def log_likelihoods(event, draws, **arguments):
    beta = pt.vector("beta")
    logp = pm.logp(pms.SelectiveMvNormal.dist(beta, event, **arguments), event.estimate)
    return np.array(list(map(pm.compile([beta], logp), draws)))


def main():
    selection = workloads.hiv().select()
    settings = {"chains": 2, "cores": 1, "nuts_sampler": "pymc", "random_seed": 1, "quiet": True}
    posterior = pm.sample(model=selection.model(), **settings)["posterior"]
    # Reweighting one set of draws leaves almost none of the sampler's error in a difference.
    event, draws = selection.event(), np.concatenate(posterior["beta"].to_numpy())
    default, spread = log_likelihoods(event, draws), draws.std(axis=0)
    for arguments in ({"n_points": 2048}, {"normalizer": "barrier"}):
        weights = softmax(log_likelihoods(event, draws, **arguments) - default)
        mean = weights @ draws
        shift = np.abs(mean - draws.mean(axis=0)) / spread
        ratio = np.sqrt(weights @ (draws - mean) ** 2) / spread
        print(
            f"{arguments}: means move by at most {shift.max():.4f} sd; sds are {ratio.min():.3f} "
            f"to {ratio.max():.3f} times as large; {1 / np.sum(weights**2):.0f} effective weights"
        )
