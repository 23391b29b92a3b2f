"""What several checks expect, worked out from a case's likelihood alone."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tests.checks.cases import FRACTION


def assert_close(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max(initial=0.0))


def row_root(noise):
    """The matrix that turns a draw into the noise."""
    return np.transpose([replace(noise, draw=each).values for each in np.eye(len(noise.draw))])


class Refit(NamedTuple):
    """The unpenalized fit on some columns. Variances are the model's, with its dispersion."""

    estimate: np.ndarray
    predictor: np.ndarray
    weights: np.ndarray  # turn the rows' scores into the estimate's error
    covariation: np.ndarray  # of the rows' scores with the estimate
    parts: np.ndarray  # of each row or cluster in the rows' scores, had it been left out (HC3, CR3)

    @property
    def left_out(self):
        return self.parts.sum(axis=0)

    @property
    def influence(self):
        return self.parts @ self.weights


@cache
def refit(case, columns):
    likelihood, count = case.likelihood, len(columns)
    Z = case.with_intercept(case.root[:, None] * case.data.X.to_numpy()[:, list(columns)])
    estimate = likelihood.fit(Z)
    predictor = Z @ estimate
    scores, units = likelihood.score(predictor), case.units
    informed = likelihood.information(predictor, Z)
    inverse = np.linalg.inv(Z.T @ informed)
    if case.family.has_independent_rows:
        own_hat = informed @ inverse @ Z.T * (units.T @ units)
        parts = units * np.linalg.solve(np.eye(len(Z)) - own_hat, scores)
    else:
        parts = units @ likelihood.parts(predictor)
    return Refit(
        estimate[:count],
        predictor,
        Z @ inverse[:, :count],
        case.dispersion * informed @ inverse[:, :count],
        parts,
    )


def residual_cov(case, fit, floor):
    """Of the left-out residuals times one draw a cluster, and their own share ``floor`` of it."""
    residuals = fit.left_out
    if not case.family.has_independent_rows:
        residuals = case.likelihood.score(fit.predictor)
    shared = case.units * residuals
    return shared.T @ shared + np.diag(floor * np.mean(residuals**2) + np.zeros(len(residuals)))


def pilot(case):
    """The fit on all columns, which precedes selection."""
    return refit(case, tuple(range(case.data.X.shape[1])))


def target_fit(case):
    """On the selected columns. Under ResidualNoise the sandwich has the noise's residuals."""
    fit = refit(case, tuple(case.selected))
    if case.randomization == "residual" and case.family.has_independent_rows:
        return fit._replace(parts=pilot(case).parts)
    return fit


def target_cov(case):
    """Of the selected target: the model's, or the sandwich."""
    fit = target_fit(case)
    if case.covariance == "parametric":
        return fit.weights.T @ fit.covariation
    return fit.influence.T @ fit.influence


def candidates(case, predictor):
    """The columns to choose from, with the intercept and the kept ones profiled out at this fit."""
    X, model = case.standardized[:, case.free], case.with_intercept(case.standardized[:, case.kept])
    if not model.size:
        return X
    informed = case.likelihood.information(predictor, model)
    return X - model @ np.linalg.solve(informed.T @ model, informed.T @ X)


def score_variances(case):
    """The model's at the baseline; with clusters, or weights under a sandwich, the pilot's."""
    robust = case.has_robust_scores
    fit = pilot(case) if robust else refit(case, tuple(case.kept))
    X = candidates(case, fit.predictor)
    if robust:
        return np.sum((fit.parts @ X) ** 2, axis=0)
    return case.dispersion * np.sum(X * case.likelihood.information(fit.predictor, X), axis=0)


def spread(case):
    """The σ with which independent rows would give the scores their mean variance."""
    return np.sqrt(score_variances(case).sum() / np.sum(case.standardized[:, case.free] ** 2))


def noise_scale(case):
    """γσ on the response, and γσc on the score."""
    X = case.standardized[:, case.free]
    columns = np.sum(X**2, axis=0).mean() if case.randomization == "gradient" else 1
    return np.sqrt((1 - FRACTION) / FRACTION * columns) * spread(case)


def added_noise(case):
    """To the rows' scores, or to the columns'."""
    if case.randomization == "residual":  # test_variance_of_residual_noise vouches for it
        return case.queries[-1].noise.values
    return noise_scale(case) * case.draw
