"""The lasso for the moderators of a treatment's effect."""

import runpy

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import ExtraTreeRegressor

import pm_selective as pms
from tests.simulations.treatment import MODERATORS, moderator_coverage
from tests.support import ROOT


def trial(n=400, chance=0.5):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.normal(60, 10, n), "bmi": rng.normal(25, 4, n)})
    data["site"], data["rx"] = rng.choice(list("uvw"), n), rng.binomial(1, chance, n)
    effect = (data["age"] - 50) / 10 + 2 * (data["site"] == "w")
    return data.assign(y=data["bmi"] / 4 + data["rx"] * effect + rng.standard_normal(n))


def moderators(data, y="y", **arguments):
    defaults = {"treatment": "rx", "propensity": 0.5, "random_seed": 0}
    return pms.moderators(data, y, **defaults | arguments)


def assert_same(first, second):
    np.testing.assert_allclose(first.summary("exact"), second.summary("exact"), rtol=1e-5)


def test_it_is_least_squares_on_the_residuals():
    data, weights = trial(chance=0.3), np.linspace(0.5, 2, 400)
    learner = DummyRegressor(strategy="constant", constant=6.0)
    selection = moderators(
        data, propensity=0.3, learner=learner, sample_weight=weights, keep="site"
    )
    assert selection.selected[0] == "rx" and "age" in selection.selected
    columns = data.assign(**{f"site[T.{each}]": 1.0 * (data["site"] == each) for each in "vw"})
    columns = columns[selection.selected[1:]]
    terms = sm.add_constant(columns - np.average(columns, axis=0, weights=weights))
    fit = sm.WLS(data["y"] - 6, terms.mul(data["rx"] - 0.3, axis=0), weights).fit()
    np.testing.assert_allclose(selection.summary("naive")["estimate"], fit.params)
    np.testing.assert_allclose(selection.transform(data), terms, atol=1e-9)
    new = data.drop(columns=["rx", "y"])[:5]
    np.testing.assert_allclose(selection.predict(new, method="naive"), terms[:5] @ fit.params)


def test_it_finds_the_effect_of_new_rows(tmp_path):
    selection = moderators(trial(2000))
    new = pd.DataFrame({"age": [40, 70], "bmi": 25, "site": ["u", "w"]})
    bands = selection.predict(new, 0.999, method="exact")
    assert (bands["lower"] < [-1, 4]).all() and (bands["upper"] > [-1, 4]).all()
    assert (bands["upper"] - bands["lower"] < 2).all()
    selection.save(tmp_path / "moderators.nc")
    loaded = pms.load(tmp_path / "moderators.nc")
    pd.testing.assert_frame_equal(loaded.predict(new, 0.999, method="exact"), bands)
    assert repr(loaded.summary("exact")) == repr(selection.summary("exact"))


def test_the_plot_shows_the_effect_with_the_other_moderators_at_their_means():
    data = trial()
    selection = moderators(data, candidates=["age"], keep="site")
    for name in ("age", "site"):
        line = selection.plot_effect(name, "exact").lines[0]
        places = line.get_xdata()[[0, -1]] if name == "age" else ["u", "w"]
        rows = [selection.transform(data.assign(**{name: place})).mean() for place in places]
        expected = selection.summary("exact", target=pd.DataFrame(rows))["estimate"]
        np.testing.assert_allclose(line.get_ydata()[[0, -1]], expected, rtol=1e-6)
        assert line.axes.get_ylabel().startswith("effect of rx")
    plt.close("all")


def test_the_default_learner_is_least_squares_and_no_row_fits_itself():
    data = trial()
    assert_same(moderators(data), moderators(data, learner=LinearRegression()))
    # A full tree would fit its own rows exactly, and leave no residuals.
    first, second = (moderators(data, learner=ExtraTreeRegressor()) for _ in range(2))
    assert first.response.std() > 1
    np.testing.assert_array_equal(first.response, second.response)


