"""Each refusal names the column or argument, the cause and the cure."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from pm_selective.data.prepare import prepare
from pm_selective.errors import SelectiveWarning
from tests.data.samples import clinic, frame, numbers

X, Y = numbers()
FRAME, SERIES = frame()
CLINIC = clinic()


def extra(values, dtype=None):
    return FRAME.assign(extra=pd.Series((list(values) * 40)[:40], dtype=dtype))


def spoiled(array, value):
    array = array.copy()
    array.reshape(40, -1)[[2, 5], -1] = value
    return array


REFUSED = [
    (spoiled(X, np.nan), Y, r'missing values \(NaN\): 2 in column 3 of X.*missing="drop"'),
    (X, spoiled(Y, np.nan), "missing values.*2 in y"),
    (np.ma.masked_equal(spoiled(X, -1), -1), Y, "missing values.*2 in column 3"),
    (extra([1, None], "Int64"), Y, "missing values.*20 in column 'extra'"),
    (extra(["a", "b", " ", None]), Y, "missing values.*20 in column 'extra'"),
    (extra([None], object), Y, "missing values.*40 in column 'extra'"),
    (pl.DataFrame({"a": [True, False, None, True] * 10}), Y, "missing values.*10 in column 'a'"),
    (pa.table({"a": [1, 2, None, 4] * 10}), Y, "missing values.*10 in column 'a'"),
    (spoiled(X, np.inf), Y, "infinite values: 2 in column 3 of X. Replace"),
    (X, spoiled(Y, -np.inf), "infinite values: 2 in y"),
    (X * 1e200, Y, "too large or too small.*Change their units"),
    (X * 1e-200, Y, "too large or too small"),
    (X, Y[1:], "y has 39 values but X has 40 rows"),
    (X, np.c_[Y, Y], r"y must be one column.*\(40, 2\)"),
    (X, None, "y is missing"),
    (X, 0, "y=0 is not the name of a column"),
    (FRAME, "outcome", "y='outcome' is not the name.*'age'"),
    (X[None], Y, r"X must be a matrix.*\(1, 40, 4\)"),
    ("data.csv", "y", "X must be a matrix.*got a str"),
    (X[:, :0], Y, "X has no columns"),
    (SERIES.to_frame(), "y", "no columns beside the response"),
    ([[1, 2], [3], [4, 5]], [1, 2, 4], "rows of X differ in length"),
    (X + 1j, Y, "Column 0 of X.*'complex.*real numbers"),
    (extra([[1], [2]]), Y, "'extra'.*type 'list'"),
    (extra([1.5, 2, "n/a"]), Y, "'extra'.*mixes numbers with text such as 'n/a'.*to_numeric"),
    (X.astype(str), Y, "Column 0 of X.*looks like numbers"),
    (X, Y.astype(str), "y holds text that looks like numbers"),
    (X, CLINIC.site, 'y holds text or categories.*family="binomial"'),
    (extra(pd.date_range("2020", periods=4)), Y, "'extra'.*dates.*days since"),
    (extra([datetime.date(2020, 1, 1)]), Y, "'extra'.*dates"),
    (extra(pd.to_timedelta([1, 2], "D")), Y, "'extra'.*dates or times"),
    (pl.DataFrame({"day": [datetime.date(2020, 1, 1)] * 40}), Y, "'day'.*dates"),
    (extra(f"p{i}" for i in range(40)), Y, "'extra'.*identifier.*40 levels in 40 rows.*Drop"),
    (extra(range(40), "category"), Y, "'extra'.*identifier"),
    (FRAME, SERIES[::-1], r"index of y differs.*another order.*y.loc\[X.index\]"),
    (FRAME, SERIES.set_axis(range(1, 41)), "index of y differs.*other labels"),
    (FRAME.to_xarray(), SERIES[::-1].to_xarray(), "index of y differs"),
    (xr.Dataset({"a": (("i", "j"), X)}), Y, "dimensions 'i', 'j'"),
    (FRAME.set_axis(list("abca"), axis=1), Y, "used twice.*'a'.*Rename"),
    (pa.table([Y, Y], names=["a", "a"]), Y, "used twice.*'a'"),
    (CLINIC.rename(columns={"age": "site[T.west]"}), "y", r"used twice.*'site\[T.west\]'"),
    (X, np.full(40, 0.1), "y is constant: every value is 0.1"),
    (np.ones((40, 2)), Y, "Every column of X is constant"),
    (CLINIC, SERIES, "response is among the features: column 'y'.*Drop"),
    (np.c_[X, 32 - 1.8 * Y], Y, "response is among the features: column 4"),
    (X[:2], Y[:2], "too few rows: 2.*at least 3"),
    (X[:0], Y[:0], "too few rows: 0"),
    (CLINIC, "y ~ age - 1", "removes the intercept.*intercept=False"),
    (CLINIC, "y ~ age + height", "names 'height', which is not a column"),
    (CLINIC, "y ~ np.log(height)", "cannot be applied.*height"),
    (CLINIC, "y ~ age + (", "cannot be applied"),
    (CLINIC, "y ~ age + dose:y", "response is among the features: 'y'"),
    (CLINIC, "y + age ~ dose", "must have one response"),
    (CLINIC, "~ dose", "must have one response"),
    (CLINIC.rename(columns={"age": 7}), "y ~ .", "cannot use the columns 7.*Rename"),
    (CLINIC.rename(columns={"age": "1"}), "y ~ .", "cannot use the columns '1'"),
    (CLINIC.rename(columns={"age": "C"}), "y ~ C + C(site)", "cannot use the columns 'C'"),
    (CLINIC, "y ~ C(site, levels=['east', 'west'])", "do not cover the data.*north"),
    (CLINIC, "y ~ 1", "has no features"),
    (CLINIC, "y ~ np.log(age - 20)", r"NaN or infinite values in 'np.log\(age - 20\)'"),
    (CLINIC.assign(id=range(40)), "y ~ C(id)", "'id'.*identifier"),
    (extra(["1,5", "2,5"]).assign(y=Y), "y ~ extra", "'extra'.*looks like numbers"),
    (CLINIC.rename(columns={"age": "site[T.west]"}), "y ~ .", "used twice"),
]


@pytest.mark.parametrize(("features", "y", "message"), REFUSED, ids=[r[2][:30] for r in REFUSED])
def test_bad_data(features, y, message):
    with pytest.raises(ValueError, match=message):
        prepare(features, y)


@pytest.mark.parametrize(
    "text",
    [
        *("1,5", "12%", "12 %", "1 200", "1\u00a0200", "1\u202f200,5", "1'200", "1.200,50"),
        *(" 7 ", "−3", "(12)", "12-", "$5", "-$5", "5 €", "EUR 5", "1e-3", ".5", "12 kg", "１２"),
    ],
)
def test_text_that_looks_like_numbers(text):
    with pytest.raises(ValueError, match=r"'extra'.*looks like numbers.*to_numeric.*category"):
        prepare(extra([text, text, "n/a"]), Y)


@pytest.mark.parametrize(
    "text", ["2024-01-02", "01/02/2024", "1.2.24", "2 Jan 2024", "Jan 2, 2024", "2024-01-02T10:00Z"]
)
def test_text_that_looks_like_dates(text):
    with pytest.raises(ValueError, match=r"'extra'.*looks like dates"):
        prepare(extra([text]), Y)


def test_numbers_declared_as_categories_are_taken():
    assert prepare(extra(["1", "2"], "category"), Y).names[-1] == "extra[T.2]"
    assert prepare(extra(["1", "2"]).assign(y=Y), "y ~ C(extra)").names == ("C(extra)[T.2]",)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"family": "gamma"}, "Unknown family 'gamma'"),
        (Y, {"missing": "omit"}, "Unknown missing 'omit'.*'drop'"),
        (Y, {"intercept": "no"}, "intercept must be True or False"),
        (Y, {"family": "binomial"}, "distinct values.*two classes"),
        (np.ones(40), {"family": "binomial"}, "single class 1"),
        (X[:, 3] == 0, {"family": "binomial"}, "response is among the features"),
        (Y, {"family": "poisson"}, "y has negative values"),
        (np.abs(Y) + 0.5, {"family": "poisson"}, r"y has fractional values \(40"),
        (spoiled(Y, np.inf), {"missing": "drop"}, "infinite values"),
        (np.r_[1, 2, [np.nan] * 38], {"missing": "drop"}, "too few rows: 2 once.*38 in y"),
    ],
)
def test_bad_response_for_the_options(y, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(X, y, **options)


def test_a_formula_cannot_add_an_intercept_that_was_turned_off():
    with pytest.raises(ValueError, match="asks for an intercept, but intercept=False"):
        prepare(CLINIC, "y ~ 1 + age", intercept=False)


def test_a_lazy_frame():
    with pytest.raises(TypeError, match=r"X.collect\(\)"):
        prepare(pl.from_pandas(FRAME).lazy(), Y)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.1], "Constant columns.*'extra'"),
        ([0.3, 0.1 + 0.2], "Constant columns.*'extra'"),
        (["a"], "Constant columns.*'extra'"),
        (X[:, 1], r"'extra' \(a copy of 'dose'\)"),
        (np.where(X[:, 3], 1, -0.0), r"'extra' \(a copy of 'smoker'\)"),
    ],
)
@pytest.mark.parametrize("y", ["y", "y ~ ."])
def test_useless_columns_are_left_out_with_a_warning(values, message, y):
    with pytest.warns(SelectiveWarning, match=message):
        design = prepare(extra(values).assign(y=Y), y)
    assert design.same_data(prepare(FRAME, Y))


def test_levels_that_differ_only_in_spelling_get_a_warning():
    with pytest.warns(SelectiveWarning, match="'extra'.*case or spaces.*'North ', 'north'"):
        prepare(extra(["north", "North ", "south"]), Y)
