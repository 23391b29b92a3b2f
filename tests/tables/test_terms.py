"""Whole terms, and what a table says when its model may not be the one that was meant."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots

SPLINE = "bs(age, df=5)"


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.uniform(20, 80, 300), "rx": rng.integers(0, 2, 300)})
    data["stage"], data["x"] = rng.choice(["I", "II", "III"], 300), rng.normal(size=300)
    mean = (
        np.sin(data["age"] / 10)
        + data["stage"].map({"I": 0, "II": 0.4, "III": 1.2})
        + data["rx"] * data["x"]
    )
    return data.assign(y=mean + rng.normal(size=300))


@pytest.fixture(scope="module")
def selection(trial):
    return pms.lasso(
        trial,
        f"y ~ {SPLINE} + stage + rx * x",
        penalty=0.2,
        randomization=pms.ResponseNoise(0.99),
        random_seed=1,
    )


@pytest.fixture(scope="module")
def whole(trial):
    return smf.ols(f"y ~ {SPLINE} + stage + rx * x", trial).fit()


def notes(table):
    return " ".join(table.attrs["notes"])


def test_terms_are_completed_and_the_notes_then_fall_silent(selection, whole):
    assert not {"rx", "stage[T.II]"} & set(selection.selected)
    said = notes(selection.summary("exact"))
    assert "interaction 'rx:x' without all of the main effects 'rx'" in said
    assert f"part of the spline or polynomial '{SPLINE}'" in said
    table = selection.summary("exact", target="terms", intercept=True)
    assert_allclose(np.sort(table["naive_estimate"]), np.sort(whole.params))
    assert 'target="terms"' not in notes(table)


def test_a_spline_stands_for_a_main_effect_and_names_for_a_formula(trial):
    run = lambda X, y, keep: pms.lasso(X, y, keep=keep, penalty=9.0, random_seed=1)  # noqa: E731
    found = run(trial, f"y ~ {SPLINE} + rx + rx:age + x", "rx:age").summary("naive", target="terms")
    assert len(found) == 7 and "x" not in found.index
    frame = trial.assign(**{"rx:x": trial["rx"] * trial["x"]})
    found = run(frame, "y", "rx:x").summary("naive", target="terms")
    assert found.index.tolist() == ["rx", "x", "rx:x"]


def test_a_joint_test_takes_a_terms_name(trial, selection):
    kept = pms.lasso(trial, "y ~ stage + age", keep=["stage", "age"], random_seed=1)
    wanted = smf.ols("y ~ stage + age", trial).fit().f_test("stage[T.II] = 0, stage[T.III] = 0")
    found = kept.joint_test("stage", method="approx_mle")
    assert_allclose(found[["statistic", "df"]], [2 * wanted.fvalue, 2])
    with pytest.warns(pms.SelectiveWarning, match="only 1 of the 2 columns of 'stage'"):
        assert selection.joint_test(["stage"], method="approx_mle")["df"] == 1


@pytest.mark.parametrize("how", [{"keep": "d"}, {"penalty_weights": {"d": 0}}])
def test_confounders_that_were_left_out_are_named(how):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((200, 20))).add_prefix("x")
    own, y = rng.standard_normal((2, 200))
    confounded = pms.lasso(X.assign(d=own + X["x3"]), y, random_seed=1, **how)
    assert "left out ('x3') predict 'd'" in notes(confounded.summary("exact"))
    assert "confounding" not in notes(confounded.summary("exact", target=["d", "x3"]))
    assert "confounding" not in notes(
        pms.lasso(X.assign(d=own), y, random_seed=1, **how).summary("exact")
    )
    with pytest.warns(pms.SelectiveWarning, match="leaves out the kept columns 'd'"):
        confounded.summary("exact", target=["x3"])


def test_weights_of_0_that_hide_an_interaction_point_to_keep(trial):
    data = trial.assign(z=trial["y"] + 0.03 * trial["rx"] * trial["age"], age=trial["age"] + 100)
    with pytest.warns(pms.SelectiveWarning, match="explain most of 'rx:age'.* keep="):
        pms.lasso(data, "z ~ rx * age", penalty_weights={"rx": 0, "age": 0}, random_seed=1)
    kept = pms.lasso(data, "z ~ rx * age", keep=["rx", "age"], random_seed=1)
    assert "rx:age" in kept.selected and "confounding" not in notes(kept.summary("exact"))


def test_an_effect_is_drawn_on_the_datas_own_axis(trial, selection, whole):
    plt = pytest.importorskip("matplotlib.pyplot")
    curve = selection.plot_effect("age", "naive").lines[:2]
    ages = curve[0].get_xdata()
    assert (ages[0], ages[-1]) == (trial["age"].min(), trial["age"].max())
    row = {"rx": 0, "x": 0.0, "stage": "I"}
    wanted = (
        whole.predict(pd.DataFrame({"age": ages} | row)) - whole.predict(trial.assign(**row)).mean()
    )
    assert_allclose(np.mean([line.get_ydata() for line in curve], axis=0), wanted, atol=1e-8)

    ax = selection.plot_effect("stage", "naive")
    assert [each.get_text() for each in ax.get_xticklabels()] == ["I", "II", "III"]
    assert_allclose(ax.lines[0].get_ydata(), [0, *whole.params.filter(like="stage")])
    plain = pms.lasso(trial, "y", keep="stage", random_seed=1)
    wanted = plain.summary("exact", target="terms")["estimate"].filter(like="stage")
    assert_allclose(plain.plot_effect("stage", "exact").lines[0].get_ydata(), [0, *wanted])
    odds = pms.lasso(trial, "I(y > 0) ~ stage", family="binomial", keep="stage")
    ax, shares = (
        odds.plot_effect("stage", "naive", exponentiate=True),
        (trial["y"] > 0).groupby(trial["stage"]).mean(),
    )
    assert_allclose(ax.lines[0].get_ydata(), shares / (1 - shares) * (1 / shares["I"] - 1))
    with pytest.warns(pms.SelectiveWarning, match="also has 'rx:x'"):
        selection.plot_effect("x", "naive")
    with pytest.raises(pms.UnsupportedError, match="terms of one variable"):
        selection.plot_effect("rx:x")
    plt.close("all")


@pytest.mark.slow
def test_whole_terms_cover_where_the_naive_intervals_do_not(trial):
    selection = pms.lasso(trial, "y ~ stage * x + rx * x + age", sigma=1.0, random_seed=0)
    mean = 0.05 * (trial["rx"] * trial["x"]).to_numpy()
    assert_calibrated(calibrated_pivots(selection, mean, None, ["exact"], 200, target="terms"))
