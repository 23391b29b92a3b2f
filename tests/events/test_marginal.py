"""Each selected column's coefficient on its own."""

from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate
from tests.support import correlated_design, weak_data


def slopes(X, y):
    centred = X - X.mean(axis=0)
    return centred.T @ y / np.sum(centred**2, axis=0)


def test_more_columns_than_rows_have_a_table():
    X, y = weak_data(20, 60)
    found = pms.screen(X, y, top=30, sigma=1.5, randomization=pms.ResponseNoise(), random_seed=0)
    with pytest.raises(ValueError, match='target="marginal"') as error:
        found.summary()
    assert "penalty" not in str(error.value)
    table, chosen = found.summary(target="marginal"), X[:, found.selected]
    assert table.index.tolist() == found.selected and "on its own" in repr(table)
    np.testing.assert_allclose(table["naive_estimate"], slopes(chosen, y))
    np.testing.assert_allclose(table["naive_std_error"], 1.5 / np.sqrt(20) / chosen.std(axis=0))
    assert np.isfinite(table).all(axis=None)
    assert len(found.plot(target="marginal", ax=Figure().subplots()).get_yticklabels()) == 30


@pytest.mark.parametrize("settings", [{}, {"clusters": np.arange(120) // 3}])
def test_the_covariance_is_that_of_the_separate_fits(settings):
    X, y = weak_data(120)
    found = pms.screen(X, y, top=12, sigma=1.0, random_seed=0, **settings)
    correlation = found.event("marginal").cov
    correlation = correlation / np.sqrt(np.outer(*[correlation.diagonal()] * 2))
    centred = X - X.mean(axis=0)
    if settings:  # the noise's residuals are those of the fit on all columns
        residuals = found._record.conditioning.noise_residuals
        centred = (centred * residuals[:, None]).reshape(40, 3, 12).sum(axis=1)
    units = centred / np.linalg.norm(centred, axis=0)
    np.testing.assert_allclose(correlation, units.T @ units, atol=1e-8)


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gaussian", {"keep": [1, 2]}),
        ("gaussian", {"covariance": "sandwich"}),
        ("gaussian", {"randomization": pms.Split()}),
        ("binomial", {"keep": [1]}),
        ("cox", {}),
    ],
)
def test_each_row_is_that_of_the_columns_own_model(family, settings):
    X, y = weak_data(100)
    y = {"gaussian": y, "binomial": y > 0, "cox": np.c_[np.exp(y), np.arange(100) % 4 > 0]}[family]
    found = pms.screen(X, y, top=3, family=family, random_seed=0, **settings)
    for method in ("exact", "holdout"):
        table = found.summary(method, target="marginal")
        assert table.index.tolist() == found.selected
        for name in found.selected:
            own = found.summary(method, target=sorted({name, *settings.get("keep", ())}))
            np.testing.assert_allclose(table.loc[name], own.loc[name], rtol=1e-6)


def test_estimates_and_copies_and_nothing():
    X, y = weak_data()
    X, y = X - X.mean(axis=0), y - y.mean()
    cov = np.linalg.inv(X.T @ X)
    found = pms.screen(pms.Estimates(cov @ X.T @ y, cov), top=3, random_seed=0)
    table = found.summary(target="marginal")
    np.testing.assert_allclose(table["naive_estimate"], slopes(X[:, found.selected], y))
    twice = pms.screen(np.c_[X[:, :2], 2 * X[:, 0]], y, threshold=0, sigma=1.0, random_seed=0)
    table = twice.summary("naive", target="marginal")
    assert table["estimate"][0] == pytest.approx(2 * table["estimate"][2])
    assert pms.screen(X, y, threshold=50).summary(target="marginal").empty


def test_with_few_events_the_warning_leads_to_a_table():
    X, y = correlated_design(40, 200), np.arange(40) < 5
    X[:5, 0] += 20
    found = pms.screen(X, y, top=8, family="binomial", random_seed=0)
    with pytest.warns(pms.SelectiveWarning, match='target="marginal".*pms.screen with top=3'):
        assert np.isinf(found.summary()["upper"]).all()
    with pytest.warns(pms.SelectiveWarning, match="Separation: the columns 0 separate"):
        table = found.summary("exact", target="marginal")
    assert np.isinf(table["upper"]).tolist() == [True] + [False] * 7
    assert "separates the response on its own" in " ".join(repr(table).split())
    assert "Pool" not in repr(table) and "nan" not in repr(table)


def test_noise_that_averages_out_draws_a_warning_with_the_cure():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((40, 3000)) + 2 * rng.standard_normal((40, 1)), rng.normal(size=40)
    with pytest.warns(pms.SelectiveWarning, match="so many correlated columns.*ResponseNoise"):
        pms.screen(X, y, top=1, sigma=1.0, random_seed=0).summary()
    cured = pms.screen(X, y, top=1, sigma=1.0, randomization=pms.ResponseNoise(), random_seed=0)
    row = cured.summary().iloc[0]
    assert row["upper"] - row["lower"] < 3.92 * 2.24 * row["naive_std_error"]


def test_calibrate_knows_the_truth():
    X, y = weak_data()
    rule = partial(pms.screen, top=2, sigma=1.0)
    rows = pms.calibrate(X, y, rule, target="marginal", repeats=2).pivots
    np.testing.assert_allclose(rows["truth"], slopes(X, y)[rows["feature"].to_numpy(int)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_calibration_with_more_selected_columns_than_rows():
    X = correlated_design(12, 100, 0.5)
    mean = 0.4 * X[:, 0]

    def analyse(rng):
        found = pms.screen(X, mean + rng.standard_normal(12), top=14, sigma=1.0, random_seed=rng)
        return found, slopes(X[:, found.selected], mean)

    assert_calibrated(simulate(analyse, ("sov",), 100, target="marginal"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_calibration_of_a_logistic_screen():
    X = correlated_design(150, 30, 0.5)

    def analyse(rng):
        y = rng.random(150) < special.expit(-0.5)
        return pms.screen(X, y, top=3, family="binomial", random_seed=rng), np.zeros(3)

    assert_calibrated(simulate(analyse, ("sov", "approx_mle"), 150, target="marginal"), 0.01)
