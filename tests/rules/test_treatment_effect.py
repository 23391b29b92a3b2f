"""Double selection."""

import json
import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pm_selective as pms
from tests.simulations.treatment import EFFECTS, confounded, effect_coverage
from tests.support import ROOT, shared_file


def study(family="gaussian", n=300, p=12, **design):
    X, y, _ = confounded(np.random.default_rng(0), n, p, family, **design)
    return X.assign(y=y)


def effect(data, y="y", treatment="d", **arguments):
    return pms.treatment_effect(data, y, treatment=treatment, **arguments)


def refit(selection, *more):
    return "y ~ " + " + ".join(["d", *selection.selected, *more])


def assert_same(first, second):
    np.testing.assert_allclose(first.summary(), second.summary(), rtol=1e-6)


@pytest.mark.parametrize("name", ["growth", "controls_sim_a"])
def test_it_is_hdm(name):
    data = pd.read_csv(shared_file(f"reference/r/{name}.csv"))
    hdm = json.loads(shared_file(f"reference/r/{name}.double_selection.json").read_text())
    selection = effect(data.drop(columns="event", errors="ignore"))
    row, expected = selection.summary().loc["d"], hdm["gaussian"]
    assert selection.selected == expected["controls"]
    for column in ("estimate", "std_error"):
        assert row[column] == pytest.approx(expected[column], rel=1e-8)
    if "event" in data:
        row = effect(data.drop(columns="y"), "event", family="binomial").summary().loc["d"]
        error = hdm["binomial"]["std_error"]
        assert row["estimate"] == pytest.approx(hdm["binomial"]["estimate"], abs=error / 3)
        assert row["std_error"] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_it_is_the_refit_on_the_confounders(family):
    data = study(family)
    selection = effect(data, family=family)
    assert {"x0", "x1", "x2", "x3"} <= set(selection.selected)
    model = {"gaussian": smf.ols, "binomial": smf.logit, "poisson": smf.poisson}[family]
    fit = model(refit(selection), data).fit(cov_type="HC0", disp=0)
    table = selection.summary(level=0.9)
    assert list(table.index) == ["d"]
    assert table["estimate"].item() == pytest.approx(fit.params["d"], rel=1e-6)
    assert 1 < table["std_error"].item() / fit.bse["d"] < 1.3
    half = table["upper"] - table["estimate"]
    assert half.item() == pytest.approx(1.644854 * table["std_error"].item())
    np.testing.assert_array_equal(selection.signs, np.sign(fit.params[selection.selected]))
    assert list(selection.design) == selection.coords["feature"] == ["d", *selection.selected]


def test_weights_and_an_offset():
    data, rng = study(), np.random.default_rng(1)
    weights, offset = rng.uniform(0.2, 3, 300), rng.standard_normal(300)
    selection = effect(data.assign(y=data["y"] + offset), sample_weight=weights, offset=offset)
    fit, size = (
        smf.wls(refit(selection), data, weights=weights).fit(cov_type="HC0"),
        len(selection.selected),
    )
    expected = [fit.params["d"], fit.bse["d"] * np.sqrt(300 / (299 - size))]
    np.testing.assert_allclose(selection.summary().loc["d", ["estimate", "std_error"]], expected)
    assert_same(selection, effect(data, sample_weight=1000 * weights))


def test_clusters_get_the_jackknife_and_absorbed_effects_their_indicators():
    data = study(n_clusters=30, has_units=True).assign(unit=np.arange(300) % 30)
    selection = effect(data, clusters="unit", absorb="unit")
    within = (data - data.groupby("unit").transform("mean"))[["y", "d", *selection.selected]]
    rows = (within[data["unit"] != unit].to_numpy() for unit in range(30))
    slopes = np.array([np.linalg.lstsq(each[:, 1:], each[:, 0])[0][0] for each in rows])
    estimate = smf.ols(refit(selection, "C(unit)"), data).fit().params["d"]
    half = stats.t.ppf(0.975, 29) * np.linalg.norm(slopes - estimate)
    found = selection.summary().loc["d", ["lower", "upper"]]
    np.testing.assert_allclose(found, [estimate - half, estimate + half])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_units_order_and_kept_columns_change_nothing(family):
    data = study(family)
    plain = effect(data, family=family, keep="x11")
    assert "x11" in plain.selected and "kept: 'x11'" in plain.summary().attrs["notes"][0]
    moved = data.assign(x0=1e4 * data["x0"] - 7, x1=data["x1"] + 30 * data["x11"], d=data["d"] + 5)
    other = effect(moved.iloc[::-1, ::-1], family=family, keep="x11")
    assert set(other.selected) == set(plain.selected)
    assert_same(plain, other)


