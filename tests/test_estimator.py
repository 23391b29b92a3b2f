"""`SelectiveLasso` keeps scikit-learn's rules, and agrees with `lasso`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pm_selective as pms
from tests.support import weak_data

X, y = weak_data(n=100, strength=5.0)
FRAME = pd.DataFrame(X, columns=list("abcdefghijkl"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_checks_of_scikit_learn():
    check_estimator(pms.SelectiveLasso())


@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", y), ("binomial", np.where(y > 0, "yes", "no"))]
)
def test_it_is_the_lasso_and_its_table(family, response):
    model = pms.SelectiveLasso(family=family, random_state=3).fit(FRAME, response)
    selection = pms.lasso(FRAME, response, family=family, random_seed=3)
    table = selection.summary()
    assert list(FRAME.columns[model.get_support()]) == selection.selected != []
    pd.testing.assert_frame_equal(model.summary(), table)
    np.testing.assert_allclose(model.coef_, table["estimate"].reindex(FRAME.columns).fillna(0))
    np.testing.assert_allclose(model.transform(FRAME), FRAME[selection.selected])
    np.testing.assert_allclose(model.predict(FRAME), selection.predict(FRAME))


def test_a_pipeline_keeps_the_names():
    pipeline = make_pipeline(StandardScaler(), pms.SelectiveLasso(random_seed=3))
    pipeline.set_output(transform="pandas").fit(FRAME, y)
    selection = pms.lasso(FRAME, y, random_seed=3)
    assert list(pipeline[-1].summary().index) == selection.selected
    np.testing.assert_allclose(pipeline.predict(FRAME), selection.predict(FRAME), atol=1e-6)


def test_a_response_without_noise_is_fitted_with_a_warning():
    with pytest.warns(pms.SelectiveWarning, match="fit y exactly"):
        model = pms.SelectiveLasso(random_state=0).fit(X, 3 * X[:, 2])
    np.testing.assert_allclose(model.predict(X), 3 * X[:, 2], atol=1e-4)


@pytest.mark.parametrize("labels", [(0, 1), (1, 2), (-1, 1), ("no", "yes")])
def test_the_score_of_two_classes_ignores_their_labels(labels):
    success = y > 0
    classes = np.where(success, labels[1], labels[0])
    model = pms.SelectiveLasso(family="binomial", random_state=3).fit(X, classes)
    brier = np.mean((success - model.predict(X)) ** 2)
    assert model.score(X, classes) == pytest.approx(1 - brier / success.var())


@pytest.mark.parametrize("dtype", [object, "category"])
def test_text_is_named(dtype):
    data = FRAME.assign(site=pd.Series(["north", "south"] * 50, dtype=dtype))
    with pytest.raises(ValueError, match=r"'site' of X hold text.*OneHotEncoder"):
        pms.SelectiveLasso().fit(data, y)


def test_rows_are_matched_by_their_labels_or_refused():
    frame, response = pd.DataFrame(X, index=np.arange(100) * 2), pd.Series(y, np.arange(100) * 2)
    with pytest.raises(ValueError, match="index"):
        pms.SelectiveLasso().fit(frame, response[::-1].to_frame())
    split = pms.Split(strata=response > 0)
    fitted = pms.SelectiveLasso(randomization=split, random_seed=0).fit(frame, response)
    expected = pms.lasso(frame, response, randomization=split, random_seed=0)
    assert fitted.selection_.selected == expected.selected


def test_a_stored_index_is_no_feature():
    pyarrow = pytest.importorskip("pyarrow")
    table = pyarrow.table(pd.DataFrame(X, index=np.arange(100) ** 2).add_prefix("x"))
    with pytest.raises(ValueError, match="holds its index"):
        pms.SelectiveLasso().fit(table, y)
    assert pms.SelectiveLasso().fit(table.to_pandas(), y).n_features_in_ == X.shape[1]
