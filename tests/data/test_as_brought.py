"""Data as people bring them are read as they are meant, or the message's cure works."""

import io
import unicodedata
from decimal import Decimal

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pm_selective import SelectiveWarning, SufficientStatistics
from pm_selective.data.prepare import prepare
from tests.data.samples import clinic, frame, numbers

pytestmark = pytest.mark.filterwarnings("error::pm_selective.errors.SelectiveWarning")

X, Y = numbers()
FRAME, SERIES = frame()
CLINIC = clinic()
ORDER = np.random.default_rng(0).permutation(40)
MIXED = FRAME.iloc[ORDER]
WEIGHTS = pd.Series(np.linspace(1, 2, 40))


def given(design):
    return design.frame(np.arange(len(design.names)))


def with_text(*levels):
    return FRAME.assign(extra=np.resize(np.array(levels, dtype=object), 40))


@pytest.mark.parametrize(
    ("features", "y", "options"),
    [
        ({"a": MIXED.age, "b": FRAME.dose, "y": Y[ORDER]}, "y", {}),
        ({"a": MIXED.age, "b": FRAME.dose}, Y[ORDER], {}),
        ({"a": MIXED.age, "b": FRAME.dose, "y": SERIES}, "y", {"sample_weight": np.ones(40)}),
        ({"a": MIXED.age.to_xarray(), "b": FRAME.dose.to_xarray()}, Y, {}),
        ({"a": MIXED.age.to_xarray()}, SERIES, {}),
        (pa.Table.from_pandas(MIXED), SERIES, {}),
        (pa.Table.from_pandas(FRAME), SERIES[ORDER], {}),
        (FRAME, pa.Table.from_pandas(SERIES[ORDER].to_frame()), {}),
        (X, SERIES[ORDER], {"sample_weight": WEIGHTS}),
        (pl.from_pandas(FRAME), Y, {"offset": WEIGHTS[ORDER], "clusters": WEIGHTS}),
        (X, (WEIGHTS, (SERIES > 0)[ORDER]), {"family": "cox"}),
        (FRAME, (WEIGHTS[ORDER].to_xarray(), Y > 0), {"family": "cox"}),
    ],
)
def test_labels_in_another_order_are_refused(features, y, options):
    with pytest.raises(ValueError, match="index"):
        prepare(features, y, **options)


def test_columns_that_all_have_labels_are_matched_by_them():
    design = prepare({"age": MIXED.age, "dose": FRAME.dose.to_xarray(), "y": SERIES[::-1]}, "y")
    assert design.same_data(prepare(FRAME[["age", "dose"]], Y))


@pytest.mark.parametrize("convert", [pd.Series.to_xarray, pd.Series.to_frame])
def test_values_for_columns_are_matched_by_their_labels(convert):
    values = pd.Series([4.0, 3, 2, 1], FRAME.columns[::-1])
    assert prepare(FRAME, Y).per_column(convert(values), "weights").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(seen > 1.5) ~ age + dose", "binomial"),
        ("Surv(weight, seen > 1.5) ~ age + dose", "cox"),
        ("Surv(weight, state == 'dead') ~ age + dose", "cox"),
        ("y ~ age + offset(np.where(seen > 1.5, 1.0, 0.0))", "gaussian"),
        ("center(seen) ~ age", "gaussian"),
    ],
)
def test_a_gap_under_a_transformation_is_a_gap(formula, family):
    seen = WEIGHTS.mask(np.arange(40) % 5 == 0)
    data = CLINIC.assign(seen=seen, state=(seen > 1.5).map({True: "dead", False: "alive"}))
    data["state"] = data.state.mask(seen.isna())
    with pytest.raises(ValueError, match=r"missing values.*8 of 40"):
        prepare(formula, data, family=family)
    with pytest.warns(SelectiveWarning, match="Dropped 8 of 40"):
        design = prepare(formula, data, family=family, missing="drop")
    assert design.same_data(prepare(formula, data.dropna(), family=family))


@pytest.mark.parametrize(
    "counter",
    [np.arange(40), np.arange(40.0)[::-1] + 1001, ORDER, np.delete(np.arange(44), [3, 9, 10, 30])],
)
def test_row_numbers_draw_a_warning(counter):
    data = CLINIC.assign(case=counter)
    for call in (
        lambda: prepare(data, "y"),
        lambda: prepare("y ~ .", pl.from_pandas(data)),
        lambda: prepare(np.c_[X, counter], Y),
        lambda: SufficientStatistics.from_data(FRAME.assign(case=counter), Y),
    ):
        with pytest.warns(SelectiveWarning, match=r"count the rows.*: ('case'|4)\."):
            call()
    prepare(data.set_index("case"), "y")
    prepare("y ~ age + case", data)
    prepare(data, "y", clusters="case")


