from functools import partial

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from pm_selective.rules._core import queries
from pm_selective.studies.replay import replay
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_data, weak_mean

NOISES = ["auto", None, pms.GradientNoise(), pms.Split()]


def by_refitting(X, y, price, most=None):
    """The order of entry and the criterion, by a least-squares fit of every candidate."""

    def score(columns):
        A = np.column_stack([np.ones(len(y)), X[:, columns]])
        return np.sum((y - A @ np.linalg.lstsq(A, y)[0]) ** 2) + price * len(columns)

    order, scores = [], [score([])]
    while len(order) < (most or X.shape[1]):
        best, column = min((score([*order, j]), j) for j in range(X.shape[1]) if j not in order)
        if most is None and best > scores[-1]:
            break
        order.append(column)
        scores.append(best)
    return order, scores


def entered(selection):
    return [int(name) for name in selection.curve["feature"][1 : len(selection.selected) + 1]]


def outcome_of(selection):
    return entered(selection), selection.signs.tolist()


@pytest.mark.parametrize("shape", [(60, 12), (25, 40)])
@pytest.mark.parametrize(("steps", "criterion"), [("auto", "aic"), ("auto", "bic"), (5, "aic")])
def test_plain_steps_are_those_of_refitting(shape, steps, criterion):
    X, y = weak_data(*shape)
    price = 2 if criterion == "aic" else np.log(len(y))
    order, scores = by_refitting(X, y, price, None if steps == "auto" else steps)
    selection = pms.stepwise(X, y, steps=steps, criterion=criterion, sigma=1, randomization=None)
    assert order and entered(selection) == order and selection.selected == sorted(order)
    curve = selection.curve
    np.testing.assert_allclose(curve["score"][: len(scores)], scores)
    np.testing.assert_allclose(curve["noisy_score"], curve["score"])
    assert curve.index[curve["chosen"]].tolist() == [len(order)]
    assert selection.guarantee.startswith("exact")


def test_noise_and_split_take_the_plain_steps_on_what_they_see():
    X, y = weak_data()
    draw, rows = np.random.default_rng(1).standard_normal(60), np.arange(45)
    noisy = pms.stepwise(X, y, sigma=1, randomization=pms.ResponseNoise(0.8, draw=draw))
    assert entered(noisy) == by_refitting(X, y + draw / 2, 2 / 0.8)[0]
    split = pms.stepwise(X, y, sigma=1, criterion="bic", randomization=pms.Split(rows=rows))
    assert entered(split) == by_refitting(X[rows], y[rows], np.log(45))[0]


@pytest.mark.parametrize("shape", [(60, 12), (25, 40)])
@pytest.mark.parametrize("steps", ["auto", 3])
def test_the_polyhedron_is_the_event(shape, steps):
    X, y = weak_data(*shape)
    arguments = {"steps": steps, "sigma": 1, "randomization": None}
    selection, rng, seen = pms.stepwise(X, y, **arguments), np.random.default_rng(0), set()
    (query,) = selection._record.queries
    for size in np.geomspace(0.003, 1, 50):
        change = size * rng.standard_normal(len(y))
        inside = query.holds(query.loadings.matrix.T @ change)
        moved = pms.stepwise(X, y + change, **arguments)
        assert inside == (outcome_of(moved) == outcome_of(selection))
        seen.add(inside)
    assert seen == {True, False}


@pytest.mark.parametrize(("shape", "rho"), [((60, 12), 0.3), ((60, 12), 0.9), ((25, 40), 0.3)])
def test_the_boxes_partition_the_event(shape, rho):
    """Inside its box the response finds the same steps and the same box; outside, never."""
    X, rng = correlated_design(*shape, rho), np.random.default_rng(3)
    y, draw = X[:, [0, 4, 8]] @ [2, -1, 0.6] + rng.standard_normal(len(X)), rng.normal(size=len(X))

    def select(change):  # half of the change goes to the data, and half to the noise
        noise = pms.ResponseNoise(0.8, draw=draw + change)
        return pms.stepwise(X, y + change / 2, sigma=1, randomization=noise)

    selection = select(0.0)
    (query,) = selection._record.queries
    value, lower, upper = query.variables
    assert len(value) >= 3 and np.all((lower < value) & (value < upper))

    def same_at(point):
        moved = select(query.preimage @ (point - value))
        return outcome_of(moved) == outcome_of(selection) and np.allclose(
            moved._record.queries[0].variables[1:], (lower, upper)
        )

    reach = np.minimum(upper, lower + 50) - lower
    for _ in range(30):  # near the corners, where a box would leave the polyhedron
        assert same_at(lower + reach * rng.choice([0.001, 0.5, 0.999], len(value)))
    for index, unit in enumerate(np.eye(len(value))):
        for face in (lower[index] - 1e-4, upper[index] + 1e-4):
            assert np.isinf(face) or not same_at(value + unit * (face - value[index]))


