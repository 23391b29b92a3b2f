"""The sandwich and bootstrap covariances."""

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from pm_selective.errors import SelectiveWarning
from tests.calibration import assert_calibrated, coverage, simulate
from tests.glm_support import MEANS, VARIANCES, data, newton, unequal_variances

FAMILIES = ["gaussian", "binomial", "poisson"]


def hc3(family, X, y):
    beta, bread = newton(family, X, y)
    Z = np.column_stack([X, np.ones(len(X))])
    mean = MEANS[family](Z @ beta)
    leverage = VARIANCES[family](mean) * np.diag(Z @ bread @ Z.T)
    return bread @ (Z.T * ((y - mean) / (1 - leverage)) ** 2) @ Z @ bread


@pytest.mark.parametrize("family", FAMILIES)
def test_the_sandwich_is_hc3(family):
    X, y = data(family)
    X = X * np.arange(1, 13) + 3
    selection = pms.lasso(X, y, family=family, covariance="sandwich", random_seed=0)
    expected = hc3(family, X[:, selection.selected], y)
    np.testing.assert_allclose(selection.event().cov, expected[:-1, :-1], rtol=1e-7)
    np.testing.assert_allclose(selection.event({"Intercept": 1}).cov, expected[-1, -1], rtol=1e-7)
    full = hc3(family, X, y).diagonal()[selection.selected]
    np.testing.assert_allclose(selection.event("full").std_error ** 2, full, rtol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_held_out_rows_get_their_own_sandwich(family):
    X, y = data(family, n=300)
    split = pms.Split(rows=np.arange(200))
    selection = pms.lasso(X, y, family=family, covariance="sandwich", randomization=split)
    expected = hc3(family, X[200:, selection.selected], y[200:]).diagonal()[:-1]
    np.testing.assert_allclose(selection.summary("holdout")["std_error"] ** 2, expected, rtol=1e-7)


def test_the_bootstrap_agrees_with_refitting_and_repeats():
    X, y = data("gaussian", n=400)
    y = y * (0.2 + np.abs(X[:, 0]))
    selection = pms.lasso(X, y, covariance="bootstrap", random_seed=0)
    Z = np.column_stack([X[:, selection.selected], np.ones(400)])
    resamples = np.random.default_rng(1).integers(400, size=(2000, 400))
    refits = [np.linalg.solve(Z[rows].T @ Z[rows], Z[rows].T @ y[rows]) for rows in resamples]
    np.testing.assert_allclose(selection.event().std_error, np.std(refits, axis=0)[:-1], rtol=0.08)
    pd.testing.assert_frame_equal(selection.summary(), selection.summary(), check_exact=True)
    other = pms.lasso(X, y, covariance="bootstrap", random_seed=1).event(selection.selected)
    assert not np.allclose(other.cov, selection.event().cov, rtol=1e-4, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "randomization", "methods", "repeats"),
    [
        ("sandwich", "auto", ["exact", "holdout"], 400),
        ("bootstrap", pms.GradientNoise(), ["exact"], 150),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The intervals of .* times the naive ones")
def test_they_cover_under_unequal_variances(covariance, randomization, methods, repeats):
    analyse = unequal_variances(covariance=covariance, randomization=randomization)
    assert_calibrated(simulate(analyse, methods, repeats), slack=0.01)


@pytest.mark.filterwarnings("ignore:The errors have unequal variances")
@pytest.mark.slow
def test_the_parametric_covariance_does_not():
    share, error = coverage(simulate(unequal_variances(), ["exact"], 400)["exact"])
    assert share < 0.9 - 4 * error


@pytest.mark.parametrize("p", [100, 400])
@pytest.mark.parametrize("covariance", ["sandwich", "bootstrap"])
def test_many_columns_do_not_inflate_the_intervals(covariance, p):
    X, y = data("gaussian", p=p, strength=6)
    tables = [
        pms.lasso(X, y, sigma=1.0, covariance=kind, random_seed=0).summary("holdout")
        for kind in (covariance, "parametric")
    ]
    ratios = [table["std_error"] / table["naive_std_error"] for table in tables]
    np.testing.assert_allclose(*ratios, rtol=0.25)


def test_a_column_that_few_rows_determine():
    X, y = data("gaussian")

    def event(n_marked):
        marked = np.column_stack([X, np.arange(200) < n_marked])
        return pms.lasso(marked, y, covariance="sandwich", random_seed=0).event([0, 12])

    with pytest.raises(ValueError, match="variance of 12 cannot be estimated"):
        _ = event(1).cov
    with pytest.warns(SelectiveWarning, match="variance of 12 is noisy"):
        event(4)


def test_a_model_that_is_large_for_its_rows():
    X, y = data("gaussian", n=60, p=40)
    selection = pms.lasso(X, y, covariance="bootstrap", random_seed=0)
    with pytest.warns(SelectiveWarning, match="41 coefficients for 60 rows"):
        selection.event("full")
