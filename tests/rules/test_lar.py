"""Least angle regression, the sequential target, and where to stop."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import lars_path

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_data, weak_mean

NOISES = [None, pms.ResponseNoise(0.8), pms.GradientNoise(0.8)]


def tangled(n=40, p=8, seed=0):
    """Columns near a plane, so that many scores move faster than the level."""
    rng = np.random.default_rng(seed)
    return (
        rng.standard_normal((n, 2)) @ rng.standard_normal((2, p)) + rng.standard_normal((n, p)) / 2
    )


@pytest.mark.parametrize("shape", [(60, 12), (20, 50)])
def test_the_path_is_that_of_scikit_learn(shape):
    X, y = weak_data(*shape)
    knots, order, _ = lars_path((X - X.mean(axis=0)) / X.std(axis=0), y - y.mean(), max_iter=5)
    curve = pms.lar(X, y, steps=5, sigma=1.0, randomization=None).curve
    assert curve["feature"].tolist() == [str(j) for j in order]
    np.testing.assert_allclose(curve["score"], knots[:5])


def test_every_point_of_the_box_has_that_box():
    X, rng, ceilings = tangled(), np.random.default_rng(1), 0
    run = partial(pms.lar, X, steps=6, sigma=1.0, random_seed=0)
    for _ in range(15):
        y = X[:, 0] - X[:, 1] + rng.standard_normal(len(X))
        first = run(y)
        (query,) = first._record.queries
        value, lower, upper = query.variables
        ceilings += np.isfinite(upper[:-1]).sum()
        for share in rng.choice([1e-4, 0.5, 1 - 1e-4], (4, 6)):
            point = lower + share * np.minimum(upper - lower, 500.0)
            again = run(y + query.preimage @ (point - value))
            assert again.curve["feature"].tolist() == first.curve["feature"].tolist()
            np.testing.assert_allclose(
                again._record.queries[0].variables, [point, lower, upper], atol=1e-7
            )
    assert ceilings > 10


@pytest.mark.parametrize("rule", [pms.lar, pms.stepwise])
@pytest.mark.parametrize("randomization", NOISES, ids=repr)
def test_a_sequential_row_is_the_last_entrant_of_a_shorter_path(rule, randomization, tmp_path):
    run = partial(rule, *weak_data(), randomization=randomization, random_seed=2)
    run(steps=4).save(tmp_path / "path.nc")
    table = pms.load(tmp_path / "path.nc").summary("exact", target="sequential")
    for steps, name in enumerate(table.index, 1):
        np.testing.assert_allclose(table.loc[name], run(steps=steps).summary("exact").loc[name])


def test_sequential_tables_by_every_method_and_with_no_steps():
    X, y = weak_data()
    selection = pms.stepwise(X, y, steps=3, sigma=1.0, random_seed=0)
    order = [int(name) for name in selection.curve["feature"][1:]]
    null = pd.Series([0.3, -0.2, 0.1], order)
    for method in ("sov", "holdout", "naive"):
        table = selection.summary(method, target="sequential", null=null)
        last = selection.summary(method, null=null).loc[order[-1]]
        assert list(table.index) == order
        assert table["p_value"].iloc[-1] == pytest.approx(last["p_value"], abs=0.1)
    empty = pms.stepwise(X, y, sigma=100.0, randomization=None)
    assert empty.summary(target="sequential").empty


def test_refusals():
    X, y = weak_data(n=10, p=12)
    with pytest.raises(ValueError, match=r"steps=10 is too many.* only 9"):
        pms.lar(X, y, steps=10, sigma=1.0)
    assert len(pms.lar(X, y, steps=9, sigma=1.0, random_seed=0).summary("exact")) == 9
    with pytest.raises(pms.UnsupportedError, match="lar or stepwise"):
        pms.lasso(X, y, sigma=1.0).summary(target="sequential")
    with pytest.raises(pms.UnsupportedError, match="no joint likelihood"):
        pms.lar(X, y, steps=2, sigma=1.0).joint_test(target="sequential")
    with pytest.raises(pms.UnsupportedError, match="share no chains"):
        pms.lar(X, y, steps=2, sigma=1.0).mcmc_draws(target="sequential")
    with pytest.raises(pms.UnsupportedError, match="gaussian"):
        pms.lar(X, y > 0, steps=2, family="binomial")


def test_forward_stop():
    # The running means of these are 0.2, 0.1, 0.09, 0.3175 and infinity.
    p_values = -np.expm1(-np.array([0.2, 0.0, 0.07, 1.0, np.inf]))
    assert [pms.forward_stop(p_values, fdr) for fdr in (0.08, 0.095, 0.31, 0.32)] == [0, 3, 3, 4]
    assert pms.forward_stop([], 0.1) == 0
    for bad in ([0.1, np.nan], [1.5], 0.1, ["a"]):
        with pytest.raises(ValueError, match="from 0 to 1 for each step"):
            pms.forward_stop(bad, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "target", "randomization"),
    [
        (partial(pms.lar, steps=3), "selected", "auto"),
        (partial(pms.lar, steps=3), "sequential", pms.GradientNoise(0.8)),
        (pms.stepwise, "sequential", "auto"),
    ],
    ids=["lar", "lar-sequential", "aic-sequential"],
)
def test_calibration(rule, target, randomization):
    X = correlated_design(60, 12, rho=0.7)
    rule = partial(rule, sigma=1.0, randomization=randomization)
    assert_calibrated(calibrated_pivots(X, weak_mean(X), rule, ["exact"], 350, target=target))
