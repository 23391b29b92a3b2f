import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pm_selective as pms
from tests.support import weak_data

X, y = weak_data()
DRAW = np.random.default_rng(3).standard_normal(60)
DIVISIONS = [pms.ResponseNoise(0.8, draw=DRAW), pms.Split(rows=np.arange(40))]
RULES = {
    "holdout": lambda *data, **shared: pms.holdout(lambda X, y: [0, 3], *data, **shared),
    "lasso": lambda *data, **shared: pms.lasso(*data, penalty=0.2, **shared),
    "screen": lambda *data, **shared: pms.screen(*data, top=2, **shared),
    "stepwise": lambda *data, **shared: pms.stepwise(*data, steps=2, **shared),
    "best_model": lambda *data, **shared: pms.best_model(*data, [[0], [0, 3]], **shared),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_data_are_v_or_the_other_rows(rule):
    found = RULES[rule](X, y, randomization=DIVISIONS[0], sigma=2.0)
    held = found.held_out
    np.testing.assert_allclose(held.y, y - 4 * DRAW)
    np.testing.assert_allclose(held.X, X[:, found.selected])
    assert (held.sigma, held.inflation) == pytest.approx((2 * np.sqrt(5), np.sqrt(5)))
    held = RULES[rule](X, y, randomization=DIVISIONS[1], sigma=2.0).held_out
    np.testing.assert_array_equal(held.y, y[40:])
    assert held.rows.tolist() == held.X.index.tolist() == list(range(40, 60))
    assert (held.sigma, held.inflation) == (2.0, 1.0)


def test_two_looks_leave_what_neither_saw():
    first = RULES["holdout"](X, y, sigma=1.0, random_seed=1)
    found = pms.screen(X, y, top=1, sigma=1.0, after=first, random_seed=2)
    held = found.held_out
    slope = stats.linregress(held.X.iloc[:, 0], held.y).slope
    assert slope == pytest.approx(found.summary("holdout")["estimate"].item())
    assert held.inflation == pytest.approx(3.0)  # 1 + 4 + 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"randomization": None}, "as they are"),
        ({"randomization": pms.GradientNoise()}, "noise to scores"),
        ({"covariance": "sandwich"}, "one variance"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pms.UnsupportedError, match=message):
        _ = pms.lasso(X, y, **arguments).held_out


def value(graph):
    return graph.eval(mode="FAST_COMPILE").sum()


@pytest.mark.parametrize("division", DIVISIONS, ids=repr)
@pytest.mark.parametrize("columns", [X, weak_data(p=80)[0]], ids=["narrow", "wide"])
def test_both_distributions_are_the_held_out_likelihood(division, columns):
    found = RULES["holdout"](columns, y, randomization=division, sigma=1.5)
    held, gaps = found.held_out, []
    event = found.event({"first": {0: 1}, "second": {3: 1}, "level": {"Intercept": 1}})
    for beta in np.array([[0.0, 0.0, 0.0], [1.0, -0.5, 0.3], [-2.0, 0.2, 1.0]]):
        mean = columns[:, [0, 3]] @ beta[:2] + beta[2]
        expected = stats.norm.logpdf(held.y, mean[held.rows], held.sigma).sum()
        of_estimates = pm.logp(pms.SelectiveMvNormal.dist(beta, event), event.estimate)
        of_response = pm.logp(pms.SelectiveNormal.dist(mean, 1.5, found), y)
        gaps.append([value(of_estimates) - expected, value(of_response) - expected])
    np.testing.assert_allclose(gaps - np.mean(gaps, axis=0), 0, atol=1e-8)


@pytest.mark.parametrize("division", DIVISIONS, ids=repr)
def test_the_flat_posterior_is_the_table(division):
    found = pms.holdout(lambda X, y: [3], X, y, randomization=division, sigma=1.5)
    model, row = found.model(), found.summary().iloc[0]
    logp = model.compile_logp(mode="FAST_COMPILE")
    low, top, high = (logp({"beta": [row.estimate + k * row.std_error]}) for k in (-1, 0, 2))
    assert (low - top, high - top) == pytest.approx((-0.5, -2.0))
