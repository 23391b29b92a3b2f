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
RULES = {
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


@pytest.mark.parametrize("rule", [name for name in RULES if name != "slope"])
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
    table, weights = selection.summary("exact"), projection(estimates, selection.selected)
    assert len(table)
    np.testing.assert_allclose(table["naive_estimate"], weights @ estimates.estimate)
    variances = np.diag(weights @ estimates.cov.to_numpy() @ weights.T)
    np.testing.assert_allclose(table["naive_std_error"] ** 2, variances)
    assert "full fit's projection" in table.attrs["model"]
    assert table.attrs["guarantee"].startswith("asymptotic")
    selection.save(tmp_path / "selection.nc")
    assert repr(pms.load(tmp_path / "selection.nc").summary("exact")) == repr(table)


def test_the_noise_has_the_estimates_own_covariance(estimates):
    table = pms.lasso(estimates, random_seed=0).summary("holdout")
    np.testing.assert_allclose(table["std_error"], table["naive_std_error"] / np.sqrt(0.2))


def test_a_penalty_is_a_z_score():
    estimates = pms.Estimates([2.1, -19.0, 0.3], np.diag([1.0, 100.0, 0.01]), information=np.eye(3))
    assert pms.lasso(estimates, penalty=2.0, randomization=None).selected == [0, 2]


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


def test_degrees_of_freedom_give_students_interval_where_selection_does_not_bind():
    estimates = pms.Estimates([50.0], [[1.0]], information=[[1.0]], degrees_of_freedom=12)
    table = pms.lasso(estimates, random_seed=0).summary("exact")
    assert (table["upper"] - table["lower"]).item() / 2 == pytest.approx(2.1788, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "rank"), [("lasso", 4), *((rule, 3 * P) for rule in RULES)])
def test_calibration_under_a_sandwich(rule, rank):
    if rule == "slope":
        pytest.importorskip("sortedl1")
    root, bread = sandwich(rank=rank)

    def analyse(rng):
        estimates, mean = drawn(rng, root, bread, z=(0.5, -0.5))
        selection = RULES[rule](estimates, random_seed=int(rng.integers(2**31)))
        return unsigned(selection), projection(estimates, selection.selected) @ mean

    assert_calibrated(simulate(analyse, ["exact"], 250))
