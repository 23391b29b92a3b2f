"""The best arm of an experiment: how well will it really do?

The arm with the highest observed rate was partly lucky. Here it only just beat the runner-up.
"""

import numpy as np
import pandas as pd

import pm_selective as pms

# Made-up counts for six versions of a page.
ARMS = pd.DataFrame(
    {
        "visitors": [8000, 8000, 4000, 4000, 2000, 2000],
        "orders": [796, 812, 444, 385, 226, 191],
    },
    index=["current", "shorter", "video", "reviews", "discount", "dark"],
)


def main() -> dict[str, pd.DataFrame]:
    rate = ARMS["orders"] / ARMS["visitors"]
    std_error = np.sqrt(rate * (1 - rate) / ARMS["visitors"])
    # The winner had the highest rate, not the highest rate over its standard error.
    selection = pms.winners(
        100 * rate, std_errors=100 * std_error, top=1, two_sided=False, rank_by="estimate"
    )
    print(selection)

    # "naive" ignores the contest. "exact" holds given that this arm won, and after a near tie says
    # little. "hybrid" holds on average over experiments, whichever arm wins, and is never long.
    tables = {method: selection.summary(method) for method in ("naive", "exact", "hybrid")}
    rows = {
        method: table.iloc[0][["estimate", "lower", "upper"]] for method, table in tables.items()
    }
    print("\nThe winner's rate in percent, with 95% intervals:")
    print(pd.DataFrame(rows).T.round(2))
    return tables


if __name__ == "__main__":
    main()