def test_a_stored_index_is_no_feature():
    for data in (MIXED, MIXED.rename_axis("patient")):
        design = prepare(pa.Table.from_pandas(data), SERIES[ORDER])
        assert design.same_data(prepare(data, Y[ORDER]))
        assert_array_equal(given(design).index, ORDER)
    assert prepare(pl.read_parquet(io.BytesIO(MIXED.to_parquet())), Y).names == tuple(FRAME)


@pytest.mark.parametrize("first", ["no", "Yes"])
@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Categorical,
        lambda y: pa.array(y).dictionary_encode(),
        lambda y: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(y).dictionary_encode())),
        lambda y: pl.Series(y, dtype=pl.Categorical),
        lambda y: pl.Series(y, dtype=pl.Categorical).to_arrow(),
    ],
)
def test_neither_row_order_nor_case_decides_the_success(convert, first):
    y = np.where((Y > 0) == (Y[0] > 0), first, {"no": "Yes", "Yes": "no"}[first])
    design = prepare(X, convert(y), family="binomial")
    assert_array_equal(design.response, y == "Yes")


@pytest.mark.parametrize("y", ["y", "y ~ site"])
def test_a_dictionary_sets_the_baseline_but_not_the_success(y):
    site, answer = ["west", "east", "east"] * 4, ["yes", "no"] * 6
    table = pa.table(
        {"site": pa.array(site).dictionary_encode(), "y": pa.array(answer).dictionary_encode()}
    )
    design = prepare(table, y, family="binomial")
    assert (design.names, design.success) == (("site[T.east]",), "yes")


@pytest.mark.parametrize(
    "labels",
    [
        ("case", "control"),
        ("1. Yes", "2. No"),
        ("employed", "unemployed"),
        ("Default", "No default"),
        ("+", "-"),
        ("+1", "-1"),
        ("10", "9"),
        ("50+", "<50"),
        ("high", "low"),
    ],
)
def test_a_success_named_as_a_failure_draws_a_warning(labels):
    y = np.where(Y > 0, *labels)
    with pytest.warns(SelectiveWarning, match=f"The success in y is '{labels[1]}'"):
        prepare(X, y, family="binomial")
    declared = pd.Categorical(y, labels, ordered=True)
    for cured in (
        y == labels[1],
        declared,
        pa.array(declared),
        pl.Series(y, dtype=pl.Enum(labels)),
    ):
        assert_array_equal(prepare(X, cured, family="binomial").response, Y <= 0)


@pytest.mark.parametrize("form", ["{} years", "{}k", "${}k", "{}°C", "{}mg/m2", "{} ft 2 in"])
def test_numbers_with_units_draw_a_warning(form):
    data = with_text(*(form.format(age) for age in range(20, 40)))
    with pytest.warns(SelectiveWarning, match="'extra'.*numbers with units"):
        prepare(data, Y)
    cured = data.extra.str.extract(r"(-?[\d.]+)", expand=False).astype(float)
    assert_array_equal(given(prepare(data.assign(extra=cured), Y)).extra[:20], range(20, 40))
    prepare(data.astype({"extra": "category"}), Y)


@pytest.mark.parametrize(
    "levels",
    [
        ("1. Yes", "2. No"),
        ("0 no", "1 yes"),
        ("1 Poor", "2 Fair", "3 Good"),
        ("1. <HS", "2. HS", "3. BA"),
        ("4th", "5th", "6th", "7th"),
        ("18-24 years", "25-34 years", "35+ years"),
    ],
)
def test_labels_with_a_code_are_levels(levels):
    assert len(prepare(with_text(*levels), Y).names) == 3 + len(levels)


@pytest.mark.parametrize("other", [unicodedata.normalize("NFD", "São José"), "São\u00a0José"])
def test_levels_that_look_the_same_draw_a_warning(other):
    data = with_text("São José", other, "Bern")
    for form in (data, data.astype({"extra": "category"})):
        with pytest.warns(SelectiveWarning, match="'extra'.*look the same"):
            prepare(form, Y)
    with pytest.warns(SelectiveWarning, match="clusters has levels that look the same"):
        prepare(X, Y, clusters=with_text("São José", other, *"abcdefghijklmopqrst").extra)
    assert len(prepare(data.assign(extra=data.extra.str.normalize("NFKC")), Y).names) == 5


