import copy
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import ElasticNet, Lasso, LassoLars, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate
from tests.support import ROOT, correlated_design, projection, weak_data, weak_mean

pytestmark = [
    pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]

X, y = weak_data(n=80, strength=4.0)
X, y = X * np.geomspace(0.3, 4, 12) + np.linspace(-1, 1, 12), y + 0.7
TRAIN = np.random.default_rng(0).permutation(80)[:60]
FRAME = pd.DataFrame(X, columns=list("abcdefghijkl"))

SCALERS = [
    None,
    StandardScaler(),
    StandardScaler(with_mean=False),
    StandardScaler(with_std=False),
]
MODELS = [
    Lasso(0.08, tol=1e-13),
    Lasso(0.08, tol=1e-13, positive=True),
    Lasso(0.08, tol=1e-13, fit_intercept=False),
    ElasticNet(0.4, l1_ratio=0.2, tol=1e-13),
    LassoLars(0.08),
]


def assert_same_fit(selection, coefficients):
    assert selection.selected == np.flatnonzero(coefficients).tolist()
    solved = selection.signs * selection._record.queries[0].variables.value
    np.testing.assert_allclose(solved, coefficients[coefficients != 0], atol=1e-8)


@pytest.mark.parametrize("rows", [None, TRAIN], ids=["all", "split"])
@pytest.mark.parametrize("scaler", SCALERS, ids=str)
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_objective_is_the_estimators(model, scaler, rows):
    seen = slice(None) if rows is None else rows
    pipeline = clone(make_pipeline(scaler or "passthrough", model)).fit(X[seen], y[seen])
    selection = pms.from_sklearn(pipeline, X, y, rows=rows)
    assert 0 < len(selection.selected) < 12
    assert_same_fit(selection, pipeline[-1].coef_)
    if model.fit_intercept:
        np.testing.assert_allclose(selection.event().estimate, projection(X, y, selection.selected))


def test_the_tables_are_those_of_lasso():
    pipeline = make_pipeline(StandardScaler(), ElasticNet(0.2, l1_ratio=0.75)).fit(FRAME, y)
    expected = pms.lasso(FRAME, y, penalty=0.15, ridge=0.05, randomization=None, sigma=1.0)
    found = pms.from_sklearn(pipeline, FRAME.assign(y=y), "y", sigma=1.0)
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    pd.testing.assert_frame_equal(found.design, FRAME[found.selected])

    fitted, mask = Lasso(0.1).fit(X[TRAIN], y[TRAIN]), np.isin(np.arange(80), TRAIN)
    expected = pms.lasso(X, y, penalty=0.1, standardize=False, randomization=pms.Split(rows=TRAIN))
    found = pms.from_sklearn(fitted, X, y, rows=mask)
    pd.testing.assert_frame_equal(found.summary("exact"), expected.summary("exact"))


def test_the_scaler_may_have_seen_all_rows():
    scaler = StandardScaler().fit(X)
    model = ElasticNet(0.3, tol=1e-13).fit(scaler.transform(X[TRAIN]), y[TRAIN])
    assert_same_fit(pms.from_sklearn(make_pipeline(scaler, model), X, y, rows=TRAIN), model.coef_)
    model.set_params(fit_intercept=False).fit(scaler.transform(X[TRAIN]), y[TRAIN])
    with pytest.raises(pms.UnsupportedError, match="without an intercept"):
        pms.from_sklearn(make_pipeline(scaler, model), X, y, rows=TRAIN)


def test_columns_are_matched_by_name():
    pipeline = make_pipeline(StandardScaler(), Lasso(0.1)).fit(FRAME, y)
    expected = pms.from_sklearn(pipeline, FRAME, y).summary()
    found = pms.from_sklearn(pipeline, FRAME[list("cabdefghlijk")], y).summary()
    pd.testing.assert_frame_equal(found.sort_index(), expected)
    with pytest.raises(ValueError, match="'a', 'z' are among the columns"):
        pms.from_sklearn(pipeline, FRAME.rename(columns={"a": "z"}), y)
    with pytest.raises(ValueError, match="no categorical or text columns"):
        pms.from_sklearn(pipeline, FRAME.assign(a=["u", "v"] * 40), y)


