"""SLOPE."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective.numerics.solvers.lasso import solve_lasso
from pm_selective.numerics.solvers.sorted_l1 import solve_slope
from pm_selective.studies.replay import replay
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_data, weak_mean

pytest.importorskip("sortedl1")

CASES = [
    (60, 12, 0.24, "auto", ("exact", "sov")),
    (40, 100, 0.42, "auto", ("exact", "sov")),
]


def analysis(n, p, penalty, randomization):
    X = correlated_design(n, p, 0.6)
    return (
        X,
        weak_mean(X),
        partial(pms.slope, penalty=penalty, sigma=1.0, randomization=randomization),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("n", "p", "penalty", "randomization", "methods"), CASES)
def test_calibration(n, p, penalty, randomization, methods):
    assert_calibrated(calibrated_pivots(*analysis(n, p, penalty, randomization), methods, 160))


@pytest.mark.parametrize(("p", "ridge"), [(12, 0.0), (50, 3.0)])
def test_the_solver_with_equal_weights_is_the_lasso(p, ridge):
    X, y = weak_data(30, p)
    tilt, weights = np.random.default_rng(0).normal(0, 2, p), np.full(p, 6.0)
    pattern = solve_slope(X, y, tilt, weights, ridge)
    expected = solve_lasso(X, X.T @ y + tilt, weights, ridge).coefficients
    np.testing.assert_allclose(pattern.steps @ pattern.gaps, expected, atol=1e-10)


@pytest.mark.parametrize("randomization", ["auto", None])
def test_equal_weights_give_the_lasso(randomization):
    X, y = weak_data()
    shared = {"randomization": randomization, "random_seed": 1}
    expected = pms.lasso(X, y, penalty=0.15, **shared)
    found = pms.slope(X, y, penalty=[0.15] * 12, **shared)
    pd.testing.assert_frame_equal(found.summary("exact"), expected.summary("exact"))
    nearly = pms.slope(X, y, penalty=np.linspace(0.15001, 0.15, 12), random_seed=1)
    assert nearly.selected == pms.lasso(X, y, penalty=0.15, random_seed=1).selected


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
def test_no_nearby_point_has_a_smaller_objective(units):
    X, rng = correlated_design(30, 40, 0.8), np.random.default_rng(0)
    y, tilt = X[:, :4].sum(axis=1) + rng.standard_normal(30), rng.normal(0, 2, 40)
    weights = np.geomspace(60.0, 0.02, 40) + 4.0

    def objective(b):
        return np.sum((y - X @ b) ** 2) / 2 - tilt @ b + b @ b + weights @ np.sort(np.abs(b))[::-1]

    pattern = solve_slope(X, units * y, units * tilt, units * weights, 2.0)
    best = pattern.steps @ pattern.gaps / units
    assert len(pattern.gaps) < np.count_nonzero(best), "the example must have a cluster"
    moves = np.vstack([np.eye(40), pattern.steps.T, rng.standard_normal((100, 40))])
    assert min(objective(best + 1e-5 * move) for move in (*moves, *-moves)) > objective(best)


def test_changes_of_response_and_noise_keep_the_pattern_exactly_inside_the_event():
    X, rng, inside = correlated_design(40, 15, 0.7), np.random.default_rng(0), []

    def select(y, draw):
        noise = pms.ResponseNoise(0.8, draw)
        (query,) = pms.slope(X, y, penalty=0.3, sigma=1.0, randomization=noise)._record.queries
        return query

    for _ in range(40):
        draw, error, shift = rng.standard_normal((3, 40))
        y = weak_mean(X, 5.0) + error
        query = select(y, draw)
        total = query.preimage @ rng.normal(0, 0.05, len(query.variables.value))
        after = select(y + shift, draw + (total - shift) / 0.5)
        inside.append(query.holds(query.loadings.matrix.T @ total))
        assert inside[-1] == np.array_equal(query.preimage, after.preimage)
        assert not query.holds(query.loadings.matrix.T @ shift)
    assert 0 < sum(inside) < len(inside)


def test_the_weights():
    X, y = weak_data()
    shape = stats.norm.isf(0.1 * np.arange(1, 13) / 24)
    np.testing.assert_allclose(pms.slope(X, y, sigma=2.0).penalty, 2 * shape / np.sqrt(60))
    np.testing.assert_allclose(pms.slope(X, y, penalty=0.3).penalty, 0.3 * shape / shape[0])


def test_after_another_look():
    X, y = weak_data()
    first = pms.screen(X, y, top=5, random_seed=1)
    second = pms.slope(X, y, penalty=np.linspace(0.3, 0.1, 12), after=first, random_seed=1)
    assert set() < set(second.selected) <= set(first.selected)
    again = replay(second._record.call, second._record.data, 1)
    pd.testing.assert_frame_equal(again.summary("exact"), second.summary("exact"))
    assert pms.slope(X, y, after=pms.screen(X, y, threshold=50)).summary().empty
    assert pms.slope(X, y, penalty=50).summary().empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": "cv"}, "Unknown penalty"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": [0.3, 0.2]}, "sequence of 50 weights"),
        ({"penalty": np.linspace(0.1, 0.3, 50)}, "must not increase"),
        ({"penalty": np.linspace(0.3, -0.1, 50)}, "0 or more"),
        ({"family": "poisson"}, "only family"),
        ({"randomization": None}, "needs a randomization"),
        ({"randomization": pms.ResponseNoise(), "ridge": 0.1}, "Use GradientNoise"),
        ({"randomization": pms.GradientNoise(), "ridge": 0, "penalty": 0.1}, "positive ridge"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.slope(*weak_data(30, 50), sigma=1.0, **arguments)


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sortedl1", None)
    with pytest.raises(ImportError, match=r"pm_selective\[slope\]"):
        pms.slope(*weak_data())