def test_a_mark_of_missing_values_that_was_read_as_text_draws_a_warning():
    text = with_text("a", "b", "NA").to_csv(index=False).encode()
    with pytest.warns(SelectiveWarning, match="'NA' as a level"):
        prepare(pl.read_csv(text), Y)
    with pytest.raises(ValueError, match="13 in column 'extra'"):
        prepare(pl.read_csv(text, null_values="NA"), Y)


LONG = np.resize([10**17 + 1, 10**17 + 2, 2 * 10**17], 40)


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pd.DataFrame.convert_dtypes])
@pytest.mark.parametrize(
    "term",
    [
        "C(store)",
        "I(store == 100000000000000001)",
        "C(b, levels=[True, False])",
        "I(~b)",
        "I(b & (dose > 2))",
        "I(k & 1)",
        "I(k.astype(str) == '2')",
    ],
)
def test_a_formula_sees_booleans_and_integers(term, convert):
    data = FRAME.assign(y=Y, store=LONG, b=X[:, 3] == 1, k=np.arange(40) % 4)
    expected = formulaic.model_matrix(f"age + {term}", data).iloc[:, 1:]
    found = given(prepare(f"y ~ age + {term}", convert(data)))
    assert list(found) == list(expected)
    assert_allclose(found, expected.astype(float))


def test_arithmetic_in_a_formula_does_not_overflow_or_work_on_bits():
    data = FRAME.assign(y=Y, k=(np.arange(40) % 7 * 15).astype(np.int8), b=Y > 0, c=X[:, 3] == 1)
    found = given(prepare("y ~ I(k**2) + I(b + c)", data))
    assert_allclose(found, np.c_[data.k.astype(float) ** 2, 1.0 * data.b + data.c])
    with pytest.raises(ValueError, match=r"x\*\*2"):
        prepare("y ~ I(k^2)", data)


def test_long_integers_stay_distinct_as_clusters():
    labels = 10**17 + np.arange(40) // 2
    assert prepare(FRAME.assign(g=labels), Y, clusters="g").n_units == 20
    with pytest.warns(SelectiveWarning, match="Dropped 1"):
        labels = pl.Series([None, *labels[1:].tolist()])
        assert prepare(X, Y, clusters=labels, missing="drop").n_units == 20


def test_a_formula_finds_the_callers_functions_and_constants():
    def root(x):
        return x**0.5

    limit, log, outside = 2, None, Y  # noqa: F841
    found = given(prepare("y ~ root(age) + I(dose > limit) + log(age + 1)", CLINIC))
    assert_allclose(found, np.c_[root(CLINIC.age), CLINIC.dose > limit, np.log1p(CLINIC.age)])
    with pytest.raises(ValueError, match="must be one of those columns"):
        prepare("y ~ age + I(outside)", CLINIC)


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("y ~ age + (1|site)", "clusters="),
        ("y ~ age + (dose | site)", "clusters="),
        ("y ~ age | site", "clusters="),
        ("cbind(smoker, 1 - smoker) ~ age", "trials="),
        ("y ~ factor(site)", r"C\(x\)"),
        ("y ~ sqrt(age)", "np.sqrt"),
    ],
)
def test_habits_from_r_get_their_counterpart(formula, cure):
    with pytest.raises(ValueError, match=cure) as caught:
        prepare(formula, CLINIC)
    assert "\x1b" not in str(caught.value) and "backticks" not in str(caught.value)


def test_rarer_types():
    wide = pl.from_pandas(CLINIC).cast({"age": pl.Int128})
    views = pa.array(CLINIC.site.tolist(), pa.string_view())
    in_pandas = CLINIC.assign(site=pd.arrays.ArrowExtensionArray(views))
    in_arrow = pa.Table.from_pandas(CLINIC).set_column(list(CLINIC).index("site"), "site", views)
    for data in (wide, in_pandas, in_arrow, xr.Dataset.from_dataframe(CLINIC)):
        for y in ("y", "y ~ ."):
            assert prepare(data, y).same_data(prepare(CLINIC, "y"))


@pytest.mark.parametrize("y", ["y", "y ~ ."])
def test_the_advice_on_missing_values_keeps_most_of_the_data(y):
    data = FRAME.assign(y=Y, note=np.nan, lab=WEIGHTS.where(WEIGHTS < 1.2))
    data.loc[0, "age"] = np.nan
    advice = r"32 values or more \('note', 'lab'\): that keeps 39 of the 40 rows"
    for missing in ("raise", "drop"):
        with pytest.raises(ValueError, match=advice):
            prepare(data, y, missing=missing)
    with pytest.warns(SelectiveWarning, match="Dropped 1 of 40"):
        prepare(data.drop(columns=["note", "lab"]), y, missing="drop")


