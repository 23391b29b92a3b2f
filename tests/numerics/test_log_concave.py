"""The rows of the selective density against SciPy, and the pool against a normal law."""

import numpy as np
import pytest
from scipy import special, stats

from pm_selective.numerics.mcmc.log_concave import LAPLACE, LOGISTIC, NORMAL, log_rows, row_slopes
from pm_selective.numerics.mcmc.reweighting import PooledDraws, split_r_hat

LAWS = {NORMAL: stats.norm, LAPLACE: stats.laplace, LOGISTIC: stats.logistic}
WINDOWS = [(-1.0, 2.5), (-9.0, 9.0), (-np.inf, 0.5), (0.0, np.inf), (0.0, 0.0)]


@pytest.mark.parametrize(
    ("kind", "low", "high"),
    [(kind, *window) for kind in LAWS for window in WINDOWS if (kind, *window) != (NORMAL, 0, 0)],
)
def test_rows_match_scipy(kind, low, high):
    law, points = LAWS[kind], np.linspace(-25, 25, 60)

    def expected(u):
        if low == high:
            return law.logpdf(u)
        by_upper_tail = law.sf(u + low) - law.sf(u + high)
        return np.log(np.where(u + low > 0, by_upper_tail, law.cdf(u + high) - law.cdf(u + low)))

    windows, slopes = (np.full(60, low), np.full(60, high), np.full(60, kind)), np.empty(60)
    found = np.array([log_rows(np.array([u]), *windows) for u in points])
    assert np.ptp(found - expected(points)) < 1e-9
    row_slopes(points, *windows, slopes)
    differences = (expected(points + 1e-5) - expected(points - 1e-5)) / 2e-5
    np.testing.assert_allclose(slopes, differences, atol=2e-5)


def test_many_rows_do_not_underflow():
    zeros = np.zeros(5000)
    assert log_rows(zeros, zeros, zeros, np.full(5000, LOGISTIC)) == pytest.approx(
        5000 * np.log(0.25)
    )


def test_pool_finds_a_normal_quantile_with_an_honest_error():
    rng, tilts = np.random.default_rng(0), np.array([-1.4, 0.0, 1.4])
    pools = [
        PooledDraws(tilts, tilts[:, None, None] + rng.normal(size=(3, 4, 128))) for _ in range(300)
    ]
    roots = np.array([pool.root(special.logit(0.975), 0.0) for pool in pools])
    errors = [pool.root_error(root) for pool, root in zip(pools, roots, strict=True)]
    assert abs(roots.mean() - special.ndtri(0.975)) < 3.5 * roots.std() / np.sqrt(300)
    assert np.mean(errors) == pytest.approx(roots.std(), rel=0.15)


def test_r_hat_sees_a_chain_apart():
    draws = np.random.default_rng(0).normal(size=(2, 4, 500))
    assert split_r_hat(draws) < 1.01
    draws[1, 0] += 1.0
    assert split_r_hat(draws) > 1.05
