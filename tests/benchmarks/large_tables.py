"""The default table of a large selection, beside "exact".

The error is the largest over the end points of every 25th row, in naive standard errors, against
sampling at half the tolerance.
"""

import numpy as np

from tests.benchmarks import workloads
from tests.benchmarks.workloads import seconds


def main():
    print(f"{'selected':>9}{'default, s':>12}{'exact, s':>10}{'ratio':>7}{'error':>8}")
    for n, p, count in [(1000, 500, 250), (2000, 1000, 450)]:
        workload = workloads.simulated(n, p, 0.3, 15, 4.0, count)
        ours, table = seconds(lambda s: s.summary(), workload.select, repeats=1)
        exact, _ = seconds(lambda s: s.summary("exact"), workload.select, repeats=3)
        rows, ends = table.iloc[::25], ["lower", "upper"]
        sampled = workload.select().summary(target=np.eye(len(table))[::25], tolerance=0.004)
        errors = (rows[ends].to_numpy() - sampled[ends].to_numpy()).T / rows.naive_std_error.values
        print(
            f"{len(table):>9}{ours:>12.2f}{exact:>10.2f}{ours / exact:>7.1f}"
            f"{np.abs(errors).max():>8.3f}",
            flush=True,
        )
