"""Other targets, one-sided inference, joint tests and multiplicity."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from tests.calibration import assert_calibrated
from tests.support import correlated_design, projection, weak_data, weak_mean

METHODS = ("sov", "exact", "mle", "approx_mle", "holdout", "naive")
ENDS = ["estimate", "lower", "upper"]


def example():
    X, y = weak_data()
    X = pd.DataFrame(X * np.arange(1, 13) + 5, columns=list("abcdefghijkl"))
    return X, y, pms.lasso(X, y, penalty=0.15, sigma=1.0, random_seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["added and dropped", "mean at a row"])
def test_calibrated_where_naive_is_not(kind):
    X = correlated_design(60, 12, rho=0.5) + 1
    mean, found = 2 + weak_mean(X), {method: [] for method in ("sov", "exact", "mle", "naive")}
    for seed in range(400):
        y = mean + np.random.default_rng(seed).standard_normal(60)
        selection = pms.lasso(X, y, penalty=0.15, sigma=1.0, random_seed=seed)
        chosen, signs = selection.selected, selection.signs
        if len(chosen) < 2:
            continue
        if kind == "added and dropped":
            target = [*chosen[1:], min(set(range(12)) - set(chosen))]
            truth, direction = projection(X, mean, target), np.append(signs[1:], 1)
        else:
            beta, direction = projection(X, mean, chosen), 1
            row = 1 + 3 * signs
            target = dict(zip(chosen, row, strict=True)) | {"Intercept": 1}
            truth = mean.mean() + (row - X[:, chosen].mean(axis=0)) @ beta
        for method, pivots in found.items():
            table = selection.summary(method, target=target, null=truth, alternative="greater")
            pivots.append(0.5 + direction * (table["p_value"].to_numpy() - 0.5))
    assert_calibrated(found)


@pytest.mark.parametrize("method", METHODS)
def test_contrasts_that_pick_a_coefficient_repeat_its_row(method):
    _, _, selection = example()
    table, (first, second, *_) = selection.summary(method)[ENDS], selection.selected
    picked = selection.summary(method, target={"one": {first: 1}, "two": {second: -2}})[ENDS]
    np.testing.assert_allclose(picked.loc["one"], table.loc[first], atol=2e-3)
    np.testing.assert_allclose(picked.loc["two"], -2 * table.loc[second].iloc[[0, 2, 1]], atol=2e-3)
    for same in (np.eye(len(table)), selection.selected):
        np.testing.assert_allclose(selection.summary(method, target=same)[ENDS], table, atol=1e-9)


def test_the_mean_at_new_rows_is_least_squares():
    X, y, selection = example()
    design = selection.design.assign(Intercept=1.0)
    table = selection.summary(target=design.iloc[:20])  # more contrasts than coefficients
    hat = design.to_numpy() @ np.linalg.pinv(design)
    np.testing.assert_allclose(table["naive_estimate"], (hat @ y)[:20])
    np.testing.assert_allclose(table["naive_std_error"] ** 2, hat.diagonal()[:20])
    full = selection.summary("mle", target=np.eye(12))["naive_estimate"]
    np.testing.assert_allclose(full, projection(X.to_numpy(), y, list(range(12))))


@pytest.mark.parametrize("method", METHODS)
def test_one_sided_intervals_are_halves_of_two_sided_ones(method):
    _, _, selection = example()
    both = selection.summary(method, level=0.8)
    greater, less = (
        selection.summary(method, level=0.9, alternative=a) for a in ("greater", "less")
    )
    np.testing.assert_allclose(greater["lower"], both["lower"], atol=2e-3)
    np.testing.assert_allclose(less["upper"], both["upper"], atol=2e-3)
    assert np.all(greater["upper"] == np.inf) and np.all(less["lower"] == -np.inf)
    np.testing.assert_allclose(greater["p_value"] + less["p_value"], 1, atol=2e-3)
    assert np.all((greater["p_value"] < 0.1) == (greater["lower"] > 0))


def test_adjusted_p_values():
    table = example()[2].summary(adjust="by").sort_values("p_value")
    ranks = np.arange(1, len(table) + 1)
    scaled = table["p_value"].to_numpy() * len(table) / ranks * np.sum(1 / ranks)
    expected = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1)
    np.testing.assert_allclose(table["adjusted_p_value"], expected)


@pytest.mark.slow
def test_joint_test_holds_its_size_where_the_naive_one_does_not():
    X = correlated_design(60, 12, rho=0.5)
    mean, ours, naive = weak_mean(X), [], []
    for seed in range(500):
        y = mean + np.random.default_rng(seed).standard_normal(60)
        selection = pms.lasso(X, y, penalty=0.15, sigma=1.0, random_seed=seed)
        if len(selection.selected) > 1:
            truth, event = projection(X, mean, selection.selected), selection.event()
            ours.append(selection.joint_test(null=truth)["p_value"])
            miss = event.estimate - truth
            naive.append(stats.chi2.sf(miss @ np.linalg.solve(event.cov, miss), len(miss)))
    assert 0.04 < np.mean(np.array(ours) < 0.1) < 0.13
    assert np.mean(np.array(naive) < 0.1) > 0.3


@pytest.mark.parametrize("method", ["mle", "approx_mle"])
def test_joint_test_of_one_feature_is_its_row(method):
    _, _, selection = example()
    name = selection.selected[1]
    expected = selection.summary(method).loc[name, "p_value"]
    assert selection.joint_test([name], method=method)["p_value"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="features names 'zz'"):
        selection.joint_test(["zz"])
    with pytest.raises(ValueError, match="linearly dependent"):
        selection.joint_test([name, name])


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.ones((1, 11)), "11 columns"),
        ({"zz": 1.0}, "name 'zz'"),
        (["a", "zz"], "zz"),
        (["a", "a"], "twice"),
        (np.zeros((1, 12)), "all zero"),
        (None, "target must be"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises(ValueError, match=message):
        example()[2].summary(target=target)
