"""Marginal screening."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective.studies.replay import replay
from tests.calibration import assert_calibrated, calibrated_pivots, simulate
from tests.support import correlated_design, weak_data, weak_mean

BOTH = ("exact", "sov")
CASES = [
    (60, 12, {"threshold": 1.8}, "auto", BOTH),
    (60, 12, {"fdr": 0.4}, None, ("exact",)),
    pytest.param(40, 200, {"top": 3}, "auto", BOTH, marks=pytest.mark.slow),
    pytest.param(40, 100, {"fdr": 0.5}, pms.ResponseNoise(), ("exact",), marks=pytest.mark.slow),
]


def analysis(X, mean, cutoff, randomization):
    def rule(X, y, random_seed):
        shared = {"sigma": 1.0, "randomization": randomization, "random_seed": random_seed}
        found = pms.screen(X, y, **cutoff, **shared)
        # A choice by the selected set alone keeps the pivots valid.
        return found if len(found.selected) <= 15 else pms.screen(X, y, threshold=99, **shared)

    return X, mean, rule


def weak_analysis(n, p, rule, randomization):
    X = correlated_design(n, p, 0.5)
    return analysis(X, weak_mean(X, 1.0), rule, randomization)


def strong_split_analysis():
    """One signal of 50 standard errors, uncorrelated with the other columns in all rows only."""
    X = correlated_design(300, 15, 0.5)
    others = np.column_stack([X[:, 1:], np.ones(300)])
    X[:, 0] -= others @ np.linalg.lstsq(others, X[:, 0])[0]
    return analysis(X, 3 * X[:, 0], {"top": 4}, pms.Split())


@pytest.mark.parametrize(("n", "p", "rule", "randomization", "methods"), CASES)
def test_calibration(n, p, rule, randomization, methods):
    assert_calibrated(calibrated_pivots(*weak_analysis(n, p, rule, randomization), methods, 200))


@pytest.mark.slow
def test_calibration_of_a_split_beside_a_strong_signal():
    assert_calibrated(calibrated_pivots(*strong_split_analysis(), ("exact",), 250))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The intervals of .* times the naive ones")
def test_calibration_with_the_sandwich_under_unequal_variances():
    def analyse(rng):
        X = rng.standard_normal((300, 8))
        spread = np.sqrt(0.1 + 0.3 * X[:, :3].sum(axis=1) ** 2)
        y = 0.1 * X[:, 0] + spread * rng.standard_normal(300)
        found = pms.screen(X, y, top=2, covariance="sandwich", random_seed=rng)
        return found, 0.1 * (np.array(found.selected) == 0)

    assert_calibrated(simulate(analyse, ("exact",), 400), slack=0.01)


def test_z_is_the_marginal_score_over_its_standard_deviation():
    X, y = weak_data()
    X, draw = X * np.logspace(-3, 3, 12), np.random.default_rng(3).standard_normal(60)
    centred = X - X.mean(axis=0)
    z = centred.T @ (y + 0.5 * 0.9 * draw) / (0.9 * np.linalg.norm(centred, axis=0))
    adjusted = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z) / np.sqrt(1.25)))
    shared = {"sigma": 0.9, "randomization": pms.ResponseNoise(0.8, draw)}
    for standardize in (True, False):
        for rule, kept in (
            ({"threshold": 1.5}, np.abs(z) > 1.5),
            ({"top": 4}, stats.rankdata(-np.abs(z)) <= 4),
            ({"fdr": 0.3}, adjusted < 0.3),
        ):
            found = pms.screen(X, y, **rule, **shared, standardize=standardize)
            assert found.selected == list(np.flatnonzero(kept))
            np.testing.assert_array_equal(found.signs, np.sign(z[kept]))


@pytest.mark.parametrize("rule", [{"threshold": 2.0}, {"top": 4}])
def test_changes_of_response_and_noise_keep_the_selection_exactly_inside_the_event(rule):
    (X, y), rng, inside = weak_data(30, 50), np.random.default_rng(0), []

    def select(y, draw):
        return pms.screen(X, y, **rule, sigma=1.0, randomization=pms.ResponseNoise(0.8, draw))

    for _ in range(50):
        draw, shift, more = rng.normal(0, [[1.0], [0.1], [0.1]], (3, 30))
        before, after = select(y, draw), select(y + shift, draw + more)
        (query,) = before._record.queries
        inside.append(query.holds(query.loadings.matrix.T @ (shift + 0.5 * more)))
        assert inside[-1] == (before.selected == after.selected)
    assert 0 < sum(inside) < len(inside)


def test_auto_is_gradient_noise_on_dependent_columns():
    assert isinstance(pms.screen(*weak_data(), top=2).randomization, pms.ResponseNoise)
    X, y = weak_data(30, 50)
    assert isinstance(pms.screen(X, y, top=2, sigma=1).randomization, pms.GradientNoise)
    with pytest.raises(pms.UnsupportedError, match="'exact'"):
        pms.screen(X, y, top=2, sigma=1, randomization=pms.ResponseNoise()).summary("sov")


def test_after_another_look():
    X, y = weak_data()
    first = pms.screen(X, y, top=5, random_seed=1)
    second = pms.screen(X, y, top=2, after=first, random_seed=1)
    assert set(second.selected) < set(first.selected)
    again = replay(second._record.call, second._record.data, 1)
    pd.testing.assert_frame_equal(again.summary("exact"), second.summary("exact"))
    assert pms.screen(X, y, top=8, after=first).selected == first.selected
    nothing = pms.screen(X, y, threshold=50)
    for rule in ({"top": 2}, {"fdr": 0.1}, {"threshold": 1}):
        assert pms.screen(X, y, **rule, after=nothing).summary().empty


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({}, "exactly one of threshold, top and fdr; got none"),
        ({"top": 2, "threshold": 1}, "got threshold and top"),
        ({"top": 13}, "more than the 12"),
        ({"threshold": -1}, "threshold must be"),
    ],
)
def test_bad_input(rule, message):
    with pytest.raises(ValueError, match=message):
        pms.screen(*weak_data(), **rule)


def test_a_tie_is_refused():
    X = pd.DataFrame({"a": [1, -1, 0, 0], "b": [0, 0, 1, -1]})
    with pytest.raises(ValueError, match="'a', 'b' tie at place 1"):
        pms.screen(X, [1, 0, 1, 0], top=1, sigma=1, randomization=None)
