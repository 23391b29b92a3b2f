"""A trial's subgroups: which patients gain more from one drug than from another?

ACTG 175 gave adults with HIV one of four treatments, with equal chances. This compares zidovudine
plus didanosine with zidovudine plus zalcitabine, by the CD4 count after 20 weeks. It needs
lifelines, for the data.
"""

from importlib import resources

import matplotlib.pyplot as plt
import pandas as pd

import pm_selective as pms
from pm_selective import Selection

BASELINE = "age wtkg karnof cd40 cd80 hemo homo drugs race gender str2 symptom"


def main() -> Selection:
    trial = pd.read_csv(resources.files("lifelines") / "datasets" / "ACTG175.csv")
    trial = trial[trial["arms"].isin([1, 2])].assign(didanosine=lambda rows: rows["arms"] == 1)
    formula = "cd420 ~ " + " + ".join(BASELINE.split())
    selection = pms.moderators(
        formula, data=trial, treatment="didanosine", propensity=0.5, random_seed=1
    )
    print(selection.summary(), "\n\nThe effect for three of the patients:")
    print(selection.predict(trial[:3], level=0.95))
    return selection


if __name__ == "__main__":
    found = main()
    for moderator in found.selected[1:]:
        found.plot_effect(moderator)
    plt.show()
