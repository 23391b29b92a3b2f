"""The table says what it is, prints within 80 columns, and stays a data frame."""

import io
import json
import pickle
import warnings
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pm_selective as pms
from pm_selective.tables import layout
from tests.support import weak_data

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

X, y = weak_data(n=120, strength=6.0)
FRAME = pd.DataFrame(X * np.logspace(-3, 3, 12), columns=list("abcdefghijkl"))
COUNTS = np.random.default_rng(0).poisson(np.exp(0.5 * X[:, 0]))


@cache
def gaussian(**arguments):
    return pms.lasso(FRAME.assign(loss=y), "loss", sigma=1.0, random_seed=1, **arguments)


def printed(table):
    """By name, the numbers in each printed row."""
    rows = [line.split() for line in repr(table).splitlines()]
    return {row[0]: row[1:] for row in rows if row and row[0] in set(table.index)}


def words(table):
    return " ".join(repr(table).split())


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_print_has_both_intervals_to_the_digits_of_the_error(alternative):
    asked = {"level": 0.9, "alternative": alternative}
    table, naive = gaussian().summary("exact", **asked), gaussian().summary("naive", **asked)
    assert len(printed(table)) == len(table) > 2
    for name, cells in printed(table).items():
        ends, error = ["estimate", "lower", "upper"], table.loc[name, "naive_std_error"]
        wanted = [*table.loc[name, ends], *naive.loc[name, ends]]
        np.testing.assert_allclose(np.array(cells[:3] + cells[4:], float), wanted, atol=error / 20)
        assert float(cells[3]) == pytest.approx(table.loc[name, "p_value"], rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((-211.918, 60.57), "-212"),
        ((0.123456, 0.0042), "0.1235"),
        ((1.23456e-9, 3e-11), "1.235e-09"),
        ((1.23456e9, 3e7), "1.235e+09"),
        ((np.inf, 1.0), "inf"),
        ((-0.002, 0.2), "0.00"),
        ((1.000312, 0.00011, 1.0003), "1.00031"),
        ((0.00123, 2.0, 3.0), "0.0012"),
        ((1.00001083, 3.1e-6, 1.00001), "1.0000108"),
        ((2.2046e-60, 53.0, 4.9e-110), "2.2e-60"),
    ],
)
def test_digits(arguments, text):
    assert layout.rounded(*arguments) == text


def test_the_header_and_attrs_say_what_the_table_is():
    data = FRAME.assign(ill=np.where(y > 0, "yes", "no"))
    data.loc[:2, "a"] = np.nan
    selection = pms.lasso(data, "ill", family="binomial", missing="drop", random_seed=1)
    table = selection.summary("exact", level=0.9)
    assert "ill; binomial, success is 'yes'; 117 rows (3 left out)" in words(table)
    assert "log odds ratios in the selected model, with 90% intervals" in words(table)
    wanted = {"response": "ill", "n_rows": 117, "family": "binomial", "success": "yes"}
    assert (wanted | {"level": 0.9, "method": "exact"}).items() <= table.attrs.items()
    assert json.loads(json.dumps(table.attrs)) == table.attrs


def test_the_guarantee_is_that_of_the_table():
    def kind(selection, method, **arguments):
        table = selection.summary(method, **arguments)
        assert table.attrs["guarantee"] in words(table)
        return table.attrs["guarantee"].split()[0].strip(",:")

    kinds = [kind(gaussian(), method) for method in ("exact", "approx_mle", "holdout", "naive")]
    assert kinds == ["exact", "approximate", "exact", "none"]
    assert kind(gaussian(), "exact", target="loco") == "asymptotic"
    split = gaussian(randomization=pms.Split())
    assert (kind(split, "exact"), kind(split, "holdout")) == ("asymptotic", "exact")


def test_long_names_and_extreme_units_stay_within_80_columns():
    data = FRAME * np.logspace(-30, 30, 12)
    data.columns = [f"<{name}> " * (1 + 4 * j) for j, name in enumerate(data)]
    table = pms.lasso(data, y, penalty=0.01, random_seed=1).summary("exact", adjust="bh")
    assert max(map(len, repr(table).splitlines())) <= 80
    assert "..." not in repr(table)
    rows = ElementTree.fromstring(table._repr_html_()).find("table/tbody")
    assert [row[0].text for row in rows] == list(table.index)
    with pd.option_context("display.max_rows", 3):
        assert f"the first 3 of {len(table)} rows" in repr(table)
    assert "no rows" in repr(gaussian(penalty=100.0).summary())


