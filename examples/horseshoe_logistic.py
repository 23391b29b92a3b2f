"""A logistic model with a horseshoe prior after the lasso, and its predictions for new rows."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pm_selective as pms


def main(draws: int = 1000, chains: int = 4) -> pd.DataFrame:
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(rng.standard_normal((305, 12)), columns=[f"gene{j}" for j in range(12)])
    risk = expit(-0.3 + 0.9 * rows["gene0"] - 0.5 * rows["gene1"])
    X, y, X_new = rows[:300], rng.binomial(1, risk[:300]), rows[300:]
    selection = pms.lasso(X, y, family="binomial", penalty=0.035, random_seed=1)

    # The model is written as if nothing had been selected.
    with pm.Model(coords=selection.coords) as model:
        design = pm.Data("design", selection.design.to_numpy())
        overall = pm.HalfStudentT("overall", 3, 0.3)
        local = pm.HalfCauchy("local", 1, dims="feature")
        # The regularized horseshoe: large coefficients have a normal prior of scale 2.
        scale = ((overall * local) ** -2 + 2.0**-2) ** -0.5
        beta = pm.Deterministic("beta", scale * pm.Normal("z", dims="feature"), dims="feature")
        chance = pm.Deterministic(
            "chance", pm.math.sigmoid(pm.Normal("alpha", 0, 2) + design @ beta)
        )
        pm.Bernoulli("y", chance, observed=y, shape=chance.shape)

    settings = {"draws": draws, "tune": draws, "chains": chains, "target_accept": 0.95}
    settings |= {"random_seed": 1, "progressbar": False}
    adjusted = pm.sample(model=pms.adjust(model, selection), **settings)
    pms.plot_posteriors(adjusted, pm.sample(model=model, **settings), "beta")

    # No selection saw the new rows: the ordinary model predicts them, from the adjusted posterior.
    with model:
        pm.set_data({"design": X_new[selection.selected].to_numpy()})
        new = pm.sample_posterior_predictive(
            adjusted, var_names=["chance", "y"], predictions=True, random_seed=1, progressbar=False
        )
    ends = np.quantile(new["predictions"]["chance"], [0.5, 0.025, 0.975], axis=(0, 1))
    table = pd.DataFrame(ends.T, X_new.index, ["chance", "lower", "upper"]).assign(truth=risk)
    print(table.round(2))
    return table


if __name__ == "__main__":
    main()
    plt.show()
