"""Simulation-based calibration of the posterior under `SelectiveMvNormal` (Talts et al. 2018).

python -m tests.simulations.posterior --repeats 1000 --nuts 100

One event is held fixed. Each repeat draws the parameter from the prior and the estimates from
`SelectiveMvNormal`, and ranks the parameter in the posterior that PyMC's log density gives.
"""

import argparse

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special, stats

import pm_selective as pms
from tests.support import weak_data

PRIOR_WIDTH = 1.5  # in naive standard errors
RULES = {
    "ResponseNoise": {},
    "GradientNoise and a ridge": {"randomization": pms.GradientNoise(0.8), "ridge": 0.1},
    "no randomization": {"randomization": None},
}


def event_of(**arguments):
    return pms.lasso(*weak_data(), penalty=0.2, sigma=1.0, random_seed=0, **arguments).event()


def prior_predictive(event, repeats, seed):
    """Parameters and estimates, one repeat a row."""
    rng = np.random.default_rng(seed)
    truths = PRIOR_WIDTH * event.std_error * rng.standard_normal((repeats, len(event.names)))
    return truths, pm.draw(pms.SelectiveMvNormal.dist(truths, event), random_seed=rng)


def ranks(event, truths, estimates, n_points=2048):
    """The posterior chance of a smaller parameter, by weighting quasi-random prior draws."""
    unit = stats.qmc.Sobol(len(event.names), rng=0).random(n_points)
    points = PRIOR_WIDTH * event.std_error * special.ndtri(unit)
    # The density's factor for the estimates alone cancels in the posterior, and what is left is
    # an exponential family. That is asserted below, and spares one normaliser a point and repeat.
    mu, value = pt.matrix("mu"), pt.vector("value")
    logp = pytensor.function([mu, value], pm.logp(pms.SelectiveMvNormal.dist(mu, event), value))
    precision, observed = np.linalg.inv(event.cov), event.estimate
    tilts = (estimates - observed) @ precision @ points.T
    adjusted = logp(points, observed) + tilts
    assert np.ptp(logp(points, estimates[0]) - adjusted[0]) < 1e-6
    unadjusted = stats.multivariate_normal(observed, event.cov).logpdf(points) + tilts
    below = points < truths[:, None]
    return {
        label: np.einsum("rp,rpk->rk", special.softmax(weights, axis=1), below)
        for label, weights in (("selective", adjusted), ("unadjusted", unadjusted))
    }


def nuts_ranks(event, truths, estimates, draws=200):
    """The same from NUTS, compiled once; uniform up to the chains' autocorrelation."""
    found = []
    with pm.Model():
        data = pm.Data("data", estimates[0])
        beta = pm.Normal("beta", 0, PRIOR_WIDTH, shape=len(event.names))
        pms.SelectiveMvNormal("estimate", beta * event.std_error, event=event, observed=data)
        step = pm.NUTS(rng=0)
    for truth, estimate in zip(truths / event.std_error, estimates, strict=True):
        data.set_value(estimate)
        step.tune, point, smaller = True, {"beta": np.zeros(len(truth))}, 0
        step.reset_tuning()
        for index in range(2 * draws):
            step.tune = index < draws
            point, (statistics,) = step.step(point)
            if not step.tune:
                assert not statistics["diverging"]
                smaller += point["beta"] < truth
        found.append((smaller + 0.5) / (draws + 1))
    return np.array(found)


def summary(found, signs):
    """Coverage, its error, the mean rank along the selected sign, and a test of uniform ranks.

    The p-value is the least over the coefficients, times their number.
    """
    covers = np.mean(np.abs(found - 0.5) < 0.45, axis=1)
    p_value = min(1.0, len(signs) * stats.kstest(found, "uniform").pvalue.min())
    oriented = 0.5 + signs * (found - 0.5)
    return covers.mean(), stats.sem(covers), oriented.mean(), p_value


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--nuts", type=int, default=0, help="repeats that also run NUTS")
    options = parser.parse_args(arguments)
    print("| event | posterior | coverage | mean rank | p-value |\n|---|---|---|---|---|")
    for seed, (name, rule) in enumerate(RULES.items()):
        event = event_of(**rule)
        truths, estimates = prior_predictive(event, options.repeats, seed)
        results = ranks(event, truths, estimates, 8192)
        if options.nuts and not rule:
            some = slice(options.nuts)
            results["selective, by NUTS"] = nuts_ranks(event, truths[some], estimates[some])
        for label, found in results.items():
            share, error, rank, p_value = summary(found, np.sign(event.estimate))
            print(
                f"| {name}, {len(event.names)} features | {label} | {100 * share:.1f} ± "
                f"{100 * error:.1f} | {rank:.3f} | {p_value:.2g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
