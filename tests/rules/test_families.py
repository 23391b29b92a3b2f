"""The binomial and Poisson lasso."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective.randomization.choice import UNRANDOMIZED
from pm_selective.rules._core.context import begin
from pm_selective.rules._core.randomized_data import randomize
from tests.calibration import assert_calibrated, simulate
from tests.glm_support import MEANS, SPREADS, analysis, data, newton

FAMILIES = ["binomial", "poisson"]
ENDS = ["estimate", "lower", "upper"]


def proximal_gradient(family, X, y, l1, ridge, tilt, positive, intercept):
    """Slow, and shares nothing with the package's solver."""
    beta, offset, step = np.zeros(X.shape[1]), 0.0, 1.0 if family == "binomial" else 0.15
    for _ in range(1500):
        residual = y - MEANS[family](X @ beta + offset)
        moved = beta + step * ((X.T @ residual + tilt) / len(y) - ridge * beta)
        beta = np.sign(moved) * np.maximum(np.abs(moved) - step * l1, 0)
        beta = np.where(positive & (l1 > 0), np.maximum(beta, 0), beta)
        offset += step * residual.mean() * intercept
    return beta


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("case", ["plain", "noise", "split", "positive", "no intercept"])
def test_it_selects_what_the_objective_says(family, case):
    X, y = data(family, seed=3, strength=2.5)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    weights, z = np.linspace(0, 2, 12)[::-1], np.random.default_rng(5).standard_normal(12)
    rows = np.arange(150 if case == "split" else 200)
    kinds = {"noise": pms.GradientNoise(0.8, draw=z), "split": pms.Split(rows=rows)}
    shared = {"ridge": 0.05, "positive": case == "positive", "intercept": case != "no intercept"}
    selection = pms.lasso(
        X,
        y,
        family=family,
        penalty=0.03,
        penalty_weights=weights,
        randomization=kinds.get(case),
        **shared,
    )
    spread = y.std() if family == "binomial" else np.sqrt(y.mean())
    tilt = 0.5 * spread * np.sqrt(200) * z * (case == "noise")
    beta = proximal_gradient(family, X[rows], y[rows], 0.03 * weights, tilt=tilt, **shared)
    assert selection.selected == np.flatnonzero(beta).tolist()
    np.testing.assert_array_equal(selection.signs, np.sign(beta[beta != 0]))
    assert np.isfinite(selection.summary()[ENDS]).all(axis=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_target_is_the_unpenalized_fit(family):
    X, y = data(family)
    X = X * np.arange(1, 13) + 2
    selection = pms.lasso(X, y, family=family, random_seed=0)
    beta, cov = newton(family, X[:, selection.selected], y)
    contrasts = pd.DataFrame(np.eye(len(beta)), columns=[*selection.selected, "Intercept"])
    np.testing.assert_allclose(selection.event(contrasts).estimate, beta, rtol=1e-8)
    np.testing.assert_allclose(selection.event(contrasts).cov, cov, rtol=1e-7)
    full = newton(family, X, y)[0][selection.selected]
    np.testing.assert_allclose(selection.event("full").estimate, full, rtol=1e-8)
    listed = newton(family, X[:, [5, 0]], y)[0][:2]
    np.testing.assert_allclose(selection.event([5, 0]).estimate, listed, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "arguments", "methods"),
    [
        ("binomial", {}, ["sov"]),
        ("poisson", {"condition_on": "signs"}, ["exact", "holdout"]),
    ],
    ids=str,
)
def test_calibration(family, arguments, methods):
    assert_calibrated(simulate(analysis(family, **arguments), methods, 200), slack=0.01)


@pytest.mark.parametrize("penalty", ["theory", "cv"])
def test_swapping_the_labels_negates_the_results(penalty):
    X, y = data("binomial")
    z = np.random.default_rng(1).standard_normal(12)
    first, second = (
        pms.lasso(
            X,
            labels,
            family="binomial",
            penalty=penalty,
            randomization=pms.GradientNoise(draw=sign * z),
            random_seed=2,
        ).summary("exact")
        for labels, sign in ((y, 1), (np.where(y, "no", "yes"), -1))
    )
    assert len(first) >= 3
    np.testing.assert_allclose(first[ENDS], -second[["estimate", "upper", "lower"]], atol=1e-6)


def test_every_coding_of_two_classes_gives_the_same_table():
    X, y = data("binomial")
    codings = [y, 2 * y - 1, y > 0, np.where(y, "yes", "no")]
    selections = [pms.lasso(X, each, family="binomial", random_seed=0) for each in codings]
    for selection in selections[1:]:
        pd.testing.assert_frame_equal(selection.summary("exact"), selections[0].summary("exact"))
    assert "success is 'yes'" in repr(selections[-1])


