import numpy as np
import pytest
from sklearn import linear_model
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import RFE, SelectFromModel, SelectKBest, f_classif, f_regression
from sklearn.linear_model import ElasticNet, Lasso, LassoCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pm_selective as pms
from pm_selective.adapters.sklearn.columns import GivenColumns
from pm_selective.adapters.sklearn.estimators import flat_steps
from pm_selective.adapters.sklearn.tuning import fast_tuning
from pm_selective.numerics.solvers import homotopy
from tests.support import correlated_design, weak_data

pytestmark = pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")

X, y = weak_data(n=62, p=8, strength=3.0)
X, y = X * np.geomspace(0.5, 2, 8) + 1, y + 0.7
WEIGHTS = np.linspace(0.2, 3, 62)
TIGHT, ALPHAS = {"tol": 1e-12, "max_iter": 10**5}, [0.02, 0.3, 0.06, 0.12]
TUNED = {
    "cv": LassoCV(alphas=25, **TIGHT),
    "given grid": LassoCV(alphas=ALPHAS, cv=KFold(3, shuffle=True, random_state=1), **TIGHT),
    "positive": LassoCV(alphas=ALPHAS, positive=True, fit_intercept=False, **TIGHT),
    "weighted": LassoCV(alphas=25, **TIGHT),
    "ratios": make_pipeline(
        StandardScaler(), linear_model.ElasticNetCV(l1_ratio=[0.4, 1], alphas=12, cv=3, **TIGHT)
    ),
    "lars": linear_model.LassoLarsCV(cv=3),
    "aic": linear_model.LassoLarsIC(),
    "bic": linear_model.LassoLarsIC("bic", noise_variance=0.7),
    "search": GridSearchCV(
        make_pipeline(StandardScaler(), Lasso(**TIGHT)), {"lasso__alpha": ALPHAS}, cv=2
    ),
    "absolute": GridSearchCV(
        ElasticNet(**TIGHT),
        {"alpha": ALPHAS[1:3], "l1_ratio": [0.5, 1]},
        scoring="neg_mean_absolute_error",
        cv=2,
    ),
}


@pytest.mark.parametrize("shape", [(40, 15), (15, 40)])
def test_the_knots_are_those_of_lars(shape):
    features = correlated_design(*shape, rho=0.8)
    response = np.random.default_rng(1).standard_normal(shape[0])
    alphas, _, path = linear_model.lars_path(features, response, method="lasso", alpha_min=1e-3)
    found = homotopy.knots(features.T @ features, features.T @ response, 1e-3 * shape[0], False)
    assert np.any(np.diff(np.count_nonzero(found[1], axis=1)) <= 0), "No column leaves."
    np.testing.assert_allclose(found[0], alphas * shape[0], atol=1e-9)
    np.testing.assert_allclose(found[1], path.T, atol=1e-8)


@pytest.mark.parametrize("name", TUNED)
def test_the_fast_tuning_is_the_estimators_on_other_responses(name):
    weights = {"sample_weight": WEIGHTS} if name == "weighted" else {}
    fitted = clone(TUNED[name]).fit(X, y, **weights)
    columns = GivenColumns(X, tuple(range(8)))
    tuning, _ = fast_tuning(fitted, columns, y, weights.get("sample_weight"))
    for seed in range(3):
        other = y + seed * np.random.default_rng(seed).standard_normal(62) + 0.3 * X[:, seed]
        expected = flat_steps(clone(fitted).fit(X, other, **weights), best=True)[-1].coef_
        np.testing.assert_allclose(tuning(other), expected, atol=1e-6)


def test_a_near_tie_goes_the_way_of_the_estimators_solver():
    fitted = LassoCV(alphas=25, **TIGHT).fit(X, y)
    errors = fitted.mse_path_.mean(axis=1)
    best, second = np.argsort(errors)[:2]
    fitted.mse_path_[second] -= 2 * (errors[second] - errors[best])  # as a loose solver might
    tuning, _ = fast_tuning(fitted, GivenColumns(X, tuple(range(8))), y, None)
    expected = Lasso(fitted.alphas_[second], **TIGHT).fit(X, y).coef_
    np.testing.assert_allclose(tuning(y), expected, atol=1e-8)


