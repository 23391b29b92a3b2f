"""Names, positions and values always refer to the data as given."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.errors import SelectiveWarning, UnsupportedError
from pm_selective.numerics.linear import Span
from tests.data.samples import clinic, frame, numbers

X, Y = numbers()
DATA = clinic().assign(flat=1.0)[["age", "flat", "site", "dose", "y"]]
DATA.loc[[1, 4], "age"] = np.nan
KEPT = np.delete(np.arange(40), [1, 4])


@pytest.fixture(scope="module")
def design():
    """Columns age, site[T.north], site[T.west] and dose, without rows 1 and 4."""
    with pytest.warns(SelectiveWarning):
        return prepare(DATA, "y", missing="drop")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 3, 4], [1, 3, 3, 4]),
        ([1, 2, 3, 4, 5], [1, 3, 4, 5]),
        (pd.Series([1, 2, 3, 4]), [1, 3, 3, 4]),
        ({"site": 0, "flat": 7}, [9, 0, 0, 9]),
        ({"site[T.west]": 2, "site": 0}, [9, 0, 2, 9]),
        (pd.Series({"dose": 4, "age": 1}), [1, 9, 9, 4]),
    ],
)
def test_per_column(design, values, expected):
    assert_array_equal(design.per_column(values, "weights", 9), expected)


def test_positions(design):
    assert design.positions(["dose", "site"], "columns").tolist() == [3, 1, 2]
    assert design.positions(np.array([3, 0]), "columns").tolist() == [3, 0]
    assert design.positions("site[T.west]", "columns").tolist() == [2]
    assert design.positions([], "columns").dtype == np.intp


def test_integer_names_come_before_positions():
    design = prepare(pd.DataFrame(X, columns=[3, 2, 10, 11]), Y)
    assert design.positions([2, 3], "columns").tolist() == [1, 0]
    with pytest.raises(ValueError, match="unknown columns: 0"):
        design.positions([0, 2], "columns")


def test_rows(design):
    labels = np.array([f"g{i}" for i in range(40)])
    assert_array_equal(design.per_row(labels, "groups"), labels[KEPT], strict=True)
    assert_array_equal(design.per_row(DATA.age, "groups"), X[KEPT, 0])
    assert design.row_positions([5, 1, 0, 39], "rows").tolist() == [0, 3, 37]
    assert design.row_positions(np.arange(40) < 3, "rows").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("method", "values", "argument", "message"),
    [
        ("per_column", [1, 2], "weights", "weights has 2 values.*4 in all.*5 in all"),
        ("per_column", [1, 2, 3, 4], "draw", "draw has 4 values.*5 in all"),
        ("per_column", {"site": 1}, "draw", "draw has one value for 'site'.*independent"),
        ("per_column", [1, np.nan, 3, 4], "weights", "weights holds NaN.*4 in all"),
        ("per_column", {"age": np.inf}, "weights", "weights holds NaN or infinity"),
        ("per_column", list("1234"), "weights", "weights must hold real numbers"),
        ("per_column", 1.0, "weights", "weights is a single value"),
        ("per_column", {"age": 1}, "weights", "weights has no value for.*'dose'"),
        ("per_column", {"aeg": 1}, "weights", "weights names unknown columns: 'aeg'"),
        ("positions", ["flat"], "columns", "columns names columns that were left out.*'flat'"),
        ("positions", [4], "columns", "unknown columns: 4"),
        ("positions", ["y"], "columns", "names the response"),
        ("positions", ["age", 0], "columns", "used twice.*columns: 'age'"),
        ("positions", [True, False], "columns", "True or False"),
        ("per_row", np.ones(38), "draw", "draw has 38 values but X has 40 rows"),
        ("per_row", np.full(40, np.inf), "draw", "draw has missing.*infinite"),
        ("per_row", DATA.site[::-1], "groups", "index of groups differs"),
        ("row_positions", [0, 40], "rows", "rows has positions out of range: 40"),
        ("row_positions", [-1], "rows", "rows has negative positions"),
        ("row_positions", [2, 2], "rows", "rows has repeated positions: 2"),
        ("row_positions", [0.5], "rows", "rows must hold integers"),
        ("row_positions", [True, False], "rows", "rows has 2 values but X has 40"),
    ],
)
def test_bad_values(design, method, values, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(design, method)(values, argument)


def test_with_response(design):
    new = np.sqrt(DATA.age)
    for y in (new, new.dropna(), new.to_numpy()):
        other = prepare(design, y)
        assert other.span is design.span
        assert_array_equal(other.response, np.sqrt(X[KEPT, 0]))
    assert prepare(design, None) is design
    for y, message in [
        (Y[:5], "y has 5 values"),
        (DATA.y[::-1], "index of y"),
        (np.ones(40), "constant"),
        (Y * np.nan, "missing"),
        (DATA.dose, "among the features"),
    ]:
        with pytest.raises(ValueError, match=message):
            design.with_response(y)


def test_another_response_keeps_the_label_of_success():
    labels = np.where(Y > 0, "ill", "well")
    design = prepare(X, pd.Categorical(labels, ["well", "ill"]), family="binomial")
    assert_array_equal(design.with_response(labels).response, Y > 0)


def test_a_level_seen_only_in_dropped_rows_is_no_baseline():
    data = clinic()
    data.loc[0, ["site", "y"]] = "abroad", np.nan
    for y in ("y", "y ~ ."):
        with pytest.warns(SelectiveWarning, match="Dropped 1 of 40 rows.*1 in y"):
            assert prepare(data, y, missing="drop").names[4:] == ("site[T.north]", "site[T.west]")


def test_a_constant_is_the_users_own_intercept():
    with pytest.warns(SelectiveWarning, match="left out: 0, 2"):
        design = prepare(np.c_[np.zeros(40), np.full((40, 2), -3.0), X], Y, intercept=False)
    assert design.names == (1, 3, 4, 5, 6)
    assert (design.scale[0], design.X[0, 0]) == (3, -1)


def test_same_data():
    features, y = frame()
    design = prepare(features, y)
    assert design.same_data(prepare(features, y, intercept=False, standardize=False))
    assert not design.same_data(prepare(features, y + 1e-9))
    assert not design.same_data(prepare(features * 2, y))
    assert not design.same_data(prepare(features[1:], y[1:]))


def test_statistics_convert_themselves():
    bare = Design(Span(X), Y, np.zeros(4), np.ones(4), tuple("abcd"), False, 500, "gaussian", False)

    class Statistics:
        def _as_design(self, *, intercept, standardize):
            return replace(bare, intercept=intercept)

    design = prepare(Statistics(), None)
    assert design.intercept
    assert_array_equal(design.per_column({"b": 0}, "weights", 1), [1, 0, 1, 1])
    with pytest.raises(UnsupportedError, match="rows needs the rows"):
        design.row_positions([0], "rows")
    with pytest.raises(ValueError, match="Leave y out"):
        prepare(Statistics(), Y)