def test_every_way_to_give_the_treatment():
    data = study()
    plain, X = effect(data), data.drop(columns=["y", "d"])
    for other in (
        pms.treatment_effect("y ~ .", data=data, treatment="d"),
        effect(data, "y ~ " + " + ".join(X)),
        effect(data, treatment=data["d"]),
        effect(X, data["y"], data["d"]),
        effect(X.to_numpy(), data["y"].to_numpy(), data["d"].to_numpy()),
        effect(data.drop(columns="y").to_numpy(), data["y"].to_numpy(), 12),
    ):
        assert_same(plain, other)
    assert list(X) == [f"x{j}" for j in range(12)]


def test_a_factor_and_a_second_treatment():
    data = study()
    data["d"] = pd.cut(data["d"], [-99, -1, 1, 99], labels=list("abc"))
    selection = effect(data, treatment=["d", "x9"])
    fit = smf.ols(refit(selection, "x9"), data).fit(cov_type="HC0")
    names, gain = ["d[T.b]", "d[T.c]", "x9"], 300 / (297 - len(selection.selected))
    np.testing.assert_allclose(selection.summary()["estimate"][names], fit.params[names])
    gap = selection.summary(target={"d[T.c]": 1, "d[T.b]": -1})["std_error"].item()
    assert gap == pytest.approx(fit.t_test("d[T.c] - d[T.b]").sd.item() * np.sqrt(gain))
    wald = fit.wald_test("d[T.b], d[T.c]", scalar=True).statistic / gain
    assert selection.joint_test(names[:2])["statistic"] == pytest.approx(wald)


def test_it_explains_itself_plots_and_is_saved(tmp_path):
    selection = effect(study())
    notes = " ".join(selection.summary().attrs["notes"])
    assert "outcome's lasso alone: 'x9'" in notes and "no confounder is unmeasured" in notes
    assert "pms.treatment_effect" not in notes and "seed" not in repr(selection)
    selection.save(tmp_path / "effect.nc")
    loaded = pms.load(tmp_path / "effect.nc")
    assert (repr(loaded), repr(loaded.summary("exact"))) == (
        repr(selection),
        repr(selection.summary()),
    )
    assert [each.get_text() for each in loaded.plot().get_yticklabels()] == ["d"]
    plt.close("all")


def test_without_candidates_it_is_least_squares():
    data = study()[["d", "y"]]
    assert effect(data).selected == []
    assert effect(data).summary()["estimate"].item() == pytest.approx(
        np.polyfit(*data.values.T, 1)[0]
    )


def test_one_treated_cluster_gives_no_interval():
    unit = np.arange(300) % 30
    table = effect(study()[["x0", "y"]].assign(d=unit == 3), clusters=unit).summary()
    assert table["upper"].item() == np.inf and "No interval" in table.attrs["notes"][0]


def test_what_it_refuses():
    data = study()
    selection = effect(data)
    for message, call in {
        "unknown columns": lambda: effect(data, treatment="dose"),
        "treatment is missing": lambda: effect(data, treatment=[]),
        "determined by": lambda: effect(data.assign(d=data["x0"] - data["x5"])),
        "made from the treatment": lambda: effect(data, "y ~ d * x0 + x1"),
        "survival": lambda: effect(data, family="cox"),
        "only 'd' can have intervals": lambda: selection.summary(target="full"),
        "Leave out target and intercept": lambda: selection.summary(intercept=True),
        "no model to predict": lambda: selection.predict(data),
        "keep=": lambda: pms.lasso(data, "y", after=selection),
        "cannot be run again": lambda: pms.calibrate(selection),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_an_ordinary_model_needs_no_adjustment():
    import pymc as pm

    selection = effect(study())
    with pm.Model(coords=selection.coords) as model:
        mean = selection.design.to_numpy() @ pm.Normal("beta", dims="feature")
        pm.Normal("y", mean, observed=selection.response)
    with pytest.raises(pms.UnsupportedError, match="no adjustment is needed"):
        pms.adjust(model, selection)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize(
    "name", [name for name in EFFECTS if "p = " in name and "counts" not in name]
)
def test_it_covers_under_confounding_where_a_forced_column_does_not(name):
    (double, error), (forced, _) = effect_coverage(EFFECTS[name], 300, 20)
    assert abs(double - 0.9) < 3 * error and forced < 0.5


@pytest.mark.slow
def test_the_example():
    example = runpy.run_path(str(ROOT / "examples/observational_effect.py"))
    plain, adjusted = example["main"]()
    # Least squares on all ten features and their products needs no selection.
    data = pytest.importorskip("statsmodels.datasets.star98").load_pandas().data
    features = data[example["FEATURES"].split()].to_numpy()
    first, second = np.triu_indices(10, 1)
    products = features[:, first] * features[:, second]
    X = np.column_stack([data["PTRATIO"], np.ones(len(data)), features, products])
    full = np.linalg.lstsq(X, 100 * data["NABOVE"] / (data["NABOVE"] + data["NBELOW"]))[0][0]
    assert adjusted["lower"].item() < full < adjusted["upper"].item()
    assert abs(adjusted["estimate"].item() - full) < abs(plain - full)
