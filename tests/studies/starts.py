"""ADVI from PyMC's default start and from the mode: ``python -m tests.studies.starts``.

The response has a mean of 10, so the default start is far off, and sigma grows to cover the gap.
"""

import numpy as np
import pymc as pm

import pm_selective as pms


def main():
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
        }.items():
            fit = pm.fit(random_seed=0, progressbar=False, **settings)
            print(name, fit.mean.eval().round(2), "sd", fit.std.eval().round(2), flush=True)


if __name__ == "__main__":
    main()
