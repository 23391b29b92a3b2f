"""Where columns separate the response."""

import numpy as np
import pytest
from scipy import optimize

import pm_selective as pms
from tests.families.test_cox import loss, slope, survival


def table(selection, method="naive", **arguments):
    with pytest.warns(pms.SelectiveWarning, match="Separation") as caught:
        return selection.summary(method, **arguments), str(caught[0].message)


def test_firths_fit_adds_a_half_to_each_cell():
    marker, y = np.repeat([1.0, 0.0], [6, 54]), np.repeat([1, 0], [30, 30])
    found, _ = table(pms.lasso(marker, y, family="binomial", penalty=0.01, randomization=None))
    assert found.loc[0, "naive_estimate"] == pytest.approx(np.log(6.5 * 30.5 / (0.5 * 24.5)), 1e-5)


def test_firths_fit_of_a_hazard_is_the_mode_under_jeffreys_prior():
    y = survival()[1].to_numpy()
    marker = ((y[:, 1] == 0) & (y[:, 0] > 5)) * 1.0

    def plain(b):
        return loss(y, marker * b[0], np.ones(len(y)), "efron")

    def penalized(b):
        curvature = slope(lambda at: slope(plain, at, 1e-2), np.array([b]), 1e-2)
        return plain([b]) - np.log(curvature.item()) / 2

    found, _ = table(pms.lasso(marker, y, family="cox", penalty=0.01, randomization=None))
    expected = optimize.minimize_scalar(penalized, bounds=(-7, 0)).x
    assert found.loc[0, "naive_estimate"] == pytest.approx(expected, abs=1e-3)


def test_the_other_columns_keep_their_intervals():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 3))
    y = X[:, 0] + rng.logistic(size=300) > 0
    X[:, 2] = y & (np.arange(300) < 40)
    shared = {"family": "binomial", "penalty": 0.03, "random_seed": 0}
    found, message = table(pms.lasso(X, y, **shared), "auto")
    assert "columns 2 separate" in message
    assert np.isfinite(found.to_numpy()).all()
    # The separated rows tell nothing of the other coefficients.
    rest = pms.lasso(X[X[:, 2] == 0, :2], y[X[:, 2] == 0], **shared)
    expected = rest.summary("naive", target=list(found.index.drop(2))).loc[0]
    assert abs(found.loc[0, "naive_estimate"] - expected["estimate"]) < 0.2 * expected["std_error"]


@pytest.mark.parametrize("method", ["auto", "mle", "holdout"])
def test_complete_separation_gives_the_whole_line(method):
    X = np.random.default_rng(0).standard_normal((80, 3))
    selection = pms.lasso(X, X[:, 0] + X[:, 1] > 0, family="binomial", random_seed=0)
    found, message = table(selection, method)
    assert "whole line" in message
    assert np.all(found[["lower", "upper", "p_value"]] == [-np.inf, np.inf, 1.0])
    assert np.isfinite(selection.summary(method, target=[0])["upper"]).all()


def test_separation_in_the_held_out_rows_alone():
    X = np.linspace(-1, 1, 100)
    y = (X > 0) ^ np.isin(np.arange(100), [20, 41, 60, 81])
    split = pms.Split(rows=np.arange(100) % 4 < 2)
    found, _ = table(
        pms.holdout(lambda X, y: [0], X, y, family="binomial", randomization=split), "auto"
    )
    assert np.all(found[["lower", "upper", "p_value"]] == [-np.inf, np.inf, 1.0])


@pytest.mark.parametrize("family", [pms.families.Poisson(), pms.families.Binomial()], ids=str)
def test_the_quick_check_of_one_column_agrees_with_the_linear_program(family):
    rng, seen = np.random.default_rng(0), set()
    for _ in range(60):
        x, y = rng.integers(-1, 2, (6, 1)) + 0.3, rng.integers(0, 2, 6).astype(float)
        if np.ptp(x) and np.ptp(y):
            likelihood = family.bind(y, True)
            seen.add(quick := likelihood.one_column_separates(x))
            assert quick == (likelihood.separating(x) is not None)
    assert seen == {True, False}
