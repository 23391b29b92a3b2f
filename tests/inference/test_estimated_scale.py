"""Every method allows for the degrees of freedom of an estimated variance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special, stats

import pm_selective as pms
from pm_selective.families.base import Sigma
from pm_selective.inference.methods import choose
from pm_selective.inference.table import make_request, p_values
from pm_selective.plots.coefficient import _averaged_density
from tests.calibration import calibrated_pivots, coverage
from tests.support import correlated_design, weak_data, weak_mean

pytestmark = pytest.mark.filterwarnings("ignore:sigma is estimated from only")

METHODS = ("exact", "sov", "mle", "approx_mle", "mcmc")
ENDS = ["estimate", "lower", "upper"]


def with_sigma(selection, sigma):
    """The same outcome of the same noise, analysed with another sigma that counts as known."""
    return pms.Selection(replace(selection._record, sigma=Sigma(sigma)))


def averaged_tails(selection, method, null, freedom):
    """The chances of larger estimates, by Gauss-Legendre over the normal score of sigma."""
    scores, weights = np.polynomial.legendre.leggauss(40)
    scores, weights = 6 * scores, 6 * weights * stats.norm.pdf(6 * scores)
    sigmas = selection.sigma * np.sqrt(freedom / stats.chi2.isf(special.ndtr(scores), freedom))
    arguments = {"null": null, "alternative": "greater"}
    return weights @ [with_sigma(selection, s).summary(method, **arguments).p_value for s in sigmas]


@pytest.mark.parametrize("n", [pytest.param(5, marks=pytest.mark.slow), 14, 600])
@pytest.mark.parametrize("method", METHODS)
def test_where_selection_does_not_bind_the_table_is_students(method, n):
    X = correlated_design(n, 2)
    y = X @ [1e5, -1e5] + np.random.default_rng(1).standard_normal(n)
    selection = pms.lasso(X, y, random_seed=0)
    naive, freedom = selection.summary("naive"), n - 3
    distances = np.array([-1.0, 6.0 if method in ("mle", "mcmc") else 30.0])
    table = selection.summary(method, null=naive.estimate + distances * naive.std_error)
    reach = stats.t.ppf(0.975, freedom)
    found = (table[ENDS].to_numpy() - naive[["estimate"]].to_numpy()) / naive[["std_error"]].values
    # The two Monte Carlo methods have an error even here.
    in_ends, in_logs = {"mle": (0.05, 0.05), "mcmc": (0.12, 0.7)}.get(method, (2e-3, 2e-3))
    np.testing.assert_allclose(found, [[0, -reach, reach]] * 2, atol=in_ends)
    expected = stats.t.logsf(np.abs(distances), freedom) + np.log(2)
    np.testing.assert_allclose(np.log(table.p_value), expected, atol=in_logs)


@pytest.mark.parametrize(
    ("method", "noise", "error"),
    [
        ("exact", None, 1e-3),
        ("exact", pms.ResponseNoise(0.8), 1e-3),
        ("exact", pms.GradientNoise(0.7), 1e-3),
        ("sov", pms.GradientNoise(0.7), 0.02),
        ("approx_mle", pms.GradientNoise(0.7), 1e-3),
    ],
)
def test_the_pivot_is_the_average_of_those_with_sigma_given(method, noise, error):
    selection = pms.lasso(*weak_data(20, 10, 2), penalty=0.25, randomization=noise, random_seed=1)
    assert len(selection.selected) > 2
    table = selection.summary(method, level=0.9)
    for column, tail in (("lower", 0.05), ("upper", 0.95)):
        found = averaged_tails(selection, method, table[column], 9)
        np.testing.assert_allclose(special.logit(found), special.logit(tail), atol=error)


def test_the_chains_agree_with_separation_of_variables():
    noise = pms.GradientNoise(0.7)
    selection = pms.lasso(*weak_data(20, 10, 2), penalty=0.4, randomization=noise, random_seed=1)
    sampled, expected = selection.summary("mcmc"), selection.summary("sov", tolerance=0.002)
    misses = (sampled[ENDS] - expected[ENDS]).abs().max(axis=1)
    assert (misses < 3.5 * sampled.mc_error).all()
    np.testing.assert_allclose(np.log(sampled.p_value), np.log(expected.p_value), atol=0.3)


def test_held_out_noise_has_students_intervals_and_the_joint_test_an_f_reference():
    selection = pms.lasso(*weak_data(20, 10, 2), penalty=0.25, random_seed=1)
    table = selection.summary("holdout")
    np.testing.assert_allclose((table.upper - table.estimate) / table.std_error, 2.262157, 1e-6)
    statistic, size, p_value = selection.joint_test(method="approx_mle")
    assert p_value == pytest.approx(stats.f.sf(statistic / size, size, 9))


@pytest.mark.parametrize("method", ["exact", "sov", "mle", "approx_mle"])
def test_the_confidence_curve_passes_through_the_table(method):
    selection = pms.lasso(*weak_data(20, 10, 2), penalty=0.25, random_seed=1)
    event, row = selection._event("selected"), selection.summary(method).iloc[0]
    request = make_request(event)
    odds = choose(method, event).log_odds(event, 0, np.array([row.lower, row.upper, 0.0]), request)
    np.testing.assert_allclose(p_values(odds, request), [0.05, 0.05, row.p_value], rtol=5e-3)


@pytest.mark.parametrize("noise", [None, pms.GradientNoise(0.7)])
def test_the_plotted_density_has_the_tables_tail(noise):
    selection = pms.lasso(*weak_data(20, 10, 2), penalty=0.25, randomization=noise, random_seed=1)
    event, lower = selection._event("selected"), selection.summary("exact").lower.iloc[0]
    x, density = _averaged_density(event.univariate_laws(), 0, lower, 9.0, np.log(1 / 39))
    above = x >= event.estimate[0]
    assert integrate.trapezoid(density[above], x[above]) == pytest.approx(0.025, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "freedom"),
    [
        ({}, 53),
        ({"sigma": 1.0}, np.inf),
        ({"covariance": "sandwich"}, np.inf),
        ({"clusters": np.arange(60) // 2, "sigma": 1.0}, 29),
        ({"family": "poisson"}, np.inf),
        ({"family": "quasipoisson"}, 53),
    ],
)
def test_where_the_degrees_of_freedom_come_from(arguments, freedom, tmp_path):
    X = correlated_design(60, 6)
    y = np.random.default_rng(0).poisson(20 * np.exp(0.2 * X[:, 0]))
    noise = pms.GradientNoise(0.8)
    pms.screen(X, y, top=1, randomization=noise, random_seed=0, **arguments).save(tmp_path / "s.nc")
    row = pms.load(tmp_path / "s.nc").summary("holdout").iloc[0]
    assert (row.upper - row.estimate) / row.std_error == pytest.approx(stats.t.ppf(0.975, freedom))


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.0, 1.5])
def test_coverage_with_eleven_degrees_of_freedom(strength):
    X = correlated_design(30, 18)
    pivots = calibrated_pivots(X, weak_mean(X, strength), pms.lasso, ("sov", "holdout"), 1000)
    shares = {method: coverage(found)[0] for method, found in pivots.items()}
    assert shares.pop("naive") < 0.75
    assert all(0.87 < share < 0.93 for share in shares.values()), shares
