"""The same numbers give the same design, whatever holds them."""

import dataclasses
import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pm_selective.data.prepare import prepare
from pm_selective.errors import SelectiveWarning
from tests.data.samples import NAMES, clinic, frame, numbers, standardized

X, Y = numbers()
FRAME, SERIES = frame()
COLUMNS = dict(zip(NAMES, X.T, strict=True))
NULLABLE = {"age": "Int64", "dose": "Float32", "weight": "UInt8", "smoker": "boolean"}
ARROW = {"age": "int64[pyarrow]", "dose": "double[pyarrow]", "smoker": "bool[pyarrow]"}
LABELLED = xr.DataArray(X, dims=("row", "feature"), coords={"feature": NAMES})

BARE = {
    **{t: (X.astype(t), Y, "numpy") for t in ("u1", "i2", "i8", "f2", "f4", ">f8", "g", "O")},
    "fortran": (np.asfortranarray(X), Y.astype(int), "numpy"),
    "strided": (np.repeat(X, 2, axis=1)[:, ::2], np.repeat(Y, 2)[::2], "numpy"),
    "reversed": (X[::-1].copy()[::-1], Y[:, None], "numpy"),
    "read-only": (np.broadcast_to(X, X.shape), np.broadcast_to(Y, Y.shape), "numpy"),
    "masked": (np.ma.array(X), np.ma.array(Y), "numpy"),
    "lists": (X.tolist(), Y.tolist(), "list"),
    "tuples": (tuple(map(tuple, X)), tuple(Y), "list"),
    "csr": (sparse.csr_matrix(X), sparse.csr_matrix(Y[:, None]), "sparse"),
    "coo": (sparse.coo_array(X), Y, "sparse"),
    "dok": (sparse.dok_array(X), Y, "sparse"),
    "bare xarray": (xr.DataArray(X), xr.DataArray(Y), "xarray"),
}
NAMED = {
    "pandas": (FRAME, SERIES, "pandas"),
    "frame y": (FRAME, SERIES.to_frame(), "pandas"),
    "bool": (FRAME.astype({"smoker": bool, "age": int}), Y, "pandas"),
    "nullable": (FRAME.astype(NULLABLE), SERIES.astype("Int64"), "pandas"),
    "arrow types": (FRAME.astype(ARROW), SERIES.astype("double[pyarrow]"), "pandas"),
    "sparse columns": (FRAME.astype(pd.SparseDtype(float, 0)), Y, "pandas"),
    "decimal": (FRAME.map(Decimal), SERIES.map(Decimal), "pandas"),
    "y by name": (FRAME.assign(y=Y)[["age", "y", *NAMES[1:]]], "y", "pandas"),
    "formula": (FRAME.assign(y=Y), "y ~ age + dose + weight + smoker", "pandas"),
    "formula first": ("y ~ .", FRAME.assign(y=Y), "pandas"),
    "polars": (pl.DataFrame(COLUMNS).cast({"smoker": pl.Boolean}), pl.Series(Y), "polars"),
    "polars decimal": (pl.DataFrame(COLUMNS).cast({"age": pl.Decimal(9, 2)}), Y, "polars"),
    "polars formula": (pl.DataFrame(COLUMNS | {"y": Y}), "y ~ .", "polars"),
    "pyarrow": (pa.table(COLUMNS), pa.array(Y), "pyarrow"),
    "record batch": (pa.record_batch(COLUMNS | {"y": Y}), "y", "pyarrow"),
    "xarray": (LABELLED, xr.DataArray(Y, dims="row"), "xarray"),
    "transposed": (LABELLED.T, xr.DataArray(Y, dims="row"), "xarray"),
    "dataset": (FRAME.assign(y=Y).to_xarray(), "y", "xarray"),
    "dict": (COLUMNS, Y, "list"),
    "records": (FRAME.assign(y=Y).to_records(index=False), "y", "numpy"),
}
FORMS = BARE | NAMED


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_design(form):
    features, response, container = FORMS[form]
    design = prepare(features, response)
    assert_allclose(design.X, standardized(X), atol=1e-14)
    assert_array_equal(design.response, Y)
    assert design.names == (tuple(NAMES) if form in NAMED else (0, 1, 2, 3))
    assert design.container == container
    assert design.X.flags.f_contiguous and design.X.dtype == np.float64
    assert not (design.X.flags.writeable or design.response.flags.writeable)


@pytest.mark.parametrize("one", [X[:, 0], X[:, :1], FRAME["age"], pl.Series("age", X[:, 0])])
def test_one_column(one):
    assert_allclose(prepare(one, Y).X, standardized(X[:, :1]))


@pytest.mark.parametrize(
    "names",
    [
        ["blood pressure", "âge", "体重", "a ~ b"],
        [30, 10, 20, 0],
        [("a", 1), ("a", 2), ("b", 1), ("b", 2)],
        ["a", 1, ("b", 2), 2.5],
    ],
)
def test_names_come_out_as_they_went_in(names):
    data = pd.DataFrame(X, columns=pd.Index(names))
    design = prepare(data, Y)
    assert [(name, type(name)) for name in design.names] == [(n, type(n)) for n in names]
    assert list(design.frame([3, 0]).columns) == [names[3], names[0]]
    by_name = prepare(data, names[3])
    assert (by_name.names, by_name.response_name) == (tuple(names[:3]), names[3])


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.astype({"site": object}),
        lambda d: d.astype({"site": "category"}),
        lambda d: d.astype({"site": pd.ArrowDtype(pa.string())}),
        lambda d: d.astype({"site": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).cast({"site": pl.Categorical}),
        pa.Table.from_pandas,
    ],
)
@pytest.mark.parametrize("y", ["y", "y ~ ."])
def test_text_becomes_indicators(convert, y):
    data = clinic().sort_values("site", ignore_index=True)
    design = prepare(convert(data), y)
    assert design.names == (*NAMES, "site[T.north]", "site[T.west]")
    assert_array_equal(design.frame([4, 5]), np.c_[data.site == "north", data.site == "west"])


