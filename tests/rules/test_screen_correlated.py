"""Under GradientNoise the scores that a screen passed over are integrated out."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots


def shared_factor(n, p, rho, rng):
    """Columns that all have the same correlation."""
    return np.sqrt(1 - rho) * rng.standard_normal((n, p)) + rho**0.5 * rng.standard_normal((n, 1))


def screened(rule, n=50, p=12):
    """A selection, and the law of its first estimate on a grid, straight from the rule."""
    rng = np.random.default_rng(5)
    X, draw = stats.zscore(shared_factor(n, p, 0.6, rng)), rng.standard_normal(p)
    y = 0.35 * X[:, 0] + rng.standard_normal(n)
    z = X.T @ y / np.sqrt(n) + 0.5 * draw
    order = np.argsort(-np.abs(z))
    count = rule.get("top", 2)
    level = abs(z[order[count]])
    if "top" not in rule:
        level = (level + abs(z[order[count - 1]])) / 2
    noise = pms.GradientNoise(0.8, draw=draw)
    found = pms.screen(X, y, **(rule or {"threshold": level}), sigma=1.0, randomization=noise)
    weights = np.linalg.pinv(X[:, found.selected])[0]
    estimate, error = weights @ y, np.linalg.norm(weights)
    grid = estimate + error * np.linspace(-25, 25, 10001)
    means = z - 0.5 * draw + np.outer(grid - estimate, X.T @ weights / error**2 / np.sqrt(n))
    law = stats.norm(means * np.sign(z), 0.5)
    inside = stats.norm.cdf(2 * (level - np.abs(means))) - stats.norm.cdf(-2 * (level + abs(means)))
    chances = np.where(np.abs(z) > level, law.sf(level), inside)
    if "top" in rule:  # the runner-up sets the level
        chances[:, order[count]] = law.pdf(level)[:, order[count]]

    def density(beta):
        values = stats.norm.pdf(grid, beta, error) * chances.prod(axis=1)
        return values / integrate.trapezoid(values, grid)

    return found, grid, density, error


@pytest.mark.parametrize(
    ("method", "tolerance"), [("sov", 0.02), pytest.param("mcmc", 0.15, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("rule", [{}, {"top": 1}, {"top": 3}])
@pytest.mark.filterwarnings("ignore:The intervals of .* times the naive ones")
def test_the_pivot_is_that_of_the_selected_set(rule, method, tolerance):
    found, grid, density, error = screened(rule)

    def limit(share):
        def excess(beta):
            return integrate.trapezoid(density(beta)[5000:], grid[5000:]) - share

        return optimize.brentq(excess, grid[2500], grid[7500])

    row = found.summary(method, level=0.9).iloc[0]
    expected = [limit(share) for share in (0.5, 0.05, 0.95)]
    np.testing.assert_allclose(
        row[["estimate", "lower", "upper"]], expected, atol=tolerance * error
    )


@pytest.mark.parametrize(("method", "tolerance"), [("mle", 0.03), ("approx_mle", 0.25)])
def test_the_maximum_is_that_of_the_selected_set(method, tolerance):
    found, grid, density, error = screened({"top": 1})
    best = optimize.brentq(
        lambda beta: integrate.trapezoid(density(beta) * grid, grid) - grid[5000],
        *grid[[2500, 7500]],
    )
    variance = integrate.trapezoid(density(best) * (grid - grid[5000]) ** 2, grid)
    row = found.summary(method).iloc[0]
    expected = [best, error**2 / np.sqrt(variance)]
    np.testing.assert_allclose(row[["estimate", "std_error"]], expected, atol=tolerance * error)


@pytest.mark.slow
def test_a_file_keeps_the_short_intervals(tmp_path):
    found = screened({"top": 3})[0]
    found.save(tmp_path / "screen.nc")
    pd.testing.assert_frame_equal(pms.load(tmp_path / "screen.nc").summary(), found.summary())


def test_mle_holds_too_many_scores_and_says_so():
    rng = np.random.default_rng(0)
    found = pms.screen(shared_factor(40, 400, 0.5, rng), rng.standard_normal(40), top=1, sigma=1.0)
    with pytest.warns(pms.SelectiveWarning, match="there are 398.*ResponseNoise"):
        found.summary("mle")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The intervals of .* times the naive ones")
@pytest.mark.parametrize("rule", [{"top": 2}, {"fdr": 0.5}])
def test_calibration_on_wide_correlated_columns(rule):
    X = shared_factor(40, 60, 0.3, np.random.default_rng(0))

    def select(X, y, random_seed):
        found = pms.screen(X, y, **rule, sigma=1.0, random_seed=random_seed)
        # A choice by the selected set alone keeps the pivots valid.
        return found if len(found.selected) <= 8 else pms.screen(X, y, threshold=99, sigma=1.0)

    assert_calibrated(calibrated_pivots(X, 0.15 * X[:, 0], select, ("sov", "approx_mle"), 400))


def test_cox_is_no_longer_than_holding_out():
    rng, lengths = np.random.default_rng(0), []
    for seed in range(9):
        X = shared_factor(300, 30, 0.5, rng)
        death, end = rng.exponential(np.exp(-0.5 * X[:, 0])), rng.exponential(2, 300)
        y, shared = np.c_[np.minimum(death, end), death <= end], {"family": "cox", "top": 1}
        tables = (
            pms.screen(X, y, **shared, random_seed=seed).summary(),
            pms.screen(X, y, **shared, randomization=pms.Split(), random_seed=0).summary("holdout"),
        )
        lengths.append([(table["upper"] - table["lower"]).iloc[0] for table in tables])
    ours, held_out = np.median(lengths, axis=0)
    assert ours < 1.1 * held_out
