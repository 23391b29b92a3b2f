from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import pm_selective as pms
from tests.calibration import LEVEL, assert_calibrated, calibrated_pivots, coverage, simulate
from tests.support import projection, weak_data, weak_mean

X, Y = weak_data()
MEAN = weak_mean(X)
KNOWN = partial(pms.lasso, sigma=1.0)
SELECTION = KNOWN(X, Y, random_seed=1)


def calibrate(*arguments, **settings):
    defaults = {"method": "exact", "level": LEVEL, "repeats": 20, "random_seed": 0}
    return pms.calibrate(*arguments, **defaults | settings)


@cache
def standard():
    return calibrate(SELECTION, MEAN, method=["exact", "holdout"], repeats=300)


def recording(rule):
    """The rule, and the list to which it adds each response and selection."""
    seen = []

    def recorded(X, y, random_seed):
        seen.append((y, rule(X, y, random_seed=random_seed)))
        return seen[-1][1]

    return recorded, seen


def test_it_agrees_with_the_plain_loop_on_the_same_selections():
    rule, seen = recording(KNOWN)
    found = calibrated_pivots(X, MEAN, rule, ["exact"], 30)
    selections = (selection for _, selection in seen)
    wanted = simulate(
        lambda _: (each := next(selections), projection(X, MEAN, each.selected)), ["exact"], 30
    )
    assert list(found) == ["exact", "naive"]
    for method in found:
        assert list(map(len, found[method])) == list(map(len, wanted[method]))
        np.testing.assert_allclose(np.hstack(found[method]), np.hstack(wanted[method]), atol=1e-9)

    check = calibrate(X, MEAN, KNOWN, repeats=30)
    share, error = coverage(wanted["naive"])
    misses = [np.mean(np.abs(each - 0.5) > LEVEL / 2) for each in wanted["naive"]]
    tables = [(s.summary("naive", level=LEVEL), s.selected) for _, s in seen if s.selected]
    signs = np.sign(np.hstack([projection(X, MEAN, each) for _, each in tables]).round(9))
    lower, upper = pd.concat(table for table, _ in tables)[["lower", "upper"]].to_numpy().T
    assert check.table.loc["naive"].drop("uniformity_p_value").to_dict() == pytest.approx(
        {
            "coverage": share,
            "false_coverage_rate": sum(misses) / 30,
            "mean_length": np.mean(upper - lower),
            "median_length": np.median(upper - lower),
            "power": np.sum((signs * lower > 0) & (signs * upper > 0)) / np.count_nonzero(signs),
            "empty": 1 - len(tables) / 30,
            "failed": 0,
        }
    )
    assert check.std_errors.loc["naive", "coverage"] == pytest.approx(error, rel=0.03)


def test_a_selection_is_repeated_as_its_rule_would_be():
    pd.testing.assert_frame_equal(
        calibrate(SELECTION, MEAN).pivots, calibrate(X, MEAN, KNOWN).pivots
    )
    estimated = calibrate(SELECTION, MEAN, sigma=2.0, known_sigma=False)
    pd.testing.assert_frame_equal(estimated.pivots, calibrate(X, MEAN, pms.lasso, sigma=2.0).pivots)
    assert "sigma = 2 (estimated each time)" in estimated.setting


def test_the_default_mean_is_the_fit_on_the_selected_columns():
    columns = np.column_stack([X[:, SELECTION.selected], np.ones(60)])
    fitted = columns @ np.linalg.lstsq(columns, Y)[0]
    pd.testing.assert_frame_equal(calibrate(SELECTION).pivots, calibrate(SELECTION, fitted).pivots)


def test_valid_methods_pass_and_naive_fails():
    table, errors = standard().table, standard().std_errors
    assert list(table.index) == ["exact", "holdout", "naive"]
    passes = (table["coverage"] - LEVEL).abs() < 3.5 * errors["coverage"]
    assert passes.tolist() == (table["uniformity_p_value"] > 0.001).tolist() == [True, True, False]
    assert "90% intervals on 300 data sets" in repr(standard())


def test_the_plot_shows_naive_outside_the_band():
    ax = standard().plot(Figure().subplots())
    band = ax.collections[0].get_paths()[0]
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    inside = {
        method: band.contains_point((0.2, np.interp(0.2, *lines[method].T)))
        for method in standard().table.index
    }
    assert inside == {"exact": True, "holdout": True, "naive": False}


def test_a_wrong_sigma_is_found_out():
    check = calibrate(X, MEAN, KNOWN, sigma=2.0, repeats=60)
    assert check.table.loc["exact", "uniformity_p_value"] < 0.001


@pytest.mark.parametrize(
    "arguments",
    [
        {"penalty_weights": {1: 0.0, 2: 0.0}},
        {"condition_on": "variable", "randomization": None, "penalty": 0.15},
    ],
)
def test_a_sign_that_is_not_conditioned_on_does_not_orient(arguments):
    selection = KNOWN(X, Y, **arguments)
    assert_calibrated(calibrated_pivots(selection, 0, None, ["exact"], 150, target="full"))


