"""The models of the response, stated anew for the checks. A new one is one line of `FAMILIES`.

The line says how to draw y, and gives the score; the information, refits and a lasso follow from
it. Arguments that go by row are a line too: ``per_row={"offset": lambda rng, n: rng.rand(n)}``.
Every rule that takes the family then runs on it: ``python -m pytest tests/checks -m "" -k name``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize


@dataclass(frozen=True)
class Family:
    """A family, with any arguments that go by row, such as weights, offsets or clusters.

    Attributes
    ----------
    family
        The rules' argument of that name.
    draw
        ``(rng, predictor) -> y``, with one entry or one row of entries for each row of X.
    score
        ``(predictor, y, weights) ->`` the log likelihood's gradient in the predictor, at a
        dispersion of 1. It must take complex predictors: the information is its complex-step
        derivative, and need not be diagonal.
    per_row
        By the name of a rule's argument, ``(rng, n) ->`` its values.
    arguments
        Any others that every rule gets.
    covariances
        Those that it takes, if not all.
    dispersion
        ``(scores, variances, degrees of freedom) ->`` its estimate at a fit, if it is not known.
    """

    family: object
    draw: Callable
    score: Callable
    per_row: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    covariances: tuple | None = None
    dispersion: Callable | None = None
    has_intercept: bool = True

    @property
    def is_gaussian(self):
        """Whether y has units, and can move by any amount."""
        return self.family == "gaussian"


def _canonical(mean):
    return lambda predictor, y, weights: weights * (y - mean(predictor))


def _expit(predictor):
    return 1 / (1 + np.exp(-predictor))


SIGMA = 1.3
# fmt: off
FAMILIES = {
    "gaussian": Family("gaussian", lambda rng, eta: rng.normal(3 + eta, SIGMA), _canonical(np.positive), arguments={"sigma": SIGMA}),  # noqa: E501
    "binomial": Family("binomial", lambda rng, eta: rng.binomial(1, _expit(2 * eta)), _canonical(_expit)),  # noqa: E501
    "poisson": Family("poisson", lambda rng, eta: rng.poisson(np.exp(0.3 + 0.6 * eta)), _canonical(np.exp)),  # noqa: E501
}
# fmt: on


@dataclass(frozen=True)
class Likelihood:
    """A family on some rows. The columns ``Z`` of its methods include any intercept."""

    family: Family
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def on(self, rows):
        return Likelihood(self.family, self.y[rows], self.weights[rows], self.offset[rows])

    def score(self, predictor):
        return self.family.score(predictor + self.offset, self.y, self.weights)

    def information(self, predictor, Z):
        """The information about the predictor, times Z."""
        steps = [self.score(predictor + 1e-30j * column).imag for column in Z.T]
        return -1e30 * np.reshape(steps, Z.T.shape).T

    def variance(self, predictor):
        return self.information(predictor, np.eye(len(predictor))).diagonal()

    def fit(self, Z, linear=0.0, ridge=0.0, start=0.0):
        """The b that maximises the log likelihood plus ``linear'b - Σ ridge·b²/2``."""
        b = np.zeros(Z.shape[1]) + start
        for _ in range(100):
            hessian = Z.T @ self.information(Z @ b, Z) + ridge * np.eye(len(b))
            step = np.linalg.solve(hessian, Z.T @ self.score(Z @ b) + linear - ridge * b)
            size = np.abs(Z @ step).max(initial=0.0)
            b = b + step / max(1.0, size / 2)
            if size < 1e-11:
                return b
        raise AssertionError("Newton's method did not converge.")

    def lasso(self, Z, l1, ridge, linear=0.0):
        """With ``Σ l1·|b|`` as well: by quadratic approximations, then exactly on the support."""
        b = np.zeros(Z.shape[1])
        for _ in range(100):
            hessian = Z.T @ self.information(Z @ b, Z) + np.diag(ridge + 1e-9)
            aim = Z.T @ self.score(Z @ b) + linear - ridge * b + hessian @ b
            # The dual of the quadratic problem is least squares in a box.
            root = np.linalg.inv(np.linalg.cholesky(hessian))
            bounds = -l1 - 1e-12, l1 + 1e-12
            dual = optimize.lsq_linear(root, root @ aim, bounds, method="bvls", tol=1e-14)
            step = np.linalg.solve(hessian, aim - dual.x) * (dual.active_mask != 0) - b
            size = np.abs(Z @ step).max()
            b = b + step / max(1.0, size / 2)
            if size < 1e-6:
                break
        on = b != 0
        b[on] = self.fit(Z[:, on], (linear - l1 * np.sign(b))[on], ridge[on], b[on])
        subgradient = Z.T @ self.score(Z @ b) + linear - ridge * b
        assert np.all(np.abs(subgradient[~on]) <= l1[~on] + 1e-8)
        assert np.allclose(subgradient[on], (l1 * np.sign(b))[on], atol=1e-7)
        return b
