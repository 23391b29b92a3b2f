"""What every family's likelihood must satisfy. A new family joins by its entry in FAMILIES."""

import numpy as np
import pytest

from pm_selective.families import FAMILIES

N = 14


@pytest.fixture(params=[False, True], ids=["plain", "weighted"])
def weighted(request):
    return request.param


@pytest.fixture(params=[name for name, family in FAMILIES.items() if family.reads != "times"])
def likelihood(request, weighted):
    family, rng = FAMILIES[request.param], np.random.default_rng(0)
    weights = rng.uniform(0.3, 3, N) if weighted else None
    return family.bind(family.placeholder(N, rng), True, weights)


FITTED = np.random.default_rng(1).normal(size=N)


def derivative(function, at, step=1e-5):
    return np.array([function(at + d) - function(at - d) for d in step * np.eye(N)]) / (2 * step)


def test_the_score_is_the_slope_of_the_deviance(likelihood):
    slope = derivative(lambda fitted: -likelihood.deviance(fitted).sum() / 2, FITTED)
    np.testing.assert_allclose(likelihood.score(FITTED), slope, atol=1e-7)


def test_the_curvature_is_the_slope_of_the_score(likelihood):
    curvature, slope = likelihood.curvature(FITTED), -derivative(likelihood.score, FITTED)
    root = curvature.root_times(np.eye(N))
    np.testing.assert_allclose(curvature.times(np.eye(N)), slope, atol=1e-7)
    np.testing.assert_allclose(root.T @ root, slope, atol=1e-7)
    np.testing.assert_allclose(root @ curvature.root_solve(root), root, atol=1e-9)


def test_the_null_fit_solves_its_score_equation(likelihood):
    assert abs(likelihood.unit @ likelihood.null_score) < 1e-9


def test_several_fits_at_once_are_each_on_its_own(likelihood):
    fits = np.column_stack([FITTED, -FITTED / 2])
    for function in (likelihood.deviance, likelihood.score):
        np.testing.assert_allclose(function(fits)[:, 1], function(fits[:, 1]), atol=1e-12)