def test_a_factors_name_stays_on_its_row_beside_mixed_units():
    data = (FRAME * 100).add_prefix("site[T.north ").add_suffix("]")
    table = pms.lasso(data, y, penalty=0.01, sigma=1.0, random_seed=1).summary("exact")
    lines = repr(table).splitlines()
    assert max(map(len, lines)) <= 80
    assert all(len(line[15:].split()) > 2 for line in lines if line.startswith("site"))


def test_it_is_still_a_data_frame():
    table = gaussian().summary("exact")
    plain = pd.DataFrame(table.to_numpy(), table.index, table.columns)
    assert table.to_csv() == plain.to_csv() and table.to_latex() == plain.to_latex()
    pd.testing.assert_frame_equal(pd.concat([table, table]), pd.concat([plain, plain]))
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
    assert pd.read_parquet(io.BytesIO(table.to_parquet())).attrs == table.attrs
    assert "Guarantee" in repr(table.sort_values("p_value").iloc[:2])
    assert printed(table.rename(index=str.upper))["A"] == printed(table)["a"]
    edited = table.copy()
    edited.iloc[0, 0] = 7.0
    others = pd.concat([table, gaussian().summary("exact", level=0.5)])
    for changed in (2 * table, table[["lower"]], table.T, table.assign(a=1), edited, others):
        assert repr(changed) == repr(pd.DataFrame(changed))
        assert "Guarantee" not in changed._repr_html_()


@pytest.mark.parametrize(
    ("family", "response", "ratio"),
    [
        ("binomial", y > 0, "odds"),
        ("poisson", COUNTS, "rate"),
        ("quasipoisson", COUNTS, "rate"),
        ("negative_binomial", COUNTS**2, "rate"),
        ("cox", np.column_stack([np.exp(-y), np.arange(120) % 5 > 0]), "hazard"),
    ],
)
def test_ratios(family, response, ratio):
    selection = pms.lasso(FRAME / FRAME.std(), response, family=family, random_seed=1)
    logs, table = selection.summary("exact"), selection.summary("exact", exponentiate=True)
    moved = ["estimate", "lower", "upper", "naive_estimate"]
    np.testing.assert_allclose(np.log(table[moved]), logs[moved])
    np.testing.assert_array_equal(table.drop(columns=moved), logs.drop(columns=moved))
    assert f"Estimates {ratio} ratios" in words(table)
    naive = np.exp(selection.summary("naive").loc["a", ["estimate", "lower", "upper"]])
    np.testing.assert_allclose(np.array(printed(table)["a"][4:], float), naive, rtol=0.02)


def test_what_has_no_ratio_or_intercept_says_so():
    with pytest.raises(pms.UnsupportedError, match="log or logit link"):
        gaussian().summary(exponentiate=True)
    with pytest.raises(pms.UnsupportedError, match="no intercept"):
        gaussian(intercept=False).summary(intercept=True)
    wide = pms.lasso(X[:10], y[:10], penalty=0.5, sigma=1.0, random_seed=1)
    for selection in (wide, gaussian(condition_on="variable", randomization=None)):
        with pytest.raises(pms.UnsupportedError, match=r"intercept\. Leave it out"):
            selection.summary(target="full", intercept=True)


def test_the_intercept():
    data = FRAME + 3 * FRAME.std()
    selection = pms.lasso(data, COUNTS, family="poisson", random_seed=1)
    for target, columns in (("selected", selection.selected), ("full", data.columns)):
        table = selection.summary("exact", target=target, intercept=True)
        fit = sm.Poisson(COUNTS, data[columns].assign(Intercept=1.0)).fit(disp=0)
        assert list(table.index) == ["Intercept", *selection.selected]
        np.testing.assert_allclose(table["naive_estimate"], fit.params[table.index], rtol=1e-5)
        np.testing.assert_allclose(table["naive_std_error"], fit.bse[table.index], rtol=1e-5)
        np.testing.assert_allclose(table[1:], selection.summary("exact", target=target), rtol=1e-6)
    split = gaussian(randomization=pms.Split())
    table, rows = split.summary("holdout", target=["Intercept", "a"]), split.held_out.rows
    slope, level = np.polyfit(FRAME["a"][rows], y[rows], 1)
    np.testing.assert_allclose(table["estimate"], [level, slope])


