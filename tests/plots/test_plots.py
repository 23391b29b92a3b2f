import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.markers import CARETLEFT, CARETRIGHT
from scipy import integrate, stats

import pm_selective as pms
from pm_selective.events.univariate import selected_by_region
from pm_selective.plots.coefficient import soft_truncated_density
from pm_selective.plots.style import ratio_axis
from tests.support import correlated_design, weak_data

X, y = weak_data(strength=4.0)
SELECTION = pms.lasso(X, y, penalty=0.15, random_seed=1)


@pytest.fixture
def ax():
    return Figure().subplots()


def segments(ax, method):
    (drawn,) = [each for each in ax.collections if each.get_label() == method]
    return np.array(drawn.get_segments())[:, :, 0]


def line(ax, label):
    (drawn,) = [each for each in ax.lines if each.get_label() == label]
    return drawn.get_xydata().T


def test_the_forest_shows_the_tables(ax):
    assert SELECTION.plot(["exact", "naive", "holdout"], level=0.8, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "adjusted (exact)",
        "adjusted (holdout)",
        "naive",
    ]
    assert [text.get_text() for text in ax.get_yticklabels()] == list(map(str, SELECTION.selected))
    for method in ("exact", "holdout", "naive"):
        expected = SELECTION.summary(method, level=0.8)[["lower", "upper"]]
        np.testing.assert_allclose(segments(ax, method), expected)


def test_features_choose_and_order_the_rows(ax):
    features = SELECTION.selected[::-2]
    SELECTION.plot("exact", features=features, ax=ax)
    expected = SELECTION.summary("exact").loc[features, ["lower", "upper"]]
    np.testing.assert_allclose(segments(ax, "exact"), expected)


def column(ax, header):
    """The cells beneath a header on the right."""
    texts = [text.get_text().replace("−", "-") for text in ax.texts]
    return texts[texts.index(header) + 1 :][: len(segments(ax, "naive"))]


@pytest.mark.parametrize("scale", ["auto", "sd", "data", "std_error"])
def test_the_axis_and_the_numbers_share_the_chosen_scale(ax, scale):
    data = pd.DataFrame(X * np.geomspace(1e-3, 1e3, 12))
    data[0] = 1.0 + 2 * (X[:, 0] > 0)
    selection = pms.lasso(data, y, penalty=0.15, random_seed=1)
    table, steps = selection.summary("exact"), data.std().where(data.nunique() > 2, 2.0)
    factors = {"data": 1.0, "std_error": 1 / table["naive_std_error"]}.get(
        scale, steps[table.index]
    )
    expected = table[["lower", "upper"]].mul(factors, axis=0)
    selection.plot("exact", scale=scale, ax=ax)
    np.testing.assert_allclose(segments(ax, "exact"), expected)
    error = np.abs(np.array(column(ax, "upper"), float) - expected["upper"])
    assert np.all(error < 0.03 * (expected["upper"] - expected["lower"]))
    assert ("per standard deviation" in ax.get_xlabel()) == (scale in ("auto", "sd"))
    assert [text.get_text() for text in ax.get_legend().texts] == ["adjusted", "naive"]


def test_sorted_odds_ratios(ax):
    selection = pms.lasso(X, y > 0, family="binomial", penalty=0.05, random_seed=1)
    assert "log odds" in selection.plot("exact", ax=Figure().subplots()).get_xlabel()
    selection.plot("exact", exponentiate=True, sort=True, ax=ax)
    table = selection.summary("exact").sort_values("estimate", key=abs, ascending=False)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(map(str, table.index))
    np.testing.assert_allclose(segments(ax, "exact"), np.exp(table[["lower", "upper"]]))
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("odds ratio")


