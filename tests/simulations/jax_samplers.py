"""Two chains of each JAX sampler against quadrature.

``python -m tests.simulations.jax_samplers``
"""

import numpy as np
import pymc as pm
import pymc.sampling.jax
from scipy.special import softmax

import pm_selective as pms
from tests.ops.compiling import PYTHON
from tests.simulations import counts


def main():
    import nutpie

    case, grid = counts.case("poisson", 0), np.linspace(-1, 1, 81)
    with pm.Model() as model:
        eta = 0.3 + pm.Normal("beta", 0, 0.5) * pm.Data("x", case.x)
        pm.Poisson("y", pm.math.exp(eta), observed=pm.Data("counts", case.y))
    adjusted = pms.adjust(model, case.selection)
    logp = adjusted.compile_logp(mode=PYTHON)
    weights = softmax([logp({"beta": beta}) for beta in grid])
    mean = weights @ grid
    spread, settings = (
        np.sqrt(weights @ (grid - mean) ** 2),
        {"draws": 200, "tune": 100, "chains": 2},
    )
    for sampler in ("numpyro", "blackjax", "nutpie"):
        if sampler == "nutpie":
            compiled = nutpie.compile_pymc_model(adjusted, backend="jax", gradient_backend="jax")
            idata = nutpie.sample(compiled, seed=0, progress_bar=False, **settings)
        else:
            quiet = {"progressbar": False, "compute_convergence_checks": False}
            idata = pm.sample(
                model=adjusted, nuts_sampler=sampler, random_seed=0, **quiet, **settings
            )
        draws = (idata["posterior"]["beta"].values - mean) / spread
        print(sampler, draws.mean().round(2), draws.std().round(2), flush=True)
        assert abs(draws.mean()) < 0.35 and abs(draws.std() - 1) < 0.25


if __name__ == "__main__":
    main()
