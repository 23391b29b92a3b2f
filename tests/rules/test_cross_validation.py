"""The lasso with a cross-validated penalty."""

import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit

import pm_selective as pms
from pm_selective.rules._core.context import begin
from pm_selective.rules._core.lasso_problem import LassoProblem
from pm_selective.rules.lasso.cv_curve import Curve
from pm_selective.studies.replay import replay
from tests.calibration import assert_calibrated, simulate
from tests.glm_support import data, draw
from tests.simulations.cross_validation import tuned
from tests.support import ROOT

ENDS = ["estimate", "lower", "upper"]


def cv_lasso(X, y, **arguments):
    return pms.lasso(X, y, **{"penalty": "cv", "random_seed": 0} | arguments)


@pytest.mark.parametrize(
    ("p", "cv", "shared"),
    [
        (12, KFold(7), {}),
        (12, ShuffleSplit(3, random_state=0), {"positive": True}),
        (510, KFold(3), {}),
    ],
)
def test_the_curve_is_scikit_learns(p, cv, shared):
    X, y = data("gaussian", p=p)
    curve = cv_lasso(X, y, cv=cv, grid=8, sigma=1.0, standardize=False, **shared).curve
    search = LassoCV(alphas=curve.index, cv=cv, tol=1e-8, max_iter=10**5, **shared).fit(X, y)
    np.testing.assert_allclose(curve["score"], search.mse_path_.mean(axis=1), rtol=2e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_loadings_are_the_curves_derivatives(family):
    context = begin(*data(family), family=family)
    y, problem = context.design.response, LassoProblem(np.ones(12), 0.01, np.zeros(12, bool))
    folds, grid = list(KFold(4).split(y)), np.array([0.5, 0.06, 0.02])

    def curve(change):
        design = replace(context.design, response=y + change)
        return Curve(replace(context, design=design), folds, grid, problem)

    observed, steps = curve(0), 1e-3 * np.eye(200)[::16] * np.where(y > 0, -1, 1)
    changes = np.array([curve(each).score for each in steps]) - observed.score
    changes -= changes.mean(axis=1, keepdims=True)
    error = changes - steps @ observed.linearized(np.arange(3))[0]
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(changes)


def test_the_choice_follows_the_noisy_curve():
    X, y = data("gaussian", strength=8)
    for rule in ("cv", "cv_1se"):
        selection = cv_lasso(X, y, penalty=rule)
        curve = selection.curve
        best = curve["noisy_score"].idxmin()
        limit = curve.loc[best, "noisy_score"] + (rule == "cv_1se") * curve.loc[best, "std_error"]
        expected = curve.index[curve["noisy_score"] <= limit].max()
        assert [selection.penalty] == [expected] == curve.index[curve["chosen"]].tolist()
        fixed = pms.lasso(X, y, penalty=selection.penalty, random_seed=0)
        assert selection.selected == fixed.selected
        assert "cross-validation" in selection.guarantee


@pytest.mark.slow
def test_it_predicts_about_as_well_as_plain_cross_validation():
    errors = []
    for seed in range(25):
        X, y, mean = draw("gaussian", np.random.default_rng(seed), strength=4)
        ours = cv_lasso(X, y, cv=KFold(5), standardize=False, random_seed=seed).penalty
        fits = LassoCV(alphas=[ours], cv=2), LassoCV(alphas=30, cv=KFold(5))
        errors.append([np.mean((fit.fit(X, y).predict(X) - mean) ** 2) for fit in fits])
    ours, plain = np.mean(errors, axis=0)
    assert ours < 1.15 * plain


@pytest.mark.parametrize(
    "arguments",
    [{}, {"penalty": "cv_1se"}, {"condition_on_curve": True}, {"randomization": pms.Split()}],
    ids=str,
)
def test_the_units_of_y_do_not_matter(arguments):
    X, y = data("gaussian", strength=6)
    plain, scaled = (cv_lasso(X, each, **arguments) for each in (y, 1e4 * y - 7))
    assert scaled.penalty == pytest.approx(1e4 * plain.penalty)
    tables = [each.summary("exact")[ENDS] for each in (plain, scaled)]
    pd.testing.assert_frame_equal(1e4 * tables[0], tables[1], rtol=1e-4)


def test_the_default_grid_does_not_look_at_y():
    (X, y), other = data("gaussian"), data("gaussian", seed=1, strength=20)[1]
    pd.testing.assert_index_equal(
        *(cv_lasso(X, each, sigma=1.0).curve.index for each in (y, other))
    )


def test_a_split_tunes_on_its_own_rows():
    X, y = data("gaussian")
    changed, split = np.where(np.arange(200) < 150, y, y[::-1] + 1), pms.Split(rows=range(150))
    first, second = (cv_lasso(X, each, sigma=1.0, randomization=split) for each in (y, changed))
    pd.testing.assert_frame_equal(first.curve, second.curve, rtol=1e-5)
    expected = np.linalg.lstsq(np.column_stack([X[150:, first.selected], np.ones(50)]), y[150:])[0]
    np.testing.assert_allclose(first.summary("holdout")["estimate"], expected[:-1])
    assert first.summary().attrs["method"] == "sov"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "methods", "repeats"),
    [
        ({}, ["sov", "exact"], 120),
        ({"strength": 3.0, "penalty": "cv_1se"}, ["exact"], 150),
        ({"condition_on_curve": True}, ["sov"], 80),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_calibration(arguments, methods, repeats):
    assert_calibrated(simulate(tuned(**arguments), methods, repeats), slack=0.01)


def test_folds_survive_saving_and_replay(tmp_path):
    X, y = data("gaussian")
    folds = GroupKFold(4).split(X, y, np.arange(200) // 10)
    selection = cv_lasso(X, y, cv=folds, grid=[0.01, 0.3, 0.05, 0.1, 0.001])
    selection.save(tmp_path / "selection.nc")
    record = pms.load(tmp_path / "selection.nc")._record
    again = replay(record.call, record.data, record.seed)
    pd.testing.assert_frame_equal(again.curve, selection.curve)
    pd.testing.assert_frame_equal(again.summary("exact"), selection.summary("exact"))


def test_the_curves_noise_has_the_randomizations_distribution():
    selection = cv_lasso(*data("gaussian"), randomization=pms.GradientNoise(0.8, "laplace"))
    assert [query.noise.distribution for query in selection._record.queries] == ["laplace"] * 2


@pytest.mark.parametrize(("grid", "word"), [([5, 1, 0.4], "smaller"), ([1e-3, 1e-2], "larger")])
def test_a_minimum_at_the_end_of_the_grid(grid, word):
    with pytest.warns(pms.SelectiveWarning, match=f"end of the grid.* a {word} one"):
        cv_lasso(*data("gaussian", strength=10), grid=grid)


@pytest.mark.filterwarnings("error")
def test_pure_noise_may_select_nothing_without_a_warning():
    selections = [cv_lasso(*data("gaussian", seed, strength=0)) for seed in range(10)]
    assert any(each.summary().empty for each in selections)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cv": 1}, "cv must be a whole number"),
        ({"cv": 201}, "more folds than"),
        ({"cv": "five"}, "cv must be a number of folds"),
        ({"cv": GroupKFold(3)}, "needs groups"),
        ({"cv": [(range(150), range(100, 200))]}, "tests on rows that it trains on"),
        ({"grid": [0.1]}, "at least two"),
        ({"grid": [0.1, -1]}, "positive"),
        ({"grid": 10, "penalty": 0.1}, 'need penalty="cv"'),
        ({"penalty_weights": np.zeros(12)}, "no penalty to cross-validate"),
        ({"condition_on_curve": True, "randomization": pms.Split()}, "does not support a Split"),
        ({"condition_on": "variable", "randomization": None}, "not cross-validated"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        cv_lasso(*data("gaussian"), **arguments)


@pytest.mark.parametrize(("n_successes", "cv"), [(3, 5), (100, KFold(5))])
def test_a_fold_without_one_of_the_classes(n_successes, cv):
    X, y = data("binomial")[0], np.arange(200) < n_successes
    with pytest.raises(ValueError, match="lacks one of the two classes"):
        cv_lasso(X, y, family="binomial", cv=cv)


def test_the_example_finds_that_rough_tumours_are_malignant():
    table = runpy.run_path(str(ROOT / "examples/logistic_cv.py"))["main"]()[0]
    # The fit on all ten measurements, by statsmodels, gives 1.65 with a standard error of 0.28.
    assert 0 < table.loc["mean texture", "lower"] < 1.65 < table.loc["mean texture", "upper"]
