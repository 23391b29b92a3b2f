"""The HIV data against results from an independent implementation."""

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.support import hiv_data, hiv_selection, shared_file

TOLERANCES = {"exact": 1e-5, "approx_mle": 1e-4, "sov": 0.03, "mle": 0.03}
P_TOLERANCES = {"exact": 1e-6, "approx_mle": 1e-5, "sov": 0.005, "mle": 0.005}
CASES = [
    (case, target, method)
    for case in ("response", "gradient")
    for target in ("selected", "full")
    for method in TOLERANCES
] + [("none", "selected", "exact")]


@pytest.mark.parametrize(("case", "target", "method"), CASES)
def test_intervals(case, target, method):
    reference = pd.read_csv(shared_file("reference/hiv_3tc_intervals.csv"))
    expected = reference.query("case == @case and target == @target and method == @method")
    table = hiv_selection(case).summary(method, level=0.9, target=target)
    assert list(table.index) == list(expected["feature"])
    for column in ("naive_estimate", "naive_std_error"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-7)
    ends = ["lower", "upper"]
    misses = (table[ends].to_numpy() - expected[ends].to_numpy()).T / table[
        "naive_std_error"
    ].values
    assert np.abs(misses).max() < TOLERANCES[method]
    np.testing.assert_allclose(table["p_value"], expected["p_value"], atol=P_TOLERANCES[method])


def test_estimated_sigma():
    assert pms.lasso(*hiv_data(), penalty=0.06).sigma == pytest.approx(0.634462, abs=1e-6)


def test_small_p_value_is_not_an_average_over_draws():
    # An average over draws of the optimization variables gives 1e-50 here.
    assert 1e-27 < hiv_selection("response").summary("sov").loc["P65R", "p_value"] < 1e-23
