"""Truncated chi and F tails, and the sets on which quadratics hold."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from pm_selective.numerics import level_sets, radial


@pytest.mark.parametrize("df", [1, 4, 30])
@pytest.mark.parametrize("start", [0.01, 3.0, 33.9, 80.0])
def test_truncated_chi(df, start):
    def mass(low, high):
        return mp.gammainc(mp.mpf(df) / 2, mp.mpf(low) ** 2 / 2, mp.mpf(high) ** 2 / 2)

    pieces = start + np.array([[0.0, 0.1], [0.3, 0.5]])
    with mp.workdps(60):
        expected = mass(start + 0.35, pieces[1, 1]) / (mass(*pieces[0]) + mass(*pieces[1]))
    assert radial.truncated_chi(start + 0.35, df, pieces) == pytest.approx(
        float(expected), rel=1e-8
    )


@pytest.mark.parametrize(("df", "spare"), [(1, 5), (3, 200), (6, 4000)])
@pytest.mark.parametrize("start", [0.05, 0.7, 1.4])
def test_truncated_f(df, spare, start):
    def tail(angle):
        return mp.betainc(mp.mpf(spare) / 2, mp.mpf(df) / 2, 0, mp.cos(angle) ** 2)

    found = radial.truncated_f(start + 0.01, df, spare, np.array([[start, np.pi / 2]]))
    assert found == pytest.approx(float(tail(start + 0.01) / tail(start)), rel=1e-8)


@pytest.mark.parametrize("freedom", [2, 7, 500])
@pytest.mark.parametrize("radius", [0.5, 3.0, 20.0])
def test_a_chi_averaged_over_the_variance_is_f(freedom, radius):
    found = radial.over_variance(lambda sigma: stats.chi.sf(radius / sigma, 3), radius, freedom)
    assert found == pytest.approx(stats.f.sf(radius**2 / 3, 3, freedom), rel=1e-3)


@pytest.mark.parametrize("radius", [2.0, 15.0])
def test_the_whole_lattice_gives_the_plain_chi(radius):
    unit, radii = np.array([0.6, 0.0, 0.8]), np.arange(0.2, 40, 0.4)
    found = radial.noisy_chi(radius * unit, unit, radii, np.full(3, 0.25))
    assert found == pytest.approx(stats.chi.sf(radius, 3), rel=5e-3)


def test_level_sets_hold_where_the_inequalities_do():
    rng, line, arc = (
        np.random.default_rng(0),
        np.linspace(-9, 9, 2000),
        np.linspace(0.01, 1.56, 500),
    )
    for _ in range(100):
        a, (b, c) = rng.exponential(size=3), rng.normal(size=(2, 3)) * (rng.random((2, 3)) < 0.8)
        inside = np.searchsorted(level_sets.on_line(a, b, c).ravel(), line) % 2 == 1
        expected = np.all(a + 2 * np.outer(line, b) + np.outer(line**2, c) >= 0, axis=1)
        np.testing.assert_array_equal(inside, expected)

        forms, points = rng.normal(size=(2, 3, 3)), np.array([arc**0, np.sin(arc), np.cos(arc)])
        inside = np.searchsorted(level_sets.on_arc(forms).ravel(), arc) % 2 == 1
        expected = np.all(np.einsum("it,mij,jt->mt", points, forms, points) >= 0, axis=0)
        np.testing.assert_array_equal(inside, expected)
