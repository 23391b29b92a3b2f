"""The pivots and the likelihood against quadrature and rejection sampling."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pm_selective as pms
from pm_selective import _work
from tests.support import correlated_design, weak_data

N = 50
COLUMN = np.tile([1.0, -1.0], N // 2)
QUADRATURE = np.polynomial.legendre.leggauss(400)


def one_column(z, threshold, randomization):
    """A selection whose estimate is z, in standard errors of 1, and had to pass the threshold."""
    y = z * COLUMN + np.repeat([1.0, -1.0], [24, 26])
    sigma = np.sqrt(N)
    return pms.lasso(
        COLUMN[:, None], y, penalty=threshold, sigma=sigma, randomization=randomization
    )


def upper_tail(z, beta, threshold, noise):
    """P(X > z | X + noise·Z > threshold) for X ~ N(beta, 1), in 40 digits."""
    with mpmath.workdps(40):
        z, beta = mpmath.mpf(z), mpmath.mpf(beta)
        if noise == 0:
            return mpmath.ncdf(beta - z) / mpmath.ncdf(beta - threshold)
        steps = [z + step / (1 + abs(z - beta)) for step in (0, 0.5, 2, 6, 20, 60, 200)]
        scale = mpmath.npdf(z - beta)
        mass = mpmath.quad(
            lambda x: mpmath.npdf(x - beta) / scale * mpmath.ncdf((x - threshold) / noise), steps
        )
        return mass * scale / mpmath.ncdf((beta - threshold) / mpmath.sqrt(1 + noise**2))


@pytest.mark.parametrize(
    ("z", "threshold", "noise"),
    [(2.5, 2, 0.5), (2.01, 2, 0.01), (21.5, 2, 0.5), (2.0001, 2, 0), (21.5, 2, 0), (30, 29.9, 0.1)],
)
def test_exact_pivot_against_mpmath(z, threshold, noise):
    fraction = 1 / (1 + noise**2)
    randomization = pms.ResponseNoise(fraction, draw=np.zeros(N)) if noise else None
    row = one_column(z, threshold, randomization).summary("exact", level=0.9).iloc[0]
    z = row["naive_estimate"]
    for column, chance in (("lower", 0.05), ("estimate", 0.5), ("upper", 0.95)):
        assert float(upper_tail(z, row[column], threshold, noise)) == pytest.approx(
            chance, abs=1e-8
        )
    tail = float(upper_tail(z, 0, threshold, noise))
    assert row["p_value"] == pytest.approx(2 * min(tail, 1 - tail), rel=1e-7, abs=0)


class TwoColumns:
    """Two correlated columns, both selected with positive signs, by direct integration.

    With response noise the lasso's coefficients are ``t + noise - n·penalty·(X'X)⁻¹1``.
    """

    def __init__(self, estimate, fraction, rho=0.7):
        X = np.linalg.qr(np.column_stack([np.ones(N), correlated_design(N, 3)]))[0][:, 1:]
        gram = np.array([[1, rho], [rho, 1]])
        self.cov, self.estimate = np.linalg.inv(gram), np.array(estimate, dtype=float)
        self.ratio, self.cut = (1 - fraction) / fraction, 1.5 * self.cov.sum(axis=1)
        design = X[:, :2] @ np.linalg.cholesky(gram).T
        self.selection = pms.lasso(
            design,
            design @ self.estimate + X[:, 2],
            penalty=1.5 / N,
            sigma=1.0,
            standardize=False,
            randomization=pms.ResponseNoise(fraction, draw=np.zeros(N)),
        )
        assert list(self.selection.signs) == [1, 1]

    def log_odds(self, j, beta):
        """Of t_j above its observed value, from a fine grid over t_j and the noisy t_j.

        Given those, the other noisy estimate is normal, and passes its cut with chance Φ.
        """
        v, k = self.cov[j, j], 1 - j
        nodes, weights = QUADRATURE
        reach = 12 * np.sqrt(v) + abs(beta - self.estimate[j])
        halves = []
        for side in (-1, 1):
            t = self.estimate[j] + side * reach * (nodes[:, None] + 1) / 2
            span = abs(self.estimate[j] - self.cut[j]) + 12 * np.sqrt(v * (1 + self.ratio))
            noisy = self.cut[j] + span * (nodes + 1) / 2
            other = self.estimate[k] + self.cov[j, k] / v * (noisy - self.estimate[j])
            spread = np.sqrt(self.ratio * (self.cov[k, k] - self.cov[j, k] ** 2 / v))
            log_density = -((t - beta) ** 2) / (2 * v) - (noisy - t) ** 2 / (2 * v * self.ratio)
            log_density += special.log_ndtr((other - self.cut[k]) / spread)
            halves.append(special.logsumexp(log_density, b=np.outer(weights, weights)))
        return halves[1] - halves[0]

    def end_points(self, j):
        return [
            optimize.brentq(lambda b, odds=odds: self.log_odds(j, b) - odds, -300, 300, xtol=1e-7)
            for odds in special.logit([0.05, 0.95])
        ]


@pytest.mark.parametrize(
    ("estimate", "fraction"),
    [((1.2, 1.5), 0.8), ((4.0, 1.0), 0.8), ((1.2, 1.5), 0.3), ((1.3, 1.6), 0.98), ((30, 1.2), 0.8)],
)
def test_sov_against_quadrature(estimate, fraction):
    problem = TwoColumns(estimate, fraction)
    table = problem.selection.summary("sov", level=0.9)
    for j, row in table.iterrows():
        misses = np.abs(row[["lower", "upper"]].to_numpy() - problem.end_points(j))
        assert misses.max() < min(0.03 * row["naive_std_error"], 4 * row["mc_error"])
        # For the estimate of 30 this is near 1e-100.
        log_p = np.log(2) + special.log_expit(-abs(problem.log_odds(j, 0.0)))
        assert np.log(row["p_value"]) == pytest.approx(log_p, abs=0.01, rel=0.002)


def test_mle_solves_the_score_equation_under_rejection_sampling():
    problem = TwoColumns((1.6, 2.0), 0.6)
    table = problem.selection.summary("mle")
    rng, root = np.random.default_rng(0), np.linalg.cholesky(problem.cov)
    t = table["estimate"].to_numpy() + rng.standard_normal((2_000_000, 2)) @ root.T
    noisy = t + np.sqrt(problem.ratio) * rng.standard_normal(t.shape) @ root.T
    kept = t[np.all(noisy > problem.cut, axis=1)]
    assert np.all(np.abs(kept.mean(axis=0) - problem.estimate) < 4 * stats.sem(kept) + 0.005)
    cov = problem.cov @ np.linalg.inv(np.cov(kept.T)) @ problem.cov
    np.testing.assert_allclose(table["std_error"], np.sqrt(np.diag(cov)), rtol=0.02)


def crowded():
    X = correlated_design(100, 30, rho=0.8)
    y = X[:, ::6].sum(axis=1) * 0.2 + np.random.default_rng(2).standard_normal(100)
    return pms.lasso(X, y, penalty=0.02, sigma=1.0, random_seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sov", "mle"])
def test_mc_error_is_honest(method):
    selection, ends = crowded(), ["lower", "upper"]
    precise = selection.summary(method, tolerance=0.001, random_seed=999)
    ratios = []
    for seed in range(25):
        table = selection.summary(method, random_seed=seed)
        assert np.all(
            table["mc_error"]
            < 0.01 * np.maximum(table["naive_std_error"], (table["upper"] - table["lower"]) / 10)
        )
        ratios.append((table[ends] - precise[ends]).abs().div(table["mc_error"], axis=0))
    assert np.mean(np.array(ratios) < 2) > 0.93
    assert np.mean(np.array(ratios) > 0.5) > 0.15  # and it is not honest by being huge


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(pms.SelectiveWarning, match="did not reach tolerance=1e-09"):
        TwoColumns((1.2, 1.5), 0.8).selection.summary("sov", tolerance=1e-9)


def test_threads_do_not_change_the_table(monkeypatch):
    monkeypatch.setattr(_work, "_WORTH_THREADS", -1.0)
    tables = []
    for count in ("1", "3"):
        monkeypatch.setattr(_work, "_thread_count", lambda count=count: int(count))
        tables.append(crowded().summary("sov"))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_too_many_constraints_are_refused_at_once():
    selection = pms.lasso(*weak_data(p=2100), sigma=1.0, penalty=0.3, condition_on="signs")
    with pytest.raises(pms.UnsupportedError, match=r"2100 constraints.*limit is 2000.*'exact'"):
        selection.summary("sov")
    assert selection.summary().attrs["method"] == "exact"


def test_holdout_is_least_squares_on_what_selection_did_not_see():
    X, y = weak_data()
    z, rows = np.random.default_rng(4).standard_normal(60), np.arange(40)
    for randomization, kept, response, inflation in [
        (pms.ResponseNoise(0.8, draw=z), slice(None), y - 2 * z, 5.0),
        (pms.Split(rows=rows), slice(40, None), y, 1.0),
    ]:
        selection = pms.lasso(X, y, penalty=0.15, sigma=1.0, randomization=randomization)
        design = np.column_stack([X[:, selection.selected], np.ones(60)])[kept]
        table = selection.summary("holdout")
        np.testing.assert_allclose(
            table["estimate"], np.linalg.lstsq(design, response[kept])[0][:-1]
        )
        variances = inflation * np.diag(np.linalg.inv(design.T @ design))[:-1]
        np.testing.assert_allclose(table["std_error"] ** 2, variances)
