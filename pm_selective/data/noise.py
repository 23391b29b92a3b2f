"""The noise level of Gaussian data, when it is not given."""

import warnings

import numpy as np

from pm_selective.data.design import Design

# The classical estimate is unbiased and independent of the score, so it is used down to this many
# residual degrees of freedom, or a third of the rows.
_ENOUGH = 20


def estimate_sigma(design: Design) -> tuple[float, str]:
    """The estimate, and a phrase that says how it was made."""
    y, n_free = design.y, design.n - design.intercept
    enough = max(1.0, min(_ENOUGH, design.n / 3))
    n_columns = len(design.names)
    # With many more columns than rows, do not factorize only to find that nothing is left.
    spare = n_free - design.span.rank if n_columns <= 2 * design.n else 0
    if spare >= enough:
        residual = y - design.span.project(y)
        source = f"the residuals of least squares on all columns, {spare} degrees of freedom"
    else:
        residual, spare = _cross_validated_residual(design)
        source = f"the residuals of a cross-validated lasso, {spare} degrees of freedom"
    if not residual @ residual > 1e-20 * (y @ y):
        raise ValueError(
            "sigma cannot be estimated: the features fit the response exactly. Remove the columns "
            "that the response was computed from, or pass sigma."
        )
    return float(np.sqrt(residual @ residual / spare)), source


def _cross_validated_residual(design: Design) -> tuple[np.ndarray, int]:
    """Reid, Tibshirani and Friedman (2016): a degree of freedom for each active column."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LassoCV, lasso_path
    from sklearn.model_selection import KFold

    if not design.has_rows or design.n < 10:
        raise ValueError(
            f"sigma cannot be estimated from {design.n} rows and {len(design.names)} columns"
            f"{'' if design.has_rows else ' given as sufficient statistics'}. Pass sigma."
        )
    # On unit scales and with fixed folds, the estimate follows the units of y, and only those.
    spread = np.sqrt(np.mean(design.y**2))
    X, y = design.X * (np.sqrt(design.n) / design.span.norms), design.y / spread
    folds = KFold(10 if design.n < 200 else 5, shuffle=True, random_state=0)
    with warnings.catch_warnings():
        # Only the smallest penalties are slow to converge, and those overfit.
        warnings.simplefilter("ignore", ConvergenceWarning)
        search = LassoCV(
            alphas=25,
            eps=0.02,
            cv=folds,
            fit_intercept=design.intercept,
            tol=1e-3,
            precompute=False,
        ).fit(X, y)
        path = lasso_path(X, y, alphas=search.alphas_, tol=1e-7, precompute=False)[1]
    # A fit that nearly interpolates says nothing about the noise.
    sizes = np.count_nonzero(path, axis=0)
    best = np.argmin(np.where(sizes <= design.n / 2, search.mse_path_.mean(axis=1), np.inf))
    return spread * (y - X @ path[:, best]), int(design.n - design.intercept - sizes[best])
