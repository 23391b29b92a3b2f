"""The error of the expansion behind "sov" in large boxes, beside its own gauge of it.

python -m tests.simulations.expansion

Errors are of end points, in naive standard errors, against sampling at a tolerance of 0.007.
The rows are the six with the largest ``mc_error``, and every tenth.
"""

import warnings
from unittest.mock import patch

import numpy as np

import pm_selective as pms
from pm_selective.inference import sov
from tests.benchmarks.workloads import simulated


def selections():
    yield "correlation 0.3", simulated(400, 250, 0.3, 15, 4.0, 70).select()
    yield "correlation 0.9", simulated(400, 300, 0.9, 15, 20.0, 70).select()
    yield "more columns than rows", simulated(100, 400, 0.3, 15, 8.0, 70).select()
    X, y, penalty, sigma, _ = simulated(400, 200, 0.7, 15, 8.0, 70)
    for noise in (pms.GradientNoise(0.8), pms.ResponseNoise(0.95)):
        arguments = {"penalty": 0.85 * penalty, "sigma": sigma, "randomization": noise}
        yield repr(noise), pms.lasso(X, y, **arguments, random_seed=0)


def main():
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    print("| design | selected | largest error | largest mc_error | beyond twice both errors |")
    print("|---" * 5 + "|")
    for name, selection in selections():
        with patch.object(sov, "_MOST_TO_SAMPLE", 0):
            table = selection.summary()
        worst = np.argsort((table.mc_error / table.naive_std_error).to_numpy())[-6:]
        count, ends = len(table), ["lower", "upper"]
        rows = np.union1d(worst, np.arange(0, count, 10))
        table = table.iloc[rows].reset_index()
        truth = selection.summary(target=np.eye(count)[rows], tolerance=0.007)
        errors, unit = (table[ends] - truth[ends]).abs().max(axis=1), table.naive_std_error
        beyond = errors > 2 * np.hypot(table.mc_error, truth.mc_error)
        print(
            f"| {name} | {count} | {(errors / unit).max():.3f} | "
            f"{(table.mc_error / unit).max():.3f} | {beyond.mean():.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
