"""A Bayesian model after the lasso: a shrinkage prior, diagnostics, and a predictive check."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from sklearn.datasets import load_diabetes

import pm_selective as pms


def main(draws: int = 1000) -> pd.DataFrame:
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X = (X - X.mean()) / X.std()
    selection = pms.lasso(X, y, penalty=1.0, random_seed=1)

    with pm.Model(coords=selection.coords):
        # The coefficients share a scale, which is learned: the data say how hard to shrink.
        scale = pm.HalfNormal("scale", 20)
        beta = pm.Laplace("beta", 0, scale, dims="feature")
        alpha = pm.Normal("alpha", 150, 50)
        sigma = pm.HalfNormal("sigma", 100)
        mu = alpha + pm.math.dot(selection.design.to_numpy(), beta)
        pms.SelectiveNormal("y", mu=mu, sigma=sigma, selection=selection, observed=y)

        idata = pm.sample(draws, tune=draws, target_accept=0.9, random_seed=1, progressbar=False)
        thinned = idata.isel(draw=slice(None, None, 5))
        predictive = pm.sample_posterior_predictive(thinned, random_seed=1, progressbar=False)

    print(az.summary(idata).to_string())
    print("Divergences:", int(idata["sample_stats"]["diverging"].sum()))

    # Each replicate is a response given the same selection, so it is fair to compare it with y.
    replicates = predictive["posterior_predictive"]["y"].to_numpy().reshape(-1, len(y))
    rows = {}
    for name, statistic in {"mean": np.mean, "sd": np.std, "min": np.min, "max": np.max}.items():
        observed, replicated = statistic(y.to_numpy()), statistic(replicates, axis=1)
        rows[name] = [observed, np.median(replicated), np.mean(replicated > observed)]
    check = pd.DataFrame(rows, index=["observed", "replicated", "share_above"]).T
    # The minimum fails the check: normal errors allow negative scores, and the data have none.
    print("\nPosterior predictive check; a share near 0 or 1 marks a misfit:")
    print(check.round(2))
    return check


if __name__ == "__main__":
    main()
