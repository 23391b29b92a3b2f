"""An ordinal outcome, from a PyMC model to LOO: who leans to which party?

The data are 944 voters of the American National Election Study of 1996. The outcome runs in seven
steps from strong Democrat to strong Republican.
"""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from statsmodels.datasets import anes96

import pm_selective as pms


def main(draws: int = 1000) -> tuple[pms.Selection, Any]:
    voters = anes96.load_pandas().data
    X = voters[["logpopul", "TVnews", "selfLR", "ClinLR", "DoleLR", "age", "educ", "income"]]
    X = (X - X.mean()) / X.std()

    with pm.Model(coords={"feature": X.columns}) as model:
        beta = pm.Normal("beta", 0, 2, dims="feature")
        ordered = pm.distributions.transforms.ordered
        cutpoints = pm.Normal("cutpoints", np.linspace(-2, 2, 6), 3, transform=ordered)
        party = voters["PID"].astype(int)
        pm.OrderedLogistic("party", X.to_numpy() @ beta, cutpoints, observed=party, compute_p=False)

    selection = pms.lasso(model, "beta", random_seed=1)
    print(selection, selection.summary(), sep="\n\n")

    with pms.adjust(model, selection):
        idata = pm.sample(draws, tune=draws, chains=2, random_seed=1)
        pms.compute_log_likelihood(idata)
    print(az.summary(idata, var_names="beta", coords=selection.coords), az.loo(idata), sep="\n\n")
    return selection, idata


if __name__ == "__main__":
    main()
