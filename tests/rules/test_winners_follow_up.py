"""`winners` with estimates that are kept, with a follow-up, and without losers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate

NAMES = ["control", *"abcde"]
ERRORS = pd.Series([0.7, 1.0, 0.8, 1.5, 1.2, 0.9], NAMES)
VALUES = pd.Series([0.4, 2.3, -1.9, 0.5, 3.9, 1.2], NAMES)
LAGS = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
COV = 0.4**LAGS * np.outer(ERRORS, ERRORS)
LATER = pd.Series({"d": 2.0, "a": 0.9, "control": 0.1, "b": -0.6})
LATER_ERRORS = pd.Series({"b": 1.1, "control": 0.5, "a": 0.6, "d": 2.0})
FOLLOWED = {"follow_up": LATER, "follow_up_std_errors": LATER_ERRORS}
DRAW = np.array([0.3, 0.5, -0.4, 0.2, -1.0, 0.1])
RESPONSE, GRADIENT = pms.ResponseNoise(0.8, DRAW), pms.GradientNoise(0.8, draw=DRAW)
SPREADS = {"independent": {"std_errors": ERRORS}, "correlated": {"cov": COV}}
BEST = {"top": 1, "two_sided": False, "rank_by": "estimate", "keep": "control"}
ENDS = ["lower", "estimate", "upper"]


def by_quadrature(observed, sd, chance_seen):
    """The 90% end points and the median-unbiased estimate, if seen with this chance at a value."""

    def above(mean):
        def density(t):
            return np.exp(-0.5 * ((t - mean) / sd) ** 2) * chance_seen(t)

        upper, lower = (
            integrate.fixed_quad(density, *ends, n=300)[0]
            for ends in ((observed, observed + 14 * sd), (observed - 14 * sd, observed))
        )
        return upper / (upper + lower)

    bracket = observed - 8 * sd, observed + 8 * sd
    return [optimize.brentq(lambda m, p=p: above(m) - p, *bracket) for p in (0.05, 0.5, 0.95)]


def pooled(name):
    """The pooled estimate, its variance, and the variance of the first stage around it."""
    weights = np.array([ERRORS[name], LATER_ERRORS[name]]) ** -2.0
    variance = 1 / weights.sum()
    return variance * weights @ [VALUES[name], LATER[name]], variance, ERRORS[name] ** 2 - variance


@pytest.mark.parametrize("noise", [None, RESPONSE])
def test_a_follow_up_against_quadrature(noise):
    table = pms.winners(
        VALUES, std_errors=ERRORS, threshold=1.96, keep="control", **FOLLOWED, randomization=noise
    ).summary(level=0.9)
    assert list(table.index) == ["control", "a", "b", "d"]
    for name, row in table.iterrows():
        estimate, variance, rest = pooled(name)
        tau = np.sqrt(rest + (noise is not None) * 0.25 * ERRORS[name] ** 2)
        bound = 1.96 * ERRORS[name] * (name != "control")

        def seen(t, bound=bound, tau=tau):
            return stats.norm.sf(bound, t, tau) + stats.norm.cdf(-bound, t, tau)

        expected = by_quadrature(estimate, np.sqrt(variance), seen)
        np.testing.assert_allclose(row[ENDS], expected, atol=1e-7)
        np.testing.assert_allclose(row.iloc[4:6], [estimate, np.sqrt(variance)])


def test_a_correlated_winner_against_quadrature():
    selection = pms.winners(
        VALUES, cov=COV, **BEST, follow_up={"d": 2.0}, follow_up_std_errors=LATER_ERRORS
    )
    # The rivals move with the winner's first estimate, which must stay above each of them.
    slopes = pd.Series(COV[4] / COV[4, 4], NAMES).drop(["control", "d"])
    bound = ((VALUES[slopes.index] - slopes * VALUES["d"]) / (1 - slopes)).max()
    estimate, variance, rest = pooled("d")
    expected = by_quadrature(estimate, variance**0.5, lambda t: stats.norm.sf(bound, t, rest**0.5))
    np.testing.assert_allclose(selection.summary(level=0.9).loc["d", ENDS], expected, atol=1e-7)


def test_the_best_arm_against_the_control_by_quadrature():
    selection = pms.winners(
        VALUES, std_errors=ERRORS, **BEST, follow_up=LATER[["d", "control"]],
        follow_up_std_errors=LATER_ERRORS,
    )  # fmt: skip
    (arm, variance, rest), (control, other, _) = pooled("d"), pooled("control")
    share = variance / (variance + other)

    def seen(t):
        return stats.norm.sf(VALUES["a"], arm + share * (t - arm + control), rest**0.5)

    expected = by_quadrature(arm - control, np.sqrt(variance + other), seen)
    table = selection.summary(target={"d": 1, "control": -1}, level=0.9)
    np.testing.assert_allclose(table.iloc[0][ENDS], expected, atol=1e-7)


@pytest.mark.parametrize("noise", [None, RESPONSE, GRADIENT])
def test_a_tiny_correlation_changes_nothing(noise):
    """The general event agrees with the separate ones, also for a winner without a follow-up."""
    cov = (np.eye(6) + 1e-5 * (LAGS > 0)) * np.outer(ERRORS, ERRORS)
    rule = {"threshold": 1.0, "two_sided": False, "keep": "control", "randomization": noise}
    rule |= {"follow_up": LATER.drop("b"), "follow_up_std_errors": LATER_ERRORS}
    general = pms.winners(VALUES, cov=cov, **rule).summary("exact")
    separate = pms.winners(VALUES, std_errors=ERRORS, **rule).summary("exact")
    assert "e" in general.index
    np.testing.assert_allclose(general, separate, rtol=1e-3, atol=1e-3)


def test_correlated_stages_are_pooled_by_generalized_least_squares():
    selection = pms.winners(VALUES, cov=COV, threshold=1.96, keep="control", **FOLLOWED)
    precision = (LATER_ERRORS**-2).reindex(NAMES, fill_value=0).to_numpy()
    cov = np.linalg.inv(np.linalg.inv(COV) + np.diag(precision))
    estimate = cov @ (np.linalg.solve(COV, VALUES) + precision * LATER.reindex(NAMES).fillna(0))
    np.testing.assert_allclose(selection.event(NAMES).estimate, estimate)
    np.testing.assert_allclose(selection.event(NAMES).cov, cov, atol=1e-12)


@pytest.mark.parametrize("spread", SPREADS)
def test_what_is_held_out_is_the_follow_up(spread):
    later = {"follow_up": LATER.drop("control"), "follow_up_std_errors": LATER_ERRORS}
    selection = pms.winners(VALUES, **SPREADS[spread], threshold=1.96, **later)
    table = selection.summary("holdout")
    np.testing.assert_allclose(table["estimate"], LATER[table.index])
    np.testing.assert_allclose(table["std_error"], LATER_ERRORS[table.index])


@pytest.mark.parametrize("spread", SPREADS)
def test_no_interval_is_longer_than_that_of_the_follow_up_alone(spread):
    rng = np.random.default_rng(0)
    for _ in range(25):
        values, errors = np.linalg.cholesky(COV) @ rng.standard_normal(6), rng.uniform(0.3, 5, 6)
        table = pms.winners(
            pd.Series(values, NAMES), **SPREADS[spread], top=2,
            follow_up=errors * rng.standard_normal(6), follow_up_std_errors=errors,
        ).summary(level=0.9)  # fmt: skip
        alone = 2 * stats.norm.ppf(0.95) * pd.Series(errors, NAMES)[table.index]
        assert np.all(table["upper"] - table["lower"] <= alone * (1 + 1e-7))


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("rule", [{"threshold": 1.96}, {"top": 2}, {"fdr": 0.1}])
def test_what_is_kept_does_not_compete(spread, rule):
    values = VALUES.where(VALUES.index != "control", 50.0)
    rest = {"std_errors": ERRORS[1:]} if spread == "independent" else {"cov": COV[1:, 1:]}
    without = pms.winners(values[1:], **rest, **rule).summary()
    table = pms.winners(values, **SPREADS[spread], **rule, keep=["control"]).summary()
    assert list(table.index) == ["control", *without.index]
    np.testing.assert_allclose(table[1:], without, rtol=1e-7)


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("control", [0.0, -0.4])
def test_an_independent_control_needs_no_adjustment(two_sided, control):
    selection = pms.winners(
        VALUES.where(VALUES.index != "control", control), std_errors=ERRORS, top=1, keep="control",
        two_sided=two_sided, randomization=RESPONSE,
    )  # fmt: skip
    expected = stats.norm.ppf([0.025, 0.5, 0.975], control, ERRORS["control"])
    for method in ("sov", "exact", "mle", "approx_mle", "holdout"):
        for target in ("selected", {"control": 1}):
            found = selection.summary(method, target=target).iloc[0][ENDS]
            np.testing.assert_allclose(found, expected, atol=1e-7, err_msg=method)


def test_a_penalty_leaves_what_is_kept_unpenalized():
    selection = pms.winners(VALUES, cov=COV, penalty=50.0, keep="control", two_sided=False)
    assert selection.selected == ["control"]
    precision = np.linalg.inv(COV)[0]
    assert selection.event().estimate == pytest.approx(precision @ VALUES / precision[0])


@pytest.mark.slow
@pytest.mark.parametrize("spread", SPREADS)
def test_every_method_compares_the_best_arm_with_the_control(spread):
    selection = pms.winners(VALUES, **SPREADS[spread], **BEST, randomization=GRADIENT)
    target = {"d": 1, "control": -1}
    expected = selection.summary("exact", target=target)[ENDS]
    for method in ("sov", "mcmc", "mle", "approx_mle", "hybrid"):
        # The other methods' intervals are symmetric, or bounded.
        columns = ENDS if method in ("sov", "mcmc") else ["estimate"]
        found = selection.summary(method, target=target)
        np.testing.assert_allclose(found[columns], expected[columns], atol=0.3, err_msg=method)
    assert selection.summary("holdout", target=target)["std_error"].item() > 1.4


def test_the_hybrid_bound_of_a_contrast_with_the_control_counts_the_arms():
    values = VALUES.where(VALUES.index != "a", VALUES["d"] - 1e-9)
    selection = pms.winners(values, std_errors=ERRORS, **BEST)
    row = selection.summary("hybrid", target={"d": 1, "control": -1}, level=0.9).iloc[0]
    reach = stats.norm.isf((1 - 0.99 ** (1 / 5)) / 2)
    assert (row.naive_estimate - row.lower) / row.naive_std_error == pytest.approx(reach, abs=1e-4)


def trial(spread, rule, noise, followed, contrast):
    factor = np.linalg.cholesky(COV) if spread == "correlated" else np.diag(ERRORS)
    means = pd.Series([0.2, 0.3, 0.0, 0.0, 0.2, 0.0], NAMES)

    class Report:
        """The winners' rows, or the first winner less the control, as `simulate` reads them."""

        def __init__(self, rng):
            later = (means + 2 * ERRORS * rng.standard_normal(6))[followed].reindex(NAMES)
            self.selection = pms.winners(
                means + factor @ rng.standard_normal(6), **SPREADS[spread], **rule,
                follow_up=later, follow_up_std_errors=2 * ERRORS, randomization=noise,
                random_seed=rng,
            )  # fmt: skip
            self.selected, self.signs = self.selection.selected[1:], 1.0
            self.target, self.truth = self.selected, means[self.selected].to_numpy()
            if contrast and self.selected:
                self.target = {self.selected[0]: 1, "control": -1}
                self.truth = self.truth[:1] - means["control"]

        def summary(self, method, **arguments):
            return self.selection.summary(method, target=self.target, **arguments)

    return lambda rng: (report := Report(rng), report.truth)