def test_a_reversed_estimate_gets_a_note():
    def table(value):
        estimates = pd.Series({"near": value, "far": 6.0})
        return pms.winners(estimates, std_errors=1.0, threshold=2.0, two_sided=False).summary()

    assert table(2.1).loc["near", "estimate"] < -1
    assert "reverses the direction of 'near'." in words(table(2.1))
    assert not table(4.0).attrs["notes"]


def test_the_response_is_the_one_that_was_fitted():
    data = FRAME.assign(ill=np.where(y > 0, "yes", "no"))
    data.loc[0, "a"] = np.nan
    selection = pms.lasso(data, "ill", family="binomial", missing="drop", random_seed=1)
    np.testing.assert_array_equal(selection.response, y[1:] > 0)
    gaussian().response[:] = 0
    np.testing.assert_array_equal(gaussian().response, y)


def test_a_note_speaks_only_of_the_rows_that_are_shown():
    estimates = pd.Series({"far": 6.0, "near": 2.1, "nearer": 2.05})
    table = pms.winners(estimates, std_errors=1.0, threshold=2.0, two_sided=False).summary("exact")
    assert "direction of 'near', 'nearer'." in words(pickle.loads(pickle.dumps(table)))
    assert "near" not in words(table.loc[["far"]]) + table.loc[["far"]]._repr_html_()
    assert "direction of 'NEAR'." in words(table.loc[["far", "near"]].rename(str.upper))
    with pd.option_context("display.max_rows", 1):
        assert "near" not in words(table)


def test_only_what_was_chosen_is_said_to_have_just_passed():
    X, y = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]] * 3), np.zeros(12)
    y[:2] = 1.51, -1.51
    selection = pms.lasso(X, y, penalty=0.25, sigma=1.0, standardize=False, randomization=None)
    assert "only just passed" in words(selection.summary("exact"))
    contrast = words(selection.summary("exact", target=[[2.0]]))
    assert "reverses" in contrast and "only just passed" not in contrast


def test_the_header_counts_the_events():
    times, trials = np.abs(y) + 1, np.full(len(y), 5)
    for response, given, count in (
        (y > 1, {"family": "binomial"}, np.sum(y > 1)),
        (2 * (y > 1), {"family": "binomial", "trials": trials}, 2 * np.sum(y > 1)),
        ((times, y > 0), {"family": "cox"}, np.sum(y > 0)),
    ):
        with warnings.catch_warnings(action="ignore", category=pms.SelectiveWarning):
            table = pms.lasso(FRAME, response, random_seed=1, **given).summary("naive")
        assert f"; {count} events" in words(table) and table.attrs["n_events"] == count
    assert "events" not in words(gaussian().summary("naive"))


def test_a_table_for_a_paper_has_the_naive_limits_and_names_its_scales():
    selection = pms.lasso(FRAME, COUNTS, family="poisson", random_seed=1)
    table = selection.summary("exact", exponentiate=True, level=0.9)
    fit = sm.Poisson(COUNTS, selection.design.assign(Intercept=1.0)).fit(disp=0)
    paper = table.for_paper()
    limits = np.exp(fit.conf_int(0.1).loc[table.index])
    np.testing.assert_allclose(paper[["naive_lower", "naive_upper"]], limits, rtol=1e-5)
    np.testing.assert_allclose(paper["naive_std_error_of_log"], fit.bse[table.index], rtol=1e-5)
    assert "naive_std_error" in selection.summary("exact").for_paper()
    header, first, *_ = table.to_csv().splitlines()
    assert header.endswith("naive_std_error,std_error_scale") and first.endswith(",log")
    assert "scale" not in table.to_csv(columns=["estimate"]) + table[["estimate"]].to_csv()
    with pytest.raises(ValueError, match="for_paper"):
        (2 * table).for_paper()
