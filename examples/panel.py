"""What moves a firm's investment? Grunfeld's panel of 11 American firms, from 1935 to 1954.

Large firms invest more and have more of everything, and all firms share the business cycle. Fixed
effects for firms and years take both out, so the lasso chooses among changes within a firm. The
capital stock stays in the model in any case. Eleven clusters are few, and a warning says so.
"""

import pandas as pd
from statsmodels.datasets import grunfeld

import pm_selective as pms


def load() -> pd.DataFrame:
    """Add each firm's market value of one, two and three years before."""
    firms = grunfeld.load_pandas().data
    for years in (1, 2, 3):
        firms[f"value_{years}"] = firms.groupby("firm")["value"].shift(years)
    return firms.dropna()


def main() -> pd.DataFrame:
    selection = pms.lasso(
        load(),
        "log(invest) ~ log(capital) + log(value) + log(value_1) + log(value_2) + log(value_3)",
        keep="log(capital)",
        absorb=["firm", "year"],
        clusters="firm",
        random_seed=1,
    )
    table = selection.summary()
    print(selection, table, sep="\n\n")
    return table


if __name__ == "__main__":
    main()
