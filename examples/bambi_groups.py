"""A Bambi model with group effects, after a lasso chose the fixed ones. Needs the extra "bambi"."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

import pm_selective as pms


def main(draws: int = 1000, chains: int = 4) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    pupils = pd.DataFrame(
        rng.standard_normal((160, 4)), columns=["hours", "sleep", "age", "commute"]
    )
    pupils["track"] = rng.choice(["arts", "science"], 160)
    school = np.arange(160) // 20
    pupils["score"] = 0.5 * pupils["hours"] + 0.8 * (pupils["track"] == "science")
    pupils["score"] += rng.normal(0, 0.6, 8)[school] + rng.standard_normal(160)
    selection = pms.lasso(pupils, "score", penalty=0.12, random_seed=1)

    formula, data = selection.to_formula()
    print(formula)
    model = bmb.Model(f"{formula} + (1|school)", data.assign(school=school))
    # The group terms are found, and the probability of the selection is averaged over them.
    adjusted = pms.adjust(model, selection)
    idata = adjusted.fit(
        draws, draws, chains=chains, target_accept=0.95, random_seed=1, progressbar=False
    )
    print(az.summary(idata, var_names=["~1|school"]).to_string())

    # Prediction is the ordinary one, so it is right for new pupils.
    new = data.iloc[[0, 0, 0]].reset_index(drop=True).assign(school=0, hours=[-1.0, 0.0, 1.0])
    means = adjusted.predict(idata, data=new, inplace=False)["posterior"]["mu"]
    table = new.drop(columns="score").assign(expected=means.mean(["chain", "draw"]).to_numpy())
    print(table.round(2))
    return table


if __name__ == "__main__":
    main()
