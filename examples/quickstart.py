"""Select features with the lasso, and get valid inference: as a table, and in a PyMC model."""

from typing import Any

import arviz as az
import pandas as pd
import pymc as pm
from sklearn.datasets import load_diabetes

import pm_selective as pms


def main(draws: int = 1000) -> tuple[pd.DataFrame, Any]:
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X = (X - X.mean()) / X.std()  # so a coefficient is the change in y per standard deviation

    selection = pms.lasso(X, y, random_seed=1)
    print(table := selection.summary())

    # y, the progression of the disease after a year, runs from 25 to 346.
    with pm.Model(coords=selection.coords):
        alpha = pm.Normal("alpha", 150, 50)
        beta = pm.Normal("beta", 0, 25, dims="feature")
        sigma = pm.HalfNormal("sigma", 100)
        mu = alpha + pm.math.dot(X[selection.selected].to_numpy(), beta)
        pms.SelectiveNormal("y", mu=mu, sigma=sigma, selection=selection, observed=y)
        idata = pm.sample(draws, tune=draws, random_seed=1, progressbar=False)

    print("\nThe posterior, given the selection:")
    print(az.summary(idata).to_string())
    return table, idata


if __name__ == "__main__":
    main()
