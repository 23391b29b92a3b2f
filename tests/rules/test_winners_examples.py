"""The examples of a meta-analysis, of a two-stage trial, and of experiments that shipped."""

import runpy

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_step_weights_find_the_true_mean_and_win_by_loo():
    found = example("meta_analysis")
    table, comparison = found["main"](draws=200, chains=1)
    plt.close("all")
    errors = (table["mean"] - found["TRUE_MEAN"]).abs() / table["sd"]
    assert errors["step weights"] < 3 < errors["ordinary"]
    assert comparison.index[0] == "step weights"


@pytest.mark.slow
def test_the_total_of_what_shipped():
    table, truth = example("shipped_experiments")["main"](draws=200, chains=1)
    assert ((table["lower"] < truth) & (truth < table["upper"])).tolist() == [False, *[True] * 3]


def test_the_two_stage_trial():
    table = example("two_stage_trial")["main"]()
    assert (table["upper"] - table["lower"]).is_monotonic_increasing
    assert table.loc["pooled, adjusted", "estimate"] < table.loc["pooled, naive", "estimate"]
