import mpmath as mp
import numpy as np
import pytest

from pm_selective.numerics.normal import univariate
from tests.numerics.references import interval, log_error

# On both sides of each point at which the kernels change their formula.
STARTS = [-40, -12, -3, -0.5, -1e-3, 0, 1e-9, 0.7, 3, 8.4, 9.99, 10.01, 29.9, 30.1, 38, 40, 300]
WIDTHS = [1e-12, 1e-7, 2e-5, 4e-4, 9e-4, 1.1e-3, 0.0199, 0.0201, 0.3, 1, 5, 90, np.inf]
INTERVALS = [(float(start), start + width) for start in STARTS for width in WIDTHS]
INTERVALS += [(-upper, -lower) for lower, upper in INTERVALS] + [(-np.inf, np.inf)]
LOWER, UPPER = np.array(INTERVALS).T.copy()


@pytest.fixture(scope="module")
def truth():
    """Rows: the log probability, both edge densities, the mean and the variance."""
    rows = []
    with mp.workdps(80):
        for lower, upper in INTERVALS:
            probability = interval(lower, upper)
            at_lower, at_upper = mp.npdf(lower) / probability, mp.npdf(upper) / probability
            mean = at_lower - at_upper
            square = 1 + (at_lower and lower * at_lower) - (at_upper and upper * at_upper)
            rows.append([mp.log(probability), at_lower, at_upper, mean, square - mean**2])
    return np.array(rows, float).T


def test_log_probability_and_edge_densities_match_mpmath(truth):
    rows = univariate.intervals_with_densities(LOWER, UPPER)
    assert log_error(rows[0], truth[0]).max() < 1e-12
    np.testing.assert_allclose(rows[1:], truth[1:3], rtol=1e-10, atol=1e-300)


def test_moments_match_mpmath(truth):
    _, mean, variance = univariate.truncated_moments_of(LOWER, UPPER)
    np.testing.assert_allclose(mean, truth[3], rtol=1e-7, atol=1e-11)
    near = np.minimum(np.abs(LOWER), np.abs(UPPER)) <= 40
    np.testing.assert_allclose(variance[near], truth[4][near], rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize("share", [2.0**-54, 1e-6, 0.3, 1 - 1e-9])
def test_the_true_quantile_is_within_rounding_of_the_one_returned(share):
    points = univariate.truncated_quantiles_of(LOWER, UPPER, np.full(len(LOWER), share))
    with mp.workdps(60):
        for (lower, upper), point in zip(INTERVALS, points, strict=True):
            slack, target = 1e-13 * max(1, abs(point)), share * interval(lower, upper)
            assert lower <= point <= upper
            assert interval(lower, point - slack) <= target <= interval(lower, point + slack)


def test_empty_intervals_have_no_mass_and_nan_is_passed_on():
    lower = np.array([1, 2, np.inf, -np.inf, np.nan, 0, np.nan, -np.inf])
    upper = np.array([1, 1, np.inf, -np.inf, 1, np.nan, np.inf, np.nan])
    rows = univariate.intervals_with_densities(lower, upper)
    np.testing.assert_array_equal(rows[0], [-np.inf] * 4 + [np.nan] * 4)
    np.testing.assert_array_equal(rows[1:, :4], 0)