PASSING = {"threshold": 1.7, "two_sided": False, "keep": "control"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:follow_up names")
@pytest.mark.parametrize(
    "case",
    [
        ("independent", PASSING, None, NAMES, True),
        ("independent", BEST, None, [], True),
        ("correlated", {"top": 1, "keep": "control"}, None, NAMES, False),
        ("correlated", PASSING, None, NAMES, True),
        ("correlated", PASSING, None, NAMES[:5], False),
        ("correlated", PASSING, pms.GradientNoise(), NAMES[:5], False),
        ("correlated", PASSING, pms.ResponseNoise(), NAMES[:5], False),
    ],
)
def test_calibration(case):
    assert_calibrated(simulate(trial(*case), ("exact",), 600))


def test_units_and_order_change_nothing():
    def table(unit, order):
        return pms.winners(
            unit * VALUES[order], cov=pd.DataFrame(unit**2 * COV, NAMES, NAMES), threshold=1.96,
            keep=["control"], follow_up=(unit * LATER).to_dict(),
            follow_up_std_errors=unit * LATER_ERRORS,
        ).summary()[ENDS] / abs(unit)  # fmt: skip

    np.testing.assert_allclose(table(1e-6, NAMES[::-1])[::-1], table(1.0, NAMES), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("spread", SPREADS)
def test_it_is_saved_shown_and_plotted(spread, tmp_path):
    import matplotlib.pyplot as plt

    selection = pms.winners(VALUES, **SPREADS[spread], threshold=1.96, keep="control", **FOLLOWED)
    selection.save(tmp_path / "trial.nc")
    pd.testing.assert_frame_equal(pms.load(tmp_path / "trial.nc").summary(), selection.summary())
    assert "pooled with an independent follow-up" in selection.summary().attrs["guarantee"]
    ranks = [text.get_text() for text in selection.plot_curve().get_xticklabels()]
    assert ranks == ["d", "b", "a", "e", "c"]
    plt.figure()
    rows = [text.get_text() for text in selection.plot().get_yticklabels()]
    assert rows == ["control", "a", "b", "d", "e", "c"]
    plt.close("all")


def test_calibrate_draws_the_follow_up_anew():
    selection = pms.winners(
        VALUES, std_errors=ERRORS, **BEST, follow_up={"d": 40.0}, follow_up_std_errors=1.0
    )
    pivots = pms.calibrate(selection, 1.0, method="exact", repeats=40, random_seed=0).pivots
    assert np.all(pivots["truth"] == 1.0)
    assert stats.kstest(pivots.query("method == 'exact'")["pivot"], "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keep": "placebo"}, "keep names 'placebo', which no estimate"),
        ({"keep": NAMES}, "none competes"),
        ({"keep": ["a", "a"]}, "used twice"),
        ({"top": 6}, "more than the 5"),
        ({"follow_up_std_errors": None}, "together"),
        ({"follow_up": [1.0, 2.0]}, "matched by name"),
        ({"follow_up": {"z": 1.0}}, "follow_up names 'z', which no estimate"),
        ({"follow_up": {"a": 1.0, "control": 0.0}}, "did not win, and none that did"),
        ({"follow_up": {"d": np.inf}}, "finite"),
        ({"follow_up_std_errors": 0.0}, "finite positive"),
        ({"follow_up_std_errors": {"a": 1.0}}, "differ from those of follow_up"),
        ({"follow_up_std_errors": [1.0, 2.0]}, "2 values for the 1"),
        ({"randomization": pms.GradientNoise(0.8, "laplace", DRAW)}, "normal noise or none"),
    ],
)
def test_bad_input(changes, message):
    arguments = BEST | {"follow_up": {"d": 1.0}, "follow_up_std_errors": 1.0} | changes
    with pytest.raises(ValueError, match=message):
        pms.winners(VALUES, std_errors=ERRORS, **arguments)


