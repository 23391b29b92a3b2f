"""The lasso's tables against a slow, independent implementation, on simulated data."""

import numpy as np
import pytest

import pm_selective as pms
from tests.reference import lasso, methods

SIGMA, PENALTY, FRACTION, LEVEL = 1.5, 0.35, 0.7, 0.9
# Of an end point in naive standard errors, and of a p-value. Two methods are Monte Carlo.
TOLERANCES = {
    "exact": (1e-6, 1e-7),
    "approx_mle": (1e-6, 1e-7),
    "sov": (0.01, 0.002),
    "mle": (0.01, 0.002),
}
CASES = [
    *((noise, 0.0, method) for noise in ["response"] for method in TOLERANCES),
    *((noise, 0.2, method) for noise in ["response", "gradient"] for method in TOLERANCES),
    *(("none", ridge, "exact") for ridge in [0.0, 0.2]),
]


def simulate(n=50, p=5):
    """Correlated columns in unequal units, and signals weak enough for the selection to bind."""
    rng = np.random.RandomState(0)
    X = rng.standard_normal((n, p))
    X[:, 1:] += 0.5 * X[:, :-1]
    y = 2 + X[:, [0, 3]] @ [0.5, -0.4] + SIGMA * rng.standard_normal(n)
    draws = {"response": rng.standard_normal(n), "gradient": rng.standard_normal(p), "none": None}
    return X * np.geomspace(0.3, 5, p) + np.arange(p), y, draws


@pytest.mark.parametrize("target", ["selected", "full"])
@pytest.mark.parametrize(("noise", "ridge", "method"), CASES)
def test_table(noise, ridge, method, target):
    X, y, draws = simulate()
    settings, draw = {"sigma": SIGMA, "penalty": PENALTY, "ridge": ridge}, draws[noise]
    signs, event = lasso.select(
        X, y, noise=noise, fraction=FRACTION, draw=draw, target=target, **settings
    )
    kind = {"response": pms.ResponseNoise, "gradient": pms.GradientNoise}.get(noise)
    selection = pms.lasso(X, y, randomization=kind and kind(FRACTION, draw=draw), **settings)
    assert selection.selected == np.flatnonzero(signs).tolist()
    assert selection.signs.tolist() == signs[signs != 0].tolist()

    accuracy = {"tolerance": 0.002} if method in ("sov", "mle") else {}
    table = selection.summary(method, level=LEVEL, target=target, **accuracy)
    expected, error = methods.table(event, method, LEVEL), np.sqrt(event.cov.diagonal())
    np.testing.assert_allclose(table["naive_estimate"], event.estimate, rtol=1e-9)
    np.testing.assert_allclose(table["naive_std_error"], error, rtol=1e-9)
    misses = (table[["estimate", "lower", "upper"]].to_numpy() - expected[:, :3]) / error[:, None]
    assert np.abs(misses).max() < TOLERANCES[method][0]
    np.testing.assert_allclose(table["p_value"], expected[:, 3], rtol=0, atol=TOLERANCES[method][1])
    # The comparison would mean little if there were one variable, or no adjustment to make.
    assert len(error) > 1
    assert np.abs((expected[:, 0] - event.estimate) / error).max() > 0.2
