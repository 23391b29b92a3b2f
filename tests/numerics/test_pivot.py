"""A coefficient's own distribution, with many intervals or lattice points, against quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from pm_selective.events.univariate import Standardization, UnivariateLaws

INTERVALS = np.array([[-np.inf, -3.0], [-1.2, -0.9], [-0.2, 0.4], [1.0, 1.1], [2.5, 6.0]])
POINTS = np.repeat(0.3 + 0.7 * np.array([[-5.0], [-4], [-1], [0], [1], [3], [7]]), 2, axis=1)


def weight(x, slope, pieces):
    low, high = pieces.T
    if slope == np.inf:
        return np.sum((low < x) & (x < high))
    if np.all(low == high):
        return stats.norm.pdf(low - slope * x).sum()
    return np.sum(stats.norm.cdf(high - slope * x) - stats.norm.cdf(low - slope * x))


def log_odds(mean, slope, pieces):
    def mass(start, stop):
        kinks = [end for end in pieces.ravel() if start < end < stop]
        return integrate.quad(
            lambda x: np.exp(-((x - mean) ** 2) / 2) * weight(x, slope, pieces),
            *(start, stop),
            points=kinks,
            epsabs=0,
        )[0]

    return np.log(mass(0, 15) / mass(-15, 0))


@pytest.mark.parametrize(("slope", "pieces"), [(np.inf, INTERVALS), (2, INTERVALS), (2, POINTS)])
def test_the_pivot_and_its_inverse(slope, pieces):
    ones, row = np.ones(2), np.array([1])
    axes = Standardization(0 * ones, ones, ones, 0 * ones)
    limits = np.array([[-np.inf, np.inf, slope]] * 2)
    laws = UnivariateLaws.of(axes, limits, [pieces[2:3], pieces])
    for mean in (-4.0, 0.3, 2.0):
        expected = log_odds(mean, slope, pieces)
        assert laws.log_odds(np.array([mean]), row) == pytest.approx(expected, abs=1e-7)
        assert laws.means_at_odds(np.array([expected]), row) == pytest.approx(mean, abs=1e-6)
