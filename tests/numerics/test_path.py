"""Rough fits along a path are near the exact ones, and never decide the choice of a penalty."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import lasso_path

import pm_selective as pms
from pm_selective.families import GAUSSIAN, family_of
from pm_selective.numerics.solvers import path
from pm_selective.numerics.sparse_columns import SparseColumns
from pm_selective.rules.lasso import cv_curve

N, P = 300, 60
rng = np.random.default_rng(0)
X = np.where(rng.random((N, P)) < 0.3, 1 + rng.standard_normal((N, P)), 0.0)
Y = X[:, :12] @ rng.normal(0, 0.5, 12) + rng.standard_normal(N)
GRID, EITHER = np.geomspace(40, 1, 10), np.zeros(P, dtype=bool)


@pytest.fixture
def always_rough(monkeypatch):
    monkeypatch.setattr(path, "_MOST_FOR_EXACT", 0)
    monkeypatch.setattr(path, "_MOST_FOR_GRAM", 0)


@pytest.mark.parametrize("form", [np.asarray, lambda X: SparseColumns.of(sparse.csc_array(X))])
def test_rough_least_squares_is_near_scikit_learns_and_refined_equals_it(form, always_rough):
    centred = X - X.mean(axis=0)
    expected = Y.mean() + centred @ lasso_path(centred, Y, alphas=GRID / N, tol=1e-14)[1]
    loss = GAUSSIAN.bind(Y, True)
    fits = path.LassoPath(loss, form(X), np.outer(GRID, np.ones(P)), 0.0, EITHER, 1e-3)
    assert fits.rough[1:].all()
    assert np.sum((fits.fitted(X, loss.unit) - expected) ** 2, axis=0).max() < 1e-2
    fits.refine(7)
    np.testing.assert_allclose(fits.fitted(X, loss.unit)[:, 7], expected[:, 7], atol=1e-8)


@pytest.mark.parametrize("form", [np.asarray, lambda X: SparseColumns.of(sparse.csc_array(X))])
def test_a_rough_logistic_fit_meets_the_optimality_conditions(form, always_rough):
    y, grid = (Y > 0) * 1.0, GRID / 3
    loss = family_of("binomial").bind(y, True)
    fits = path.LassoPath(loss, form(X), np.outer(grid, np.ones(P)), 2.0, EITHER, 1e-8)
    residual, b = y[:, None] - 1 / (1 + np.exp(-fits.fitted(X, loss.unit))), fits._coefficients.T
    ratios = (X.T @ residual - 2.0 * b)[:, 1:] / grid[1:]
    assert fits.rough[1:].all() and np.abs(ratios).max() < 1.001
    active = b[:, 1:] != 0
    np.testing.assert_allclose(ratios[active], np.sign(b[:, 1:][active]), atol=1e-3)


@pytest.mark.parametrize("penalty", ["cv", "cv_1se"])
def test_rough_fits_choose_the_penalty_that_exact_ones_do(penalty, always_rough, monkeypatch):
    def curve(tolerance, seed):
        monkeypatch.setattr(cv_curve, "_TOLERANCE", tolerance)
        return pms.lasso(X, Y, penalty=penalty, cv=3, random_seed=seed).curve

    for seed in range(4):
        exact, rough = curve(0.0, seed), curve(1.0, seed)
        assert rough["chosen"].equals(exact["chosen"]) and not np.allclose(
            rough["score"], exact["score"], rtol=1e-9
        )
        assert rough["noisy_score"].min() == pytest.approx(exact["noisy_score"].min(), rel=1e-10)
