"""`Estimates` in the place of X and y, in every rule."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate

P = 8
NAMES = list("abcdefgh")
MODELS = [[], ["a"], ["b"], ["a", "b"], ["a", "c", "d"], ["e", "f"], ["g"], ["h", "c"]]


def backward(estimates):
    while estimates.p_values.max() > 0.05:
        estimates = estimates.without(estimates.p_values.idxmax())
    return estimates.names


def largest(estimates):
    return [estimates.p_values.argmin()]


RULES = {
    "holdout": lambda *data, **k: pms.holdout(backward, *data, **k),
    "select": lambda *data, **k: pms.select(largest, *data, budget=12, **k),
    "lasso": pms.lasso,
    "group_lasso": lambda *data, **k: pms.group_lasso(*data, groups={"ab": ["a", "b"]}, **k),
    "stepwise": pms.stepwise,
    "lar": lambda *data, **k: pms.lar(*data, steps=2, **k),
    "slope": pms.slope,
    "screen": lambda *data, **k: pms.screen(*data, top=2, **k),
    "best_model": lambda *data, **k: pms.best_model(*data, MODELS, **k),
}


def sandwich(seed=0, rank=3 * P):
    """A covariance, and a bread that is far from its inverse."""
    rng = np.random.default_rng(seed)
    rows, meat = rng.standard_normal((3 * P, P)), rng.standard_normal((rank, P))
    bread = rows.T @ rows
    root = np.linalg.solve(bread, (meat * np.geomspace(0.4, 2.5, P)).T)
    return root, bread


def drawn(rng, root, bread, z=(1.5, -1.5)):
    """Estimates, and their true mean, which has these z-scores and otherwise 0."""
    mean = np.pad(z, (0, P - len(z))) * np.linalg.norm(root, axis=1)
    estimate = pd.Series(mean + root @ rng.standard_normal(root.shape[1]), NAMES)
    return pms.Estimates(estimate, root @ root.T, information=bread), mean


def projection(estimates, selected):
    """The matrix that projects on the selected columns."""
    bread = estimates.information
    return np.linalg.solve(bread.loc[selected, selected], bread.loc[selected])


def unsigned(selection):
    """The selection for `simulate`, which orients a pivot only by a sign that inference holds."""
    signs = np.where(selection._record.fixed_signs < 0, -1.0, 1.0)
    return SimpleNamespace(selected=selection.selected, signs=signs, summary=selection.summary)


@pytest.fixture(scope="module")
def estimates():
    return drawn(np.random.default_rng(1), *sandwich(), z=(6, -5, 0, 4))[0]


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((60, P)) + 0.5 * rng.standard_normal((60, 1))
    X = pd.DataFrame(X * np.geomspace(0.1, 10, P), columns=NAMES)
    y = 8 * X["a"] - 3 * X["b"] + 0.5 * X["e"] + 2 * rng.standard_normal(60)
    gram = (X - X.mean()).T @ (X - X.mean())
    estimate = np.linalg.solve(gram, (X - X.mean()).T @ y)
    return X, y, pms.Estimates(pd.Series(estimate, NAMES), 4 * np.linalg.inv(gram))


@pytest.mark.parametrize(
    "rule", ["lasso", "group_lasso", "stepwise", "lar", "screen", "best_model"]
)
def test_least_squares_estimates_give_the_table_of_the_rows(regression, rule):
    X, y, estimates = regression
    z, mean_loss = ({"penalty": each} if "lasso" in rule else {} for each in (1.5, 3 / 60**0.5))
    ours = RULES[rule](estimates, randomization=None, **z)
    theirs = RULES[rule](X, y, sigma=2.0, randomization=None, **mean_loss)
    assert ours.selected == theirs.selected != []
    np.testing.assert_allclose(ours.summary("exact"), theirs.summary("exact"), 1e-4, 1e-8)


@pytest.mark.parametrize("rule", RULES)
def test_the_table_is_of_the_projection_and_survives_a_file(estimates, rule, tmp_path):
    if rule == "slope":
        pytest.importorskip("sortedl1")
    selection = RULES[rule](estimates, random_seed=0)
    method = "holdout" if rule == "holdout" else "exact"
    table, weights = selection.summary(method), projection(estimates, selection.selected)
    assert len(table)
    np.testing.assert_allclose(table["naive_estimate"], weights @ estimates.estimate)
    variances = np.diag(weights @ estimates.cov.to_numpy() @ weights.T)
    np.testing.assert_allclose(table["naive_std_error"] ** 2, variances)
    assert "full fit's projection" in table.attrs["model"]
    assert table.attrs["guarantee"].startswith("asymptotic")
    selection.save(tmp_path / "selection.nc")
    assert repr(pms.load(tmp_path / "selection.nc").summary(method)) == repr(table)


def test_the_noise_has_the_estimates_own_covariance(estimates):
    table = pms.lasso(estimates, random_seed=0).summary("holdout")
    np.testing.assert_allclose(table["std_error"], table["naive_std_error"] / np.sqrt(0.2))


def test_a_selector_sees_what_the_table_leaves_out(estimates):
    """The noisy and the held-out estimates average to the fit's, by their shares."""
    seen = []
    selection = pms.holdout(lambda noisy: seen.append(noisy) or noisy, estimates, random_seed=0)
    unseen = selection.summary("holdout")["estimate"]
    np.testing.assert_allclose(0.8 * seen[0].estimate + 0.2 * unseen, estimates.estimate)
    np.testing.assert_allclose(seen[0].cov, estimates.cov / 0.8)
    np.testing.assert_allclose(projection(seen[0], ["b"]), projection(estimates, ["b"]))


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("shape", lambda _: pms.Estimates([1, 2], np.eye(3))),
        ("finite numbers", lambda _: pms.Estimates([1, np.nan], np.eye(2))),
        ("positive diagonal", lambda _: pms.Estimates([1, 2], np.diag([1, 0]))),
        ("semidefinite", lambda _: pms.Estimates([1, 2], [[1, 2], [2, 1]])),
        ("pass information=", lambda _: pms.Estimates([1, 2], np.ones((2, 2)))),
        ("information must", lambda _: pms.Estimates([1, 2], np.eye(2), information=np.eye(3))),
        ("degrees_of_freedom", lambda _: pms.Estimates([1], [[1]], degrees_of_freedom=0)),
        ("sample size", lambda e: pms.stepwise(e, criterion="bic")),
        ("these are estimates", lambda e: pms.lasso(e, penalty="cv")),
        ("these are estimates", lambda e: pms.lasso(e, randomization=pms.Split())),
        ("these are estimates", lambda e: pms.lasso(e, covariance="sandwich")),
        ("these are estimates", lambda e: pms.holdout(pms.StabilitySelection(), e)),
        ("Leave sigma out", lambda e: pms.lasso(e, sigma=1.0)),
        ("Leave cov out", lambda e: pms.winners(e, cov=e.cov, top=1)),
        ("is a sandwich", lambda e: pms.winners(e, penalty=2.0)),
        ("Leave y out", lambda e: pms.lasso(e, np.ones(P))),
        ("parametric", lambda e: pms.lasso(e, randomization=None, condition_on="variable")),
        ("cannot predict", lambda e: pms.lasso(e).predict(e.cov)),
        ("other data", lambda e: pms.lasso(e.without("a"), after=pms.screen(e, top=3))),
    ],
)
def test_refusals(estimates, words, call):
    with pytest.raises(ValueError, match=words):
        call(estimates)


