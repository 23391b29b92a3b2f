"""What must not change a table: units, the order of rows and columns, and a trip through a file."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.checks.cases import FIRST, for_cases, quietly
from tests.storage.comparing import assert_same

ENDS = ["estimate", "lower", "upper", "naive_estimate", "naive_std_error"]


def is_near_plain(case):
    """Two departures at once add nothing here to each alone."""
    return case.departures < 2 or case.randomization == "residual"


def table(case, selection):
    return case.table(selection).assign(sign=selection.signs)


@cache
def original(case):
    return table(case, case.selection)


def assert_same_table(case, selection, factors=1.0):
    expected, found = original(case), table(case, selection)
    assert sorted(found.index) == sorted(expected.index)
    found, factors = found.loc[expected.index], np.reshape(factors, (-1, 1))
    errors = expected[["naive_std_error"]].to_numpy()
    assert np.all(np.isfinite(expected[ENDS].to_numpy()))
    ends = found[ENDS].to_numpy() / factors / errors, expected[ENDS].to_numpy() / errors
    np.testing.assert_allclose(*ends, case.tolerance, case.tolerance)
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=10 * case.tolerance)
    np.testing.assert_array_equal(found["sign"], expected["sign"])


@for_cases(is_near_plain, costly=True, needs_queries=False)
def test_units(case):
    X, y, unit = case.data.X, case.data.y, 1.0
    scales = np.geomspace(1e3, 1e-2, X.shape[1]) ** (not case.rule.unscaled)
    shift = 5.0 * case.arguments.get("intercept", True)
    if case.family.is_gaussian:
        unit, y = 40.0, 40.0 * (y - shift)
    per_row = {k: v * unit if k == "offset" else v for k, v in case.data.per_row.items()}
    moved = case.run(X=(X + shift) * scales, y=y, unit=unit, per_row=per_row)
    assert_same_table(case, moved, unit / scales[case.selected])


# The bootstrap draws rows by their positions.
@for_cases(
    lambda case: is_near_plain(case) and case.covariance != "bootstrap",
    costly=True,
    needs_queries=False,
)
def test_row_order(case):
    data, order = case.data, np.random.default_rng(0).permutation(len(case.data.X))
    moved = case.run(
        X=data.X.iloc[order],
        y=data.y[order],
        per_row={name: values[order] for name, values in data.per_row.items()},
        draw=data.draw[order] if case.draw_on == "rows" else data.draw,
    )
    assert_same_table(case, moved)


# Noise from a seed goes to the columns by their positions.
@for_cases(
    lambda case: is_near_plain(case) and (case.draw_on != "seed" or case.randomization == "none"),
    costly=True,
    needs_queries=False,
)
def test_column_order(case):
    data, order = case.data, np.roll(np.arange(case.data.X.shape[1])[::-1], 2)
    draw = data.draw[order] if case.draw_on == "columns" else data.draw
    assert_same_table(case, case.run(X=data.X.iloc[:, order], draw=draw))


def stores_something_new(case):
    """Each rule once, and the lasso with each family and randomization."""
    lasso = case.name.startswith("lasso-") and case.randomization != "none"
    return case in FIRST or (lasso and is_near_plain(case) and not case.ridge)


@pytest.mark.slow
@for_cases(stores_something_new, needs_queries=False)
def test_save_and_load(case, tmp_path):
    with quietly():
        case.selection.save(tmp_path / "selection.nc")
        loaded = pms.load(tmp_path / "selection.nc")
    assert_same(loaded._record.queries, case.queries)
    assert loaded.guarantee == case.selection.guarantee
    pd.testing.assert_frame_equal(table(case, loaded), original(case), check_exact=True)
