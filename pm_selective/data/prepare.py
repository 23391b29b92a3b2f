"""The door: whatever the user brings becomes one checked `Design`."""

from typing import Any

import numpy as np

from pm_selective.data.design import Design
from pm_selective.numerics.linear import Span


def prepare(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
) -> Design:
    """Check and convert the data."""
    if isinstance(X, Design):
        return X if y is None else X.with_response(y)
    values = np.array(X, dtype=float, order="F")
    n, p = values.shape
    names = tuple(X.columns) if hasattr(X, "columns") else tuple(range(p))
    center = values.mean(axis=0) if intercept else np.zeros(p)
    scale = values.std(axis=0) if standardize else np.ones(p)
    values -= center
    values /= scale
    return Design(Span(values), np.array(y, dtype=float), center, scale, names, intercept, n, family)