@pytest.mark.parametrize(
    "convert", [np.float32, sparse.csr_array, lambda X: X + 1e7, lambda X: np.float32(X + 100)]
)
@pytest.mark.parametrize("model", [Lasso(0.1), LassoLars(0.1)], ids=str)
def test_rounding_is_not_taken_for_other_data(model, convert):
    features = convert(X)
    if sparse.issparse(features):
        model = Lasso(0.1)
    pipeline = make_pipeline(StandardScaler(with_mean=not sparse.issparse(features)), clone(model))
    pipeline.fit(features, y[:, None])
    selection = pms.from_sklearn(pipeline, features, y)
    assert selection.selected == np.flatnonzero(pipeline[-1].coef_).tolist()


def test_constant_and_repeated_columns():
    wide = np.column_stack([np.ones(80), X, X[:, 0]])
    fitted = make_pipeline(StandardScaler(), Lasso(0.1, selection="random", random_state=1))
    expected = pms.from_sklearn(fitted.fit(X, y), X, y).summary()
    with pytest.warns(pms.SelectiveWarning, match="left out"):
        found = pms.from_sklearn(fitted.fit(wide, y), wide, y).summary()
    np.testing.assert_allclose(found, expected)
    with pytest.warns(pms.SelectiveWarning), pytest.raises(ValueError, match="column 13"):
        pms.from_sklearn(ElasticNet(0.05).fit(wide, y), wide, y)


def test_rows_with_missing_values_and_an_empty_selection():
    gaps = np.vstack([np.full(12, np.nan), X])
    fitted = Lasso(100.0).fit(X[TRAIN], y[TRAIN])
    with pytest.warns(pms.SelectiveWarning, match="Dropped 1"):
        selection = pms.from_sklearn(fitted, gaps, np.r_[0, y], rows=TRAIN + 1, missing="drop")
    assert selection.summary().empty


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.05, max_iter=1),
        Lasso(0.05, tol=0.3),
        Lasso(0.05, max_iter=1, selection="random", warm_start=True),
        LassoLars(0.05, max_iter=2),
    ],
    ids=str,
)
def test_a_fit_that_had_not_converged_is_solved_again(model):
    fitted = clone(model).fit(X, y)
    before = copy.deepcopy(fitted)
    with pytest.warns(pms.SelectiveWarning, match="had not converged"):
        selection = pms.from_sklearn(fitted, X, y)
    assert_same_fit(selection, Lasso(0.05, tol=1e-13).fit(X, y).coef_)
    np.testing.assert_array_equal(fitted.coef_, before.coef_)


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.1),
        Lasso(0.1, fit_intercept=False),
        Lasso(0.01, max_iter=1),
        LassoLars(0.1),
        make_pipeline(StandardScaler(), ElasticNet(0.1)),
    ],
    ids=["lasso", "no intercept", "not converged", "lars", "pipeline"],
)
def test_a_fit_to_other_data_is_refused(model):
    on_all, on_some = clone(model).fit(X, y), clone(model).fit(X[TRAIN], y[TRAIN])
    for fitted, features, response, rows in [
        (on_all, X, y[::-1], None),
        (on_all, X, 2 * y, None),
        (on_all, X[:, ::-1], y, None),
        (on_all, X[:, 1:], y, None),
        (on_all, StandardScaler().fit_transform(X), y, None),
        (on_all, X, y, TRAIN),
        (on_some, X, y, None),
        (on_some, X, y, np.arange(60)),
    ]:
        with pytest.raises(ValueError, match="does not belong to these data"):
            pms.from_sklearn(fitted, features, response, rows=rows)


