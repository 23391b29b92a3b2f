"""What follows from a family's score: the information, refits and a lasso."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from tests.checks.families import Family


@dataclass(frozen=True)
class Likelihood:
    """A family on some rows. The columns ``Z`` of its methods include any intercept.

    Each row of Z, of a predictor and of a score carries the root of its weight.
    """

    family: Family
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    @property
    def root(self):
        return np.sqrt(self.weights)

    def on(self, rows):
        return Likelihood(self.family, self.y[rows], self.weights[rows], self.offset[rows])

    def score(self, predictor):
        plain = predictor / self.root + self.offset
        return self.family.score(plain, self.y, self.weights) / self.root

    def parts(self, predictor):
        """Each row's part in all scores, one a row: their derivative in the log of its weight."""
        plain, steps = predictor / self.root + self.offset, 1 + 1e-30j * np.eye(len(predictor))
        scores = [self.family.score(plain, self.y, self.weights * step).imag for step in steps]
        return 1e30 * np.array(scores) / self.root

    def information(self, predictor, Z):
        """The expected `curvature`."""
        if self.family.mean is None:
            return self.curvature(predictor, Z)
        mean = self.family.mean(predictor / self.root + self.offset)
        return replace(self, y=mean).curvature(predictor, Z)

    def curvature(self, predictor, Z):
        """Minus the score's derivative in the predictor, times Z."""
        steps = [self.score(predictor + 1e-30j * column).imag for column in Z.T]
        return -1e30 * np.reshape(steps, Z.T.shape).T

    def variance(self, predictor):
        return self.information(predictor, np.eye(len(predictor))).diagonal()

    def fit(self, Z, linear=0.0, ridge=0.0, start=0.0):
        """The b that maximises the log likelihood plus ``linear'b - Σ ridge·b²/2``."""
        b = np.zeros(Z.shape[1]) + start
        for _ in range(100):
            hessian = Z.T @ self.curvature(Z @ b, Z) + ridge * np.eye(len(b))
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
            hessian = Z.T @ self.curvature(Z @ b, Z) + np.diag(ridge + 1e-9)
            aim = Z.T @ self.score(Z @ b) + linear - ridge * b + hessian @ b
            # The dual of the quadratic problem is least squares in a box.
            root = np.linalg.inv(np.linalg.cholesky(hessian))
            bounds = -l1 - 1e-9, l1 + 1e-9
            dual = optimize.lsq_linear(root, root @ aim, bounds, method="bvls", tol=1e-14)
            primal = np.linalg.solve(hessian, aim - dual.x)
            step = primal * ((dual.active_mask * primal > 0) | (l1 == 0)) - b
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
