"""Which supplements change how fast pigs grow? A mixed model, with twelve weighings of 72 pigs.

The data are those of Lauridsen, Højsgaard and Sørensen (1999), which statsmodels carries.
"""

from importlib.resources import files

import pandas as pd
import statsmodels.formula.api as smf

import pm_selective as pms


def main() -> pd.DataFrame:
    pigs = pd.read_csv(str(files("statsmodels") / "regression/tests/results/dietox.csv"))
    pigs["week"] = pigs["Time"] - 1
    first = pigs.groupby("Pig")["Weight"].transform("first")
    pigs = pigs.assign(start=first - first.mean())[pigs["week"] > 0]
    # Every candidate is in the fit. Each pig has its own level and its own growth.
    formula = "Weight ~ week * (C(Cu) + C(Evit) + start)"
    fit = smf.mixedlm(formula, pigs, groups="Pig", re_formula="~week").fit(method="lbfgs")
    # The main effects stay in every model, and are not reported.
    growth = ["week", "week:C(Cu)", "week:C(Evit)", "week:start"]
    selection = pms.stepwise(pms.Estimates.from_fit(fit, growth), keep="week", random_seed=1)
    table = selection.summary()
    print(selection, table, sep="\n\n")
    return table


if __name__ == "__main__":
    main()
