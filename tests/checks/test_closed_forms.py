"""The target, and the variance of each randomization, against closed forms."""

from itertools import combinations

import numpy as np
import pytest

import pm_selective as pms
from tests.checks.cases import FRACTION, for_cases, quietly
from tests.checks.closed_forms import (
    assert_close,
    noise_scale,
    pilot,
    refit,
    residual_cov,
    row_root,
    spread,
    target_cov,
)


def on_all_rows(case):
    """Whether the target is a regression on all rows, and not on those held out."""
    held_out = case.rule.event == "opaque" and case.randomization == "split"
    return case.rule.response is None and not held_out


@for_cases(lambda case: case.rule.full, needs_queries=False)
def test_full_target(case):
    fit = refit(case, tuple(range(case.data.X.shape[1])))
    table = case.table(case.selection)
    parametric = case.covariance == "parametric"
    variances = np.sum(fit.weights * fit.covariation if parametric else fit.influence**2, axis=0)
    assert_close(table["naive_estimate"], fit.estimate[case.selected])
    assert_close(table["naive_std_error"], np.sqrt(variances[case.selected]))


@for_cases(lambda case: on_all_rows(case) and not case.rule.full, needs_queries=False)
def test_target(case):
    fit = refit(case, tuple(case.selected))
    with quietly():
        event = case.selection.event()
    assert_close(event.estimate, fit.estimate)
    expected = target_cov(case)
    units = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    # Four standard errors of a variance from 2,000 replicates.
    tolerance = 4 * np.sqrt(2 / 2000) if case.covariance == "bootstrap" else 1e-6
    assert_close(event.cov / units, expected / units, tolerance)


@for_cases(lambda case: case.randomization == "split")
def test_variance_of_a_split(case):
    """A sum over a share f of the rows, over f, is the whole sum plus noise of (1 - f)/f of it."""
    noise, seen = case.queries[-1].noise, case.seen
    np.testing.assert_array_equal(noise.seen_rows, np.flatnonzero(seen))
    root = row_root(noise)
    found = root @ root.T * seen.mean() / (1 - seen.mean())
    if case.covariance != "parametric":
        return assert_close(found, residual_cov(case, refit(case, tuple(case.selected)), 1e-4))
    models = [tuple(case.selected)]
    if case.rule.pilot:
        every = range(case.data.X.shape[1])
        models += [model for size in every for model in combinations(every, size + 1)]
    X, information = case.standardized, case.likelihood.information
    expected = (case.dispersion * information(refit(case, model).predictor, X) for model in models)
    assert any(np.allclose(found @ X, each, 0, 1e-6 * np.abs(each).max()) for each in expected)


@for_cases(lambda case: case.randomization == "residual")
def test_variance_of_residual_noise(case):
    """The rows' own share follows the null fit's variances, and is larger among clusters."""
    noise, (count, n), p = case.queries[-1].noise, case.units.shape, case.data.X.shape[1]
    variances, root = case.likelihood.variance(refit(case, ()).predictor), row_root(noise)
    floor = (1e-4 if count == n else p / (p + count) / 2) * variances / variances.mean()
    found = root @ root.T * FRACTION / (1 - FRACTION)
    # For dependent rows a bound on the variances will do, in so small a share.
    tolerance = 1e-6 if case.family.has_independent_rows else 1e-4
    assert_close(found, residual_cov(case, pilot(case), floor), tolerance)
    np.testing.assert_array_equal(noise.draw, case.draw)


def adds_noise_as_documented(case):
    on_score = case.draw_on == "columns" and case.rule.response is None and not case.rule.stages
    return on_score or (case.randomization == "response" and case.draw_on == "rows")


@for_cases(adds_noise_as_documented)
def test_variance_of_added_noise(case):
    noise = case.queries[-1].noise
    assert noise.on_rows == (case.randomization == "response")
    assert noise.scale == pytest.approx(noise_scale(case), rel=1e-6)
    np.testing.assert_array_equal(noise.draw, case.draw)


@for_cases(lambda case: case.rule.function is pms.stepwise and case.randomization == "gradient")
def test_steps_with_fresh_noise(case):
    """Its draws cannot be moved. Each entrant had to beat its rivals, and the criterion's price."""
    threshold = 0.0 if "steps" in case.arguments else case.sigma * np.sqrt(2 / FRACTION)
    y = case.root * (case.data.y - case.likelihood.offset)
    for query in case.queries:
        assert query.noise.scale == pytest.approx(spread(case) * np.sqrt(1 / FRACTION - 1))
        assert_close(np.linalg.norm(query.loadings.matrix, axis=0), 1.0)
        noisy = y @ query.loadings.matrix + query.noise.scale * query.noise.draw
        assert_close(query.slack.value, noisy[query.slack.entries])
        assert_close(query.variables.value, noisy @ query.directions)
        bound = np.abs(query.slack.value).max(initial=threshold)
        assert_close(
            np.hstack([query.variables.lower, query.slack.upper, -query.slack.lower]), bound
        )
