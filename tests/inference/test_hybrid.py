"""The hybrid intervals, against their definition, and winners ranked by estimate."""

import math
import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pm_selective as pms
from pm_selective.events.event import Candidates
from tests.calibration import calibrated_pivots, coverage
from tests.support import ROOT, correlated_design, weak_data, weak_mean

ENDS = ["estimate", "lower", "upper"]


def best_of_twenty(lead, **arguments):
    values = np.append(np.linspace(-2, 1.5, 19), 1.5 + lead)
    return pms.winners(values, std_errors=1.0, top=1, two_sided=False, **arguments)


def by_definition(observed, pieces, reach, chance):
    """The mean at which a unit normal, in the pieces and within reach, is so often larger."""

    def excess(mean):
        def mass(start):
            ends = np.clip(np.maximum(pieces, start) - mean, -reach, reach)
            return np.diff(stats.norm.cdf(ends)).sum()

        return mass(observed) / mass(-np.inf) - chance

    return optimize.brentq(excess, observed - reach + 1e-9, observed + reach - 1e-9, xtol=1e-12)


def test_the_best_of_twenty_with_a_small_lead():
    selection = best_of_twenty(0.05)
    exact, hybrid = (selection.summary(method, level=0.9) for method in ("exact", "hybrid"))
    np.testing.assert_allclose(hybrid[["lower", "upper"]] - 1.55, [[-3.48, -0.23]], atol=0.006)
    assert exact.lower.item() < -58
    assert 'summary("hybrid")' in str(exact)
    assert "on average over selections" in hybrid.attrs["guarantee"]
    assert "hybrid" not in str(best_of_twenty(2.0).summary())


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_a_region_of_two_pieces(alternative):
    values = np.array([0.3, 2.1, -1.1, -3.9, 9.0])
    selection = pms.winners(3 * values, std_errors=3.0, threshold=1.96)
    table = selection.summary("hybrid", alternative=alternative)[ENDS] / 3
    reach, pieces = stats.norm.isf((1 - 0.995**0.2) / 2), [[-np.inf, -1.96], [1.96, np.inf]]
    tail = 0.045 / 0.995 / (1 + (alternative == "two-sided"))
    expected = np.array(
        [
            [by_definition(z, pieces, reach, c) for c in (0.5, tail, 1 - tail)]
            for z in values[[1, 3, 4]]
        ]
    )
    if alternative != "two-sided":
        expected[:, 1 + (alternative == "greater")] = np.inf * (-1) ** (alternative == "less")
    np.testing.assert_allclose(table, expected, atol=1e-7)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("sigma", [1.0, None])
def test_a_p_value_is_the_error_rate_whose_interval_ends_at_the_null(sigma, alternative):
    selection = pms.lasso(*weak_data(), penalty=0.15, sigma=sigma, randomization=None)
    end = "upper" if alternative == "less" else "lower"
    for miss in (0.4, 1e-5):
        null = selection.summary("hybrid", level=1 - miss, alternative=alternative)[end]
        found = selection.summary("hybrid", null=null, alternative=alternative).p_value
        np.testing.assert_allclose(found, miss, rtol=1e-3)


@pytest.mark.parametrize(("p", "k", "freedom"), [(20, 2, np.inf), (20, 10, 79.0), (500, 3, 40.0)])
def test_the_bound_for_a_selected_model(p, k, freedom):
    square = stats.chi2(p).isf(0.005) if freedom == np.inf else p * stats.f(p, freedom).isf(0.005)
    bonferroni = stats.t(freedom).isf(0.005 / p / (k * math.comb(p, k)) / 2)
    found = Candidates(p, p, k).reach(np.array(0.01), freedom)
    assert found == pytest.approx(min(np.sqrt(square), bonferroni))


@pytest.mark.parametrize(
    ("target", "reach"),
    [
        ("selected", stats.norm.isf(0.0025 / 7 / 7 / 2)),
        ([0], stats.norm.isf(0.0025 / 7 / 7 / 2)),
        ("full", stats.norm.isf((1 - 0.995 ** (1 / 7)) / 2)),
        ([[1.0]], np.sqrt(stats.chi2(8).isf(0.005))),
    ],
)
def test_a_feature_that_only_just_entered_reaches_its_targets_bound(target, reach):
    X = np.linalg.qr(np.column_stack([np.ones(30), correlated_design(30, 7)]))[0][:, 1:] * 30**0.5
    selection = pms.lasso(X, X[:, :2] @ [0.500001, 0.2], penalty=0.5, sigma=1.0, randomization=None)
    row = selection.summary("hybrid", target=target).iloc[0]
    assert (row.naive_estimate - row.lower) / row.naive_std_error == pytest.approx(reach, rel=1e-4)