@pytest.mark.parametrize("convert", [lambda d: d, pa.Table.from_pandas, "enum"])
def test_the_first_level_that_occurs_is_the_baseline(convert):
    order = ["south", "west", "north", "east"]
    if convert == "enum":
        data = pl.from_pandas(clinic()).cast({"site": pl.Enum(order)})
    else:
        data = convert(clinic().astype({"site": pd.CategoricalDtype(order)}))
    assert prepare(data, "y").names[4:] == ("site[T.north]", "site[T.east]")


@pytest.mark.parametrize("y", ["y", "y ~ .", "y ~ . - 1", "y ~ 0 + ."])
def test_without_an_intercept_the_indicators_span_it_once(y):
    design = prepare(clinic().assign(arm=["a"] * 20 + ["b"] * 20), y, intercept=False)
    assert design.names[4:] == ("site[east]", "site[north]", "site[west]", "arm[T.b]")


@pytest.mark.parametrize("levels", [["<18", "18-65", ">65"], ["1st", "2nd"], ["T1", "T2", "TX"]])
def test_levels_with_digits_are_still_levels(levels):
    design = prepare(FRAME.assign(band=np.resize(levels, 40)), Y)
    assert len(design.names) == 3 + len(levels)


def test_a_formula_with_categories_and_an_interaction():
    data = clinic().assign(site=np.resize([1, 2, 3], 40), unused=np.nan, when=pd.Timestamp(0))
    design = prepare(data, "y ~ age + C(site) + dose:age")
    assert design.names == ("age", "C(site)[T.2]", "C(site)[T.3]", "dose:age")
    expected = np.c_[data.age, data.site == 2, data.site == 3, data.dose * data.age]
    assert_array_equal(design.frame(np.arange(4)), expected)
    for name in ("site", "C(site)"):
        assert design.positions([name], "columns").tolist() == [1, 2]


def test_a_formula_with_transformations_and_awkward_names():
    data = FRAME.set_axis(["the age", "scale", "weight", "y"], axis=1)
    design = prepare(data, "np.log1p(weight) ~ I(`the age` ** 2) + scale + Q('y')")
    assert_allclose(design.response, np.log1p(X[:, 2]))
    assert_array_equal(design.frame(np.arange(3)), np.c_[X[:, 0] ** 2, X[:, 1], X[:, 3]])


@pytest.mark.parametrize("y", ["y", "y ~ ."])
def test_names_and_values_are_not_evaluated(y):
    data = clinic().rename(columns={"age": "I(1/0)", "dose": "{1/0}", "site": "int('x')"})
    data["int('x')"] = data["int('x')"].replace({"west": "{1/0}"})
    design = prepare(data, y)
    assert design.names[:2] == ("I(1/0)", "{1/0}")
    assert design.names[-1] == "int('x')[T.{1/0}]"
    assert_array_equal(design.frame([0, 1]), X[:, :2])


@pytest.mark.parametrize(
    ("y", "success"),
    [
        (Y > 0, 1),
        (np.where(Y > 0, 1, -1), 1),
        (np.where(Y > 0, 2.0, 1.0), 2),
        (np.where(Y > 0, "yes", "no"), "yes"),
        (np.where(Y > 0, "1", "0"), "1"),
        (pd.Categorical(np.where(Y > 0, "ill", "well"), ["well", "ill", "unused"]), "ill"),
        (pl.Series(Y > 0), 1),
    ],
)
def test_two_classes(y, success):
    design = prepare(X, y, family="binomial")
    assert_array_equal(design.response, Y > 0)
    assert design.success == success


def _assert_storable(value):
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    if isinstance(value, dict):
        value = tuple(value.items())
    if isinstance(value, tuple):
        for item in value:
            _assert_storable(item)
    elif isinstance(value, np.ndarray):
        assert value.dtype != object
    else:
        assert value is None or type(value) in (bool, int, float, str)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(40),
        pd.Index(np.arange(40)[::-1], name="id"),
        pd.Index([f"p{i}" for i in range(40)]),
        pd.Index(["a", *range(39)]),
        pd.Index([datetime.date(2020, 1, 1 + i // 2) for i in range(40)]),
        pd.date_range("2020-03-20", periods=40),
        pd.date_range("2020-03-20", periods=40, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.MultiIndex.from_product([["a", "b"], range(20)], names=["arm", "visit"]),
    ],
)
def test_the_row_index_is_kept_in_plain_fields(index):
    data = clinic().set_axis(index)
    data.iloc[3, 0] = np.nan
    with pytest.warns(SelectiveWarning, match="Dropped 1 of 40 rows"):
        design = prepare(data, "y", missing="drop")
    assert design.frame([0]).index.equals(index.delete(3))
    assert design.frame([0]).index.names == index.names
    assert design.with_response(data.y).same_data(design)
    _assert_storable(design)