def test_weights_must_be_passed_and_parameters_left_alone():
    weighted = Lasso(0.1).fit(X, y, sample_weight=np.linspace(1, 2, 80))
    for fitted in (weighted, Lasso(0.1).fit(X, y).set_params(alpha=0.2)):
        with pytest.raises(ValueError, match=r"its sample_weight.*parameters were set after"):
            pms.from_sklearn(fitted, X, y)


@pytest.mark.filterwarnings("ignore:.*weight")
@pytest.mark.parametrize("rows", [None, TRAIN], ids=["all", "split"])
@pytest.mark.parametrize("steps", [["elasticnet"], ["standardscaler", "elasticnet"]])
def test_the_weights_are_those_of_the_fit(steps, rows):
    weights, seen = np.arange(80) % 4 * 1.5, slice(None) if rows is None else rows
    pipeline = make_pipeline(StandardScaler(), ElasticNet(0.2, tol=1e-13))
    pipeline.fit(X[seen], y[seen], **{f"{step}__sample_weight": weights[seen] for step in steps})
    selection = pms.from_sklearn(pipeline, X, y, rows=rows, sample_weight=weights)
    assert_same_fit(selection, pipeline[-1].coef_)
    columns = np.column_stack([X[:, selection.selected], np.ones(80)]) * weights[:, None] ** 0.5
    expected = np.linalg.lstsq(columns, y * weights**0.5)[0][:-1]
    np.testing.assert_allclose(selection.event().estimate, expected)


@pytest.mark.parametrize("rows", [None, TRAIN], ids=["all", "split"])
def test_an_encoder_gives_the_lasso_of_its_columns_in_their_own_units(rows):
    levels = pd.DataFrame({"g": list("pqrp") * 20, "sex": list("fmm" * 27)[:80]})
    data = pd.concat([FRAME[["a", "d", "k"]], levels], axis=1)
    response = y + 2.0 * (data["g"] == "p") + 1.5 * (data["sex"] == "f")
    encode = ColumnTransformer([("c", OneHotEncoder(), ["g", "sex"])], remainder=StandardScaler())
    pipeline, seen = make_pipeline(encode, Lasso(0.1)), slice(None) if rows is None else rows
    pipeline.fit(data.iloc[seen], response.iloc[seen])
    selection = pms.from_sklearn(pipeline, data, response, rows=rows, sigma=1)
    plain = pd.get_dummies(data, prefix_sep="[").rename(columns=lambda n: n + "]" * ("[" in n))
    assert {"g[p]", "sex[f]", "d"} <= set(selection.selected)
    np.testing.assert_allclose(selection.design, plain[selection.selected].astype(float))
    np.testing.assert_allclose(selection.transform(data), selection.design)

    made = np.delete(pipeline[0].transform(data), 4, axis=1)
    split = None if rows is None else pms.Split(rows=rows)
    expected = pms.lasso(
        made, response, penalty=0.1, standardize=False, randomization=split, sigma=1
    ).summary("exact")
    units = made[:, expected.index].std(axis=0) / selection.design.std(ddof=0).to_numpy()
    np.testing.assert_allclose(selection.summary("exact")["lower"], expected["lower"] * units)
    left = pipeline.predict(data) - selection.design @ selection.lasso_coefficients
    assert np.ptp(left) < 0.01  # the intercept


HAS_ALPHA = "alpha" in LogisticRegression().get_params()  # from scikit-learn 1.10 on
still_accepted = pytest.mark.filterwarnings(
    "ignore:.*'(C|liblinear|intercept_scaling)' was deprecated:FutureWarning"
)


