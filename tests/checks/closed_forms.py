"""What several checks expect, worked out from a case's likelihood alone."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tests.checks.cases import FRACTION


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max(initial=0.0))


class Refit(NamedTuple):
    """The unpenalized fit on some columns. Variances are the model's, with its dispersion."""

    estimate: np.ndarray
    predictor: np.ndarray
    weights: np.ndarray  # turn the rows' scores into the estimate's error
    covariation: np.ndarray  # of the rows' scores with the estimate
    variance: np.ndarray  # of each row's score
    left_out: np.ndarray  # each row's score over one less its leverage (HC3)

    @property
    def influence(self):
        return self.weights * self.left_out[:, None]


@cache
def refit(case, columns):
    likelihood, count = case.likelihood, len(columns)
    Z = case.with_intercept(case.data.X.to_numpy()[:, list(columns)])
    estimate = likelihood.fit(Z)
    predictor = Z @ estimate
    scores, variance = likelihood.score(predictor), likelihood.variance(predictor)
    informed = likelihood.information(predictor, Z)
    inverse = np.linalg.inv(Z.T @ informed)
    dispersion = case.sigma**2
    if case.family.dispersion is not None:
        dispersion = case.family.dispersion(scores, variance, len(Z) - Z.shape[1])
    return Refit(
        estimate[:count],
        predictor,
        Z @ inverse[:, :count],
        dispersion * informed @ inverse[:, :count],
        dispersion * variance,
        scores / (1 - np.sum(Z @ inverse * informed, axis=1)),
    )


def target_cov(case):
    """Of the selected target: the model's, or the sandwich."""
    fit = refit(case, tuple(case.selected))
    if case.covariance == "parametric":
        return fit.weights.T @ fit.covariation
    return fit.influence.T @ fit.influence


def noise_scale(case):
    """γσ on the response, and γσc on the score; σ² is the null fit's variance."""
    variance = refit(case, ()).variance.mean()
    columns = np.sum(case.standardized**2, axis=0).mean() if case.randomization == "gradient" else 1
    return np.sqrt((1 - FRACTION) / FRACTION * variance * columns)
