"""The tables of R's larInf, fsInf and ROSI, in their corrected form."""

import numpy as np
import pytest

import pm_selective as pms
from tests.families.test_r_reference import reference

COLUMNS = ["naive_estimate", "naive_std_error", "lower", "upper", "p_value"]
KEYS = ("estimate", "sd", "lower", "upper", "p_two_sided")


@pytest.mark.parametrize("data", ["mtcars", "path_sim_a"])
@pytest.mark.parametrize(("kind", "rule"), [("lar", pms.lar), ("fs", pms.stepwise)])
def test_sequential_tables(data, kind, rule):
    result, frame = reference(f"{data}.{kind}_active")
    selection = rule(frame, "y", steps=result["steps"], sigma=result["sigma"], randomization=None)
    table, rows = selection.summary(target="sequential", level=0.9), result["rows"]
    assert list(table.index) == [row["feature"] for row in rows]
    expected = [[(row | row["accurate"])[key] for key in KEYS] for row in rows]
    np.testing.assert_allclose(table[COLUMNS], expected, rtol=1e-7)

    above = selection.summary(target="sequential", alternative="greater")["p_value"]
    one_sided = np.where([row["sign"] > 0 for row in rows], above, 1 - above)
    stops = result["forward_stop"]
    assert [pms.forward_stop(one_sided, fdr) for fdr in stops["alpha"]] == stops["accurate"]
    if kind == "lar":
        knots = selection.curve["score"] * np.sqrt(len(frame))
        np.testing.assert_allclose(knots, result["knots"][: len(knots)], rtol=1e-9)


def test_the_debiased_lasso_given_each_variable():
    result, frame = reference("wide_sim_a.rosi_BN")
    selection = pms.lasso(
        frame,
        "y",
        penalty=result["lambda_total"] / len(frame),
        sigma=1.0,
        randomization=None,
        intercept=False,
        standardize=False,
        condition_on="variable",
    )
    assert selection.lasso_coefficients.to_dict() == pytest.approx(result["lasso_coefficients"])
    table = selection.summary(target="full", level=0.9)
    expected = [[row["recomputed"][key] for key in KEYS] for row in result["rows"]]
    np.testing.assert_allclose(table[COLUMNS], expected, rtol=1e-7)
    assert selection.guarantee.startswith("approximate")
    assert table.attrs["guarantee"] == selection.guarantee
