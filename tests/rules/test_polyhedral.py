"""A rule of the user's own."""

import pickle

import numpy as np
import pytest
from scipy import stats

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_data, weak_mean


def best_score(X, y):
    """The column with the largest score."""
    scores = (X - X.mean()).to_numpy().T
    best = int(np.argmax(scores @ y))
    return [X.columns[best]], np.delete(scores, best, axis=0) - scores[best], 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "randomization", "methods"),
    [
        (8, "auto", ("sov", "exact")),
        (90, "auto", ("exact",)),  # more constraints than rows
    ],
)
def test_calibrated_where_naive_is_not(p, randomization, methods):
    X = correlated_design(30, p, rho=0.5)
    mean = weak_mean(X, 1.0)
    arguments = {"rule": best_score, "randomization": randomization, "sigma": 1.0}
    example = pms.polyhedral(X, np.arange(30.0), **arguments)
    assert_calibrated(calibrated_pivots(example, mean, None, methods, repeats=400))


def test_a_cut_mean_is_a_truncated_normal():
    y = 2.2 + np.array([-1.0, 1.0, -2.0, 2.0])
    selection = pms.polyhedral(np.ones((4, 1)), y, [[-0.25] * 4], -2.0, sigma=2.0, intercept=False)
    p_value = selection.summary(alternative="greater")["p_value"].item()
    assert p_value == pytest.approx(stats.norm.sf(2.2) / stats.norm.sf(2.0), rel=1e-9)


def test_the_event_is_where_the_rule_repeats_itself():
    X, y = weak_data()
    arguments = {"rule": best_score, "sigma": 1.0, "random_seed": 0}
    selection = pms.polyhedral(X, y, **arguments)
    (query,) = selection._record.queries
    verdicts = []
    for change in correlated_design(40, 60, 0, seed=7):
        verdicts.append(pms.polyhedral(X, y + change, **arguments).selected == selection.selected)
        assert query.holds(query.loadings.matrix.T @ change) == verdicts[-1]
    assert any(verdicts) and not all(verdicts)


def test_a_selection_made_with_a_lambda_pickles():
    selection = pms.polyhedral(*weak_data(), rule=lambda X, y: best_score(X, y))
    assert pickle.loads(pickle.dumps(selection)).summary().equals(selection.summary())


def test_a_past_look_with_noise_equals_the_rule():
    X, y = weak_data()
    noise = pms.ResponseNoise(0.8, draw=np.random.default_rng(3).standard_normal(60))
    ruled = pms.polyhedral(X, y, rule=best_score, randomization=noise, sigma=1.0)
    selected, A, b = best_score(pms.lasso(X, y, penalty=0.0).design, y + 0.5 * noise.draw)
    past = pms.polyhedral(X, y, A, b, selected=selected, randomization=noise, sigma=1.0)
    np.testing.assert_allclose(past.summary(), ruled.summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": np.eye(60), "b": -9}, "do not satisfy A @ y <= b in rows 0, 1"),
        ({"A": np.eye(59), "b": 9}, "one column for each of the 60"),
        ({"A": np.eye(60), "b": [9, 9]}, "one for each of its rows"),
        ({"A": np.eye(60), "b": np.nan}, "NaN"),
        ({"A": np.eye(60), "b": np.inf}, "constrain nothing"),
        ({"A": np.eye(60)}, "either A and b"),
        ({"A": np.eye(60), "b": 9, "rule": best_score}, "either A and b"),
        ({"A": np.eye(60), "b": 9, "randomization": pms.ResponseNoise()}, "used its noise"),
        ({"rule": best_score, "randomization": pms.Split()}, "ResponseNoise or None"),
        ({"rule": lambda X, y: [0]}, "must return"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.polyhedral(*weak_data(), **arguments)
