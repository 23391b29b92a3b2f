"""The file drawer, against the equations of Panigrahi and Taylor (2022, section 2)."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import pm_selective as pms

norm = stats.norm
SCORES = np.array([-0.5, 1.0, 2.0, 3.5, 8.0])


def file_drawer(threshold, eta, two_sided=False, scores=SCORES):
    """Each score, in units of 3, with the noise that takes it past the threshold."""
    draw = (np.where(two_sided & (scores < 0), -9.0, 9.0) - scores) / eta
    noise = pms.ResponseNoise(1 / (1 + eta**2), draw=draw)
    return pms.winners(
        3 * scores, std_errors=3, threshold=threshold, two_sided=two_sided, randomization=noise
    )


@pytest.mark.parametrize("eta", [0.5, 1.0])
def test_the_pivot_is_the_distribution_function_of_equation_4(eta):
    tau, selection = 1.645 * np.hypot(1, eta), file_drawer(1.645 * np.hypot(1, eta), eta)
    table = selection.summary("sov", level=0.9)
    assert table.drop(columns="mc_error").equals(selection.summary("exact", level=0.9))
    assert not table["mc_error"].any()

    def density(y, beta):
        chance = norm.logsf((tau - beta) / np.hypot(1, eta))
        return np.exp(norm.logpdf(y - beta) + norm.logsf((tau - y) / eta) - chance)

    for column, above in (("lower", 0.05), ("estimate", 0.5), ("upper", 0.95)):
        for score, beta in zip(SCORES, table[column] / 3, strict=True):
            found = integrate.fixed_quad(density, score, score + 12, (beta,), 200)[0]
            assert found == pytest.approx(above, abs=1e-7)


@pytest.mark.parametrize("eta", [0.2, 1.0])
def test_the_mle_solves_equation_5_with_the_information_of_equation_7(eta):
    tau, variance = 1.645, 1 + eta**2
    table = file_drawer(tau, eta).summary("mle")
    beta = table["estimate"].to_numpy() / 3
    point = (tau - beta) / np.sqrt(variance)
    hazard = np.exp(norm.logpdf(point) - norm.logsf(point))
    np.testing.assert_allclose(beta + hazard / np.sqrt(variance), SCORES, atol=1e-9)
    information = 1 - (beta - tau) / variance**1.5 * hazard - hazard**2 / variance
    np.testing.assert_allclose(table["std_error"] / 3, information**-0.5, rtol=1e-7)


def test_the_two_sided_mle_maximises_the_likelihood():
    scores = np.array([-3.0, -0.4, 1.5, 2.5])
    table = file_drawer(2.0, 0.5, True, scores).summary("mle") / 3

    def loss(beta, score):
        seen = norm.sf((2 - beta) / 1.25**0.5) + norm.cdf((-2 - beta) / 1.25**0.5)
        return (score - beta) ** 2 / 2 + np.log(seen)

    for score, (beta, std_error) in zip(
        scores, table[["estimate", "std_error"]].values, strict=True
    ):
        assert beta == pytest.approx(optimize.minimize_scalar(loss, args=(score,)).x, abs=1e-6)
        curvature = np.diff(loss(beta + np.array([-1e-3, 0, 1e-3]), score), 2)[0] / 1e-6
        assert std_error == pytest.approx(curvature**-0.5, rel=1e-5)


@pytest.mark.parametrize("method", ["approx_mle", "holdout"])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_general_code_agrees_on_contrasts_that_change_nothing(method, two_sided):
    selection = file_drawer(2.0, 0.5, two_sided)
    general = selection.summary(method, target=np.eye(len(SCORES)))
    np.testing.assert_allclose(selection.summary(method), general, rtol=1e-5)
