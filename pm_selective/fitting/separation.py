"""Maximum likelihood; and where columns separate the response, Firth's fit."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted, warn
from pm_selective.families.base import Likelihood
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.lasso import LassoSolution, NoUniqueSolution

# With less than this share of the null fit's information left, the separation counts as complete.
_COMPLETE = 0.05


class Separation(NamedTuple):
    """A mask of the coefficients that nothing bounds, and whether nearly all rows are separated."""

    unbounded: NDArray[np.bool_]
    is_complete: bool


def maximum_likelihood(
    design: Design, columns: Indices, reduce_bias: bool
) -> tuple[glm.PenalizedFit, Separation | None]:
    """Fit the columns. Under separation, use Firth's fit if ``reduce_bias``, or else raise."""
    X, likelihood, found = design.X[:, columns], design.likelihood, None
    with suppress(glm.NoMinimum, NoUniqueSolution):
        found = glm.solve_glm(likelihood, X, np.zeros(len(columns)))
        if likelihood.is_moderate(found.fitted):
            return found, None
    culprits = likelihood.separating(X)
    if found is not None and culprits is None:
        return found, None
    if reduce_bias and culprits is not None and len(culprits):
        with suppress(glm.NoMinimum, NoUniqueSolution):
            return _bias_reduced(likelihood, X), _extent(likelihood, X, culprits)
    raise _no_fit(design, None if culprits is None else columns[culprits])


def warn_of(separation: Separation, design: Design, columns: Indices) -> None:
    """Warn of separation. The coverage under it is measured in tests/simulations/separation.py."""
    names = quoted([design.names[j] for j in columns[separation.unbounded]])
    cause = (
        f"Separation: the columns {names} separate {design.family.separated} in the {design.n} "
        "rows used, so their maximum likelihood estimates are infinite. The fit is Firth's "
        "bias-reduced one."
    )
    if separation.is_complete:
        cure = (
            ' To have each column on its own, use summary(target="marginal"). For a joint fit, '
            "select fewer columns, or pass as target a shorter list of them."
        )
        if len(design.names) > design.n:
            cure += (
                " With few events and many columns, the most is learnt in a new analysis by "
                'pms.screen with top=3 and target="marginal", or with top=1 and pms.multicarve.'
            )
        warn(
            f"{cause} As no row is left to bound these coefficients, no interval would keep its "
            f"level, and the table gives the whole line.{cure * (len(columns) > 1)}"
        )
    else:
        warn(f"{cause} The intervals are approximate, and the far ends of these say little.")


def _no_fit(design: Design, columns: Indices | None) -> ValueError:
    if columns is None:
        cause = "nearly separate the response"
    elif len(columns) == 0:
        return ValueError(
            f"y is constant in the {design.n} rows used, so the {design.family} model has no fit. "
            "Hold out more rows."
        )
    else:
        cause = f"{quoted([design.names[j] for j in columns])} separate {design.family.separated}"
    return ValueError(
        f"Separation: the columns {cause} in the {design.n} rows used, so the unpenalized "
        f"{design.family} fit does not exist and its coefficients are infinite. Select fewer "
        "columns, remove such columns, or pass as target a list without them."
    )


def _with_constant(likelihood: Likelihood, X: Array) -> Array:
    constant = likelihood.information(likelihood.null_fitted).constant
    return X if constant is None else np.column_stack([X, constant])


def _factor(likelihood: Likelihood, Z: Array, fitted: Array) -> Array:
    """Return the triangular R for which the information is ``R'R``."""
    return np.linalg.qr(likelihood.information(fitted).root_times(Z), mode="r")


def _bias_reduced(likelihood: Likelihood, X: Array) -> glm.PenalizedFit:
    """Find Firth's (1993) fit, the mode under Jeffreys' prior, or raise `glm.NoMinimum`."""
    Z, size = _with_constant(likelihood, X), X.shape[1]
    point = np.append(np.zeros(size), likelihood.null_intercept)[: Z.shape[1]]

    def objective(point: Array) -> float:
        pivots = np.abs(_factor(likelihood, Z, Z @ point).diagonal())
        return float(likelihood.deviance(Z @ point).sum() / 2 - np.log(pivots + 1e-300).sum())

    value = objective(point)
    for _ in range(1000):
        fitted = Z @ point
        root = np.linalg.inv(_factor(likelihood, Z, fitted))
        score = likelihood.score(fitted) + likelihood.information_slope(fitted, Z @ root) / 2
        standardized = root.T @ (Z.T @ score)
        if np.abs(standardized).max() < 1e-6:
            solution = LassoSolution(point[:size], np.zeros(size))
            return glm.PenalizedFit(solution, float(point[size:].sum()), fitted)
        step = root @ standardized
        step /= max(1.0, np.abs(Z @ step / likelihood.unit).max() / 4)
        # The prior's curvature is left out of the step, which may then be up to twice too long.
        wanted = 0.25 * float(score @ (Z @ step))
        for length in 0.5 ** np.arange(30):
            if (trial := objective(point + length * step)) <= value - length * wanted + 1e-13 * abs(
                value
            ):
                break
        point, value = point + length * step, trial
    raise glm.NoMinimum


def _extent(likelihood: Likelihood, X: Array, culprits: Indices) -> Separation:
    """Find the coefficients that are unbounded, beside the ``culprits`` that suffice to separate.

    Under a slight ridge the separated rows have no information left, and what only they determined
    has a variance of the order of the ridge's inverse.
    """
    X = X / np.linalg.norm(X, axis=0)
    ridge = 1e-9 * likelihood.null_variance
    fitted = glm.solve_glm(likelihood, X, np.zeros(X.shape[1]), ridge, tolerance=1e-2).fitted
    information = likelihood.information(fitted)
    root = information.root_times(information.centred(X)[0])
    variances = np.linalg.inv(root.T @ root + ridge * np.eye(X.shape[1])).diagonal()
    unbounded = (variances * ridge > 1e-5) | np.isin(np.arange(X.shape[1]), culprits)
    left = np.average(information.diagonal, weights=likelihood.weights) / likelihood.null_variance
    return Separation(unbounded, bool(left < _COMPLETE))
