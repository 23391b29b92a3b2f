"""Several looks at one data set."""

import numpy as np
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots, coverage, simulate
from tests.support import correlated_design, weak_data, weak_mean

FIXED = {"penalty": 0.18, "sigma": 1.0}
ALL = ("sov", "exact", "mle", "approx_mle", "holdout")


def two_lassos(X, y, random_seed):
    gradient = pms.lasso(
        X, y, randomization=pms.GradientNoise(), random_seed=random_seed + 1, **FIXED
    )
    return pms.combine(pms.lasso(X, y, random_seed=random_seed, **FIXED), gradient)


def screen_then_lasso(X, y, random_seed):
    screened = pms.screen(X, y, top=6, sigma=1.0, random_seed=random_seed)
    return pms.lasso(X, y, penalty=0.15, after=screened, random_seed=random_seed)


def hard_then_soft(X, y, random_seed):
    first = pms.lasso(X, y, randomization=None, penalty=0.12, sigma=1.0)
    return pms.lasso(X, y, after=first, random_seed=random_seed, **FIXED)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "p", "methods"),
    [
        (two_lassos, 12, ALL),
        (screen_then_lasso, 100, ("sov", "exact")),
        (hard_then_soft, 12, ("exact",)),
    ],
)
def test_calibrated_where_naive_is_not(rule, p, methods):
    X = correlated_design(60, p, rho=0.5)
    assert_calibrated(calibrated_pivots(X, weak_mean(X), rule, methods, repeats=250))


def test_forgetting_the_first_look_fails():
    X = correlated_design(60, 100)

    def analyse(rng):
        y = rng.standard_normal(60)
        kept = pms.screen(X, y, top=4, sigma=1.0, random_seed=rng).selected
        return pms.lasso(X[:, kept], y, penalty=0.1, sigma=1.0, random_seed=rng), 0.0

    share, error = coverage(simulate(analyse, ["exact"], repeats=100)["exact"])
    assert share < 0.9 - 3 * error


def test_after_chooses_among_the_kept_with_noise_of_its_own():
    X, y = weak_data()
    first = pms.lasso(X, y, penalty=0.05, random_seed=1)
    second = pms.lasso(X, y, penalty=0.2, after=first, random_seed=1)
    assert second.selected and set(second.selected) < set(first.selected)
    assert second.sigma == first.sigma
    draws = [query.noise.draw for query in second._record.queries]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.45
    nothing = pms.lasso(X, y, penalty=99.0)
    assert len(pms.lasso(X, y, after=nothing).summary()) == 0


@pytest.mark.parametrize("method", ["exact", "approx_mle", "sov"])
def test_combine_is_the_union_in_any_order(method):
    X, y = weak_data()
    first = pms.lasso(X, y, random_seed=1, **FIXED)
    second = pms.lasso(X, y, standardize=False, random_seed=2, **FIXED)
    one, other = pms.combine(first, second), pms.combine(second, first)
    assert one.selected == sorted({*first.selected, *second.selected})
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        one.summary(method)[columns], other.summary(method)[columns], atol=1e-6
    )


def test_refusals():
    X, y = weak_data()
    first = pms.lasso(X, y, random_seed=1, **FIXED)
    noise = pms.ResponseNoise(draw=first._record.queries[0].noise.draw)
    for other, message in [
        (pms.lasso(X, y + 1e-3 * X[:, 0], **FIXED), "same data"),
        (pms.lasso(X[:, :-1], y, **FIXED), "same data"),
        (first, "share a draw"),
        (pms.screen(X, y, top=2, sigma=1.0, random_seed=1), "share a draw"),
        (pms.lasso(X, y, randomization=noise, **FIXED), "share a draw"),
        (pms.winners([3.0], std_errors=[1.0], threshold=2), "winners"),
    ]:
        with pytest.raises(ValueError, match=message):
            pms.combine(first, other)
    with pytest.raises(TypeError, match="each as an argument"):
        pms.combine([first, first])
    with pytest.raises(ValueError, match="share a draw"):
        pms.lasso(X, y, after=first, randomization=noise)
    with pytest.raises(ValueError, match="other data"):
        pms.lasso(X[:, first.selected], y, after=first)