def test_a_cluster_is_held_out_as_a_whole():
    unit = np.arange(400) // 10
    data = trial().assign(bmi=np.sin(unit), age=np.cos(unit), site="u", y=50 * np.sin(unit**2))
    selection = moderators(data.drop(columns="site"), learner=ExtraTreeRegressor(), clusters=unit)
    assert np.all(selection.response != 0)


@pytest.mark.parametrize("propensity", [0.5, None])
def test_codes_origins_and_forms_change_nothing(propensity):
    data = trial()
    plain = moderators(data, propensity=propensity)
    for other in (
        data.assign(age=data["age"] + 1000, y=data["y"] - 9, rx=data["rx"] + 1),
        data.assign(rx=np.where(data["rx"], "new", "control")),
    ):
        assert_same(plain, moderators(other, propensity=propensity))
        assert moderators(other, propensity=propensity).selected[0] == "rx"
    column = propensity and "e"
    assert_same(plain, moderators(data.assign(e=0.5), "y ~ age + bmi + site", propensity=column))


@pytest.mark.filterwarnings("ignore:Dropped 1 of 400")
def test_candidates_arrays_and_missing_rows():
    data = trial()
    assert moderators(data, candidates=["age"]).selected == ["rx", "age"]
    X = data[["age", "bmi"]].to_numpy(copy=True)
    X[0, 0] = np.nan
    selection = moderators(
        X, data["y"], treatment=data["rx"].to_numpy(), propensity=np.full(400, 0.5), missing="drop"
    )
    assert (
        selection.selected[:2] == ["treatment", 0] and selection.summary().attrs["n_dropped"] == 1
    )
    assert selection.predict(X[1:4]).shape == (3,)


def test_a_dose():
    data, rng = trial(1000), np.random.default_rng(1)
    data["rx"] = data["bmi"] / 4 + rng.standard_normal(1000)
    data["y"] = data["bmi"] + data["rx"] * (data["age"] - 50) / 50 + rng.standard_normal(1000)
    table = moderators(data, propensity=None).summary("exact", level=0.999).loc[["rx", "age"]]
    assert (table["lower"] < [0.2, 0.02]).all() and (table["upper"] > [0.2, 0.02]).all()
    assert (table["p_value"] < 0.05).all()


def test_doubtful_propensities_draw_a_warning():
    data = trial()
    with pytest.warns(pms.SelectiveWarning, match="averages 0.7, but the treatment 0.3"):
        moderators(trial(chance=0.3).assign(rx=np.arange(400) % 10 < 3), propensity=0.7)
    data["rx"] = data["age"] + 3 * np.random.default_rng(1).standard_normal(400) > 60
    with pytest.warns(pms.SelectiveWarning, match="poor overlap"):
        moderators(data, propensity=None)


def test_what_it_refuses():
    data = trial()
    for message, arguments in {
        "two arms at a time": {"treatment": "site"},
        "between 0 and 1": {"propensity": 50},
        "each row's chance": {"propensity": np.full(400, 2.0)},
        "not the name of a column": {"propensity": "e"},
        "scikit-learn regressor": {"learner": LogisticRegression()},
        "made from the treatment": {"y": "y ~ rx * age"},
        "no candidate": {"candidates": ["rx"]},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            moderators(data, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a trial", "observational"])
def test_it_covers_where_naive_intervals_do_not_and_beats_a_split(name):
    shares, ratio = moderator_coverage(MODERATORS[name], 150)
    for share, error in (shares["adjusted"], shares["average effect"]):
        assert abs(share - 0.9) < 3 * error
    assert shares["naive"][0] < 0.9 - 3 * shares["naive"][1] and ratio < 0.8


@pytest.mark.slow
def test_the_example():
    pytest.importorskip("lifelines")
    table = runpy.run_path(str(ROOT / "examples/trial_subgroups.py"))["main"]().summary()
    assert (table.loc[["didanosine", "age"], "lower"] > 0).all()