def test_what_it_refuses():
    with pytest.raises(pms.UnsupportedError, match="without noise, and this one was randomized"):
        pms.lasso(*weak_data(), random_seed=0).summary("hybrid")
    with pytest.raises(pms.UnsupportedError, match="LOCO"):
        pms.lasso(*weak_data(), randomization=None).summary("hybrid", target="loco")


def test_with_noise_it_is_near_the_conditional_interval_of_a_clear_winner():
    selection = best_of_twenty(9.0, randomization=pms.ResponseNoise(0.8), random_seed=0)
    np.testing.assert_allclose(selection.summary("hybrid")[ENDS], [[10.5, 8.5, 12.5]], atol=0.01)


@pytest.mark.parametrize("spread", ["std_errors", "cov"])
def test_ranking_by_estimate(spread):
    rates, errors = [10.0, 10.4, 12.0], np.array([0.3, 0.3, 0.9])
    given = {spread: errors if spread == "std_errors" else np.diag(errors**2) + 1e-6}
    by_z = pms.winners(rates, **given, top=1, two_sided=False)
    best = pms.winners(rates, **given, top=1, two_sided=False, rank_by="estimate")
    assert (by_z.selected, best.selected) == ([1], [2])
    np.testing.assert_allclose(best.summary()[["lower", "upper"]], [[9.72, 13.76]], atol=0.006)
    assert "ranked by      z" in repr(by_z)
    assert "ranked by      estimate" in repr(best)


def test_a_threshold_on_the_estimates():
    arguments = {"std_errors": [0.01, 0.05, 0.1], "rank_by": "estimate"}
    selection = pms.winners([0.08, -0.15, 0.3], threshold=0.1, **arguments)
    alone = pms.winners([-0.15], std_errors=0.05, threshold=2.0)
    assert selection.selected == [1, 2]
    np.testing.assert_allclose(selection.summary().iloc[0], alone.summary().iloc[0])
    with pytest.raises(ValueError, match="fdr works on z"):
        pms.winners([0.08, -0.15, 0.3], fdr=0.1, **arguments)


def test_the_example_of_the_best_arm():
    tables = runpy.run_path(str(ROOT / "examples" / "best_arm.py"))["main"]()
    lengths = {name: (table.upper - table.lower).item() for name, table in tables.items()}
    assert lengths["hybrid"] < 1.5 * lengths["naive"] < lengths["exact"]


@pytest.mark.slow
def test_coverage_on_average_after_a_plain_lasso():
    X = correlated_design(100, 20)
    selection = pms.lasso(*weak_data(100, 20), penalty=0.13, randomization=None)
    pivots = calibrated_pivots(selection, weak_mean(X), None, ("hybrid",), 250)
    share, error = coverage(pivots["hybrid"])
    assert share > 0.9 - 2 * error
    assert coverage(pivots["naive"])[0] < 0.85


@pytest.mark.slow
def test_coverage_of_the_largest_of_correlated_estimates():
    errors = np.geomspace(0.5, 3, 12)
    cov = 0.6 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2)) * np.outer(errors, errors)
    selection = pms.winners(errors, cov=cov, top=1, two_sided=False, rank_by="estimate")
    pivots = calibrated_pivots(selection, np.zeros(12), None, ("exact", "hybrid"), 500)
    for method in ("exact", "hybrid"):
        share, error = coverage(pivots[method])
        assert abs(share - 0.9) < 3 * error, (method, share)
    assert coverage(pivots["naive"])[0] < 0.8


@pytest.mark.parametrize("builds", [False, True])
def test_after_a_selector_without_noise(builds):
    """Built columns could have been any, so only Scheffé's bound over all the rows holds."""
    X = np.linalg.qr(np.column_stack([np.ones(30), correlated_design(30, 7)]))[0][:, 1:] * 30**0.5

    def selector(X, y):
        X, y = np.asarray(X), np.asarray(y)
        if X[:, 0] @ y < 15:
            return [1]
        return pd.DataFrame({"twice": 2 * X[:, 0]}) if builds else [0]

    selection = pms.select(selector, X, X[:, :2] @ [0.500001, 0.2], sigma=1.0, randomization=None)
    row = selection.summary("hybrid").iloc[0]
    reach = np.sqrt(stats.chi2(30).isf(0.005)) if builds else stats.norm.isf(0.0025 / 7 / 7 / 2)
    assert (row.naive_estimate - row.lower) / row.naive_std_error == pytest.approx(reach, rel=1e-4)


def test_the_last_sequential_row_is_that_of_the_selected_target():
    X, y = weak_data(25, 12, strength=12.0)
    selection = pms.stepwise(X, y, steps=3, randomization=None)
    last = selection.summary("hybrid", target="sequential").iloc[-1]
    np.testing.assert_allclose(last, selection.summary("hybrid").loc[last.name], rtol=1e-6)
