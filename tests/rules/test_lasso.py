"""The lasso itself: what it selects, what leaves it unchanged, its edges and its refusals."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special
from sklearn.linear_model import ElasticNet, Lasso

import pm_selective as pms
from pm_selective.numerics.solvers.lasso import NoUniqueSolution, solve_lasso
from tests.support import correlated_design, weak_data

METHODS = ("sov", "exact", "mle", "approx_mle", "holdout", "naive")
COLUMNS = ["estimate", "lower", "upper", "p_value", "naive_estimate", "naive_std_error"]
FIXED = {"penalty": 0.15, "sigma": 1.0, "random_seed": 1}
TIGHT = {"tol": 1e-13, "max_iter": 100_000}


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


@pytest.mark.parametrize("seed", range(30))
def test_solver_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    n, p = [(50, 10), (20, 200), (100, 80)][seed % 3]
    X = correlated_design(n, p, rho=rng.choice([0.0, 0.9, 0.999]), seed=seed)
    X *= 10.0 ** rng.uniform(-3, 3, p) if seed % 2 else 1.0
    score = X.T @ (X[:, :3].sum(axis=1) + rng.standard_normal(n))
    penalties = np.linalg.norm(X, axis=0) * rng.choice([0.02, 1.0]) * (np.arange(p) != 1)
    ridge, positive = rng.choice([0.0, 0.5]), rng.random(p) < 0.3
    b = solve_lasso(X, score, penalties, ridge, positive).coefficients
    gradient = score - X.T @ (X @ b) - ridge * b
    room = 1e-8 * (np.abs(score) + penalties)
    assert np.all(np.abs(gradient - penalties * np.sign(b))[b != 0] <= room[b != 0])
    assert np.all(np.where(positive, gradient, np.abs(gradient)) <= penalties + room)
    assert np.all(b[positive] >= 0)


def test_solver_refuses_an_unbounded_problem():
    with pytest.raises(NoUniqueSolution):
        solve_lasso(np.ones((4, 2)), np.array([5.0, -5.0]), np.ones(2))


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("p", [12, 150])
def test_selects_what_scikit_learn_selects(p, intercept, positive):
    X, y = weak_data(p=p)
    X = X * np.linspace(0.5, 2, p) + 0.2
    fit = ElasticNet(0.2, l1_ratio=0.75, fit_intercept=intercept, positive=positive, **TIGHT)
    coefficients = fit.fit(X / X.std(axis=0), y).coef_
    selection = pms.lasso(
        X, y, ridge=0.05, intercept=intercept, positive=positive, randomization=None, **FIXED
    )
    assert selection.selected == np.flatnonzero(coefficients).tolist()
    np.testing.assert_array_equal(selection.signs, np.sign(coefficients[selection.selected]))


def test_each_randomization_shows_selection_what_it_says():
    X, y = weak_data()
    Z, z = standardized(X), np.random.default_rng(5).standard_normal(60)
    rows = np.arange(0, 60, 2)
    tilt = Z @ np.linalg.solve(Z.T @ Z, np.sqrt(60) * z[:12])
    for randomization, seen in [
        (pms.ResponseNoise(0.5, draw=z), (Z, y + z)),
        (pms.GradientNoise(0.5, draw=z[:12]), (Z, y + tilt)),
        (pms.Split(rows=rows), (Z[rows], y[rows])),
    ]:
        expected = np.flatnonzero(Lasso(0.15, **TIGHT).fit(*seen).coef_).tolist()
        assert pms.lasso(X, y, randomization=randomization, **FIXED).selected == expected


@pytest.mark.parametrize("seed", range(3))
def test_the_query_describes_the_selection(seed):
    X, y = weak_data(seed=seed)
    arguments = FIXED | {"randomization": None, "ridge": 0.1 * seed}
    selection = pms.lasso(X, y, **arguments)
    (query,) = selection._record.queries
    verdicts = []
    for change in np.linspace(0.02, 1, 60)[:, None] * correlated_design(60, 60, 0, seed + 9):
        other = pms.lasso(X, y + change, **arguments)
        same = other.selected == selection.selected and np.all(other.signs == selection.signs)
        assert query.holds(standardized(X).T @ change) == same
        verdicts.append(same)
    assert any(verdicts) and not all(verdicts)


def test_theory_penalty_is_the_expected_largest_score():
    X = np.linalg.qr(standardized(correlated_design(200, 30)))[0]
    largest = integrate.quad(lambda x: 1 - special.erf(x / np.sqrt(2)) ** 30, 0, 10)[0]
    selection = pms.lasso(X, np.arange(200.0), sigma=3.0)
    assert selection.penalty == pytest.approx(3.0 * largest / np.sqrt(200), rel=0.02)


def test_sigma_with_more_columns_than_rows():
    X = correlated_design(100, 300)
    noises = np.random.default_rng(3).standard_normal((4, 100))
    selections = [pms.lasso(X, 3 * X[:, :40:10].sum(axis=1) + 2 * z) for z in noises]
    assert np.mean([s.sigma for s in selections]) == pytest.approx(2.0, rel=0.2)
    assert "cross-validated" in selections[0].sigma_source


def test_zero_weight_forces_a_column_in():
    X, y = weak_data()
    selection = pms.lasso(X, y, penalty=50.0, sigma=1.0, penalty_weights=np.arange(12) != 7)
    assert selection.selected == [7]
    # It was not selected by the data, so nothing needs adjusting.
    for method in ("sov", "exact", "mle", "approx_mle"):
        pd.testing.assert_frame_equal(
            selection.summary(method)[COLUMNS], selection.summary("naive")[COLUMNS], atol=1e-7
        )


@pytest.mark.parametrize("target", ["selected", "full"])
@pytest.mark.parametrize("method", METHODS)
def test_units_order_and_signs_change_the_table_only_as_they_should(method, target):
    X, y = weak_data()
    rng = np.random.default_rng(0)
    factors = 10.0 ** rng.uniform(-6, 6, 12) * rng.choice([-1, 1], 12)
    order = rng.permutation(12)
    before = pms.lasso(X, y, random_seed=1).summary(method, target=target)
    changed = pd.DataFrame((X + 3) * factors).iloc[:, order]
    after = pms.lasso(changed, 1e3 * y + 7, random_seed=1).summary(method, target=target)
    assert len(before) > 1 and set(after.index) == set(before.index)
    after, back = after.loc[before.index], factors[before.index] / 1e3
    ends = np.sort(after[["lower", "upper"]].to_numpy() * back[:, None], axis=1)
    np.testing.assert_allclose(ends, before[["lower", "upper"]], atol=1e-6)
    np.testing.assert_allclose(after["estimate"] * back, before["estimate"], atol=1e-6)
    np.testing.assert_allclose(after["p_value"], before["p_value"], rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_selected(method):
    X, y = weak_data()
    empty = pms.lasso(X, y, penalty=100.0)
    assert empty.selected == [] and "nothing selected" in repr(empty)
    for target in ("selected", "full"):
        table = empty.summary(method, target=target)
        assert len(table) == 0
        assert list(table) == list(pms.lasso(X, y, **FIXED).summary(method))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("p", "penalty", "count"), [(12, 1e-4, 12), (12, 1.0, 1), (1, 0.1, 1)])
def test_everything_one_feature_and_one_column(p, penalty, count, method):
    X, y = weak_data()
    selection = pms.lasso(X[:, :p], y + 2 * X[:, 0], **FIXED | {"penalty": penalty})
    table = selection.summary(method)
    assert len(table) == count
    assert np.all((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"]))


def test_the_seed_is_kept_and_the_data_are_not_touched():
    X, y = weak_data()
    copies = X.copy(), y.copy()
    first = pms.lasso(X, y, penalty=0.1)
    table = first.summary()
    pd.testing.assert_frame_equal(table, first.summary())
    again = pms.lasso(X, y, penalty=0.1, random_seed=first.random_seed)
    pd.testing.assert_frame_equal(table, again.summary())
    assert np.array_equal(X, copies[0]) and np.array_equal(y, copies[1])
    X[:], y[:], first.signs[:] = 0, 0, 0
    pd.testing.assert_frame_equal(table, first.summary())
    with pytest.raises(AttributeError):
        first.sigma = 2.0


def test_noise_differs_from_the_users_stream_of_the_same_seed():
    y = np.random.default_rng(1).standard_normal(400)
    (query,) = pms.lasso(correlated_design(400, 3), y, random_seed=1)._record.queries
    assert abs(np.corrcoef(query.noise.draw, y)[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": -1}, "penalty must be a finite number, 0 or more"),
        ({"penalty": "large"}, "Unknown penalty"),
        ({"ridge": np.nan}, "ridge must be"),
        ({"sigma": 0}, "sigma must be a finite positive"),
        ({"randomization": "split"}, "randomization must be"),
        ({"randomization": pms.ResponseNoise}, "an instance"),
        ({"randomization": pms.ResponseNoise(draw=np.ones(5))}, "draw"),
        ({"randomization": pms.GradientNoise(draw=np.ones(60))}, "draw"),
        ({"randomization": pms.Split(rows=np.arange(60))}, "must leave some out"),
        ({"penalty_weights": -np.ones(12)}, "penalty_weights must be 0 or more"),
        ({"condition_on": "variable"}, "needs randomization=None"),
        ({"random_seed": 1.5}, "random_seed must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.lasso(*weak_data(), **arguments)


@pytest.mark.parametrize("kind", [pms.ResponseNoise, pms.GradientNoise, pms.Split])
@pytest.mark.parametrize("fraction", [0, 1, 80, np.nan, "0.8"])
def test_bad_fraction(kind, fraction):
    with pytest.raises(ValueError, match="fraction must be a number strictly between 0 and 1"):
        kind(fraction)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": 95}, "level must be"),
        ({"method": "bayes"}, "Unknown method 'bayes'.*'sov'"),
        ({"target": "all"}, "Unknown target"),
        ({"null": np.zeros(50)}, "null must be"),
        ({"null": np.inf}, "null must be"),
        ({"tolerance": 0}, "tolerance must be"),
    ],
)
def test_bad_summary_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.lasso(*weak_data(), **FIXED).summary(**arguments)


@pytest.mark.parametrize("method", ["sov", "mle", "approx_mle", "holdout"])
def test_a_method_that_cannot_serve_names_those_that_can(method):
    selection = pms.lasso(*weak_data(), randomization=None, **FIXED)
    with pytest.raises(
        pms.UnsupportedError, match=r"randomized.*These do: 'exact', 'hybrid', 'naive'"
    ):
        selection.summary(method)
    assert selection.summary().attrs["method"] == "exact"


def test_singular_noise_is_never_inverted():
    X, y = weak_data(n=40, p=100)
    assert isinstance(pms.lasso(X, y, ridge=0.1, **FIXED).randomization, pms.GradientNoise)
    selection = pms.lasso(X, y, ridge=0.1, randomization=pms.ResponseNoise(), **FIXED)
    with pytest.raises(pms.UnsupportedError, match=r"box.*'exact'"):
        selection.summary("sov")


def test_collinear_columns_and_too_few_rows():
    X, y = weak_data()
    X = pd.DataFrame(X).assign(total=X[:, 0] + X[:, 1])
    with pytest.raises(ValueError, match="0, 1, 'total' are collinear"):
        pms.lasso(X, y, penalty=1e-4, ridge=0.5, sigma=1.0).summary(target="full")
    with pytest.raises(ValueError, match="0, 1, 'total' that it selects are collinear"):
        pms.lasso(X, y, penalty_weights={0: 0, 1: 0, "total": 0})
    with pytest.raises(ValueError, match="more rows than columns"):
        pms.lasso(*weak_data(n=30, p=30), **FIXED).summary(target=list(range(30)))


def test_a_rare_feature_that_the_held_out_rows_lack():
    X, y = weak_data()
    rare = np.arange(60) < 3
    split = pms.Split(rows=np.arange(45))
    selection = pms.lasso(pd.DataFrame(X).assign(rare=rare), y + 4 * rare, randomization=split)
    with pytest.raises(ValueError, match="'rare' are constant in the 15 held-out rows"):
        selection.summary("holdout")
    assert selection.summary().loc["rare", "lower"] > 0


def test_wide_data_are_copied_once():
    X, y = weak_data(n=200, p=4000)
    arguments = {"penalty": 0.3, "sigma": 1.0, "random_seed": 0}
    pms.lasso(X, y, **arguments)  # compiling takes memory too
    tracemalloc.start()
    pms.lasso(X, y, **arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * X.nbytes
