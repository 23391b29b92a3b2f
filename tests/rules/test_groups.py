"""Choosing groups whole, by forward steps and by the group lasso, and their tests."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pm_selective as pms
from pm_selective.rules import group_lasso
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.families.test_r_reference import reference
from tests.simulations.groups import factors, null_results
from tests.support import assert_uniform, rate, weak_data

STEPS = partial(pms.stepwise, groups="terms", steps=3)
RULES = pytest.mark.parametrize("rule", [STEPS, pms.group_lasso], ids=["stepwise", "group_lasso"])


def sample(n=120, family="gaussian"):
    X, rng = factors(n), np.random.default_rng(3)
    eta = (0.5 * X["z"] + 1.0 * (X["d"] == "d1") - 0.8 * (X["b"] == "b2")).to_numpy()
    if family == "gaussian":
        return X, eta + rng.standard_normal(n)
    return X, rng.binomial(1, special.expit(1.5 * eta))


@pytest.mark.parametrize("kind", ["chi", "F"])
@pytest.mark.parametrize("data", ["birthwt", "groups_sim_a"])
def test_the_tests_of_r(data, kind):
    result, frame = reference(f"{data}.group_{kind}")
    given = {name: result.get(name) for name in ("groups", "steps", "sigma")}
    table = pms.stepwise(frame, "y", randomization=None, **given).group_tests()
    assert list(table.index) == [row["group"] for row in result["rows"]]
    expected = [
        (row["recomputed"]["statistic"] / (given["sigma"] or 1), row["df"], row["recomputed"]["p"])
        for row in result["rows"]
    ]
    np.testing.assert_allclose(table, expected, rtol=1e-7)
    assert table.attrs["test"] == kind


@RULES
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"randomization": None},
        {"randomization": pms.Split(0.6)},
        pytest.param({"family": "binomial"}, marks=pytest.mark.slow),
    ],
    ids=["noise", "none", "split", "binomial"],
)
def test_a_baseline_changes_nothing(rule, arguments, tmp_path):
    X, y = sample(240, arguments.get("family", "gaussian"))
    recoded = X.assign(
        **{name: X[name].cat.reorder_categories(X[name].cat.categories[::-1]) for name in "abcde"}
    )
    first, second = (rule(each, y, random_seed=0, **arguments) for each in (X, recoded))
    assert first.selected != second.selected and "d" in first.group_tests().index
    second.save(tmp_path / "groups.nc")
    loaded = pms.load(tmp_path / "groups.nc")
    pd.testing.assert_frame_equal(first.group_tests(), loaded.group_tests(), rtol=1e-5)
    np.testing.assert_allclose(first.summary().loc["z"], loaded.summary().loc["z"], rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("randomization", [pms.ResidualNoise(), pms.Split()], ids=repr)
def test_lone_columns_are_the_lasso_and_plain_steps(family, randomization):
    X, y = weak_data(n=200, p=8, strength=6.0)
    y = {"gaussian": y, "binomial": y > 0, "poisson": np.round(np.exp(y / 2))}[family]
    shared = {"family": family, "randomization": randomization, "random_seed": 0}
    shared["sample_weight"] = np.resize([0.8, 1.2], 200)
    plain, whole = pms.lasso(X + 1, y, **shared), pms.group_lasso(X + 1, y, **shared)
    assert whole.penalty == pytest.approx(plain.penalty)
    # After a split the groups are scaled on the seen rows, and the lasso's columns on all.
    if not randomization._splits_rows:
        pd.testing.assert_series_equal(whole.lasso_coefficients, plain.lasso_coefficients)
    curves = [pms.stepwise(X, y, steps=2, groups=each, **shared).curve for each in (None, "terms")]
    assert curves[0]["feature"].tolist() == curves[1]["feature"].tolist()
    np.testing.assert_allclose(curves[0]["score"], curves[1]["score"])


@pytest.mark.parametrize(
    ("family", "most"), [("gaussian", 2000), ("gaussian", 0), ("binomial", 2000)]
)
def test_the_group_lasso_meets_its_optimality_conditions(family, most, monkeypatch):
    monkeypatch.setattr(group_lasso, "_MOST_IN_GRAM", most)
    (X, y), weights = sample(family=family), {"x": 0.0, "e": 1.5}
    selection = pms.group_lasso(
        X, y, family=family, penalty=0.05, penalty_weights=weights, randomization=pms.Split(0.9)
    )
    seen = np.setdiff1d(np.arange(len(y)), selection.held_out.rows)
    parts = (selection.design * selection.lasso_coefficients).iloc[seen]
    eta = selection._record.details["intercept"] + parts.sum(axis=1).to_numpy()
    residual = y[seen] - (eta if family == "gaussian" else special.expit(eta))
    assert abs(residual.sum()) < 1e-6
    for name in X:
        columns = pd.get_dummies(X[[name]].iloc[seen], drop_first=True).to_numpy(float)
        basis = np.linalg.qr(columns - columns.mean(axis=0))[0]
        bound = 0.05 * weights.get(name, 1.0) * np.sqrt(len(seen) * basis.shape[1])
        own = parts.filter(regex=rf"^{name}(\[|$)").sum(axis=1).to_numpy() @ basis
        if own.any():
            np.testing.assert_allclose(
                residual @ basis, bound * own / np.linalg.norm(own), atol=1e-6
            )
        else:
            assert np.linalg.norm(residual @ basis) < bound


def indicators(X, names):
    return sm.add_constant(pd.get_dummies(X[list(names)], drop_first=True).astype(float))


def test_the_naive_and_the_held_out_tests_are_those_of_statsmodels():
    X, y = sample(240)
    selection = STEPS(X, y, randomization=pms.Split(0.5), random_seed=0)
    for method, rows in (("naive", np.arange(240)), ("holdout", selection.held_out.rows)):
        table = selection.group_tests(method)
        whole = sm.OLS(y[rows], indicators(X, table.index).iloc[rows]).fit()
        for name, row in table.iterrows():
            less = sm.OLS(y[rows], indicators(X, table.index.drop(name)).iloc[rows]).fit()
            assert (row["p_value"], row["df"]) == pytest.approx(whole.compare_f_test(less)[1:])


@pytest.mark.parametrize(
    ("rule", "sigma"),
    [(pms.group_lasso, 1.0), (pms.group_lasso, None), (partial(STEPS, steps="auto"), 1.0)],
)
def test_truncations_are_where_the_whole_rule_changes_its_mind(rule, sigma):
    """With sigma estimated, the "theory" penalty changes along the arc."""
    X, y = sample()

    def outcome(response):
        selection = rule(X, response, sigma=sigma, randomization=None)
        return list(selection._record.details["groups"].labels)

    table = rule(X, y, sigma=sigma, randomization=None).group_tests()
    name = table["p_value"].idxmax()
    whole, less = (sm.OLS(y, indicators(X, c)).fit() for c in (table.index, table.index.drop(name)))
    part, df, spare = less.resid - whole.resid, table["df"][name], whole.df_resid
    statistic = table["statistic"][name]

    def repeats(value):
        if sigma:
            return outcome(y + (value / statistic - 1) * part) == list(table.index)
        shrink = np.sqrt((spare + df * statistic) / (spare + df * value))
        moved = less.fittedvalues + shrink * (whole.resid + np.sqrt(value / statistic) * part)
        return outcome(moved.to_numpy()) == list(table.index)

    def edge(end):
        if repeats(end):
            return end
        return optimize.bisect(lambda value: repeats(value) - 0.5, statistic, end, rtol=1e-5)

    tail = stats.chi(df).sf if sigma else stats.f(df, spare).sf
    low, high = edge(1e-3), edge(3 * statistic + 10)
    expected = (tail(statistic) - tail(high)) / (tail(low) - tail(high))
    assert table["p_value"][name] == pytest.approx(expected, rel=1e-3)
    assert expected > 2 * tail(statistic)


def test_every_form_of_groups():
    X, y = sample()
    labels = ["numbers", "numbers", *"abcde"]
    forms = [
        labels,
        np.array(labels),
        pd.Series(labels, X.columns)[::-1],
        {"x": "numbers", "z": "numbers"},
        {"numbers": ["x", "z"]},
    ]
    first, *others = (STEPS(X, y, groups=each, random_seed=0).group_tests() for each in forms)
    assert first["df"].to_dict() == {"numbers": 2, "d": 3, "b": 2}
    for other in others:
        pd.testing.assert_frame_equal(first, other)
    formula = STEPS(X.assign(y=y), "y ~ bs(z, df=4) + C(d) + x", steps=2, random_seed=0)
    assert formula.group_tests()["df"].to_dict() == {"bs(z, df=4)": 4, "C(d)": 3}


@RULES
def test_dependent_columns_count_by_their_rank(rule):
    X, y = sample()
    every = pd.concat([X.drop(columns="d"), pd.get_dummies(X["d"], dtype=float)], axis=1)
    selection = rule(every, y, groups={"d": ["d0", "d1", "d2", "d3"]}, random_seed=0)
    with pytest.warns(pms.SelectiveWarning, match="d3"):
        assert len(selection.summary()) == len(selection.selected) - 1
    found = selection.group_tests()
    expected = rule(X, y, random_seed=0).group_tests()
    pd.testing.assert_frame_equal(found.sort_index(), expected.sort_index())


def test_a_group_within_the_span_of_another_has_nothing_to_test():
    X, y = sample()
    X = X.assign(coarse=X["d"].isin(["d1", "d2"]))[["coarse", "d", "z"]]
    forced = {"coarse": 0.0}
    table = pms.group_lasso(X, y, penalty=0.05, penalty_weights=forced, random_seed=0).group_tests()
    assert table.loc["coarse"].tolist() == [0, 0, 1] and table["df"]["d"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": {"one": ["x", "z"], "two": ["z", "a"]}}, "'one' and 'two' overlap.* 'z'"),
        ({"groups": {"w": 1}}, "unknown columns: 'w'"),
        ({"groups": {"x": "z"}}, "'z' in groups are also the names"),
        ({"groups": [1, 2]}, "2 labels for the 7 features"),
        ({"groups": [["x", "z"], ["a"]]}, "lists, which have no labels"),
        ({"groups": [1, 1, 2, 3, 4, None, 5]}, "missing labels"),
        ({"groups": "factors"}, "Unknown groups"),
        ({"steps": 8}, "steps=8 is too many.* only 7"),
        ({"randomization": pms.GradientNoise()}, "how a group is coded"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        STEPS(*sample(), **arguments)


@RULES
def test_no_box_method_runs(rule):
    selection = rule(*sample(), random_seed=0)
    for method in ("sov", "mle", "approx_mle", "mcmc"):
        with pytest.raises(pms.UnsupportedError, match="'exact'"):
            selection.summary(method)


def test_nothing_selected_and_other_stages():
    X, y = sample()
    assert pms.group_lasso(X, y, penalty=5.0).group_tests().empty
    assert STEPS(X, y, steps="auto", sigma=50.0, randomization=None).summary().empty
    first = pms.group_lasso(X, y, penalty=0.05, random_seed=0)
    second = STEPS(X, y, after=first, random_seed=1)
    assert second.group_tests().attrs["method"] == "holdout"
    assert set(second.summary().index) <= set(first.selected)
    with pytest.raises(pms.UnsupportedError, match="chose groups"):
        pms.lasso(X, y).group_tests()


@pytest.mark.parametrize("randomization", ["auto", None])
def test_sequential_rows_are_those_of_shorter_paths(randomization):
    run = partial(STEPS, *sample(), sigma=1.0, randomization=randomization, random_seed=0)
    table, shorter = run().summary(target="sequential"), run(steps=2)
    second = table.index[table.index.str.startswith(shorter.curve["feature"][2])]
    np.testing.assert_allclose(table.loc[second], shorter.summary().loc[second])


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["stepwise", "stepwise, None, F", "group_lasso"])
def test_group_tests_are_uniform(setting):
    found = null_results(setting, 150)
    assert_uniform(found["exact"])
    assert_uniform(found["coefficients"])
    share, error = rate([each < 0.1 for each in found["naive"]])
    assert share > 0.1 + 3 * error


@pytest.mark.slow
@RULES
def test_intervals_are_calibrated_under_weak_signals(rule):
    X, y = sample(80)
    mean = 0.1 * X["z"] + 0.2 * (X["d"] == "d1")
    selection = rule(X, y, sigma=1.0, random_seed=0)
    assert_calibrated(calibrated_pivots(selection, mean, None, ["exact"], 150))


def test_the_sequential_estimates_of_one_group_are_correlated():
    X, y = sample()
    selection = STEPS(X, y, sigma=1.0, randomization=None)
    event, rows = selection.event("sequential"), []
    for group in selection.curve["feature"][1:]:
        so_far = [name for name in event.names if name.split("[")[0] == group]
        before = event.names[: event.names.index(so_far[-1]) + 1]
        rows.append(np.linalg.pinv(sm.add_constant(selection.design[before]))[-len(so_far) :])
    assert max(map(len, rows)) > 1
    np.testing.assert_allclose(event.cov, np.vstack(rows) @ np.vstack(rows).T, atol=1e-12)


def test_a_refused_joint_test_points_to_the_group_tests():
    with pytest.raises(pms.UnsupportedError, match="use group_tests"):
        STEPS(*sample(), random_seed=1).joint_test()
