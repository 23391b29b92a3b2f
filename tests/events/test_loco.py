import numpy as np
import pytest
from scipy import optimize, special, stats

import pm_selective as pms
from pm_selective.events.targets import loco
from tests.simulations.model_choice import measure, random_design
from tests.support import correlated_design, weak_data


def by_refitting(X, y):
    def error(columns):
        A = np.column_stack([np.ones(len(y)), columns])
        return np.mean((y - A @ np.linalg.lstsq(A, y)[0]) ** 2)

    return np.array([error(np.delete(X, j, axis=1)) - error(X) for j in range(X.shape[1])])


@pytest.fixture
def no_added_noise(monkeypatch):
    monkeypatch.setattr(loco, "_NOISE", 0.0)


def test_the_estimates_are_those_of_refitting(no_added_noise):
    X, y = weak_data(200, strength=6)
    selection = pms.lasso(X, y, randomization=pms.Split(rows=np.arange(150)))
    table, X = selection.summary("holdout", target="loco"), X[:, selection.selected]
    np.testing.assert_allclose(table["naive_estimate"], by_refitting(X, y))
    np.testing.assert_allclose(table["estimate"], by_refitting(X[150:], y[150:]))


@pytest.mark.filterwarnings("ignore:The errors have unequal variances")
@pytest.mark.parametrize("covariance", ["parametric", "bootstrap"])
def test_the_standard_error_is_the_spread_over_data_sets(no_added_noise, covariance):
    def data(seed):
        X = correlated_design(1500, 2, 0.5, seed)
        errors = np.random.default_rng([seed, 1]).standard_normal(1500)
        return X, X @ [1.0, -0.4] + errors * (0.5 + np.abs(X[:, 0]))

    spread = np.std([by_refitting(*data(seed)) for seed in range(400)], axis=0)
    arguments = {"covariance": covariance, "randomization": None, "random_seed": 1}
    errors = [pms.lasso(*data(seed), **arguments).event("loco").std_error for seed in range(4)]
    np.testing.assert_allclose(np.mean(errors, axis=0), spread, rtol=0.15)


def test_a_binary_response_has_the_deviance(no_added_noise):
    X, rng = correlated_design(300, 2), np.random.default_rng(1)
    y = rng.random(300) < special.expit(X @ [1.0, -1.0])

    def deviance(columns):
        A = np.column_stack([np.ones(300), columns]) * (2 * y[:, None] - 1)
        return optimize.minimize(lambda b: -2 * special.log_expit(A @ b).mean(), 0 * A[0]).fun

    event = pms.lasso(X, y, family="binomial", random_seed=1).event("loco")
    expected = [deviance(X[:, [1]]) - deviance(X), deviance(X[:, [0]]) - deviance(X)]
    np.testing.assert_allclose(event.estimate, expected, rtol=1e-5)


@pytest.mark.slow
def test_coverage_for_a_binary_response():
    def entropy(chance):
        return special.entr(chance) + special.entr(1 - chance)

    signal = 2 * (np.log(2) - stats.norm.expect(lambda x: entropy(special.expit(0.5 * x))))

    def analyse(rng):
        X = rng.standard_normal((300, 20))
        y = rng.random(300) < special.expit(0.5 * X[:, 0])
        selection = pms.lasso(X, y, family="binomial", penalty=0.06, random_seed=rng)
        return selection, signal * (np.array(selection.selected) == 0)

    share, error, _ = measure(analyse, "loco", ("exact",), 120)[0]["exact"]
    assert abs(share - 0.9) < 3 * error


@pytest.mark.slow
def test_coverage_for_counts():
    # For a mean of exp(bx) and normal x, leaving x out adds b²·exp(b²/2) to the mean deviance.
    signal = 0.3**2 * np.exp(0.3**2 / 2)

    def analyse(rng):
        X = rng.standard_normal((300, 20))
        y = rng.poisson(np.exp(0.3 * X[:, 0]))
        selection = pms.lasso(X, y, family="poisson", penalty=0.12, random_seed=rng)
        return selection, signal * (np.array(selection.selected) == 0)

    share, error, _ = measure(analyse, "loco", ("exact",), 200)[0]["exact"]
    assert abs(share - 0.9) < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["null", "weak"])
def test_carving_and_splitting_cover_and_carving_is_shorter(signal):
    analyse = random_design(signal, (100, 400), 0.29, sigma=1.0, randomization=pms.Split())
    results, _ = measure(analyse, "loco", ("exact", "holdout", "naive"), 200)
    assert abs(results["exact"][0] - 0.9) < 3 * results["exact"][1] + 0.01
    # On the 20 rows held out, the sandwich's leverage correction is conservative.
    assert 0.87 < results["holdout"][0] < 0.96
    assert results["naive"][0] < 0.9 - 3 * results["naive"][1]
    assert np.mean(results["exact"][2]) < 0.6 * np.mean(results["holdout"][2])


@pytest.mark.parametrize("randomization", ["auto", None, pms.Split(), pms.GradientNoise()])
def test_the_table_repeats_and_has_the_units_of_y_squared(randomization):
    X, y = weak_data(100, strength=5)
    first, second = (
        pms.stepwise(X * unit, y * unit**2, randomization=randomization, random_seed=1)
        for unit in (1.0, 10.0)
    )
    table, ends = first.summary("exact", target="loco"), ["estimate", "lower", "upper"]
    assert len(table) and table.equals(first.summary("exact", target="loco"))
    np.testing.assert_allclose(
        second.summary("exact", target="loco")[ends], 1e4 * table[ends], 1e-5
    )


def test_an_empty_selection_and_refusals():
    X, y = weak_data(strength=8)
    assert pms.lasso(X, y, penalty=50.0).summary(target="loco").empty
    statistics = pms.SufficientStatistics.from_data(X, y)
    with pytest.raises(pms.UnsupportedError, match="sufficient statistics"):
        pms.stepwise(statistics, random_seed=1).summary(target="loco")
    few = pms.stepwise(X, y, steps=3, randomization=pms.Split(0.9), random_seed=1)
    with pytest.raises(ValueError, match="hold out more rows"):
        few.summary("holdout", target="loco")
    exact = pms.stepwise(X, X[:, 0] + X[:, 1], steps=2, sigma=1, randomization=None)
    with pytest.raises(ValueError, match="fit the response exactly"):
        exact.summary(target="loco")
