"""Rates with their exposures as weights, and levels that were typed in two ways."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pm_selective as pms

pytestmark = pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")


@pytest.mark.parametrize("unit", [1.0, 1000.0])
def test_a_rate_weighted_by_its_exposure_is_the_count_with_an_offset(unit):
    rng = np.random.default_rng(0)
    X, years = rng.standard_normal((400, 4)), rng.uniform(0.05, 1, 400)
    counts, exposure = rng.poisson(years * np.exp(0.5 * X[:, 0])), years * unit
    given = {"sample_weight": exposure, "random_seed": 1}
    selection = pms.lasso(X, counts / exposure, family="poisson", **given)
    columns = sm.add_constant(X[:, selection.selected])
    fit = sm.GLM(counts, columns, sm.families.Poisson(), exposure=exposure).fit()
    table = selection.summary("exact")
    np.testing.assert_allclose(table["naive_estimate"], fit.params[1:], rtol=1e-5)
    np.testing.assert_allclose(table["naive_std_error"], fit.bse[1:], rtol=1e-4)
    for family, rates in (("poisson", counts / 7), ("negative_binomial", counts / exposure)):
        with pytest.raises(ValueError, match="fractional values"):
            pms.lasso(X, rates, family=family, **given)


def select_among(*levels):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=60), "stage": np.resize(["early", *levels], 60)})
    return pms.lasso(X, X["a"] + rng.normal(size=60), random_seed=1)


@pytest.mark.parametrize(
    "levels",
    [
        ("a", "a."),
        ("mid", "ｍｉｄ"),
        ("non-smoker", "non smoker"),
        ("U.S.", "US"),
        ("a", '"a"'),
    ],
)
def test_levels_that_differ_in_punctuation_or_width(levels):
    with pytest.warns(pms.SelectiveWarning, match="punctuation or width"):
        select_among(*levels)


def test_marks_with_a_meaning_tell_levels_apart():
    assert select_among("A", "A+", "A-", "A'", "C", "C#", "v1.2", "v12", "x<5", "x>5").selected