@pytest.mark.parametrize("cell", ["1,200.50", "n/a", "<5", "12 kg"])
def test_the_one_bad_cell_is_named(cell):
    cells = [*map(str, Y[:30]), cell, *map(str, Y[31:])]
    for features, y in ((FRAME.assign(z=cells), Y), (X, cells), (X, [0.5, *cells[1:]])):
        with pytest.raises(ValueError, match=f"'{cell}'.*row 30"):
            prepare(features, y)


def test_a_row_of_totals_draws_a_warning():
    totals = CLINIC.sum(numeric_only=True).to_frame().T.assign(site="Total")
    data = pd.concat([CLINIC, totals], ignore_index=True)
    with pytest.warns(SelectiveWarning, match="last row of X holds the sums"):
        prepare(data, "y")
    prepare(data[:-1], "y")


@pytest.mark.parametrize("marked", ["<b>east</b>", "**east**", "\x1b[31meast\x1b[0m"])
def test_a_level_with_markup_draws_a_warning(marked):
    with pytest.warns(SelectiveWarning, match="differ only in markup"):
        prepare(with_text("east", marked, "west"), Y)


@pytest.mark.parametrize("y", ["y", "y ~ age"])
@pytest.mark.parametrize(
    ("saved", "cause", "cure"),
    [
        (CLINIC.to_csv(index=False, sep=";"), "the separator ';'", {"sep": ";"}),
        (CLINIC.to_csv(index=False).replace(",", ", "), "only in case", {"skipinitialspace": True}),
        ("Report,,,,,\n" + CLINIC.to_csv(index=False), "above the header", {"skiprows": 1}),
    ],
    ids=["semicolons", "spaces", "title"],
)
def test_a_file_that_was_misread(saved, cause, cure, y):
    with pytest.raises(ValueError, match=cause):
        prepare(pd.read_csv(io.StringIO(saved)), y)
    assert prepare(pd.read_csv(io.StringIO(saved), **cure), y).same_data(prepare(CLINIC, y))


@pytest.mark.parametrize("kind", [int, Decimal])
def test_row_numbers_are_found_among_objects(kind):
    numbers = pd.Series([kind(i) for i in range(40)], FRAME.index, dtype=object)
    with pytest.warns(SelectiveWarning, match="only count the rows.*'key'"):
        prepare(FRAME.assign(key=numbers), SERIES)


def test_text_made_in_a_formula_is_pointed_to_categories():
    term = "np.where(age > age.median(), 'old', 'young')"
    with pytest.raises(ValueError, match=r"category with C\("):
        prepare(CLINIC, f"y ~ {term}")
    young = CLINIC["age"] <= CLINIC["age"].median()
    assert_array_equal(given(prepare(CLINIC, f"y ~ C({term})")).iloc[:, 0], young)


def test_records_are_rows():
    assert prepare(CLINIC.to_dict("records"), "y").same_data(prepare(CLINIC, "y"))


def test_text_in_another_encoding_is_named():
    table = with_text("Zürich".encode("latin-1"), b"Bern")
    with pytest.raises(ValueError, match="not UTF-8"):
        prepare(table, SERIES)
    cured = table.assign(extra=table["extra"].str.decode("latin-1"))
    assert prepare(cured, SERIES).names[-1] == "extra[T.Zürich]"


def test_the_levels_of_an_index_make_clusters_together():
    index = pd.MultiIndex.from_arrays([np.arange(40) // 4, np.arange(40) // 2 % 2])
    assert_array_equal(prepare(X, Y, clusters=index).clusters, np.arange(40) // 2)


def test_a_response_that_the_formula_leaves_undefined_is_not_passed_off_as_missing():
    table = FRAME.assign(y=np.r_[-1.0, -2.0, np.arange(1.0, 39.0) ** 1.5])
    with (
        pytest.warns(SelectiveWarning, match=r"'log\(y\)' is not defined in 2 complete rows"),
        pytest.raises(ValueError, match="missing values"),
    ):
        prepare(table, "log(y) ~ age")


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("p(y, dose) ~ age", "trials="),
        ("y | trials(dose) ~ age", "trials="),
        ("y | weights(dose) ~ age", "sample_weight="),
        ("y ~ ifelse(age > 50, 1, 0)", "np.where"),
        ("y ~ C(site, Treatment('moon'))", "cannot be applied.*moon"),
    ],
)
def test_formulas_of_other_packages_get_their_counterpart(formula, cure):
    with pytest.raises(ValueError, match=cure):
        prepare(CLINIC, formula)