def test_winners_are_shown_with_the_losers_and_the_cutoff(ax):
    selection = pms.winners([1.0, 9.0, -3.0, 5.0], std_errors=[1.0, 3.0, 2.0, 1.0], top=2)
    selection.plot(ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["1", "3", "2", "0"]
    np.testing.assert_allclose(line(ax, "losers"), [[-3, 1], [2, 3]])
    np.testing.assert_allclose(segments(ax, "cut-off")[4:, 0], 1.5 * np.array([3, 1, 2, 1]))
    ranks = selection.plot_curve(ax=Figure().subplots())
    np.testing.assert_allclose(line(ranks, "winners"), [[1, 2], [5, 3]])
    np.testing.assert_allclose(line(ranks, "cut-off, 1.5")[1], 1.5)


def test_a_strong_feature_has_a_density_all_the_way_to_the_observed(ax):
    pms.lasso(X, y + X[:, 0], penalty=0.15, random_seed=1).plot_density(0, beta=0, ax=ax)
    height = np.interp(line(ax, "observed")[0, 0], *line(ax, "given the selection"))
    assert ax.get_ylim()[0] < height < 1e-10 and ax.get_yscale() == "log"


def test_the_steps_name_their_features(ax):
    selection = pms.stepwise(X, y, steps=3, criterion="bic", random_seed=1)
    selection.plot_curve(ax=ax)
    names = [text.get_text() for text in ax.get_xticklabels()]
    assert names[0] == "(none)" and sorted(map(int, names[1:])) == selection.selected
    assert ax.get_ylabel() == "BIC"


def test_a_huge_effect_leaves_the_others_readable(ax):
    pms.lasso(X, y + 40 * X[:, 0], penalty=0.15, random_seed=1).plot("exact", ax=ax)
    assert "logarithmic" in ax.get_xlabel()
    places = (ax.transScale + ax.transLimits).transform
    shares = np.array([places([(end, 0) for end in ends])[:, 0] for ends in segments(ax, "naive")])
    assert np.all((shares > 0) & (shares < 1))
    assert np.all(np.diff(shares[1:]) > 0.05)


def test_an_interval_off_the_page_gets_an_arrow_and_its_numbers(ax):
    selection = pms.winners(
        [2.0001, 5.0, -2.0001], std_errors=[1, 1, 1], threshold=2.0, two_sided=False
    )
    lower = selection.summary()["lower"].iloc[0]
    assert lower < -1000
    selection.plot(ax=ax)
    assert ax.get_xlim()[0] > -10
    markers = [each.get_marker() for each in ax.lines]
    assert (markers.count(CARETLEFT), markers.count(CARETRIGHT)) == (1, 0)
    assert column(ax, "lower")[0] == f"{lower:.1f}"


def test_sixty_names_do_not_overlap():
    import matplotlib.pyplot as plt

    features = correlated_design(100, 60)
    ax = pms.lasso(features, np.arange(100.0), penalty=0.0, random_seed=1).plot("naive")
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
    plt.close(ax.figure)
    assert len(boxes) == 60
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert ax.get_yticklabels()[0].get_fontsize() >= 7


def test_dollar_signs_are_not_typeset():
    name = r"$\notacommand{$"  # an error if it is read as mathematics
    selection = pms.lasso(pd.DataFrame(X).rename(columns={0: name}), y, random_seed=1)
    forest, curve, density = Figure().subplots(3)
    selection.plot("exact", features=name, ax=forest)
    selection.plot_confidence_curve(name, "exact", ax=curve)
    selection.plot_density(name, ax=density)
    forest.figure.draw_without_rendering()
    assert forest.get_yticklabels()[0].get_text() == name
    assert name in curve.get_xlabel()


def test_an_empty_selection(ax):
    empty = pms.lasso(X, y, penalty=100.0, random_seed=1)
    assert empty.plot(ax=ax).texts[0].get_text() == "Nothing was selected"
    with pytest.raises(ValueError, match="Nothing was selected"):
        empty.plot_density(0, ax=ax)


@pytest.mark.parametrize("method", ["sov", "exact", "approx_mle", "holdout", "naive"])
def test_the_confidence_curve_is_the_tables_p_value(ax, method):
    selection = pms.lasso(X, y, penalty=0.15, randomization=pms.Split(0.7), random_seed=1)
    feature = selection.selected[1]
    selection.plot_confidence_curve(feature, method, ax=ax)
    values, heights = line(ax, "naive" if method == "naive" else "adjusted")
    ends = selection.summary(method).loc[feature, ["lower", "estimate", "upper"]]
    below, peak, above = np.interp(ends, values, heights)
    np.testing.assert_allclose([below, above], 0.05, atol=2e-3)
    # A likelihood's maximum is that at the estimated sigma, and not the averaged pivot's median.
    assert method == "approx_mle" or peak == pytest.approx(1, abs=2e-3)
    expected = selection.summary(method, null=values[80]).loc[feature, "p_value"]
    assert heights[80] == pytest.approx(expected, abs=2e-3)


def test_a_very_long_confidence_curve_is_shown_whole(ax):
    selection = pms.winners([2.001], std_errors=[1.0], threshold=2.0, two_sided=False)
    values, heights = line(selection.plot_confidence_curve(0, ax=ax), "adjusted")
    above = np.exp(stats.norm.logsf(2.001 - values) - stats.norm.logsf(2.0 - values))
    np.testing.assert_allclose(heights, 2 * np.minimum(above, 1 - above), atol=1e-6)
    assert heights[0] < 0.05
    assert heights[-1] < 0.05
    assert "logarithmic" in ax.get_xlabel()


@pytest.mark.parametrize("randomization", ["auto", None])
@pytest.mark.parametrize("beta", [None, 0.0, -3.0])
def test_the_density_has_the_pivots_tail(ax, randomization, beta):
    selection = pms.lasso(X, y, penalty=0.15, randomization=randomization, random_seed=1)
    feature = selection.selected[1]
    row = selection.summary("exact", null=beta or 0.0).loc[feature]
    values, heights = line(selection.plot_density(feature, beta=beta, ax=ax), "given the selection")
    area = integrate.cumulative_trapezoid(heights, values, initial=0)
    below = np.interp(row["naive_estimate"], values, area)
    assert area[-1] == pytest.approx(1, abs=1e-3)
    assert 2 * min(below, 1 - below) == pytest.approx(
        1 if beta is None else row["p_value"], abs=2e-3
    )
    values, heights = line(ax, "plain normal")
    truth = row["estimate"] if beta is None else beta
    np.testing.assert_allclose(heights, stats.norm.pdf(values, truth, row["naive_std_error"]))


@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_the_density_outside_bounds_has_its_closed_form(noise):
    one = np.ones(1)
    values, heights = soft_truncated_density(
        selected_by_region(5 * one, 2 * one, -3 * one, 4 * one, True, noise), 0, 1.0
    )
    spread = np.hypot(2, noise)
    mass = stats.norm.cdf(-3, 1, spread) + stats.norm.sf(4, 1, spread)
    seen = stats.norm.cdf(-3, values, noise or 1e-12) + stats.norm.sf(4, values, noise or 1e-12)
    away = np.abs(np.abs(values - 0.5) - 3.5) > 1e-9
    expected = stats.norm.pdf(values, 1, 2) * seen / mass
    np.testing.assert_allclose(heights[away], expected[away], atol=1e-9)


def test_the_curve_marks_the_choice(ax):
    selection = pms.lasso(X, y, penalty="cv", random_seed=1)
    selection.plot_curve(ax=ax)
    assert ax.get_xscale() == "log"
    assert line(ax, "chosen")[0] == [selection.penalty]
    np.testing.assert_array_equal(line(ax, "with noise")[1], selection.curve["noisy_score"])


def test_bad_arguments(ax):
    for call, message in [
        (lambda: SELECTION.plot("best", ax=ax), "Unknown method 'best'"),
        (lambda: SELECTION.plot(features=["age"], ax=ax), "features names 'age'.*Choose among 0"),
        (lambda: SELECTION.plot(features=[], ax=ax), "features is empty"),
        (lambda: SELECTION.plot(scale="z", ax=ax), "Unknown scale 'z'"),
        (lambda: SELECTION.plot(target="loco", scale="sd", ax=ax), "coefficients of features"),
        (lambda: SELECTION.plot(level=95, ax=ax), "level must be"),
        (lambda: SELECTION.plot_confidence_curve([0], ax=ax), "not a row of the table"),
        (lambda: SELECTION.plot_density(0, beta=np.nan, ax=ax), "beta must be one finite"),
        (lambda: SELECTION.plot_curve(ax=ax), "has no curve"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="ax must be one"):
        SELECTION.plot("exact", ax=ax.figure)
    laplace = pms.lasso(X, y, randomization=pms.GradientNoise(0.8, "laplace"), random_seed=1)
    with pytest.raises(pms.UnsupportedError, match=r"normal noise.*plot_confidence_curve"):
        laplace.plot_density(0, ax=ax)


def test_a_bare_vector_has_a_forest_but_no_contest(ax):
    selection = pms.polyhedral([2.0, 1.0], A=[[-1, 1]], b=0, cov=np.eye(2))
    selection.plot(ax=ax)
    np.testing.assert_allclose(segments(ax, "naive"), [[0.04, 3.96], [-0.96, 2.96]], atol=1e-4)
    with pytest.raises(pms.UnsupportedError, match="has no curve"):
        selection.plot_curve()


def test_ratios_in_extreme_units(ax):
    selection = pms.lasso(X / 100, y > 0, family="binomial", random_seed=1)
    with pytest.raises(pms.UnsupportedError, match="no meaning in standard errors"):
        selection.plot("exact", exponentiate=True, scale="std_error")
    selection.plot("exact", exponentiate=True, scale="data", ax=ax)
    low, high = ax.get_xlim()
    ticks = [tick for tick in ax.get_xticks() if low <= tick <= high]
    assert 1 in ticks and 2 <= len(ticks) <= 6


def test_a_curve_that_one_step_dwarfs_shows_its_height_above_the_least():
    X, y = weak_data()
    selection = pms.stepwise(X, y + 30 * X[:, 1], randomization=None)
    ax, scores = selection.plot_curve(), selection.curve["score"]
    assert (ax.get_yscale(), ax.get_ylabel()) == ("symlog", "AIC above its least")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), scores - scores.min())


@pytest.mark.parametrize(
    "ends",
    [(0.65, 1.8), (0.8, 3.5), (0.55, 9.0), (0.1, 1.7), (0.97, 1.1), (0.2, 900.0), (1e-7, 40)],
)
def test_a_ratio_axis_has_labels_on_both_sides_of_one(ends):
    ax = Figure().subplots()
    ratio_axis(ax, *np.log(ends))
    ticks = ax.get_xticks()
    assert ends[0] <= ticks.min() < 0.999 and 1.001 < ticks.max() <= ends[1]
    assert np.isclose(ticks, 1).any()
