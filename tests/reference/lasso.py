"""The Gaussian lasso's selection event, by trying every sign pattern, without the package."""

from itertools import product

import numpy as np

from tests.reference.methods import Event


def solve(gram, score, penalty):
    """The signs, coefficients and subgradient that meet the optimality conditions."""
    for pattern in product((0.0, 1.0, -1.0), repeat=len(score)):
        signs, coefficients = np.array(pattern), np.zeros(len(score))
        on = signs != 0
        coefficients[on] = np.linalg.solve(gram[on][:, on], (score - penalty * signs)[on])
        subgradient = score - gram @ coefficients
        if np.all(np.sign(coefficients) == signs) and np.all(np.abs(subgradient[~on]) < penalty):
            return signs, coefficients, subgradient
    raise AssertionError("No sign pattern is optimal.")


def select(given, y, *, sigma, penalty, ridge, noise, fraction, draw, target):
    """The signs of all columns, and the event. ``noise`` is "response", "gradient" or "none"."""
    (n, p), centred = given.shape, given - given.mean(axis=0)
    X, spread = centred / centred.std(axis=0), sigma * np.sqrt((1 - fraction) / fraction)
    w, noise_cov = np.zeros(p), None
    if noise == "response":
        w, noise_cov = spread * X.T @ draw, spread**2 * X.T @ X
    if noise == "gradient":
        w, noise_cov = spread * np.sqrt(n) * draw, spread**2 * n * np.eye(p)
    gram = X.T @ X + n * ridge * np.eye(p)
    signs, coefficients, subgradient = solve(gram, X.T @ y + w, n * penalty)
    on = signs != 0

    weights = np.linalg.pinv(centred)[on] if target == "full" else np.linalg.pinv(centred[:, on])
    moments = weights @ y, sigma**2 * weights @ weights.T, sigma**2 * X.T @ weights.T
    Q, sizes = gram[:, on] * signs[on], np.abs(coefficients[on])
    if noise != "none":
        return signs, Event(*moments, Q, sizes, 0 * sizes, sizes + np.inf, w, noise_cov)
    # The inactive subgradient moves with the data, and must keep within its bounds.
    bound = np.full(p - len(sizes), n * penalty)
    return signs, Event(
        *moments,
        np.hstack([Q, np.eye(p)[:, ~on]]),
        np.concatenate([sizes, subgradient[~on]]),
        np.concatenate([0 * sizes, -bound]),
        np.concatenate([sizes + np.inf, bound]),
    )