@pytest.mark.slow
def test_the_table_is_that_of_running_the_estimator_again():
    fitted = LassoCV(alphas=6, eps=0.1, cv=2, **TIGHT).fit(X[:, :4], y)
    found = pms.from_sklearn(fitted, X[:, :4], y, sigma=1, budget=30)
    assert found.selected == np.flatnonzero(fitted.coef_).tolist()

    def selector(X, y):
        return np.abs(clone(fitted).fit(X, y).coef_) > 1e-10

    expected = pms.select(selector, X[:, :4], y, sigma=1, budget=30, randomization=None)
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=0.01, atol=1e-3)


def test_a_tuned_lasso_keeps_its_selection_and_its_table(tmp_path):
    fitted = make_pipeline(StandardScaler(), LassoCV(alphas=20, cv=3))
    fitted.fit(X, y, lassocv__sample_weight=WEIGHTS)
    selection = pms.from_sklearn(fitted, X, y, sample_weight=WEIGHTS, budget=20)
    assert selection.selected == np.flatnonzero(fitted[-1].coef_).tolist()
    selection.save(tmp_path / "tuned.nc")
    np.testing.assert_array_equal(pms.load(tmp_path / "tuned.nc").summary(), selection.summary())
    with pytest.raises(ValueError, match="does not belong"):
        pms.from_sklearn(fitted, X, y)


def test_another_selector_goes_the_way_of_select():
    def strongest(X, y):
        return [np.abs(np.corrcoef(X.T, y)[-1, :-1]).argmax()]

    fitted = SelectKBest(f_regression, k=1).fit(X, y)
    found = pms.from_sklearn(fitted, X, y, budget=20)
    expected = pms.select(strongest, X, y, randomization=None, budget=20)
    np.testing.assert_allclose(found.summary(), expected.summary())


@pytest.mark.parametrize(
    "estimator", [LassoCV(alphas=10, cv=3), RFE(linear_model.LinearRegression(), step=4)], ids=str
)
def test_the_test_rows_are_held_out(estimator):
    selection = pms.from_sklearn(clone(estimator).fit(X[:40], y[:40]), X, y, rows=range(40))
    columns = np.column_stack([X[40:, selection.selected], np.ones(22)])
    expected = np.linalg.lstsq(columns, y[40:])[0][:-1]
    np.testing.assert_allclose(selection.summary()["estimate"], expected)


def test_what_cannot_be_repeated_is_refused():
    for cv in (KFold(3, shuffle=True), KFold(3).split(X)):
        with pytest.raises(pms.UnsupportedError, match="folds cannot be rebuilt"):
            pms.from_sklearn(LassoCV(alphas=5, cv=cv).fit(X, y), X, y)
    listed = LassoCV(alphas=5, cv=list(KFold(3).split(X))).fit(X, y)
    pms.from_sklearn(listed, X, y, budget=20)
    with pytest.raises(ValueError, match="integer random_state"):
        pms.from_sklearn(SelectFromModel(RandomForestRegressor(2)).fit(X, y), X, y)
    with pytest.raises(pms.UnsupportedError, match=r"pms\.holdout"):
        pms.from_sklearn(SelectKBest(f_classif, k=2).fit(X, y > 0), X, y > 0)


def test_the_lassos_own_coefficients_are_in_the_units_of_the_data():
    fitted = make_pipeline(StandardScaler(), LassoCV(alphas=ALPHAS, cv=3)).fit(X, y)
    found = pms.from_sklearn(fitted, X, y).lasso_coefficients
    expected = fitted[-1].coef_ / fitted[0].scale_
    np.testing.assert_allclose(found, expected[expected != 0])
