"""An observational effect: do larger classes lower the results of California's school districts?

Districts with larger classes differ in much else, which confounds the plain comparison. Double
selection chooses the controls among ten features and all their products. What nobody measured, such
as the parents' education, may still confound the answer. It needs statsmodels, for the data.
"""

import numpy as np
import pandas as pd
from statsmodels.datasets import star98

import pm_selective as pms

# The share of pupils in college courses is left out, as class size may affect it.
FEATURES = "LOWINC PERASIAN PERBLACK PERHISP PERMINTE AVYRSEXP AVSALK PERSPENK PCTCHRT PCTYRRND"


def main() -> tuple[float, pd.DataFrame]:
    districts = star98.load_pandas().data
    above, below = districts["NABOVE"], districts["NBELOW"]
    districts["percent_above_median"] = 100 * above / (above + below)
    features = FEATURES.split()
    districts[features] -= districts[features].mean()  # so that a product is more than its factors

    plain = np.polyfit(districts["PTRATIO"], districts["percent_above_median"], 1)[0]
    print(f"Without controls, one more pupil a teacher goes with {plain:.2f} points.\n")
    formula = f"percent_above_median ~ PTRATIO + ({' + '.join(features)})**2"
    table = pms.treatment_effect(formula, data=districts, treatment="PTRATIO").summary()
    print(table)
    return plain, table


if __name__ == "__main__":
    main()