def test_the_truth_of_holdout_is_that_of_the_unseen_rows():
    rule, seen = recording(partial(KNOWN, randomization=pms.Split(rows=range(40))))
    rows = calibrate(X, 3 * MEAN, rule, method=["holdout", "exact"], repeats=5).pivots
    for (method, repeat), found in rows.groupby(["method", "repeat"]):
        used = slice(40 if method == "holdout" else 0, None)
        wanted = projection(X[used], 3 * MEAN[used], seen[repeat][1].selected)
        np.testing.assert_allclose(found["truth"], wanted, atol=1e-9)
    assert len(rows)


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_the_truth_of_contrasts_with_dropped_rows():
    frame = pd.DataFrame(X * 3 + 1).add_prefix("x")
    mean = 2 + 0.5 * frame["x0"] - 0.25 * frame["x1"]
    frame.iloc[4, 5] = np.nan
    weights = dict.fromkeys(frame, 0.0) | {"x0": 1.0, "x1": -1.0, "Intercept": 1.0}
    for source in (
        (frame, mean, partial(KNOWN, missing="drop")),
        (KNOWN(frame, Y, missing="drop"), mean),
    ):
        check = calibrate(*source, target={"gap": weights}, repeats=2)
        np.testing.assert_allclose(check.pivots["truth"], [2.75] * 4)


@pytest.mark.parametrize(("method", "target"), [("exact", "full"), ("holdout", "selected")])
def test_the_truth_of_a_logistic_model_is_the_fit_to_the_probabilities(method, target):
    X, used = weak_data(n=300, p=7)[0], slice(200 if method == "holdout" else 0, None)
    chance = special.expit(X[:, 0] - X[:, 3] + X[:, 1] ** 2 / 3)
    split = pms.Split(rows=range(200))
    rule, seen = recording(partial(pms.lasso, family="binomial", randomization=split))
    check = calibrate(X, chance, rule, method=method, target=target, family="binomial", repeats=2)
    rows = check.pivots[check.pivots["method"] == method]
    for repeat, found in rows.groupby("repeat"):
        selected = seen[repeat][1].selected
        columns = X[used] if target == "full" else X[used][:, selected]
        Z = np.column_stack([columns, np.ones(len(columns))])
        root = optimize.root(
            lambda b, Z: Z.T @ (chance[used] - special.expit(Z @ b)), np.zeros(Z.shape[1]), (Z,)
        ).x
        wanted = root[selected] if target == "full" else root[:-1]
        np.testing.assert_allclose(found["truth"], wanted, atol=1e-6)
    assert len(rows)


def test_counts_are_drawn_around_their_own_fit():
    counts = np.random.default_rng(0).poisson(np.exp(1 + X[:, 0] / 2))
    selection = pms.lasso(X, counts, family="poisson", random_seed=0)
    rows = calibrate(selection, target=selection.selected, repeats=2).pivots
    np.testing.assert_allclose(rows["truth"], np.tile(selection.event().estimate, 4), atol=1e-6)


@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("normal", stats.norm()),
        ("heavy_tailed", stats.t(5, scale=0.6**0.5)),
        ("skewed", stats.expon(-1)),
        (np.linspace(5, 9, 2001), stats.uniform(-(3**0.5), 12**0.5)),
        (lambda rng, size: rng.laplace(size=size), stats.laplace()),
    ],
)
def test_errors_have_their_law(errors, law):
    rule, seen = recording(partial(KNOWN, penalty=0.5))
    tall = np.random.default_rng(0).standard_normal((5000, 1))
    calibrate(tall, tall[:, 0], rule, errors=errors, sigma=3.0, repeats=2)
    drawn = np.hstack([(y - tall[:, 0]) / 3 for y, _ in seen])
    assert stats.kstest(drawn, law.cdf).pvalue > 0.001


def test_residuals_are_those_of_the_selected_fit():
    columns = np.column_stack([X[:, SELECTION.selected], np.ones(60)])
    residuals = Y - columns @ np.linalg.lstsq(columns, Y)[0]
    found, wanted = (calibrate(SELECTION, 0, errors=each) for each in ("residuals", residuals))
    pd.testing.assert_frame_equal(found.pivots, wanted.pivots)


@pytest.mark.parametrize("correlation", [0.0, 0.5])
@pytest.mark.slow
def test_winners(correlation):
    mean = pd.Series(np.linspace(-1, 1, 8), index=list("abcdefgh"))
    cov = 4 * ((1 - correlation) * np.eye(8) + correlation)
    selection = pms.winners(mean, cov=cov, top=2)
    assert_calibrated(calibrated_pivots(selection, mean[::-1], None, ["exact"], 200))
    rows = calibrate(selection, repeats=5).pivots
    np.testing.assert_array_equal(rows["truth"], rows["feature"].map({"a": -1, "h": 1}).fillna(0))


