"""The expansion that stands in for sampling in a large box."""

import numpy as np
import pytest
from scipy import special

import pm_selective as pms
from pm_selective.inference import sov
from pm_selective.numerics.sov.expansion import Expansion
from tests.support import weak_data

ENDS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("width", [np.inf, 2.5])
def test_against_quadrature_over_a_common_factor(width):
    rng, nodes = np.random.default_rng(0), np.array([0.0, -4.0, -2.0, 2.0, 4.0])
    loadings, lower = rng.uniform(-0.6, 0.6, 80), rng.normal(-0.8, 1.0, 80)
    own = np.sqrt(1 - loadings**2)
    cov = np.diag(own**2) + np.outer(loadings, loadings)
    slope, factor = 2 * cov[np.abs(loadings).argmax()], np.linspace(-12, 12, 1201)[:, None]

    def log_probability(x):
        low = (lower - x * slope - factor * loadings) / own
        low, high = np.sort([low, low + width / own] * np.where(low > 0, -1, 1)[None], axis=0)
        logs = np.log(special.ndtr(high) - special.ndtr(low)).sum(axis=1)
        return special.logsumexp(logs - factor[:, 0] ** 2 / 2)

    expansion = Expansion(cov, lower, lower + width)
    pull = np.linalg.solve(cov, slope)
    terms = expansion.along(pull, slope @ pull, nodes, np.tile(expansion.sites, (5, 1, 1)))
    expected = np.array([log_probability(x) for x in nodes])
    rough, found = (
        np.abs(values - values[0] - (expected - expected[0])).max()
        for values in (terms.values, terms.values + terms.pairs.sum(axis=0))
    )
    assert found < min(0.01, rough / 2)
    slopes = [(log_probability(x + 1e-4) - log_probability(x - 1e-4)) / 2e-4 for x in nodes]
    np.testing.assert_allclose(terms.slopes, slopes, atol=0.05)


@pytest.fixture(scope="module")
def large():
    selection = pms.lasso(*weak_data(300, 130, strength=9.0), penalty=0.033, random_seed=0)
    assert len(selection.selected) >= 64
    return selection


def test_the_table_agrees_with_sampling(large):
    expanded, sampled = large.summary(), large.summary(tolerance=0.005)
    misses = (expanded[ENDS] - sampled[ENDS]).abs().max(axis=1) / sampled.naive_std_error
    assert 0 < misses.max() < 0.02
    np.testing.assert_allclose(np.log(expanded.p_value), np.log(sampled.p_value), 0.005, 0.02)


def test_rows_that_miss_the_tolerance_are_sampled_or_else_named(large, monkeypatch):
    monkeypatch.setattr("pm_selective.numerics.sov.sov_pivot._LEFT_OVER", 100.0)
    table = large.summary()
    assert (table.mc_error < 0.0081 * table.naive_std_error * 1.5).all()
    monkeypatch.setattr(sov, "_MOST_TO_SAMPLE", 10)
    with pytest.warns(pms.SelectiveWarning, match="did not reach tolerance"):
        large.summary()
