"""Estimators as they come out of a scikit-learn workflow: shuffled, encoded, grouped, wrapped."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Lasso, LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PowerTransformer

import pm_selective as pms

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
