"""A drop-the-losers trial: how much better than the control is the dose that went on?

The first stage picks the best of five doses. The second tries only that dose and the control.
"""

import numpy as np
import pandas as pd

import pm_selective as pms

# Made-up mean falls in blood pressure, in mmHg. One patient's has a standard deviation of 12.
FIRST = pd.Series({"placebo": 2.1, "5": 3.0, "10": 5.9, "20": 7.4, "40": 6.8, "80": 6.1})
SECOND = pd.Series({"placebo": 2.6, "20": 5.7})
SD, FIRST_PATIENTS, SECOND_PATIENTS = 12.0, 60, 80


def main() -> pd.DataFrame:
    selection = pms.winners(
        FIRST,
        std_errors=SD / np.sqrt(FIRST_PATIENTS),
        top=1,
        two_sided=False,
        rank_by="estimate",
        keep="placebo",
        follow_up=SECOND,
        follow_up_std_errors=SD / np.sqrt(SECOND_PATIENTS),
    )
    benefit = {"20 mg less placebo": {"20": 1, "placebo": -1}}
    print(selection.summary(target=benefit))

    # Pooling the stages as if no dose had been picked overstates the benefit. The second stage
    # alone is valid, but wastes the first.
    columns = ["estimate", "lower", "upper"]
    difference, std_error = SECOND["20"] - SECOND["placebo"], SD * np.sqrt(2 / SECOND_PATIENTS)
    rows = {
        "pooled, naive": selection.summary("naive", target=benefit)[columns].to_numpy()[0],
        "pooled, adjusted": selection.summary(target=benefit)[columns].to_numpy()[0],
        "second stage alone": difference + std_error * np.array([0, -1.96, 1.96]),
    }
    table = pd.DataFrame(rows, index=columns).T
    print("\nThe benefit in mmHg, with 95% intervals:")
    print(table.round(2))
    return table


if __name__ == "__main__":
    main()
