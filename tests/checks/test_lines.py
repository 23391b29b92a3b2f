"""The unrandomized pivot against a search along each estimate's line, whatever the event's form."""

import numpy as np
import pytest
from scipy import linalg, stats

from tests.checks.cases import for_cases

# In standard errors from the estimate. A piece of the truncation narrower than a step is missed.
GRID = np.linspace(-8, 8, 65)


def _weights(case):
    """Of y in each estimate. They lie in the span of the columns, so a few differences do."""
    basis = linalg.orth(case.with_intercept(case.standardized))
    moves = [0, *(1e-5 * basis.T)]
    before, *after = (
        case.table(case.run(y=case.data.y + move))["naive_estimate"] for move in moves
    )
    return basis @ (np.array(after) - before.to_numpy()) / 1e-5


def _truncation(case, name, line):
    """The intervals of t, one a row, where the outcome at ``y + t·line`` is the observed one."""
    observed = case.rule.conditions_on(case.selection, name)

    def holds(t):
        return case.rule.conditions_on(case.run(y=case.data.y + t * line), name) == observed

    inside = np.array([holds(t) for t in GRID])
    ends = [-np.inf] if inside[0] else []
    for index in np.flatnonzero(np.diff(inside)):
        left, right = GRID[index : index + 2]
        while right - left > 1e-7:
            middle = (left + right) / 2
            left, right = (middle, right) if holds(middle) == inside[index] else (left, middle)
        ends.append(left)
    return np.reshape([*ends, np.inf] if inside[-1] else ends, (-1, 2))


def is_truncated_normal(case):
    exact = case.family.is_gaussian and case.covariance == "parametric" and not case.data.per_row
    return exact and case.randomization == "none" and case.rule.conditions_on is not None


@pytest.mark.slow
@for_cases(is_truncated_normal, needs_queries=False)
def test_pivot_is_that_of_the_truncation_found_by_search(case):
    table, signs = case.table(case.selection), case.selection.signs
    null = table["naive_estimate"] - 2 * signs * table["naive_std_error"]
    found = case.table(case.selection, null=null.to_numpy(), alternative="less")["p_value"]
    expected = []
    for name, sign, weights in zip(table.index, signs, _weights(case).T, strict=True):
        ends = _truncation(case, name, case.sigma * weights / np.linalg.norm(weights))
        below, whole = (
            np.diff(stats.norm.cdf(each + 2 * sign)).sum() for each in (ends.clip(max=0), ends)
        )
        expected.append(below / whole)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert np.abs(expected - stats.norm.cdf(2 * signs)).max() > 1e-3, "No truncation binds."
