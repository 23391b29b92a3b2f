"""Data of each family with known targets, and an independent unpenalized fit."""

import numpy as np
from scipy.special import expit

import pm_selective as pms
from tests.support import correlated_design

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}
# About the standard deviation of one response.
SPREADS = {"gaussian": 1.0, "binomial": 0.48, "poisson": 1.0}


def newton(family, X, y, intercept=True):
    """The coefficients, with the intercept last, and their covariance at dispersion 1."""
    Z = np.column_stack([X, np.ones(len(X))]) if intercept else X
    beta = np.zeros(Z.shape[1])
    for _ in range(30):
        mean = MEANS[family](Z @ beta)
        cov = np.linalg.inv((Z.T * VARIANCES[family](mean)) @ Z)
        step = cov @ Z.T @ (y - mean)
        beta += step
        if np.abs(step).max() < 1e-12:
            break
    return beta, cov


def draw(family, rng, n=200, p=12, strength=1.5):
    """X, y and the true mean: three signals, each about this many standard errors."""
    X = correlated_design(n, p, seed=rng.integers(2**32))
    eta = X[:, [0, 3, 6]] @ [1.0, -1.0, 1.0] * strength / np.sqrt(n) / SPREADS[family]
    mean = MEANS[family](eta - 0.5 * (family == "binomial"))
    if family == "gaussian":
        return X, mean + rng.standard_normal(n), mean
    return X, rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean), mean


def data(family, seed=0, strength=4.0, **shape):
    return draw(family, np.random.default_rng(seed), strength=strength, **shape)[:2]


def analysis(family, n=200, p=12, strength=1.5, **arguments):
    """For `tests.calibration.simulate`. The penalty is by default 1.6 standard errors."""
    arguments.setdefault("penalty", 1.6 * SPREADS[family] / np.sqrt(n))

    def analyse(rng):
        X, y, mean = draw(family, rng, n, p, strength)
        selection = pms.lasso(X, y, family=family, random_seed=rng, **arguments)
        return selection, newton(family, X[:, selection.selected], mean)[0][:-1]

    return analyse


def unequal_variances(n=300, p=6, **arguments):
    """Random rows whose noise grows with the first three columns, which have weak signals."""
    beta = np.zeros(p)
    beta[:3] = np.array([2.0, -2.0, 2.0]) / np.sqrt(n)
    arguments.setdefault("penalty", 2 / np.sqrt(n))

    def analyse(rng):
        X = rng.standard_normal((n, p))
        spread = np.sqrt(0.1 + 0.3 * X[:, :3].sum(axis=1) ** 2)
        y = X @ beta + spread * rng.standard_normal(n)
        selection = pms.lasso(X, y, random_seed=rng, **arguments)
        return selection, beta[selection.selected]

    return analyse
