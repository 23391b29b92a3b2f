import numpy as np
import pytest
from scipy import stats

from pm_selective.numerics.sov.box import Box, RunningMoments, by_scramble
from pm_selective.numerics.sov.sobol import SCRAMBLES, scramble_error, sobol_points
from pm_selective.numerics.sov.sweep import sweep
from tests.numerics.references import log_one_factor_box, one_factor_cov

MEAN = np.array([0.3, -1.0, 0.5, 2.0])
SCALES = np.array([1.0, 2.0, 0.5, 3.0])
COV = one_factor_cov(np.array([0.8, -0.5, 0.6, 0.7])) * np.outer(SCALES, SCALES)
LOWER, UPPER = np.array([0, -np.inf, 0.2, -np.inf]), np.array([np.inf, -0.5, 1.0, np.inf])
BOX = Box.around(MEAN, COV, LOWER, UPPER)
FACTOR = BOX.factor[np.argsort(BOX.order)]  # x = MEAN + FACTOR @ z


def estimate(box, mean, n_points=4096, seed=0):
    """The log probability, its gradient in the mean, and the former's Monte Carlo error."""
    points = sobol_points(len(mean), n_points, seed, SCRAMBLES)
    log_scale, total, by_lower, by_upper, _ = sweep(*box._tilted(mean)[0], points, False)
    gradient = -(by_lower + by_upper).sum(axis=1) / box.factor.diagonal() / total.sum()
    weights = by_scramble(total)
    return (
        log_scale + np.log(total.sum() / n_points),
        gradient[np.argsort(box.order)],
        scramble_error(weights / weights.mean()),
    )


@pytest.fixture(scope="module")
def kept():
    """Draws by plain rejection."""
    draws = np.random.default_rng(0).multivariate_normal(MEAN, COV, 600_000)
    return draws[np.all((draws > LOWER) & (draws < UPPER), axis=1)]


@pytest.mark.parametrize("offset", [0, -8, 30])
@pytest.mark.parametrize(
    ("lower", "upper"), [(0, np.inf), (-np.inf, 0.5), (-1, 1), (1, 1.01), (1, 1 + 1e-6)]
)
def test_estimates_match_the_one_factor_integral(lower, upper, offset):
    rng = np.random.default_rng(1)
    loadings, mean = rng.uniform(-0.9, 0.9, 12), offset + rng.normal(size=12)
    value, gradient, _ = estimate(Box.around(mean, one_factor_cov(loadings), lower, upper), mean)
    truth = log_one_factor_box(mean, loadings, lower, upper)
    assert value == pytest.approx(truth, abs=0.005)
    step = 1e-2 * rng.normal(size=12)
    ahead, behind = (log_one_factor_box(mean + s, loadings, lower, upper) for s in (step, -step))
    assert gradient @ step == pytest.approx((ahead - behind) / 2, abs=2e-4)


def test_the_gradient_is_the_precision_times_the_shift_of_the_mean(kept):
    # Liu's Lemma 2, with the cut law's mean taken from rejection sampling.
    scores = np.linalg.solve(COV, (kept - MEAN).T)
    assert np.all(np.abs(estimate(BOX, MEAN)[1] - scores.mean(1)) < 4 * stats.sem(scores, 1))


def test_moments_match_rejection_sampling(kept):
    mean, cov = RunningMoments(BOX, MEAN, 0).extend(2**14).pooled()
    mean, cov = MEAN + FACTOR @ mean, FACTOR @ cov @ FACTOR.T
    assert np.all(np.abs(mean - kept.mean(0)) < 4 * stats.sem(kept))
    centred = kept - kept.mean(0)
    products = centred[:, :, None] * centred[:, None, :]
    assert np.all(np.abs(cov - products.mean(0)) < 4 * stats.sem(products))


def test_exact_draws_match_rejection_sampling(kept):
    draws = BOX.draw(MEAN, 40_000, np.random.default_rng(1))
    assert draws.shape == (40_000, 4)
    for direction in [*np.eye(4), 1 / SCALES]:
        assert stats.ks_2samp(draws @ direction, kept @ direction).pvalue > 1e-3


def test_weighted_draws_match_rejection_sampling(kept):
    draws, log_weights = BOX.standard_draws(MEAN, sobol_points(4, 2**14, 0))
    draws = MEAN + (FACTOR @ draws).T
    assert np.all((draws >= LOWER) & (draws <= UPPER))
    assert np.exp(log_weights).mean() == pytest.approx(len(kept) / 600_000, abs=2.5e-3)
    for share in (0.05, 0.5, 0.95):
        below = draws < np.quantile(kept, share, axis=0)
        np.testing.assert_allclose(np.average(below, 0, np.exp(log_weights)), share, atol=0.006)


def test_exact_draws_far_out_have_the_mean_that_the_integral_implies():
    loadings, mean = np.array([0.9, 0.5, -0.6]), np.array([-30.0, -12.0, 17.0])
    cov = one_factor_cov(loadings)
    draws = Box.around(mean, cov, 0, np.inf).draw(mean, 20_000, np.random.default_rng(2))
    gradient = [
        (log_one_factor_box(mean + step, loadings) - log_one_factor_box(mean - step, loadings))
        / 2e-4
        for step in 1e-4 * np.eye(3)
    ]
    assert np.all(np.abs(draws.mean(0) - mean - cov @ gradient) < 4 * stats.sem(draws))


@pytest.mark.parametrize(("size", "offset"), [(3, 0), (10, -8), (30, 0)])
def test_the_error_estimate_is_honest(size, offset):
    loadings, mean = np.random.default_rng(3).uniform(0.2, 0.9, size), np.full(size, float(offset))
    box = Box.around(mean, one_factor_cov(loadings), 0, np.inf)
    truth = log_one_factor_box(mean, loadings)
    estimates = [estimate(box, mean, 1024, seed) for seed in range(400)]
    within = np.mean([abs(value - truth) < 2 * error for value, _, error in estimates])
    assert 0.9 < within < 0.99
