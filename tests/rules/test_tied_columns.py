"""Where columns tie, the first stands for them all, and every rule gives a table."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots

pytestmark = pytest.mark.filterwarnings("ignore:.*The selected columns")


def sample(seed, n=80):
    """Two pairs of twins, and all indicators of a balanced factor with four levels."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    level, male = rng.permutation(n) % 4, rng.random(n) < 0.5
    data = data.assign(sex=np.where(male, "m", "f"), g=pd.Categorical(level))
    signal = data.a.to_numpy() + male + np.array([1.5, 0.8, -0.8, -1.5])[level]
    return pd.get_dummies(data, dtype=float).assign(a2=1.8 * data.a + 32), signal, rng


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (pms.lasso, {"penalty": 0.1}),
        (pms.lasso, {"penalty": 0.1, "randomization": None}),
        (
            pms.lasso,
            {"penalty": 0.1, "randomization": pms.ResponseNoise(), "condition_on": "signs"},
        ),
        (pms.stepwise, {"steps": 2, "randomization": None}),
        (pms.stepwise, {"steps": 2, "randomization": pms.ResponseNoise()}),
    ],
)
def test_a_twin_changes_nothing(rule, options):
    for seed in range(8):
        X, signal, rng = sample(seed)
        y, X = signal + rng.standard_normal(80), X[["a", "sex_f", "sex_m", "b", "a2"]]
        found, expected = (
            rule(each, y, sigma=1.5, random_seed=seed, **options).summary("exact")
            for each in (X, X[["a", "sex_f", "b"]])
        )
        assert list(found.index) == list(expected.index)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_the_choice_is_that_of_penalties_that_rise_with_the_position():
    for seed in range(8):
        X, signal, rng = sample(seed)
        y, weights = signal + rng.standard_normal(80), 1 + 1e-3 * np.log(np.arange(9) + np.pi)
        scaled = (X - X.mean()) / X.std(ddof=0) / weights
        fit = Lasso(0.1, tol=1e-13, max_iter=10**6).fit(scaled, y)
        options = {"penalty": 0.1, "randomization": None, "sigma": 1.0}
        selection = pms.lasso(X, y, **options)
        assert selection.selected == list(X.columns[np.abs(fit.coef_) > 1e-6])
        near = pms.lasso(X, y, penalty_weights=1 + (weights - 1) / 100, **options)
        assert_allclose(selection.summary().lower, near.summary().lower, atol=2e-3, rtol=2e-3)


def test_the_first_twin_takes_the_last_place():
    X, _, rng = sample(0)
    y = 3 * X.a + rng.standard_normal(80)
    tables = [
        pms.screen(each, y, top=1, sigma=1.0, randomization=None).summary()
        for each in (X, X.drop(columns="a2"))
    ]
    assert list(tables[0].index) == ["a"]
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"penalty": "cv"}, {"ridge": 0.1, "penalty": 0.01}])
def test_a_logistic_lasso_on_all_indicators(options):
    for seed in range(3):
        X, signal, rng = sample(seed, 200)
        y = signal + rng.logistic(size=200) > 0.5
        selection = pms.lasso(X, y, family="binomial", random_seed=seed, **options)
        table = selection.summary("exact")
        assert not {"sex_f", "sex_m"} <= set(table.index)
        assert np.isfinite(table[["lower", "upper"]]).all(axis=None)
        fit = sm.Logit(y, sm.add_constant(X[table.index])).fit(disp=0)
        assert_allclose(selection.event().estimate, fit.params[1:], rtol=1e-6)


def test_aliased_columns_stay_selected_and_get_no_row():
    X, signal, rng = sample(0)
    selection = pms.screen(X, signal + rng.standard_normal(80), threshold=0, random_seed=0)
    with pytest.warns(pms.SelectiveWarning, match="'sex_m', 'g_3', 'a2' are collinear"):
        names = list(selection.summary("exact").index)
    assert selection.selected == list(X) == selection.coords["feature"] == list(selection.design)
    assert list(selection.summary("exact", intercept=True).index[1:]) == names
    other = ["a", "sex_m", "g_1", "g_2", "g_3"]
    assert list(selection.summary("exact", target=other).index) == other
    assert list(selection.transform(X)) == list(X)
    fit = sm.OLS(selection.response, sm.add_constant(X[names])).fit()
    assert_allclose(selection.predict(X, method="naive"), fit.fittedvalues)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {"penalty": 0.1, "sigma": 1.0, "randomization": None}),
        ("gaussian", {"penalty": 0.06, "sigma": 1.0, "ridge": 0.5}),
        ("binomial", {"penalty": 0.04}),
    ],
)
def test_calibration(family, options):
    X, signal, _ = sample(0, 200)
    mean = 0.03 * signal if family == "gaussian" else special.expit(0.06 * signal)
    rule = partial(pms.lasso, family=family, **options)
    pivots = calibrated_pivots(X, mean, rule, ["exact", "naive"], 300, family=family)
    assert_calibrated(pivots, slack=0.0 if family == "gaussian" else 0.02)
