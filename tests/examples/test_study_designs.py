"""The examples of study designs find what was simulated, or what least squares finds."""

import runpy

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pm_selective as pms
from tests.support import ROOT

# The logarithms of the simulated hazard ratios and rate ratios. All others are 0.
EFFECTS = {
    "survival": {"marker_0": 0.25, "age": 0.03, "stage[T.III]": 0.7},
    "clustered_counts": {"occupancy": 0.15, "staffing": -0.1},
}


@pytest.mark.parametrize(("name", "effects"), EFFECTS.items())
def test_the_example_finds_the_simulated_effects(name, effects):
    table = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()
    assert set(effects) <= set(table.index)
    truth = pd.Series(effects).reindex(table.index, fill_value=0.0)
    logs = np.log(table[["estimate", "lower", "upper", "naive_estimate"]])

    # One 95% interval may miss by chance, so the estimates get three standard errors.
    std_error = (logs["upper"] - logs["lower"]) / (2 * 1.96)
    assert ((logs["estimate"] - truth).abs() < 3 * std_error).all()
    assert ((logs["naive_estimate"] - truth).abs() < 3 * table["naive_std_error"]).all()
    strongest = table["p_value"].idxmin()
    assert 0 < logs.loc[strongest, "lower"] < truth[strongest] < logs.loc[strongest, "upper"]


def test_the_panel_has_the_estimates_of_least_squares_with_indicators():
    example = runpy.run_path(str(ROOT / "examples" / "panel.py"))
    with pytest.warns(pms.SelectiveWarning, match="only 11 clusters"):
        table = example["main"]()
    terms = " + ".join(f"np.{name}" for name in table.index)
    fit = smf.ols(f"np.log(invest) ~ C(firm) + C(year) + {terms}", example["load"]()).fit()
    np.testing.assert_allclose(table["naive_estimate"], fit.params.iloc[-len(table) :])