def test_inverting_a_noisy_covariance_is_warned_of():
    with pytest.warns(pms.SelectiveWarning, match="information="):
        pms.lasso(pms.Estimates(np.ones(P), np.eye(P), degrees_of_freedom=49))


def test_a_penalty_is_a_z_score():
    estimates = pms.Estimates([2.1, -19.0, 0.3], np.diag([1.0, 100.0, 0.01]), information=np.eye(3))
    assert pms.lasso(estimates, penalty=2.0, randomization=None).selected == [0, 2]


def test_calibrate_draws_estimates_with_their_covariance(estimates):
    selection = pms.lasso(estimates, penalty=0.0, randomization=None)
    check = pms.calibrate(selection, method="naive", level=0.5, repeats=60, random_seed=0)
    inside = (check.pivots["pivot"] - 0.5).abs() < 0.25
    assert inside.mean() == pytest.approx(0.5, abs=0.1)
    assert "normal draws of given estimates" in " ".join(repr(check).split())


def test_units_and_the_size_of_the_bread_do_not_matter(estimates):
    units = np.geomspace(1e-6, 1e6, P)
    squares = np.outer(units, units)
    other = pms.Estimates(
        estimates.estimate * units,
        (estimates.cov * squares).iloc[::-1, ::-1],
        information=37 * estimates.information / squares,
    )
    ours, theirs = (pms.lasso(each, random_seed=3).summary("exact") for each in (estimates, other))
    np.testing.assert_allclose(theirs["p_value"], ours["p_value"], 1e-6)
    np.testing.assert_allclose(
        theirs["lower"], ours["lower"] * pd.Series(units, NAMES)[ours.index], 1e-6
    )


def test_winners_take_the_estimates_and_their_covariance(estimates):
    ours = pms.winners(estimates, top=2).summary("exact")
    theirs = pms.winners(estimates.estimate, cov=estimates.cov, top=2).summary("exact")
    np.testing.assert_array_equal(ours, theirs)
    assert ours.attrs["guarantee"].startswith("asymptotic")


@pytest.mark.parametrize("correlation", [0.0, 0.1])
@pytest.mark.parametrize("rule", [pms.screen, pms.winners])
def test_degrees_of_freedom_give_students_interval_where_selection_does_not_bind(rule, correlation):
    cov = [[1.0, correlation], [correlation, 1.0]]
    estimates = pms.Estimates([50.0, 0.0], cov, information=np.eye(2), degrees_of_freedom=12)
    table = rule(estimates, top=1, randomization=None).summary("exact")
    assert (table["upper"] - table["lower"]).item() / 2 == pytest.approx(2.1788, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "rank", "keep"),
    [
        ("lasso", 4, None),
        ("lasso", 3 * P, "h"),
        ("select", 3 * P, "h"),
        *((rule, 3 * P, None) for rule in RULES),
    ],
)
def test_calibration_under_a_sandwich(rule, rank, keep):
    if rule == "slope":
        pytest.importorskip("sortedl1")
    (root, bread), kept = sandwich(rank=rank), {"keep": keep} if keep else {}

    def analyse(rng):
        estimates, mean = drawn(rng, root, bread, z=(0.5, -0.5))
        selection = RULES[rule](estimates, random_seed=int(rng.integers(2**31)), **kept)
        return unsigned(selection), projection(estimates, selection.selected) @ mean

    assert_calibrated(simulate(analyse, ["holdout" if rule == "holdout" else "exact"], 250))
