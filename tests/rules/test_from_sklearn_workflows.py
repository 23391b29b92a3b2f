"""Estimators as they come out of a scikit-learn workflow: shuffled, encoded, grouped, wrapped."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.feature_selection import RFECV, SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    Lasso,
    LassoCV,
    LassoLars,
    LassoLarsCV,
    LassoLarsIC,
    LinearRegression,
)
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer

import pm_selective as pms
from pm_selective.adapters.sklearn.columns import GivenColumns
from pm_selective.adapters.sklearn.tuning import fast_tuning

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.lognormal(0, 0.5, (60, 3)), columns=list("abc"))
y = 2 * X["a"] - X["c"] + RNG.standard_normal(60)
TRAIN = RNG.permutation(60)[:40]


def least_squares(columns, response):
    return np.linalg.lstsq(np.column_stack([columns, np.ones(len(columns))]), response)[0][:-1]


@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 2, 60)], ids=["plain", "weighted"])
def test_shuffled_training_rows_keep_their_folds(weights):
    own = None if weights is None else weights[TRAIN]
    fitted = LassoCV(alphas=10, cv=3).fit(X.iloc[TRAIN], y.iloc[TRAIN], sample_weight=own)
    selection = pms.from_sklearn(fitted, X, y, rows=TRAIN, sample_weight=weights)
    assert selection.selected == X.columns[fitted.coef_ != 0].tolist()
    if weights is None:
        expected = least_squares(X.drop(TRAIN)[selection.selected], y.drop(TRAIN))
        np.testing.assert_allclose(selection.summary()["estimate"], expected)
    with pytest.raises(ValueError, match="in the order of the fit"):
        pms.from_sklearn(fitted, X, y, rows=np.sort(TRAIN), sample_weight=weights)


def test_a_curved_column_does_not_pass_for_the_given_one():
    fitted = make_pipeline(PowerTransformer(), Lasso(0.01)).fit(X, y)
    selection = pms.from_sklearn(fitted, X, y)
    assert selection.selected == ["a (built)", "b (built)", "c (built)"]
    expected = least_squares(fitted[0].transform(X), y)
    np.testing.assert_allclose(selection.summary("naive")["estimate"], expected)
    for new in (X, X.to_numpy()):
        with pytest.raises(ValueError, match="X_new has"):
            selection.transform(new)


@pytest.mark.parametrize("named", [True, False])
def test_new_rows_come_in_the_given_order_whatever_the_steps_do(named, tmp_path):
    features = X if named else X.to_numpy()
    last_first = make_column_transformer((MinMaxScaler(), [2]), remainder="passthrough")
    fitted = make_pipeline(last_first, Lasso(0.001)).fit(features, y)
    pms.from_sklearn(fitted, features, y).save(tmp_path / "encoded.nc")
    selection = pms.load(tmp_path / "encoded.nc")
    assert selection.selected == (["c", "a", "b"] if named else [2, 0, 1])
    np.testing.assert_allclose(selection.transform(X.to_numpy()), X[["c", "a", "b"]])


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_an_imputer_asks_for_the_values_that_it_filled_in(missing):
    gaps = X.mask(X > 2)
    fitted = make_pipeline(SimpleImputer(), Lasso(0.01)).fit(gaps, y)
    with pytest.raises(ValueError, match=r"X\.fillna\(X\.mean\(\)\)"):
        pms.from_sklearn(fitted, gaps, y, missing=missing)
    selection = pms.from_sklearn(fitted, gaps.fillna(gaps.mean()), y)
    assert selection.selected == X.columns[fitted[-1].coef_ != 0].tolist()


def test_folds_by_group_are_refused_with_their_cure():
    groups, splitter = np.arange(60) // 2, GroupKFold(2)
    search = GridSearchCV(Lasso(), {"alpha": [0.01, 0.3]}, cv=splitter).fit(X, y, groups=groups)
    with pytest.raises(pms.UnsupportedError, match=r"cv=list\(splitter\.split"):
        pms.from_sklearn(search, X, y)
    search.set_params(cv=list(splitter.split(X, y, groups))).fit(X, y)
    selection = pms.from_sklearn(search, X, y, budget=20)
    assert selection.selected == X.columns[search.best_estimator_.coef_ != 0].tolist()


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda cv: GridSearchCV(Lasso(), {"alpha": [0.01, 0.3]}, cv=cv),
        lambda cv: RFECV(LinearRegression(), cv=cv),
    ],
    ids=["search", "rfecv"],
)
def test_folds_by_group_go_by_the_clusters(make):
    groups, seen = np.arange(60) // 2, slice(30)
    split = pms.Split(rows=np.arange(30))
    selection = pms.holdout(make(GroupKFold(2)), X, y, clusters=groups, randomization=split)
    own = make(GroupKFold(2)).fit(X[seen], y[seen], groups=groups[seen])
    mask = own.support_ if isinstance(own, RFECV) else own.best_estimator_.coef_ != 0
    assert selection.selected == X.columns[mask].tolist()


@pytest.mark.parametrize(
    ("estimator", "cure"),
    [
        (GridSearchCV(Lasso(), {"alpha": [0.1]}, cv=2, refit=False), "with refit=True"),
        (TransformedTargetRegressor(Lasso(0.1)), "pass it as y"),
        (SelectFromModel(Lasso(0.1).fit(X, y), prefit=True), "with prefit=False"),
    ],
)
def test_a_wrapped_lasso_is_refused_for_its_own_reason(estimator, cure):
    with pytest.raises(pms.UnsupportedError, match=cure):
        pms.from_sklearn(estimator.fit(X, y), X, y)


@pytest.mark.parametrize("model", [Lasso(0.01), LassoCV(alphas=5, cv=2)], ids=["fixed", "tuned"])
def test_columns_that_the_pipeline_drops_may_be_left_out(model):
    table = X.assign(id=[f"row {i}" for i in range(60)], y=y)
    encode = make_column_transformer((MinMaxScaler(), list("abc")))
    fitted = make_pipeline(encode, model).fit(table, y)
    selection = pms.from_sklearn(fitted, table.drop(columns="id"), "y", budget=20)
    assert selection.selected == X.columns[fitted[-1].coef_ != 0].tolist()
    expected = least_squares(X[selection.selected], y)
    np.testing.assert_allclose(selection.summary("naive")["estimate"], expected)
    with pytest.raises(ValueError, match="but not of both"):
        pms.from_sklearn(fitted, X[["a", "b"]], y)


@pytest.mark.parametrize(
    "estimator",
    [
        LassoLarsIC(max_iter=2),
        LassoLarsCV(cv=2, max_iter=2),
        GridSearchCV(LassoLars(max_iter=2), {"alpha": [0.01, 0.2]}, cv=2),
    ],
    ids=["criterion", "cv", "search"],
)
def test_the_fast_tuning_stops_where_lars_is_told_to(estimator):
    rng, features = np.random.default_rng(1), X.to_numpy()
    columns = GivenColumns(features, (0, 1, 2))
    tuning, _ = fast_tuning(clone(estimator).fit(features, y), columns, y.to_numpy(), None)
    for _ in range(8):
        response = features @ rng.normal(0.5, 1, 3) + rng.standard_normal(60)
        again = clone(estimator).fit(features, response)
        expected = getattr(again, "best_estimator_", again).coef_
        np.testing.assert_allclose(tuning(response), expected, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loose", [LassoCV(alphas=[0.1], cv=2, tol=0.3), LassoLarsIC(positive=True)], ids=str
)
def test_an_inexact_solver_is_rerun_as_it_is(loose):
    features = X.to_numpy() @ np.triu(np.ones((3, 3)))
    found = pms.from_sklearn(clone(loose).fit(features, y), features, y, budget=20)
    expected = pms.select(loose, features, y, randomization=None, budget=20)
    np.testing.assert_allclose(found.summary(), expected.summary(), rtol=1e-6)