def l1_logistic(**settings):
    spelled = {"l1_ratio": 1} if LogisticRegression().l1_ratio == 0 else {"penalty": "l1"}
    strength = {} if "alpha" in settings else {"C": 0.25}
    solving = {"tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    return LogisticRegression(**spelled | strength | solving | settings)


@still_accepted
@pytest.mark.parametrize("rows", [None, TRAIN], ids=["all", "split"])
@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "saga"},
        {"solver": "liblinear"},
        {"solver": "liblinear", "intercept_scaling": 0.1},
        *[{"alpha": 4.0}, {"alpha": 8.0, "l1_ratio": 0.5, "solver": "newton-cd"}] * HAS_ALPHA,
    ],
    ids=str,
)
def test_the_logistic_objective_is_the_estimators(settings, rows):
    labels, seen = np.where(y > 0, "yes", "no"), slice(None) if rows is None else rows
    pipeline = make_pipeline(StandardScaler(), l1_logistic(**settings)).fit(X[seen], labels[seen])
    selection = pms.from_sklearn(pipeline, X, labels, rows=rows)
    slopes = pipeline[-1].coef_[0]
    assert selection.selected == np.flatnonzero(slopes).tolist() != []
    in_units = (slopes / pipeline[0].scale_)[slopes != 0]
    np.testing.assert_array_equal(selection.signs, np.sign(in_units))
    np.testing.assert_allclose(selection.lasso_coefficients, in_units, atol=1e-5)
    refit = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, selection.selected], labels)
    np.testing.assert_allclose(selection.summary()["naive_estimate"], refit.coef_[0], atol=1e-4)
    with pytest.raises(ValueError, match="does not belong"):
        pms.from_sklearn(pipeline, X, labels[::-1], rows=rows)


@still_accepted
def test_liblinear_selects_a_column_in_place_of_its_intercept():
    features = np.column_stack([X[:, 0], 5 + 0.01 * X[:, 1]])
    fitted = l1_logistic(solver="liblinear", C=0.5).fit(features, y > -0.3)
    assert fitted.intercept_ == 0
    assert 1 in pms.from_sklearn(fitted, features, y > -0.3).selected
    free = pms.lasso(features, y > -0.3, family="binomial", penalty=0.025, standardize=False)
    assert 1 not in free.selected


def test_the_warning_says_what_the_exact_solution_does():
    fitted, exact = Lasso(0.05, max_iter=1).fit(FRAME, y), Lasso(0.05, tol=1e-12).fit(FRAME, y)
    dropped = ", ".join(map(repr, FRAME.columns[(fitted.coef_ != 0) & (exact.coef_ == 0)]))
    with pytest.warns(pms.SelectiveWarning, match=f"solution drops {dropped}"):
        pms.from_sklearn(fitted, FRAME, y)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (linear_model.Ridge().fit(X, y), "got Ridge"),
        (linear_model.MultiTaskLasso().fit(X, np.column_stack([y, -y])), "2 responses"),
        (Lasso(), "not fitted"),
        (Lasso().fit(X, np.column_stack([y, -y])), "2 responses"),
        (LassoLars(jitter=0.1).fit(X, y), "jitter=None"),
    ],
)
def test_other_estimators_are_refused(estimator, message):
    with pytest.raises(ValueError, match=message):
        pms.from_sklearn(estimator, X, y)


def test_the_example():
    import matplotlib.pyplot as plt

    selection = runpy.run_path(str(ROOT / "examples" / "sklearn_pipeline.py"))["main"]()
    plt.close("all")
    carved, held_out = (selection.summary(method) for method in ("auto", "holdout"))
    assert carved.loc["bmi", "lower"] > 0
    assert np.all(carved["upper"] - carved["lower"] < held_out["upper"] - held_out["lower"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimator had not converged")
def test_calibration():
    features = correlated_design(100, 12)
    mean, features = weak_mean(features), features * np.geomspace(0.1, 10, 12)

    def analyse(rng):
        response = mean + rng.standard_normal(100)
        rows = rng.permutation(100)[:80]
        pipeline = make_pipeline(StandardScaler(), ElasticNet(0.3, l1_ratio=0.5))
        pipeline.fit(features[rows], response[rows])
        selection = pms.from_sklearn(pipeline, features, response, rows=rows, sigma=1.0)
        return selection, projection(features, mean, selection.selected)

    assert_calibrated(simulate(analyse, ["exact"], 250))
