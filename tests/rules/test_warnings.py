"""Doubtful analyses draw a warning or an error, and its cure removes it."""

import re

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import KFold, PredefinedSplit, ShuffleSplit

import pm_selective as pms
from tests.support import weak_data

pytestmark = pytest.mark.filterwarnings("error::pm_selective.errors.SelectiveWarning")

X, Y = weak_data()
RNG = np.random.default_rng(0)
WIDE = RNG.standard_normal((300, 4))
MEAN = np.exp(1.5 + 0.5 * WIDE[:, 0] + 0.5 * WIDE[:, 1])
COUNTS, SPREAD_COUNTS = RNG.poisson(MEAN), RNG.poisson(MEAN * RNG.gamma(2, 1 / 2, 300))


def joined(how, first, y=Y, features=X, **options):
    if how == "after":
        return pms.screen(features, y, top=1, after=first, random_seed=2, **options)
    return pms.combine(first, pms.screen(features, y, top=1, random_seed=2, **options))


@pytest.mark.parametrize("how", ["after", "combine"])
def test_another_family_is_an_error(how):
    first = pms.screen(WIDE, COUNTS, family="quasipoisson", top=3, random_seed=1)
    for family in ("gaussian", "poisson"):
        with pytest.raises(ValueError, match="same family"):
            joined(how, first, COUNTS, WIDE, family=family)
    assert len(joined(how, first, COUNTS, WIDE, family="quasipoisson").summary("exact"))


@pytest.mark.parametrize("how", ["after", "combine"])
@pytest.mark.parametrize(
    "other", [{"sigma": 2.0}, {"intercept": False}, {"covariance": "sandwich"}]
)
def test_another_model_draws_a_warning(how, other):
    first = pms.screen(X, Y, top=3, sigma=1.0, random_seed=1)
    with pytest.warns(pms.SelectiveWarning, match=f"same {next(iter(other))}"):
        selection = joined(how, first, **{"sigma": 1.0} | other)
    assert np.isfinite(selection.summary("exact").lower).all()
    joined(how, first, sigma=1.0)


@pytest.mark.parametrize(
    "cure",
    [
        {"covariance": "sandwich", "randomization": pms.ResidualNoise(0.8)},
        {"family": "quasipoisson"},
        {"family": "negative_binomial"},
    ],
)
def test_counts_that_vary_too_much(cure):
    with pytest.warns(pms.SelectiveWarning, match=f"overdispersion.*{next(iter(cure.values()))}"):
        pms.lasso(WIDE, SPREAD_COUNTS, family="poisson", random_seed=1)
    pms.lasso(WIDE, SPREAD_COUNTS, **{"family": "poisson"} | cure, random_seed=1).summary("exact")


def test_successes_that_vary_too_much():
    rng, trials = np.random.default_rng(1), np.full(300, 30)
    chance = stats.logistic.cdf(WIDE[:, 0])
    options = {"family": "binomial", "trials": trials, "top": 1, "random_seed": 1}
    pms.screen(WIDE, rng.binomial(30, chance), **options)
    y = rng.binomial(30, rng.beta(5 * chance, 5 * (1 - chance)))
    with pytest.warns(pms.SelectiveWarning, match="overdispersion"):
        pms.screen(WIDE, y, **options)
    pms.screen(WIDE, y, covariance="sandwich", **options)


@pytest.mark.parametrize("size", [0.02, 1.0, 50.0])
def test_a_feature_that_was_not_selected_is_no_overdispersion(size):
    for seed in range(10):
        y = np.random.default_rng(seed).poisson(size * MEAN)
        pms.screen(WIDE, y, family="poisson", top=1, random_seed=seed)


def test_groups_without_clusters():
    labels = np.arange(300) // 5
    split = pms.Split(0.5, groups=labels)
    with pytest.warns(pms.SelectiveWarning, match="clusters="):
        pms.lasso(WIDE, np.log(MEAN + COUNTS), randomization=split, random_seed=1)
    pms.lasso(WIDE, np.log(MEAN + COUNTS), randomization=split, clusters=labels, random_seed=1)


def test_carving_a_cross_validated_lasso_on_wide_data():
    data, options = weak_data(n=30, p=40), {"penalty": "cv", "sigma": 1.0, "random_seed": 1}
    with pytest.warns(pms.SelectiveWarning, match="more columns than rows.*holdout"):
        pms.lasso(*data, randomization=pms.Split(), **options)
    pms.lasso(*data, **options)


@pytest.mark.parametrize("two_sided", [True, False])
def test_a_p_value_for_a_threshold(two_sided):
    z = stats.norm.isf(5e-8 / (1 + two_sided))
    options = {"std_errors": 1.0, "two_sided": two_sided}
    with pytest.warns(pms.SelectiveWarning, match="no p-value") as caught:
        pms.winners([z - 0.01, z + 0.01], threshold=5e-8, **options)
    advised = float(re.search(r"pass threshold=(.*)\.$", str(caught[0].message))[1])
    assert pms.winners([z - 0.01, z + 0.01], threshold=advised, **options).selected == [1]
    with pytest.warns(pms.SelectiveWarning, match="pass threshold=1.9600"):
        pms.screen(X, Y, threshold=0.05)


@pytest.mark.parametrize(
    "cv",
    [
        KFold(3, shuffle=True),
        ShuffleSplit(5, test_size=0.3),
        ShuffleSplit(3, random_state=np.random.RandomState(0)),
    ],
)
def test_the_seed_reaches_a_splitter(cv):
    curves = [pms.lasso(X, Y, penalty="cv", cv=cv, random_seed=1).curve for _ in range(2)]
    assert curves[0].equals(curves[1])
    assert not isinstance(cv.random_state, int)


def test_predefined_folds_refer_to_the_rows_as_given():
    folds, options = np.arange(60) % 4, {"penalty": "cv", "random_seed": 1}
    with pytest.warns(pms.SelectiveWarning, match="Dropped 1"):
        gaps = pms.lasso(X, [np.nan, *Y[1:]], cv=PredefinedSplit(folds), missing="drop", **options)
    assert gaps.curve.equals(
        pms.lasso(X[1:], Y[1:], cv=PredefinedSplit(folds[1:]), **options).curve
    )
    with pytest.raises(ValueError, match="59 values but X has 60 rows"):
        pms.lasso(X, Y, cv=PredefinedSplit(folds[1:]), **options)


@pytest.mark.parametrize("penalty", ["cv", "theory"])
def test_a_numpy_integer_for_the_folds(penalty):
    first, second = (
        pms.lasso(X, Y, penalty=penalty, cv=k, random_seed=1) for k in (5, np.int64(5))
    )
    assert first.penalty == second.penalty


@pytest.mark.parametrize("y", [np.full(60, 2.0), X[:, 0] + 2])
def test_polyhedral_takes_any_response_when_sigma_is_given(y):
    """The event is that the estimate passes a bound, so its distribution is a truncated normal."""
    x = np.abs(X[:, 0]) + X[:, 0]
    features = np.c_[y if np.ptp(y) else x]
    weights = features[:, 0] / np.sum(features**2)
    error, estimate = np.linalg.norm(weights), weights @ y
    arguments = features, y, -weights, error / 2 - estimate
    table = pms.polyhedral(*arguments, sigma=1.0, intercept=False).summary(level=0.9)
    start = (estimate - error / 2 - table.upper[0]) / error
    assert stats.truncnorm.cdf(start + 0.5, start, np.inf) == pytest.approx(0.05, abs=1e-6)
    with pytest.raises(ValueError, match=r"constant|among the features"):
        pms.polyhedral(*arguments, intercept=False)
