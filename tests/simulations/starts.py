"""Approximate inference from PyMC's default start: ``python -m tests.simulations.starts``.

The response's mean is large, so that start is far off, and sigma grows to cover the gap. ADVI is
also run from the mode. Pathfinder, which needs pymc-extras, is compared with NUTS.
"""

from importlib.util import find_spec

import numpy as np
import pymc as pm

import pm_selective as pms


def advi():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 10))
    y = 10 + 0.5 * X[:, 0] - 0.4 * X[:, 1] + rng.standard_normal(80)
    selection = pms.lasso(X, y, random_seed=1)
    with pm.Model(coords=selection.coords) as model:
        mu = pm.Normal("alpha", 0, 10) + selection.design.to_numpy() @ pm.Normal(
            "beta", 0, 2, dims="feature"
        )
        pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)
    print("alpha, beta and log sigma")
    with pms.adjust(model, selection):
        mode = pm.find_MAP(progressbar=False)
        print(
            "mode   ", mode["alpha"].round(2), mode["beta"].round(2), mode["sigma_log__"].round(2)
        )
        for name, settings in {
            "default": {"n": 10_000},
            "start  ": {"n": 10_000, "start": mode},
            "adam   ": {"n": 10_000, "obj_optimizer": pm.adam(learning_rate=0.01)},
            "both   ": {"n": 10_000, "start": mode, "obj_optimizer": pm.adam(learning_rate=0.01)},
        }.items():
            fit = pm.fit(random_seed=0, progressbar=False, **settings)
            print(name, fit.mean.eval().round(2), "sd", fit.std.eval().round(2), flush=True)


def pathfinder():
    from pymc_extras.inference.pathfinder.pathfinder import fit_pathfinder

    rng = np.random.default_rng(1)
    X = rng.standard_normal((100, 20))
    y = 50 + X[:, :5] @ [0.5, -0.4, 0.3, 0.25, -0.2] + rng.standard_normal(100)
    selection = pms.lasso(X, y, penalty=0.15, random_seed=1)
    with pm.Model(coords=selection.coords) as model:
        alpha, beta = pm.Normal("alpha", 0, 100), pm.Normal("beta", 0, 2, dims="feature")
        mu = alpha + selection.design.to_numpy() @ beta
        pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)

    def moments(idata):
        draws = idata["posterior"]["beta"].values
        return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))

    print("Pathfinder: the largest error of a mean, and the spreads, over NUTS's spreads")
    with pms.adjust(model, selection):
        settings = {"chains": 2, "cores": 1, "nuts_sampler": "pymc", "progressbar": False}
        mean, spread = moments(pm.sample(random_seed=0, **settings))
        for seed in range(4):
            found = moments(fit_pathfinder(parallel=False, progressbar=False, random_seed=seed))
            print(abs((found[0] - mean) / spread).max().round(2), (found[1] / spread).round(2))


if __name__ == "__main__":
    advi()
    if find_spec("pymc_extras"):
        pathfinder()
