"""best_model and stepwise with the arguments and tools that all rules share."""

from functools import partial

import numpy as np
import pytest

import pm_selective as pms
from tests.simulations.model_choice import SUBSETS
from tests.support import correlated_design, weak_data

RULES = [partial(pms.best_model, candidates=SUBSETS), pms.stepwise]
ENDS = ["lower", "upper"]


@pytest.mark.parametrize("rule", RULES)
def test_sufficient_statistics_give_the_same_table(rule):
    X, y = weak_data()
    statistics = pms.SufficientStatistics.from_data(X, y)
    first, second = rule(X, y, randomization=None), rule(statistics, None, randomization=None)
    np.testing.assert_allclose(first.summary()[ENDS], second.summary()[ENDS], rtol=1e-6)
    np.testing.assert_allclose(first.curve["score"], second.curve["score"])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("randomization", ["auto", None, pms.Split()])
def test_with_equal_variances_the_sandwich_is_near_the_parametric_covariance(rule, randomization):
    X = correlated_design(2000, 8)
    y = X[:, [0, 3]] @ [0.5, -0.2] + np.random.default_rng(1).standard_normal(2000)
    arguments = {"criterion": "bic", "randomization": randomization, "random_seed": 1}
    plain, robust = (
        rule(X, y, covariance=kind, **arguments).summary() for kind in ("parametric", "sandwich")
    )
    np.testing.assert_allclose(robust[ENDS], plain[ENDS], atol=0.3 * plain.naive_std_error.max())


@pytest.mark.parametrize("rule", RULES)
def test_the_default_serves_the_likelihood_and_survives_a_file(rule, tmp_path):
    selection = rule(*weak_data(strength=6), random_seed=1)
    table, likelihood = selection.summary(), selection.summary("mle")
    assert table.attrs["method"] == "sov"
    assert np.all((table["lower"] < likelihood.estimate) & (likelihood.estimate < table["upper"]))
    selection.save(tmp_path / "selection.nc")
    loaded = pms.load(tmp_path / "selection.nc")
    assert loaded.curve.equals(selection.curve) and loaded.summary().equals(table)