def test_sufficient_statistics_estimate_sigma_with_the_right_freedom():
    with pytest.warns(pms.SelectiveWarning, match="only 7 residual degrees"):
        selection = pms.lasso(pms.SufficientStatistics.from_data(X[:20], Y[:20]))
        rows = calibrate(selection, 0, method="naive", sigma=2.0, target=[0], repeats=300).pivots
    std_errors = (rows["upper"] - rows["lower"]) / (2 * stats.norm.ppf(0.95))
    squares = std_errors**2 * 20 * X[:20, 0].var() / 4 * 7
    assert stats.kstest(squares, stats.chi2(7).cdf).pvalue > 0.001


def test_failures_are_counted_with_their_reasons():
    def rule(X, y, random_seed):
        if y[0] > 0:
            raise ValueError("the first is positive")
        return KNOWN(X, y, random_seed=random_seed)

    recorded, seen = recording(rule)
    with pytest.warns(pms.SelectiveWarning, match="data sets failed.*first is positive"):
        check = calibrate(X, MEAN, recorded)
    assert check.table["failed"].tolist() == [1 - len(seen) / 20] * 2
    assert set(check.failures["reason"]) == {"the first is positive"}
    assert set(check.failures["repeat"]).isdisjoint(check.pivots["repeat"])


def test_nothing_ever_selected():
    with pytest.warns(pms.SelectiveWarning, match="Nothing was ever selected"):
        check = calibrate(X, 0, partial(KNOWN, penalty=9.0), repeats=3)
    assert check.table.loc["exact", ["empty", "false_coverage_rate"]].tolist() == [1, 0]
    assert "nan" in repr(check)


def test_auto_is_named_and_a_fresh_seed_is_kept():
    check = calibrate(SELECTION, method="auto", repeats=2, random_seed=None, target=[0])
    again = calibrate(SELECTION, method="sov", repeats=2, random_seed=check.random_seed, target=[0])
    pd.testing.assert_frame_equal(check.table, again.table)


@pytest.mark.parametrize(
    ("arguments", "settings", "error", "message"),
    [
        ((X,), {}, TypeError, "true mean and a callable rule"),
        ((X, MEAN[1:], KNOWN), {}, ValueError, "60 in all"),
        ((X, 0, lambda X, y, random_seed: [0]), {}, TypeError, "must return a Selection"),
        ((X, 0, lambda X, y, random_seed: KNOWN(X, y / 2)), {}, TypeError, "same units"),
        ((X, 0.5, KNOWN), {"family": "binomial"}, TypeError, "same family"),
        ((X, MEAN, KNOWN), {"family": "binomial"}, ValueError, "probabilities"),
        ((X, 0, partial(KNOWN, ridge=-1)), {}, ValueError, "No data set.*ridge must"),
        ((X, 0, KNOWN), {"errors": "residuals"}, ValueError, "needs a selection"),
        ((X, 0, KNOWN), {"known_sigma": True}, ValueError, "for a selection"),
        ((SELECTION, 0, KNOWN), {}, ValueError, "its own rule"),
        ((SELECTION,), {"errors": "cauchy"}, ValueError, "Unknown errors"),
        ((SELECTION,), {"target": "loco"}, pms.UnsupportedError, "loco"),
        ((SELECTION,), {"repeats": 1}, ValueError, "repeats"),
        ((KNOWN(X, Y, randomization=None),), {"method": "mle"}, ValueError, "does not support"),
    ],
)
def test_refusals(arguments, settings, error, message):
    with pytest.raises(error, match=message):
        calibrate(*arguments, **settings)


def test_a_loaded_selection_that_lost_its_code_is_refused(tmp_path):
    pms.holdout(lambda X, y: [0, 1], X, Y).save(tmp_path / "selection.nc")
    with pytest.raises(pms.UnsupportedError, match="loaded from a file"):
        calibrate(pms.load(tmp_path / "selection.nc"), method="holdout")


@pytest.mark.parametrize("convert", [xr.DataArray, pd.DataFrame])
def test_the_means_of_estimates_are_matched_by_label(convert):
    means = pd.Series({"a": 30.0, "b": 0.0, "c": 1.0})
    selection = pms.winners(means, std_errors=1.0, top=1, random_seed=1)
    pivots = calibrate(selection, convert(means[::-1]), method="auto", repeats=2).pivots
    assert set(zip(pivots["feature"], pivots["truth"], strict=True)) == {("a", 30.0)}


@pytest.mark.parametrize("argument", ["sample_weight", "clusters"])
def test_a_rule_is_told_that_its_weights_and_clusters_are_not_simulated(argument):
    rule = partial(pms.lasso, **{argument: 1 + np.arange(len(X)) // 2})
    with pytest.warns(pms.SelectiveWarning, match=r"calibrate\(selection, mean\)"):
        calibrate(X, 3 * X[:, 0], rule, method="auto", repeats=2)


def test_survival_is_refused_before_any_work():
    with pytest.raises(pms.UnsupportedError, match=r"^calibrate cannot simulate survival"):
        calibrate(X, 1.0, partial(pms.lasso, family="cox"), family="cox")
