"""The estimate of sigma, and the warnings for data on which coverage falls short."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import pm_selective as pms
from pm_selective.rules._core import serial
from tests.simulations import doubts, validity
from tests.support import correlated_design, hiv_data, weak_data

pytestmark = pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")


def alarms(setting, phrase, repeats=100):
    """The share of the data sets with a selection on which a warning has this phrase."""
    raised = []
    for seed in range(repeats):
        rng, n = np.random.default_rng([7, seed]), len(setting.X)
        y = setting.mean + (
            setting.errors(rng, n) if callable(setting.errors) else rng.normal(size=n)
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            selection = pms.lasso(setting.X, y, random_seed=seed, **setting.arguments)
        if selection.selected:
            raised.append(any(phrase in str(each.message) for each in caught))
    return np.mean(raised)


def test_good_data_give_no_warning():
    assert alarms(validity.weak(60, 12), "") <= 0.02
    assert alarms(validity.rare(200, 30, 4, "normal"), "") <= 0.02
    X, y = load_diabetes(return_X_y=True)
    for seed in range(10):
        assert pms.lasso(X, y, random_seed=seed).selected


def test_the_hiv_data_give_no_warning():
    X, y = hiv_data()
    for seed in range(10):
        assert pms.lasso(X, y, random_seed=seed).sigma == pytest.approx(0.634462, abs=1e-6)
        assert pms.lasso(X, y, penalty=0.06, sigma=0.63, random_seed=seed).selected


def test_unequal_variances_point_to_the_sandwich():
    setting = validity.unequal(200, 12, np.abs)
    assert (
        alarms(setting, 'determine 0, so those intervals are too short. Pass covariance="s') > 0.6
    )
    assert alarms(setting.using(covariance="sandwich"), "", 20) == 0


def test_heavy_tails_alone_are_not_taken_for_unequal_variances():
    assert alarms(validity.weak(200, 12, errors=validity.student), "") <= 0.04


def test_rare_features_with_heavy_tails():
    assert alarms(validity.rare(200, 30, 4, validity.student), "far from normal") > 0.7


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_warning_does_not_depend_on_units(unit):
    X = correlated_design(400, 6)
    y = X[:, 2] * (1 + np.random.default_rng(1).standard_normal(400))
    with pytest.warns(pms.SelectiveWarning, match="determine 2,") as caught:
        pms.lasso(X / unit, y * unit, standardize=False, random_seed=0)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("n", "p", "basis"), [(18, 10, "7 residual degrees"), (20, 40, "20 rows with 40 columns")]
)
def test_a_thin_estimate_of_sigma(n, p, basis):
    X, y = weak_data(n, p, strength=8.0)
    with pytest.warns(pms.SelectiveWarning, match=f"from only {basis}.*Pass sigma"):
        pms.lasso(X, y, random_seed=0)
    assert pms.lasso(X, y, sigma=1.0, random_seed=0).selected
    assert not pms.lasso(X, y, penalty=100.0, random_seed=0).selected


def test_the_lasso_does_not_fit_pure_noise_to_estimate_sigma():
    # At the least cross-validated error, about one estimate in seven is below this bound.
    X, ys = correlated_design(60, 120), np.random.default_rng(2).standard_normal((60, 60))
    ratios = np.array([pms.lasso(X, y, penalty=9.0).sigma / y.std(ddof=1) for y in ys])
    assert np.mean(ratios < 0.9) <= 0.05


@pytest.mark.parametrize(("negated", "size"), [(0, 1000.0), (100, 2.0)])
def test_sigma_beside_a_huge_signal_or_dependent_columns(negated, size):
    X = correlated_design(100, 150)
    y = size * X[:, 0] + X[:, 9] + np.random.default_rng(3).standard_normal(100)
    assert 0.8 < pms.lasso(np.hstack([X, -X[:, :negated]]), y, penalty=1e6).sigma < 1.35


def test_sigma_of_a_wide_design_follows_the_units_of_y_alone():
    X, y = weak_data(60, 120, strength=6.0)
    plain = pms.lasso(X, y, penalty=1e9).sigma
    scaled = pms.lasso(X * np.arange(1, 121), 5 - 1e3 * y, penalty=1e9, standardize=False)
    assert scaled.sigma == pytest.approx(1e3 * plain)


def test_an_exact_fit_of_a_wide_design_is_refused():
    X = correlated_design(50, 130)
    with pytest.raises(ValueError, match="fit the response exactly"):
        pms.lasso(X, X[:, 0] + X[:, 1])


def test_the_study_runs(capsys):
    validity.main(["--repeats", "10", "--only", "n = 30, p = 18", "--methods", "exact"])
    name, *_, warned, refused = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert (name, warned, refused) == ("n = 30, p = 18", "0", "0")


def test_the_inflation_is_bartletts():
    rng = np.random.default_rng(0)
    column, errors = doubts.series(rng, 0.5, 1, 50_000), doubts.series(rng, 0.8, 1, 50_000)[:, 0]
    found = serial.inflation(column, errors, errors)
    np.testing.assert_allclose(found, (1 + 0.5 * 0.8) / (1 - 0.5 * 0.8), rtol=0.04)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("covariance", ["parametric", "sandwich"])
def test_serial_correlation_points_to_blocks(family, covariance):
    rng = np.random.default_rng(0)
    values = doubts.series(rng, 0.9, 4, 400)
    X, y = values[:, 1:], doubts.response(rng, family, values[:, 0] + 0.7 * values[:, 1])
    given = {"family": family, "covariance": covariance, "random_seed": 0}
    with pytest.warns(pms.SelectiveWarning, match=r"serial corr.*np\.arange\(400\) // 20"):
        pms.lasso(X, y, **given)
    assert pms.lasso(X, y, clusters=np.arange(400) // 20, **given).selected


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.parametrize("layout", ["sorted", "sorted in groups"])
def test_sorted_rows_are_not_taken_for_a_series(family, layout):
    assert doubts.study(doubts.sound(family, layout), 3)[0] == 0


def test_a_smooth_column_that_was_left_out_is_not_taken_for_dependence():
    rng = np.random.default_rng(0)
    X = doubts.series(rng, 0.9, 3)
    assert pms.screen(X, X @ [2, 1, 1] + rng.standard_normal(200), top=1, random_seed=0).selected


@pytest.mark.parametrize("family", ["quasipoisson", "negative_binomial"])
def test_a_wrong_variance_function_points_to_the_sandwich(family):
    X, y, given, _ = doubts.costs(family)(np.random.default_rng(0))
    with pytest.warns(pms.SelectiveWarning, match="unequal variances.*determine 0, .*sandwich"):
        pms.lasso(X, y, random_seed=0, **given)
    assert 0 in pms.lasso(X, y, random_seed=0, **given, **doubts.SANDWICH).selected


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson", "quasipoisson"])
@pytest.mark.parametrize("layout", ["smooth features", "a rare feature"])
def test_sound_data_seldom_draw_these_warnings(family, layout):
    assert doubts.study(doubts.sound(family, layout), 50)[0] <= 0.02