def test_orthogonal_columns_give_the_whole_orthant():
    X = np.linalg.qr(correlated_design(30, 5))[0]
    noise = pms.ResponseNoise(0.8, draw=np.zeros(30))
    y = X @ [9, -4, 3, 1, 0.5]
    selection = pms.stepwise(X, y, sigma=1, intercept=False, randomization=noise)
    expected = [[5, 1, 3], [0, 0, np.sqrt(2 / 0.8)], [np.inf] * 3]
    np.testing.assert_allclose(selection._record.queries[0].variables, expected, atol=1e-9)


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
def test_fresh_noise_explains_each_step(distribution):
    X, y = weak_data()
    arguments = {"sigma": 1, "randomization": pms.GradientNoise(0.8, distribution)}
    selection = pms.stepwise(X, y, **arguments, random_seed=2)
    queries, rng, seen = selection._record.queries, np.random.default_rng(0), set()
    assert len(queries) == len(selection.selected) + 1
    for query in queries:
        assert query.noise.distribution == distribution
        np.testing.assert_allclose(query.loadings.norms, 1)
        noisy = query.loadings.matrix.T @ y + query.noise.scale * query.noise.draw
        stated = query.directions @ query.variables.value
        stated[query.slack.entries] = query.slack.value
        np.testing.assert_allclose(noisy, stated, atol=1e-10)
    for query in queries[:-1]:
        # The bound is where the entering score meets its best rival, or the threshold.
        rival = np.abs(query.slack.value).max()
        assert query.variables.lower[0] == pytest.approx(max(rival, np.sqrt(2 / 0.8)))
    for size in np.geomspace(0.003, 2, 40):
        change = size * rng.standard_normal(len(y))
        moved = pms.stepwise(X, y + change, **arguments, random_seed=2)
        same = outcome_of(moved) == outcome_of(selection)
        inside = all(query.holds(query.loadings.matrix.T @ change) for query in queries)
        assert same or not inside
        seen.add((same, inside))
    assert seen >= {(True, True), (False, False)}


@pytest.mark.parametrize(
    ("arguments", "methods"),
    [
        ({}, ("sov", "exact")),
        pytest.param(
            {"randomization": pms.GradientNoise(), "steps": 2},
            ("sov", "exact"),
            marks=pytest.mark.slow,
        ),
        pytest.param({"shape": (30, 50), "steps": 3}, ("exact",), marks=pytest.mark.slow),
        pytest.param({"target": "full"}, ("exact",), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_calibration(arguments, methods):
    arguments = dict(arguments)
    X, target = (
        correlated_design(*arguments.pop("shape", (100, 12))),
        arguments.pop("target", "selected"),
    )
    rule = partial(pms.stepwise, sigma=1.0, **arguments)
    assert_calibrated(calibrated_pivots(X, weak_mean(X), rule, methods, 150, target=target))


def test_strong_signals_cost_little():
    X = correlated_design(300, 30)
    y = X[:, [0, 10, 20]] @ [2.0, -1.2, 0.6] + np.random.default_rng(1).standard_normal(300)
    table = pms.stepwise(X, y, random_seed=1).summary().loc[[0, 10, 20]]
    assert np.all(table["upper"] - table["lower"] < 1.3 * 3.92 * table["naive_std_error"])


@pytest.mark.parametrize("randomization", NOISES)
def test_units_do_not_matter_and_the_recipe_repeats(randomization):
    X, y = weak_data()
    scales = np.geomspace(1e-3, 1e3, 12)
    first = pms.stepwise(X, y, randomization=randomization, random_seed=1)
    second = pms.stepwise(
        X * scales + 5, 1e4 * y - 3, randomization=randomization, standardize=False, random_seed=1
    )
    ends = [each.summary("exact")[["lower", "upper"]].to_numpy() for each in (first, second)]
    np.testing.assert_allclose(ends[1] * scales[first.selected, None] / 1e4, ends[0], rtol=1e-5)
    record = first._record
    assert replay(record.call, record.data, 1).curve.equals(first.curve)


@pytest.mark.parametrize("randomization", NOISES)
def test_nothing_everything_and_dependent_columns(randomization):
    X, y = weak_data()
    arguments = {"randomization": randomization, "random_seed": 1}
    nothing = pms.stepwise(X, y, sigma=9, randomization=None)
    assert nothing.summary().empty
    assert pms.stepwise(X, y, after=nothing, **arguments).summary().empty
    # Once one of the three has entered, the other two tie for every response.
    X = np.column_stack([X[:, :3], X[:, 0] + X[:, 1]])
    table = pms.stepwise(X, y, steps=3, **arguments).summary("exact")
    assert len(table) == 3 and 2 in table.index and np.isfinite(table.to_numpy()).all()
    with pytest.raises(ValueError, match=r"steps=4 is too many.*only 3 independent"):
        pms.stepwise(X, y, steps=4, **arguments)


def test_names_and_an_earlier_look():
    X, y = weak_data(strength=6)
    X = pd.DataFrame(X, columns=list("abcdefghijkl"))
    earlier = pms.lasso(X, y, penalty=0.1, random_seed=1)
    selection = pms.stepwise(X, y, steps=2, after=earlier, random_seed=1)
    assert set(selection.curve["feature"][1:]) == set(selection.selected) < set(earlier.selected)
    assert selection.summary().attrs["method"] == "sov"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": True}, "steps must be a whole number"),
        ({"steps": "all"}, "Unknown steps 'all'"),
        ({"criterion": "cp"}, "Unknown criterion 'cp'"),
        ({"randomization": pms.GradientNoise(draw=np.zeros(12))}, "anew at each step"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.stepwise(*weak_data(), **arguments)


def test_an_event_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(queries, "_MOST_ENTRIES", 1000)
    with pytest.raises(ValueError, match="Use ResponseNoise or Split"):
        pms.stepwise(*weak_data(), randomization=None)
