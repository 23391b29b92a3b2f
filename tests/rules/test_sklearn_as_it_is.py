"""What we read from a scikit-learn object, and rerun, is what the object itself does."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import feature_selection as fs
from sklearn import linear_model as lm
from sklearn import preprocessing as pre
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.metrics import f1_score, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline

import pm_selective as pms
from pm_selective.adapters.sklearn.columns import GivenColumns
from pm_selective.adapters.sklearn.tuning import fast_tuning
from pm_selective.events.line_search import LineSearch, grid

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 4)) * [1, 5, 0.5, 2] + 1
y = 0.5 * X[:, 0] - 0.1 * X[:, 1] + rng.standard_normal(60)
TIGHT = {"tol": 1e-10, "max_iter": 10**5}
SEEN = pms.Split(rows=range(40))


def drawn_estimator(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    copy, positive = bool(rng.integers(2)), bool(rng.integers(2))
    own = {"positive": positive, "copy_X": copy, **TIGHT}
    cv = pick(2, KFold(2, shuffle=True, random_state=1))
    grids = [{"alpha": [0.6]}, {"alpha": [0.1, 0.3], "l1_ratio": [1.0]}]
    before = pick(
        [],
        [pre.StandardScaler(copy=copy)],
        [pre.MinMaxScaler((0, 4), copy=copy)],
        [SimpleImputer(copy=copy), pre.RobustScaler(copy=copy)],
    )
    last = pick(
        lm.Lasso(0.15, **own),
        lm.ElasticNet(0.3, l1_ratio=0.6, **own),
        lm.LassoCV(alphas=4, eps=0.1, cv=cv, **own),
        lm.LassoLarsIC("bic", copy_X=copy),
        lm.OrthogonalMatchingPursuit(n_nonzero_coefs=2),
        GridSearchCV(lm.ElasticNet(l1_ratio=0.2, **own), grids, cv=cv),
        fs.SelectFromModel(lm.Lasso(0.15, **own)),
        fs.RFE(lm.LinearRegression(copy_X=copy), n_features_to_select=2, step=2),
    )
    return make_pipeline(*before, last)


def kept_by(estimator, X, y, **keywords):
    """The columns that a new fit keeps, and its model, by scikit-learn alone."""
    last = clone(estimator).fit(X.copy(), y.copy(), **keywords)[-1]
    last = getattr(last, "best_estimator_", last)
    mask = last.get_support() if hasattr(last, "get_support") else np.abs(last.coef_) > 1e-10
    return np.flatnonzero(mask).tolist(), last


@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 14))]
)
def test_a_drawn_estimator_is_read_and_rerun_as_it_runs_itself(seed):
    estimator = drawn_estimator(np.random.default_rng(seed))
    held = pms.holdout(estimator, X, y, randomization=SEEN)
    assert held.selected == kept_by(estimator, X[:40], y[:40])[0]

    given, (kept, last) = X.copy(), kept_by(estimator, X, y)
    fitted = clone(estimator).fit(X.copy(), y)
    selection = pms.from_sklearn(fitted, given, y, sigma=1, budget=24)
    assert selection.selected == kept
    np.testing.assert_array_equal(given, X)
    table, weights = selection.summary("exact"), np.linalg.pinv(X[:, kept] - X[:, kept].mean(0))
    np.testing.assert_allclose(table["naive_estimate"], weights @ y)

    def outcome(X, y):  # the event of a fixed penalty holds the signs too
        found, model = kept_by(estimator, X, y)
        same = type(last) not in (lm.Lasso, lm.ElasticNet) or all(model.coef_ * last.coef_ >= 0)
        return found if same else []

    expected = pms.select(outcome, X, y, sigma=1, randomization=None, budget=24).summary("exact")
    np.testing.assert_allclose(table["p_value"], expected["p_value"], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize(
    "imitation",
    [
        lambda t: -1 < t < 3,
        lambda t: -1.03 < t < 3,
        lambda t: -0.5 < t < 3,
        lambda t: t > -1,
        lambda t: -1 < t < 3 or 4 < t < 5,
    ],
)
def test_the_rule_itself_corrects_a_shortcut(imitation):
    runs = []

    def rule(change):
        runs.append(change)
        return -1 < change[0] < 3

    search = LineSearch(rule, True, precision=1e-4, shortcut=lambda change: imitation(change[0]))
    np.testing.assert_allclose(search.intervals(np.ones((1, 1)), grid(None)), [[[-1, 3]]], 4e-3)
    assert (len(runs) < 30) == (imitation(-0.9) and not imitation(4.5))


def test_the_fast_tuning_follows_a_list_of_grids_and_a_positive_lassos_grid():
    grids = [{"alpha": [0.5]}, {"alpha": [0.15], "l1_ratio": [1.0]}]
    search = GridSearchCV(lm.ElasticNet(l1_ratio=0.01, **TIGHT), grids, cv=3)
    for model in (search, lm.LassoCV(alphas=5, eps=0.1, cv=3, positive=True, **TIGHT)):
        tuning, _ = fast_tuning(model.fit(X, y), GivenColumns(X, (0, 1, 2, 3)), y, None)
        for other in (y + 0.2 * X[:, 2:].sum(axis=1), y + 0.2 * X[:, 1], y - 0.3 * X[:, 1]):
            expected = kept_by(make_pipeline(model), X, other)[1].coef_
            np.testing.assert_allclose(tuning(other), expected, atol=1e-6)


@pytest.mark.parametrize("scaler", [pre.MinMaxScaler(copy=False), pre.MaxAbsScaler(copy=False)])
def test_a_step_that_works_in_place_changes_no_units(scaler):
    fitted = make_pipeline(scaler, lm.Lasso(0.02)).fit(X.copy(), y)
    selection = pms.from_sklearn(fitted, X, y)
    np.testing.assert_allclose(selection.design, X[:, selection.selected])


class Shaped(BaseEstimator):
    def __init__(self, coefficients):
        self.coefficients = coefficients

    def fit(self, X, y):
        self.coef_ = np.array(self.coefficients)
        return self


def test_coefficients_are_read_along_the_features_and_a_path_is_refused():
    for values in ([0, 1, 0, 2], [[0, 1, 0, 2]], [[0], [1], [0], [2]]):
        assert pms.holdout(Shaped(values), X, y, random_seed=0).selected == [1, 3]
    for path in (np.tri(4), np.ones((4, 7))):
        with pytest.raises(ValueError, match="single penalty"):
            pms.holdout(Shaped(path), X, y, random_seed=0)


def logistic(**settings):
    old = sklearn.__version__.startswith("1.7")
    penalty = {"penalty": "l1"} if old else {"l1_ratio": 1}
    return lm.LogisticRegression(solver="liblinear", random_state=0, **penalty, **settings)


def test_sparse_coefficients_are_read():
    sgd = lm.SGDRegressor(penalty="l1", alpha=0.3, random_state=0)
    for model, response in ((logistic(C=0.2), y > 0.5), (sgd, y)):
        kept = np.flatnonzero(model.fit(X[:40], response[:40]).coef_).tolist()
        assert pms.from_sklearn(model.sparsify(), X, response, rows=range(40)).selected == kept


@pytest.mark.parametrize("imputer", [SimpleImputer(), KNNImputer()])
def test_an_imputer_hands_the_columns_on(imputer):
    frame, model = pd.DataFrame(X, columns=list("abcd")), make_pipeline(imputer, lm.Lasso(0.2))
    kept = frame.columns[kept_by(model, X[:40], y[:40])[0]].tolist()
    assert pms.holdout(model, frame, y, randomization=SEEN).selected == kept


HEAVY = np.arange(60) % 4 == 0
Z = rng.standard_normal((60, 2))
MIXED = np.where(HEAVY, Z[:, 0], Z[:, 1]) + 0.1 * rng.standard_normal(60)
LASSO, OLS = lm.Lasso(0.4), lm.LinearRegression()
WRAPPED = {
    "from model": fs.SelectFromModel(LASSO),
    "rfe": fs.RFE(OLS),
    "rfecv": fs.RFECV(LASSO, cv=2, scoring="r2"),
    "sequential": fs.SequentialFeatureSelector(OLS, n_features_to_select=1, cv=2),
    "earlier step": make_pipeline(fs.SelectFromModel(LASSO), OLS),
    "search": GridSearchCV(fs.RFE(OLS), {"step": [1]}, cv=2),
    "columns": make_pipeline(make_column_transformer((fs.RFE(OLS), [0, 1])), lm.Lasso(0.01)),
    "replaced step": GridSearchCV(
        Pipeline([("scale", pre.StandardScaler()), ("lasso", LASSO)]),
        {"scale": [pre.RobustScaler()]},
        cv=2,
        error_score="raise",
    ),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WRAPPED)
def test_weights_reach_every_part(name, routing):
    """The heavy rows follow the first column, and the many others the second."""
    if sklearn.__version__[:4] in ("1.7.", "1.8.") and (
        name == "columns" or (routing and name == "earlier step")
    ):
        pytest.skip("Its routing does not enter a selector that is a step of a pipeline.")
    with sklearn.config_context(enable_metadata_routing=routing):
        weighted = pms.holdout(
            WRAPPED[name], Z, MIXED, sample_weight=1 + 99.0 * HEAVY, randomization=SEEN
        )
    assert weighted.selected == [0]
    assert 1 in pms.holdout(WRAPPED[name], Z, MIXED, randomization=SEEN).selected


def test_a_past_fit_may_have_given_its_weights_to_some_steps_or_by_request():
    weights, model = 1 + 99.0 * HEAVY, WRAPPED["earlier step"]
    for steps in (["selectfrommodel"], ["linearregression"], list(model.named_steps)):
        keywords = {f"{step}__sample_weight": weights[:40] for step in steps}
        fitted = clone(model).fit(Z[:40], MIXED[:40], **keywords)
        found = pms.from_sklearn(fitted, Z, MIXED, rows=range(40), sample_weight=weights)
        assert found.selected == fitted[0].get_support(indices=True).tolist()
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = pre.StandardScaler().set_fit_request(sample_weight=False)
        inner = clone(LASSO).set_fit_request(sample_weight=True)
        fitted = make_pipeline(scaler, fs.SelectFromModel(inner))
        fitted.fit(Z[:40], MIXED[:40], sample_weight=weights[:40])
    assert pms.from_sklearn(fitted, Z, MIXED, rows=range(40), sample_weight=weights).selected == [0]


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 60)])
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(fs.RFECV(OLS, cv=GroupKFold(2)), OLS),
        fs.SelectFromModel(lm.LassoCV(alphas=3, cv=GroupKFold(2))),
        fs.SequentialFeatureSelector(OLS, n_features_to_select=1, cv=GroupKFold(2)),
        GridSearchCV(lm.LassoCV(alphas=3, cv=GroupKFold(2)), {"eps": [0.1]}, cv=GroupKFold(2)),
    ],
)
def test_clusters_reach_every_splitter(model, weights):
    given = {"clusters": np.arange(60) // 2, "sample_weight": weights, "random_seed": 0}
    assert 0 in pms.holdout(model, X, y + 2 * X[:, 0], **given).selected


@pytest.mark.slow
def test_workers_and_later_reruns_keep_the_configuration():
    frame = pd.DataFrame(X, columns=list("abcd"))
    by_name = make_column_transformer(("passthrough", ["a", "b"]))
    model = make_pipeline(pre.StandardScaler(), by_name, lm.Lasso(0.3))
    with sklearn.config_context(transform_output="pandas"):
        one, two = (pms.select(model, frame, y, budget=8, n_jobs=n, random_seed=0) for n in (1, 2))
        full = one.summary(target="full")
    np.testing.assert_allclose(two.summary(), one.summary())
    np.testing.assert_allclose(one.summary(target="full"), full)


@pytest.mark.parametrize("labels", [(1, 2), (-1, 1), ("no", "yes")])
def test_a_classifier_gets_the_users_own_labels(labels):
    classes = np.array(labels)[(y > 0.9).astype(int)]
    model = make_pipeline(logistic(C=0.05, class_weight={labels[0]: 1, labels[1]: 30}))
    kept = kept_by(model, X[:40], classes[:40])[0]
    assert kept != kept_by(make_pipeline(logistic(C=0.05)), X[:40], classes[:40])[0]
    assert pms.holdout(model, X, classes, family="binomial", randomization=SEEN).selected == kept
    scorer = make_scorer(f1_score, pos_label=labels[0])
    search = GridSearchCV(logistic(), {"C": [0.2, 1]}, scoring=scorer, cv=2)
    kept = np.flatnonzero(search.fit(X[:40], classes[:40]).best_estimator_.coef_).tolist()
    assert pms.from_sklearn(search, X, classes, rows=range(40)).selected == kept


def test_settings_that_suit_only_0_and_1_get_those():
    search = GridSearchCV(logistic(), {"C": [0.01, 1]}, scoring="f1", cv=2)
    found = [
        pms.holdout(search, X, classes, family="binomial", randomization=SEEN).selected
        for classes in (np.where(y > 0.5, "yes", "no"), y > 0.5)
    ]
    assert found[0] == found[1] != []
