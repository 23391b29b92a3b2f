from itertools import product

import numpy as np
import pytest
from scipy import special

from pm_selective.numerics.normal import pivot
from pm_selective.numerics.normal.bivariate import log_bivariate_cdf, log_rectangle
from tests.numerics import references
from tests.numerics.references import log_error

CORRELATIONS = [-0.9999, -0.95, -0.3, 0.05, 0.7, 0.9999]
CORNERS = [(-40, -40), (-40, -39.9), (-40, 40), (-30, 2), (-6, -5), (-1, 1.01), (0.3, 2), (8, 40)]


@pytest.mark.parametrize("rho", CORRELATIONS)
def test_quadrants_match_mpmath(rho):
    for x, y in np.array(CORNERS):
        truth = references.log_bivariate_cdf(x, y, rho)
        assert log_error(log_bivariate_cdf(x, y, rho), truth) < 1e-10, (x, y)
        assert log_error(log_bivariate_cdf(y, x, rho), truth) < 1e-10, (y, x)


def random_rectangles(count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        starts = rng.uniform(-1, 1, 2) * rng.choice([2, 8, 40])
        rho = np.tanh(rng.uniform(-4.95, 4.95))
        if rng.random() < 0.4:
            starts[1] = rho * starts[0] + 0.1 * rng.normal()
        ends = np.column_stack([starts, starts + 10 ** rng.uniform(-2, 1.5, 2)])
        for row in ends:
            if (side := rng.integers(4)) < 2:
                row[side] = np.inf if side else -np.inf
        yield *ends.ravel(), rho


def test_rectangles_match_quadrature():
    for arguments in random_rectangles(300, seed=0):
        truth = references.log_rectangle(*arguments)
        assert log_error(log_rectangle(*arguments), truth) < 1e-10, arguments


def test_swapping_the_variables_changes_nothing():
    for a, b, c, d, rho in random_rectangles(5000, seed=1):
        error = log_error(log_rectangle(a, b, c, d, rho), log_rectangle(c, d, a, b, rho))
        assert error < 1e-10, (a, b, c, d, rho)


def test_closed_forms():
    for rho in [*CORRELATIONS, 0.0, 1 - 1e-12, 1.0]:
        truth = np.log(np.arccos(-rho) / (2 * np.pi))
        assert log_error(log_bivariate_cdf(0.0, 0.0, rho), truth) < 1e-11
        assert log_error(log_bivariate_cdf(np.inf, -35.0, rho), special.log_ndtr(-35)) < 1e-11
        assert log_bivariate_cdf(np.inf, np.inf, rho) == pytest.approx(0, abs=1e-11)
        assert log_bivariate_cdf(-np.inf, 1.0, rho) == log_bivariate_cdf(1.0, -np.inf, rho) < -1e308
    assert log_bivariate_cdf(-1.0, 0.5, -1.0) == -np.inf
    assert np.isnan([log_bivariate_cdf(0.0, 0.0, 1.1), log_bivariate_cdf(np.nan, 0.0, 0.5)]).all()


def true_log_odds(mean, slope, low, high, outside):
    scale = np.hypot(1, slope)
    pieces = [(-np.inf, low), (high, np.inf)] if outside else [(low, high)]
    pieces = (np.array(pieces) - slope * mean) / scale
    above, below = (
        special.logsumexp([references.log_rectangle(*side, *y, slope / scale) for y in pieces])
        for side in ((-mean, np.inf), (-np.inf, -mean))
    )
    return above - below


def means_at_odds(targets, slope, low, high, outside=False):
    pieces = np.array([[-np.inf, low], [high, np.inf]] if outside else [[low, high]])
    limits, first = np.array([[-np.inf, np.inf, slope]]), np.array([0, len(pieces)])
    known = np.array([[0.0, 1.0]]), np.inf
    return pivot.means_at_odds(targets, np.array([0]), limits, pieces, first, *known)[0]


def test_the_pivot_takes_its_target_at_the_means_found():
    targets = np.array([-200.0, -3.66, 0.0, 3.66, 30.0])
    regions = [(-0.2, np.inf, 0), (-1.0, 0.5, 0), (-6.0, -0.3, 1)]
    for slope, region in product([-2.0, 0.3, 5.0], regions):
        for target, mean in zip(targets, means_at_odds(targets, slope, *region), strict=True):
            assert true_log_odds(mean, slope, *region) == pytest.approx(target, abs=1e-7)


def test_a_hard_cut_next_to_the_observation_gives_a_distant_end_point():
    # Far below the cut the law is exponential, and P(X > 0) is exp(mean * gap).
    mean = means_at_odds(special.logit([0.025]), np.inf, -1e-6, np.inf)[0]
    assert mean == pytest.approx(np.log(0.025) / 1e-6, rel=1e-8)
