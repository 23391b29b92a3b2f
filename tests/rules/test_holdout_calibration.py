from functools import partial

import numpy as np
import pytest
from scipy import special
from sklearn.tree import ExtraTreeRegressor

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots, simulate
from tests.simulations import holdout as study
from tests.support import correlated_design, projection, weak_mean

pytestmark = pytest.mark.filterwarnings("ignore:Split.groups")

X = correlated_design(60, 12)
DIVISIONS = {
    "noise": pms.ResponseNoise(0.7),
    "simple": pms.Split(0.7),
    "stratified": pms.Split(0.7, strata=X[:, 0] > 0),
    "grouped": pms.Split(0.7, groups=np.arange(60) // 6),
    "duplex": pms.Split(0.7, duplex=True),
}


def greedy(X, y):
    X, y, picks = X - X.mean(axis=0), y - y.mean(), []
    for _ in range(2):
        picks.append(np.argmax(np.abs(y @ X) / (np.linalg.norm(X, axis=0) + 1e-6)))
        unit = X[:, picks[-1]] / np.linalg.norm(X[:, picks[-1]])
        X = X - np.outer(unit, unit @ X)
    return picks


def forest(X, y):
    """The two most important columns of a few shallow randomized trees."""
    X, importance = X.astype(np.float32), 0.0
    for seed in range(4):
        tree = ExtraTreeRegressor(max_depth=2, min_samples_leaf=8, random_state=seed)
        importance += tree.fit(X, y, check_input=False).tree_.compute_feature_importances(False)
    return np.argsort(importance)[-2:]


def pivots(selector, X, mean, repeats, errors="normal", **arguments):
    rule = partial(pms.holdout, selector, **arguments)
    return calibrated_pivots(X, mean, rule, ["holdout"], repeats, errors=errors)


@pytest.mark.parametrize(
    ("selector", "division"),
    [
        (greedy, "noise"),
        pytest.param(forest, "simple", marks=pytest.mark.slow),
        pytest.param(greedy, "stratified", marks=pytest.mark.slow),
        pytest.param(greedy, "grouped", marks=pytest.mark.slow),
        pytest.param(greedy, "duplex", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*keeps the groups whole")  # these rows are independent
def test_each_division(selector, division):
    arguments = {"randomization": DIVISIONS[division], "sigma": 1}
    assert_calibrated(pivots(selector, X, weak_mean(X, 0.5), 300, **arguments))


@pytest.mark.slow
def test_t_intervals_with_few_held_out_rows():
    assert_calibrated(pivots(greedy, X, 0.0, 400, randomization=pms.Split(0.9)))


@pytest.mark.slow
def test_skewed_errors_and_an_estimated_sigma():
    X = correlated_design(200, 12)
    assert_calibrated(pivots(greedy, X, weak_mean(X), 400, errors="skewed"))


@pytest.mark.slow
def test_a_lasso_after_a_selector_on_a_split():
    X = correlated_design(200, 12)
    mean = weak_mean(X) + X[:, 9]

    def analyse(rng):
        y = mean + rng.standard_normal(200)
        first = pms.holdout(greedy, X, y, randomization=pms.Split(), sigma=1, random_seed=rng)
        found = pms.lasso(X, y, penalty=0.05, sigma=1, after=first, random_seed=rng)
        return found, projection(X, mean, found.selected)

    assert_calibrated(simulate(analyse, ["holdout", "exact"], 300))


@pytest.mark.slow
@pytest.mark.parametrize(("family", "strata"), [("binomial", "response"), ("poisson", None)])
def test_other_families(family, strata):
    X = correlated_design(400, 12)
    arguments = {"family": family, "randomization": pms.Split(0.7, strata=strata)}

    def analyse(rng):
        y = rng.poisson(2.0, 400) if family == "poisson" else rng.random(400) < special.expit(-0.5)
        return pms.holdout(greedy, X, y, random_seed=rng, **arguments), np.zeros(2)

    assert_calibrated(simulate(analyse, ["holdout"], 200))


@pytest.mark.slow
def test_lengths_are_those_of_the_paper():
    tally = study.paper_lengths(30)
    assert tally.mean_length("ResponseNoise") == pytest.approx(0.50, abs=0.02)
    assert tally.mean_length("DUPLEX") == pytest.approx(0.65, abs=0.06)


def test_the_study_runs(capsys):
    study.main(["--repeats", "1"])
    assert capsys.readouterr().out.count("coverage") == 12
