"""Data and checks that many tests share."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"needs {name} in a folder 'shared' beside the checkout")
    return path


def hiv_data(drug="3TC"):
    table = pd.read_csv(shared_file("data/hiv_nrti.csv")).dropna(subset=drug)
    return table.iloc[:, 6:], table[drug]


@cache
def hiv_selection(case):
    """The reference cases "response", "gradient" and "none"."""
    arguments = {"randomization": None}
    if case != "none":
        draw = np.loadtxt(shared_file(f"reference/{case}_draw.txt"))
        arguments = {"randomization": pms.ResponseNoise(0.8, draw=draw)}
        if case == "gradient":
            arguments = {"ridge": 0.002, "randomization": pms.GradientNoise(0.8, draw=draw)}
    return pms.lasso(*hiv_data(), penalty=0.06, sigma=0.63, **arguments)


def correlated_design(n, p, rho=0.3, seed=0):
    """Rows with correlation rho^|i - j| between columns i and j."""
    X = np.random.default_rng(seed).standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def weak_mean(X, strength=1.5):
    """Three signals, each this many standard errors of a lone column at sigma = 1."""
    return X[:, [0, 3, 6]] @ np.array([1.0, -1.0, 1.0]) * strength / np.sqrt(len(X))


def weak_data(n=60, p=12, seed=0, strength=3.0):
    X = correlated_design(n, p, seed=seed)
    return X, weak_mean(X, strength) + np.random.default_rng([seed, 1]).standard_normal(n)


def projection(X, mean, selected, target="selected"):
    """The true value of the target: least squares, with an intercept, on the true mean."""
    columns = np.arange(X.shape[1]) if target == "full" else selected
    fitted = np.linalg.lstsq(np.column_stack([X[:, columns], np.ones(len(X))]), mean)[0][:-1]
    return fitted[selected] if target == "full" else fitted


def oriented_pivots(table, signs, truth):
    """The chance of an estimate further along the selected sign, from a table at null=truth."""
    half = table["p_value"].to_numpy() / 2
    return np.where(signs * (table["estimate"].to_numpy() - truth) > 0, half, 1 - half)


def rate(hits):
    """The share of hits and its standard error, taken across data sets: one array for each."""
    counts, sizes = np.array([np.sum(h) for h in hits]), np.array([len(h) for h in hits])
    share = counts.sum() / sizes.sum()
    return share, np.sqrt(np.sum((counts - share * sizes) ** 2)) / sizes.sum()


def assert_uniform(pivots, slack=0.0):
    """The pivots' distribution function is within 3.5 standard errors of uniform at five points.

    ``slack`` is the error allowed to a method that is only asymptotic.
    """
    for point in (0.05, 0.25, 0.5, 0.75, 0.95):
        share, error = rate([each < point for each in pivots])
        error = max(error, np.sqrt(point * (1 - point) / sum(map(len, pivots))))
        assert abs(share - point) < 3.5 * error + slack, (point, share, error)
