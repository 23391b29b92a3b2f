"""A coefficient whose variance the residuals cannot show gets no interval, and costs no other."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pm_selective as pms

RARE = "f[T.z]"


def rare_level(family="gaussian", seed=0, n=150):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"a": rng.normal(size=n), "f": ["z", *rng.choice(["u", "v"], n - 1)]})
    eta = 1 + 0.5 * X["a"] + (X["f"] == "v")
    responses = {
        "gaussian": eta + rng.normal(size=n),
        "poisson": rng.poisson(np.exp(eta)) + (X["f"] == "z"),
        "cox": np.c_[rng.exponential(np.exp(-eta)), np.ones(n)],
    }
    return X, responses[family]


def forced(X, y, **arguments):
    noise = pms.ResidualNoise()
    return pms.lasso(
        X, y, penalty_weights={"f": 0}, randomization=noise, random_seed=0, **arguments
    )


def assert_only_these_lack(table, names):
    assert table.loc[names, ["lower", "upper", "p_value"]].eq([-np.inf, np.inf, 1.0]).all(axis=None)
    assert np.isfinite(table.drop(names)).all(axis=None) and len(table) > len(names)
    assert any("No interval" in note and names[0] in note for note in table.attrs["notes"])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_a_level_seen_once(family):
    selection = forced(*rare_level(family), family=family)
    for method in ("auto", "exact", "mle", "holdout", "naive"):
        assert_only_these_lack(selection.summary(method), [RARE])
    assert "inf" in repr(selection.summary())


def test_a_level_seen_once_beside_fixed_effects():
    selection = forced(*rare_level(), absorb=np.arange(150) // 3)
    assert_only_these_lack(selection.summary("exact"), [RARE])


def test_the_others_have_the_numbers_of_the_fit_without_that_row():
    X, y = rare_level()
    selection = pms.lasso(X, y, penalty_weights={"f": 0}, covariance="sandwich", random_seed=0)
    table = selection.summary("naive", null=[0.5, 1.0, 9.0]).drop(RARE)
    fit = smf.ols("y ~ a + f", X.assign(y=y)[1:]).fit(cov_type="HC3")
    np.testing.assert_allclose(table["std_error"], fit.bse[table.index], rtol=1e-8)
    tests = [fit.t_test(each).pvalue for each in ("a = 0.5", "f[T.v] = 1")]
    np.testing.assert_allclose(table["p_value"], tests, rtol=1e-7)


def test_whatever_leans_on_the_row_has_no_interval_either():
    X, y = rare_level()
    selection = forced(X, y)
    bands = selection.predict(X[:4], 0.9, method="exact")
    assert np.isfinite(bands["upper"]).tolist() == [False, True, True, True]
    assert selection.joint_test(["a", "f[T.v]"])["p_value"] < 1e-6
    for call in (selection.joint_test, lambda: selection.event().cov):
        with pytest.raises(pms.UnsupportedError, match="cannot be estimated"):
            call()
    # As the baseline, the level takes both indicators with it, but not their difference.
    selection = forced(X.replace("z", "_"), y)
    assert_only_these_lack(selection.summary("exact"), ["f[T.u]", "f[T.v]"])
    gap = selection.summary("exact", target={"f[T.v]": 1, "f[T.u]": -1})
    assert 0 < gap["lower"].item() < gap["upper"].item() < 2


def test_indicators_of_the_clusters_leave_the_slope_its_jackknife_error():
    rng, unit = np.random.default_rng(0), np.arange(150) // 5
    data = pd.DataFrame({"x": rng.normal(size=150) + unit / 9, "f": [f"u{g:02}" for g in unit]})
    y = data["x"] + rng.normal(size=30)[unit] + rng.normal(size=150)
    selection = pms.lasso(
        data, y, penalty_weights={"f": 0, "x": 0}, clusters=unit, randomization=None
    )
    table = selection.summary("naive")
    assert_only_these_lack(table, list(table.index[1:]))
    x, y = (each - each.groupby(unit).transform("mean") for each in (data["x"], y))
    slopes = np.array([x[unit != g] @ y[unit != g] / np.sum(x[unit != g] ** 2) for g in range(30)])
    assert table.loc["x", "std_error"] == pytest.approx(np.linalg.norm(slopes - x @ y / (x @ x)))


def test_groups_are_tested_without_it_and_the_plot_is_drawn():
    selection = pms.group_lasso(*rare_level("poisson"), family="poisson", random_seed=1)
    assert_only_these_lack(selection.summary(), [RARE])
    with pytest.warns(pms.SelectiveWarning, match="tested without them"):
        assert selection.group_tests().loc["f", "df"] == 1
    assert np.isfinite(selection.plot().get_xlim()).all()
    plt.close("all")


@pytest.mark.parametrize("clusters", [None, np.arange(150) // 3], ids=["rows", "clusters"])
def test_a_level_that_cox_did_not_select_keeps_the_bound_on_lengths(clusters):
    ratios, noise = [], pms.ResidualNoise(0.8)
    for seed in range(8):
        X, y = rare_level("cox", seed)
        arguments = {"penalty_weights": {RARE: 1e6}, "clusters": clusters, "random_seed": seed}
        table = pms.lasso(X, y, family="cox", randomization=noise, **arguments).summary("holdout")
        ratios += list(table["std_error"] / table["naive_std_error"])
    assert max(ratios) < 1.25 * np.sqrt(5)
