"""A survival study: choose prognostic markers with the Cox lasso, and report hazard ratios."""

import numpy as np
import pandas as pd

import pm_selective as pms


def simulate(n: int = 500) -> pd.DataFrame:
    """Age, stage and the first of 20 markers bear on the hazard. Follow-up is in whole months."""
    rng = np.random.default_rng(0)
    patients = pd.DataFrame(rng.standard_normal((n, 20))).add_prefix("marker_")
    patients["age"] = rng.normal(62, 10, n).round()
    patients["stage"] = rng.choice(["I", "II", "III"], n)
    log_hazard = 0.03 * (patients["age"] - 62) + 0.7 * (patients["stage"] == "III")
    death = rng.exponential(40 * np.exp(-log_hazard - 0.25 * patients["marker_0"]))
    end = rng.uniform(12, 72, n)
    return patients.assign(months=np.ceil(np.minimum(death, end)), died=death <= end)


def main() -> pd.DataFrame:
    selection = pms.lasso(simulate(), "Surv(months, died) ~ .", family="cox", random_seed=1)
    table = selection.summary(exponentiate=True)
    print(selection, table, sep="\n\n")
    return table


if __name__ == "__main__":
    main()
