"""The table of 1,000 winners among a million, with a follow-up and without."""

import numpy as np
import pandas as pd

import pm_selective as pms
from tests.benchmarks.workloads import report, seconds


def main():
    rng = np.random.default_rng(0)
    z = rng.standard_normal(10**6)
    for label, scan in (("unnamed", z), ("named", pd.Series(z).add_prefix("rs"))):

        def table(later, scan=scan):
            return pms.winners(scan, std_errors=1.0, top=1000, **later).summary()

        without, found = seconds(table, dict, 15)
        replication = pd.Series(rng.standard_normal(1000), found.index)
        later = {"follow_up": replication, "follow_up_std_errors": 1.0}
        report(f"{label}, with a follow-up", seconds(table, later.copy, 15)[0], "without", without)
