"""Simulated regressions, and the measures of a table of intervals."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> np.ndarray:
    """Normal rows with variance 1 and correlation ``rho^|i - j|``."""
    shocks = rng.standard_normal((n, p))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks)


def scattered(rng: np.random.Generator, p: int, count: int, size: float) -> np.ndarray:
    """Coefficients with ``count`` signals of one size, at random places and with random signs."""
    beta = np.zeros(p)
    beta[rng.choice(p, count, replace=False)] = size * rng.choice([-1, 1], count)
    return beta


def true_values(X: np.ndarray, beta: np.ndarray, selected: list, target: str) -> np.ndarray:
    """What the intervals should cover, in a model without an intercept."""
    return beta[selected] if target == "full" else np.linalg.lstsq(X[:, selected], X @ beta)[0]


def coverage_and_length(row: str, table: pd.DataFrame, truth: np.ndarray) -> dict:
    """Their means in one data set, as the papers take them; nothing if nothing was selected."""
    if table.empty:
        return {}
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    return {
        (row, "coverage %"): 100 * np.mean((lower <= truth) & (truth <= upper)),
        (row, "length"): np.mean(upper - lower),
    }