@pytest.mark.parametrize("family", ["gaussian", *FAMILIES])
@pytest.mark.parametrize("penalty", ["theory", "cv"])
def test_signs_and_levels(family, penalty):
    X, y = data(family, n=600, strength=9)
    selection = pms.lasso(X, y, family=family, penalty=penalty, random_seed=0)
    for method in ("sov", "exact", "approx_mle"):
        for level in (0.5, 0.99):
            row = selection.summary(method, level=level).loc[3]
            assert row["lower"] < row["estimate"] < row["upper"] < 0
            at_end = selection.summary(method, null=row["upper"]).loc[3, "p_value"]
            assert at_end == pytest.approx(1 - level, rel=0.05)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("randomization", ["auto", pms.Split(), None], ids=str)
def test_the_joint_law_exists(family, randomization):
    """It is what `SelectiveMvNormal` needs; far from the cut it is the plain normal law."""
    X, y = data(family, n=3000, strength=15)
    penalty = 5 * SPREADS[family] / np.sqrt(3000)  # between the noise and the signals
    selection = pms.lasso(
        X, y, family=family, penalty=penalty, randomization=randomization, random_seed=0
    )
    event = selection._event("selected")
    assert event.names == [0, 3, 6]
    law = event.truncated_gaussian()
    assert stats.norm.cdf(law.centre / np.sqrt(law.marginal_cov.diagonal())).min() > 0.99
    np.testing.assert_allclose(law.cov.diagonal(), event.std_error**2, rtol=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_second_look(family):
    X, y = data(family, n=400, strength=7)
    first = pms.lasso(X, y, family=family, penalty=0.02, random_seed=0)
    second = pms.lasso(X, y, family=family, after=first, random_seed=0)
    assert {0, 3, 6} <= set(second.selected) < set(first.selected)
    assert np.isfinite(second.summary()[ENDS]).all(axis=None)


@pytest.mark.parametrize(("family", "at_zero"), [("binomial", 0.5), ("poisson", 1.0)])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_view_holds_the_score_of_the_null_fit(family, at_zero, intercept):
    X, y = data(family)
    context = begin(X, y, family=family, intercept=intercept, standardize=False)
    expected = X.T @ (y - (y.mean() if intercept else at_zero))
    np.testing.assert_allclose(randomize(context, UNRANDOMIZED).seen.score, expected)
    randomized = randomize(context, pms.Split())
    noise = randomized.noise()
    np.testing.assert_allclose(
        randomized.seen.score, expected + context.span.matrix.T @ noise.draw * noise.scale
    )


@pytest.mark.parametrize("case", ["complete", "quasi", "zero counts"])
def test_separation_names_the_column(case):
    family = "poisson" if case == "zero counts" else "binomial"
    X, y = data(family)
    marker = (y == 0) & (np.arange(200) < 80)
    X = pd.DataFrame(X).assign(marker=y + 0.01 * X[:, 1] if case == "complete" else marker * 1.0)
    selection = pms.lasso(X, y, family=family, randomization=None)
    with pytest.warns(pms.SelectiveWarning, match=r"Separation: .*'marker' separate"):
        selection.summary()
    assert len(selection.summary(target=[0, 3])) == 2
    with pytest.raises(ValueError, match="no solution: the columns separate"):
        pms.lasso(X, y, family=family, randomization=None, penalty_weights={"marker": 0})


def test_extreme_probabilities_are_not_separation():
    X, y = data("binomial")
    X[0, 0], y[0] = 60.0, 1
    event = pms.lasso(X, y, family="binomial", random_seed=0).event([0])
    assert event.estimate[0] * 60 > 15
    assert event.estimate[0] == pytest.approx(newton("binomial", X[:, [0]], y)[0][0])


def test_a_ridge_is_added_only_when_the_noise_makes_the_objective_unbounded():
    X, y = data("binomial", n=40)
    noise = pms.GradientNoise(draw=np.full(12, 8.0))
    assert pms.lasso(X, y, family="binomial", random_seed=0).ridge == 0
    selection = pms.lasso(X, y, family="binomial", randomization=noise)
    assert selection.ridge == pytest.approx(y.var() / np.sqrt(40))
    assert "a ridge was added" in selection.guarantee
    with pytest.raises(ValueError, match="pass a positive ridge"):
        pms.lasso(X, y, family="binomial", randomization=noise, ridge=0)


@pytest.mark.parametrize(
    ("family", "change", "arguments", "message"),
    [
        ("binomial", lambda y: 0 * y, {}, "single class"),
        ("poisson", lambda y: y - 1, {}, "negative"),
        ("poisson", lambda y: y / 2, {}, "fractional"),
        ("poisson", np.copy, {"randomization": pms.ResponseNoise()}, "GradientNoise or Split"),
        ("poisson", np.copy, {"sigma": 1.0}, "sigma has no meaning"),
        ("binomial", np.sort, {"randomization": pms.Split(rows=range(50))}, "single value"),
        ("binomial", np.copy, {"randomization": None, "condition_on": "variable"}, "Gaussian"),
    ],
)
def test_bad_input(family, change, arguments, message):
    X, y = data(family)
    with pytest.raises(ValueError, match=message):
        pms.lasso(X, change(y), family=family, **arguments)
