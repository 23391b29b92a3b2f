"""Kept columns: what the rules select beside them, and the intervals afterwards."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_mean

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")

KEEP = ["x1", "x4"]
MODELS = [["x0"], ["x0", "x2"], ["x0", "x2", "x5"], ["x3"], []]
RULES = {
    "lasso": pms.lasso,
    "cv": partial(pms.lasso, penalty="cv"),
    "screen": partial(pms.screen, top=2),
    "stepwise": pms.stepwise,
    "group_steps": partial(pms.stepwise, groups={"both": ["x2", "x3"]}),
    "group_lasso": partial(pms.group_lasso, groups={"both": ["x2", "x3"]}),
    "lar": partial(pms.lar, steps=2),
    "slope": pms.slope,
    "best_model": partial(pms.best_model, candidates=MODELS),
    "holdout": partial(pms.holdout, lambda X, y: X.corrwith(y).abs().nlargest(2).index),
    "select": partial(pms.select, lambda X, y: X.corrwith(y).abs().nlargest(2).index, budget=6),
}
LEAST_SQUARES = ("lar", "slope", "best_model")


def sample(family="gaussian", n=200, p=7):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(correlated_design(n, p, 0.5)).add_prefix("x")
    eta = (X[["x0", "x1", "x2", "x4"]] @ [0.6, 0.5, -0.6, 0.1]).to_numpy()
    if family == "cox":
        return X, np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.8])
    if family == "binomial":
        return X, rng.binomial(1, 1 / (1 + np.exp(-2 * eta)))
    return X, eta + rng.standard_normal(n)


def mixed(X):
    """The same models in other terms: zeros are moved, and kept columns added to the others."""
    others = X.columns.difference(KEEP)
    moved = X + 3.0
    moved[others] += X[KEEP].to_numpy() @ np.resize([5.0, -2.0, 0.5], (2, len(others)))
    return moved


def residuals(values, on):
    on = sm.add_constant(np.asarray(on))
    return values - on @ np.linalg.lstsq(on, values)[0]


def settings():
    for name in RULES:
        for family in ["gaussian"] + ["binomial"] * (name not in LEAST_SQUARES):
            for split in (False, True):
                marks = [pytest.mark.slow] * (split or family != "gaussian")
                yield pytest.param(name, family, split, marks=marks)
    yield from [("lasso", "binomial", False), ("lasso", "cox", False), ("lasso", "gaussian", True)]


@pytest.mark.parametrize(("name", "family", "split"), list(settings()))
def test_adding_kept_columns_to_the_others_changes_nothing(name, family, split):
    if name == "slope":
        pytest.importorskip("sortedl1")
    X, y = sample(family)
    options = {"family": family, "randomization": pms.Split(0.7) if split else "auto"}
    first, second = (RULES[name](Z, y, keep=KEEP, random_seed=1, **options) for Z in (X, mixed(X)))
    assert set(KEEP) < set(first.selected) and first.selected == second.selected
    method = "auto" if first._record.queries[-1].is_opaque else "exact"
    columns = ["estimate", "lower", "upper"]
    one, other = (each.summary(method).drop(KEEP)[columns] for each in (first, second))
    assert_allclose(one, other, atol=2e-3 if name == "cv" else 1e-5)


@pytest.mark.parametrize("name", ["cv", "screen", "stepwise", "group_lasso", "holdout"])
def test_a_split_never_looks_at_the_other_rows(name):
    X, y = sample()
    seen = np.arange(len(y)) % 4 > 0
    options = {"keep": KEEP, "sigma": 1.0, "randomization": pms.Split(rows=seen), "random_seed": 1}
    changed = y + 30 * ~seen * (X["x1"] + X["x6"]).to_numpy()
    first, second = (RULES[name](X, each, **options) for each in (y, changed))
    assert first.selected == second.selected
    if first.lasso_coefficients is not None:
        assert_allclose(first.lasso_coefficients, second.lasso_coefficients)


def test_wide_data_get_the_same_sigma_however_the_kept_columns_are_mixed_in():
    X, y = sample(n=60, p=80)
    first, second = (pms.lasso(Z, y, keep=KEEP, random_seed=1) for Z in (X, mixed(X)))
    assert_allclose(first.sigma, second.sigma)
    assert first.selected == second.selected


def test_the_lasso_is_that_of_the_standardized_residuals():
    X, y = sample()
    left = residuals(X.drop(columns=KEEP), X[KEEP])
    spread = left.std(ddof=0)
    slopes = Lasso(0.1, tol=1e-12).fit(left / spread, residuals(y, X[KEEP])).coef_ / spread
    rest = sm.OLS(y - X[slopes.index] @ slopes, sm.add_constant(X[KEEP])).fit().params
    selection = pms.lasso(X, y, keep=KEEP, penalty=0.1, randomization=None)
    wanted = pd.concat([slopes[slopes != 0], rest[KEEP]]).sort_index()
    assert selection.selected == wanted.index.tolist()
    assert_allclose(selection.lasso_coefficients, wanted, atol=1e-8)
    assert_allclose(selection._record.details["intercept"], rest["const"], atol=1e-8)


@pytest.mark.parametrize("rule", [pms.lasso, pms.group_lasso])
def test_a_logistic_lasso_leaves_the_kept_columns_no_score(rule):
    X, y = sample("binomial")
    selection = rule(X, y, family="binomial", keep=KEEP, penalty=0.03, randomization=None)
    slopes = selection.lasso_coefficients
    eta = X[slopes.index] @ slopes + selection._record.details["intercept"]
    scores = X.T @ (y - 1 / (1 + np.exp(-eta))) / len(y)
    chosen = slopes.index.difference(KEEP)
    spread = residuals(X[chosen], X[KEEP]).std(ddof=0)
    assert_allclose(scores[KEEP], 0.0, atol=1e-6)
    assert_allclose(scores[chosen] / spread, 0.03 * np.sign(slopes[chosen]), atol=1e-6)


def test_a_kept_column_that_selection_cannot_feel_has_the_naive_interval():
    X, y = sample()
    X["x4"] = residuals(X["x4"], X.drop(columns="x4"))
    selection = pms.lasso(X, y, keep="x4", sigma=1.0, random_seed=1)
    exact, naive = (selection.summary(each).loc["x4"] for each in ("exact", "naive"))
    assert_allclose(exact[["lower", "upper"]], naive[["lower", "upper"]], atol=1e-6)


def test_sufficient_statistics_give_the_table_of_their_rows():
    X, y = sample()
    noise = pms.GradientNoise(draw=np.sin(np.arange(7.0)))
    run = partial(pms.lasso, keep=KEEP, penalty=0.1, randomization=noise)
    statistics = pms.SufficientStatistics.from_data(X, y)
    assert_allclose(run(statistics).summary("exact"), run(X, y).summary("exact"), atol=1e-7)


def test_later_stages_steps_and_reruns_keep_the_columns(tmp_path):
    X, y = sample()
    first = pms.screen(X, y, top=3, keep="x6", random_seed=1)
    second = pms.lasso(X, y, keep="x5", after=first, random_seed=1)
    assert {"x5", "x6"} < set(second.selected)
    second.save(tmp_path / "kept.nc")
    loaded = pms.load(tmp_path / "kept.nc")
    assert_allclose(loaded.summary("exact"), second.summary("exact"))
    assert (pms.stability(loaded, repeats=3).frequencies[["x5", "x6"]] == 1).all()

    steps = pms.stepwise(X, y, steps=2, keep=KEEP, random_seed=1)
    table = steps.summary("naive", target="sequential")
    fit = sm.OLS(y, sm.add_constant(X[[*KEEP, table.index[0]]])).fit()
    assert_allclose(table["estimate"].iloc[0], fit.params.iloc[-1])


@pytest.mark.parametrize("rule", [pms.lasso, pms.group_lasso])
@pytest.mark.parametrize("how", [{"keep": "copy"}, {"penalty_weights": {"copy": 0}}])
def test_a_kept_copy_stays(rule, how):
    X, y = sample()
    with pytest.warns(pms.SelectiveWarning, match=r"'x6' \(a copy of 'copy'\)"):
        assert "copy" in rule(X.assign(copy=X["x6"]), y, random_seed=1, **how).selected


def test_columns_that_add_nothing_and_names_that_are_unknown_are_reported():
    X, y = sample()
    with pytest.warns(pms.SelectiveWarning, match="kept columns determine 'sum'"):
        pms.lasso(X.assign(sum=X["x1"] + X["x4"]), y, keep=KEEP, random_seed=1)
    with pytest.raises(ValueError, match="keep names unknown columns: 'age'"):
        pms.lasso(X, y, keep="age")
    assert pms.lasso(X, y, keep=X.columns, random_seed=1).selected == list(X.columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "family", "slack"),
    [
        (partial(pms.lasso, sigma=1.0), "gaussian", 0.0),
        (partial(pms.lasso, sigma=1.0, randomization=pms.Split(0.7)), "gaussian", 0.01),
        (partial(pms.lasso, family="binomial"), "binomial", 0.01),
    ],
)
def test_intervals_cover_where_the_naive_ones_do_not(rule, family, slack):
    X = correlated_design(200, 14, 0.5)
    eta = weak_mean(X) + 0.8 * X[:, 1]
    mean = eta if family == "gaussian" else 1 / (1 + np.exp(-eta))
    selection = rule(X, np.arange(200) % 2, keep=[1], random_seed=0)
    assert_calibrated(calibrated_pivots(selection, mean, None, ["exact"], 200), slack)
