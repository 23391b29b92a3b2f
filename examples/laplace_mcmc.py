"""A lasso with Laplace noise: its table, and ArviZ's trace and rank plots of its density."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms


def main(draws: int = 1000, folder: Path = Path()) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    X = pd.DataFrame(rng.standard_normal((150, 10)), columns=list("abcdefghij"))
    y = 0.5 * X["a"] - 0.25 * X["d"] + 0.2 * X["g"] + rng.standard_normal(150)
    noise = pms.GradientNoise(0.8, "laplace")
    selection = pms.lasso(X, y, randomization=noise, random_seed=1)

    table = selection.summary()
    print(table.round(3))

    # The unadjusted estimates' distribution, given this selection, if all coefficients were 0.
    with selection.density(beta=0):
        step = pms.ProjectedLangevin()
        trace = pm.sample(draws, tune=draws // 2, chains=4, step=step, random_seed=1)
    print(az.summary(trace, var_names="estimate"))

    for name, plot in (("trace", az.plot_trace), ("rank", az.plot_rank)):
        plot(trace, var_names=["estimate", "variables"])
        plt.savefig(folder / f"{name}.png", dpi=70, bbox_inches="tight")
        plt.close()
    return table


if __name__ == "__main__":
    main()
