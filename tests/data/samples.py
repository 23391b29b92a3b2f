"""Small data that every container and every type holds exactly."""

import numpy as np
import pandas as pd

NAMES = ["age", "dose", "weight", "smoker"]


def numbers(seed=0, n=40):
    rng = np.random.default_rng(seed)
    X = rng.integers(0, 50, size=(n, 4)).astype(float)
    X[:, 3] = X[:, 3] > 25
    return X, np.round(0.2 * X[:, 0] - 0.2 * X[:, 1] + 3 * rng.normal(size=n))


def frame(seed=0, n=40):
    X, y = numbers(seed, n)
    return pd.DataFrame(X, columns=NAMES), pd.Series(y, name="y")


def clinic(n=40):
    """With the response as a column, and a text column of three levels."""
    X, y = frame(n=n)
    return X.assign(site=np.resize(["north", "east", "west"], n), y=y)


def standardized(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)