def test_a_doubtful_follow_up_draws_a_warning():
    later = {"follow_up": {"a": 1.0, "d": 2.0}, "follow_up_std_errors": 1.0}
    with pytest.warns(pms.SelectiveWarning, match="'a', which did not win"):
        pms.winners(VALUES, std_errors=ERRORS, **BEST, **later)
    with pytest.warns(pms.SelectiveWarning, match="drawn anew"):
        pms.winners(
            VALUES, std_errors=0.01, threshold=150, **later, randomization=pms.ResponseNoise()
        )
    with pytest.warns(pms.SelectiveWarning, match="linked variants"):
        pms.winners(VALUES, cov=0.99**LAGS, threshold=2, **later)


def test_the_hits_alone_draw_a_warning_unless_they_are_enough():
    hits = {"estimates": [5.6, 5.5, 6.1], "std_errors": 1.0}
    for rule in ({"top": 3}, {"fdr": 0.05}, {"top": 2, "keep": 0}):
        with pytest.warns(pms.SelectiveWarning, match="No candidate lost"):
            pms.winners(**hits, **rule)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        selection = pms.winners(**hits, threshold=5.45)
        scan = pms.winners([5.6, 5.5, 6.1, 0.0], std_errors=1.0, threshold=5.45)
        pd.testing.assert_frame_equal(selection.summary(), scan.summary())
        scan.summary("hybrid")
    with pytest.warns(pms.SelectiveWarning, match="No candidate lost"):
        selection.summary("hybrid")


def test_both_cures_for_pairwise_correlations_work():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((60, 80)).cumsum(axis=1) + 5 * rng.normal(size=(60, 1)))
    gapped, z = data.mask(rng.random(data.shape) < 0.005), data.iloc[0] / data.std()
    with pytest.raises(ValueError, match="pairwise") as caught:
        pms.winners(z, cov=gapped.corr(), top=1)
    w = float(str(caught.value).split("w = ")[1].split(",")[0])
    for cov in (gapped.fillna(gapped.mean()).corr(), (1 - w) * gapped.corr() + w * np.eye(80)):
        assert np.isfinite(pms.winners(z, cov=cov, top=1).summary("hybrid")).all(axis=None)
