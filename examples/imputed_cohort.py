"""What predicts survival with lung cancer? A quarter of this cohort lacks some measurement.

The data are those of the North Central Cancer Treatment Group, which lifelines carries.
"""

import pandas as pd
from lifelines import CoxPHFitter, NelsonAalenFitter
from lifelines.datasets import load_lung
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import pm_selective as pms


def main(imputations: int = 10) -> pd.DataFrame:
    cohort = load_lung().drop(columns="inst")
    # The imputations must know the outcome: its event, and the cumulative hazard at its time.
    hazard = NelsonAalenFitter().fit(cohort["time"], cohort["status"])
    known = cohort.drop(columns="time").assign(hazard=hazard.predict(cohort["time"]).to_numpy())
    fits = []
    for seed in range(imputations):
        imputer = IterativeImputer(sample_posterior=True, max_iter=5, random_state=seed)
        filled = imputer.set_output(transform="pandas").fit_transform(known)
        filled = filled.drop(columns="hazard").assign(time=cohort["time"])
        fits.append(CoxPHFitter().fit(filled, "time", "status"))
    # The fits are pooled first, so there is one selection, and not one for each imputation.
    selection = pms.lasso(pms.Estimates.from_fit(fits), keep="age", random_seed=1)
    table = selection.summary(exponentiate=True)
    print(selection, table, sep="\n\n")
    return table


if __name__ == "__main__":
    main()
