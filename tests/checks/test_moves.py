"""Move y and the draw, run the rule again, and compare with what its queries foretold.

A query says that ``S + w = Q o + r`` with ``o`` in a box. So its constraints must follow the noisy
score at the stated rates; the rule must state the same event from every point inside the box; and
it must state another from just outside.
"""

from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg

from tests.checks.cases import for_cases

STEP = 1e-6


def uses_residuals(case):
    """Whether those of the fit on all columns shape the noise or a threshold."""
    return case.randomization == "residual" or case.has_robust_scores


def can_move(case):
    """A discrete response cannot move a little, so there the noise on the score has to."""
    movable = case.family.is_gaussian or case.draw_on == "columns"
    # After a split, the curve's query stands in for the noise in distribution, not draw by draw.
    tuned_on_split = case.rule.event == "smooth" and case.randomization == "split"
    # These checks must move y outside the span of the columns, which changes the residuals.
    outside = case.rule.pilot and case.randomization == "split"
    outside = outside or (case.rule.event == "secant" and case.draw_on == "rows")
    pinned = outside and uses_residuals(case)
    return movable and case.rule.event != "opaque" and not tuned_on_split and not pinned


def is_linear(case):
    return case.rule.event == "linear" or (
        case.rule.event == "expanded" and case.family.is_gaussian
    )


def has_rates(case):
    return can_move(case) and (case.family.is_gaussian or is_linear(case))


def moved(case, move):
    """The fields of the data after a move: n entries for y, then those for the draw."""
    data, n = case.data, len(case.data.X)
    y = data.y + move[:n] / case.root if case.family.is_gaussian else data.y
    return {"y": y, "draw": data.draw + move[n:] if len(move) > n else data.draw}


def score_changes(case, y, selection):
    """Of each query's noisy score, on the way to this selection on the response y."""
    response = case.rule.response or (lambda X, y, sigma: case.root * y)
    changes = []
    for old, new in zip(case.queries, selection._record.queries, strict=True):
        loadings = old.loadings.matrix
        change = np.zeros(loadings.shape[1])
        if y is not case.data.y:
            after, before = (response(case.data.X, each, case.sigma) for each in (y, case.data.y))
            change += (after - before) @ loadings
        if old.noise is not None:
            noise = new.noise.values - old.noise.values
            change += noise @ loadings if old.noise.on_rows else noise
        changes.append(change)
    return changes


def constraints(queries):
    """Their values, lower bounds and upper bounds."""
    return np.hstack([np.array(query.constraints) for query in queries])


def held(case):
    """Which constraints inference holds fixed, since the noise can make up for them."""
    masks = []
    for query in case.queries:
        mask = np.arange(len(query.constraints.value)) >= len(query.box.value)
        masks.append(mask & (query.noise is not None and query.whitened_directions() is not None))
    return np.concatenate(masks)


class Rates(NamedTuple):
    """Some moves, one a column, and how fast each query's score and all constraints follow them."""

    moves: np.ndarray
    scores: list
    foretold: np.ndarray
    found: np.ndarray

    def along(self, mixes):
        moves, scores, foretold, found = self
        scores = [score @ mixes for score in scores]
        return Rates(moves @ mixes, scores, foretold @ mixes, found @ mixes)

    def keeping(self, fixed):
        """The mixes of these moves that leave some constraints where they are."""
        return self.along(linalg.null_space(self.foretold[fixed], 1e-7)) if fixed.any() else self


def measure(case, moves):
    scores, found = [], []
    for move in moves.T:
        fields = moved(case, STEP * move)
        selection = case.run(**fields)
        scores.append(score_changes(case, fields["y"], selection))
        found.append(constraints(selection._record.queries)[0] - constraints(case.queries)[0])
    scores = [np.transpose(score) / STEP for score in zip(*scores, strict=True)]
    pairs = zip(case.queries, scores, strict=True)
    foretold = [query.movement(score) for query, score in pairs if not query.is_opaque]
    return Rates(moves, scores, np.vstack(foretold), np.transpose(found) / STEP)


def draw_size(case):
    return 0 if case.data.draw is None or case.randomization == "split" else len(case.data.draw)


@cache
def random_rates(case):
    n, rng = len(case.data.X), np.random.default_rng(0)
    moves = rng.standard_normal((n + draw_size(case), held(case).sum() + 3))
    X, still = case.with_intercept(case.standardized), [np.empty((n, 0))]
    if case.randomization == "split" and case.rule.pilot:
        # Such a rule takes the pilot fit's share of a split's noise to be fixed.
        still.append(X)
    if uses_residuals(case) and (case.rule.pilot or draw_size(case)):
        # Inference takes them to be fixed. They are, while y moves in the span of the columns.
        moves[:n] = X @ np.linalg.lstsq(X, moves[:n])[0]
    if case.rule.event == "secant":
        still.append(case.with_intercept(X[:, case.selected]) * case.seen[:, None])
        if case.draw_on == "rows" and draw_size(case):
            moves[n:] = moves[:n]
    basis = linalg.orth(np.hstack(still))
    for part in (moves[:n], moves[n:]) if len(moves) == 2 * n else (moves[:n],):
        part -= basis @ (basis.T @ part)
    return measure(case, moves)


@for_cases(has_rates, departures=0)
def test_finite_differences(case):
    _, lower, upper = constraints(case.queries)
    # Slack without room to move only marks what is conditioned on.
    rates = random_rates(case).keeping(upper - lower < 1e-5)
    bounded = np.isfinite(lower) | np.isfinite(upper) | is_linear(case)
    if case.rule.event == "secant":
        # After one constraint a rival come any for a second root, which bear on the lines alone.
        bounded[len(case.selection.curve) - (case.randomization != "gradient") :] = False
    size = np.abs(rates.found[bounded]).max()
    assert size > 1e-4
    np.testing.assert_allclose(
        rates.foretold[bounded], rates.found[bounded], 0, case.tolerance * size
    )


def outcome(case, selection, whole_event):
    """What the rule chose; with ``whole_event``, also the inequalities that it stated."""
    if case.rule.event == "secant":
        # The candidates are compared with the worst of the chosen.
        chosen = selection.curve["chosen"]
        return [chosen, selection.curve["noisy_score"][chosen].idxmax()]
    # A column that is forced in may have either sign.
    weights, names = case.arguments.get("penalty_weights", {}), selection.selected
    parts = [case.data.X.columns.get_indexer(names)]
    weights = weights | dict.fromkeys(case.arguments.get("keep", ()), 0)
    parts.append(selection.signs * [weights.get(name) != 0 for name in names])
    for query in selection._record.queries:
        parts.append([] if query.slack is None else query.slack.entries)
        if whole_event:
            parts += [query.loadings.matrix, abs(query.directions), *query.constraints[1:]]
    return parts


def same_outcome(case, selection, whole_event):
    first, second = (outcome(case, each, whole_event) for each in (case.selection, selection))
    return len(first) == len(second) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, 1e-5, 1e-5)
        for a, b in zip(first, second, strict=True)
    )


class Ray(NamedTuple):
    """A move, the changes of the scores, how many of it reach the box's edge, and whose that is."""

    move: np.ndarray
    changes: list
    distance: float
    constraint: int


def rays(case, rates):
    """Those that reach an edge, both ways along each move; the nearest first."""
    (value, lower, upper), found = constraints(case.queries), []
    for index, sign in product(range(rates.moves.shape[1]), (1.0, -1.0)):
        move, slope = sign * rates.moves[:, index], sign * rates.foretold[:, index]
        moving = np.abs(slope) > 1e-6 * np.abs(slope).max()
        room = np.where(slope > 0, upper, lower) - value
        room = np.divide(room, slope, out=np.full(len(room), np.inf), where=moving)
        changes = [sign * score[:, index] for score in rates.scores]
        # Further out, the error of the differences would add up.
        if moving.any() and room.min() * np.linalg.norm(move) < 1e3:
            found.append(Ray(move, changes, room.min(), room.argmin()))
    return sorted(found, key=lambda ray: ray.distance * np.linalg.norm(ray.move))


def holds(case, changes, distance):
    """By `Query.holds`. Held slack may lie on its bound, so it gets room for rounding."""
    verdicts = []
    for query, change in zip(case.queries, changes, strict=True):
        if (slack := query.slack) is not None:
            room = 1e-7 * distance * np.abs(change).max()
            slack = replace(slack, lower=slack.lower - room, upper=slack.upper + room)
        verdicts.append(replace(query, slack=slack).holds(distance * change))
    return all(verdicts)


def check_edges(case, chosen, *, margin=1.001, whole_event=False):
    """Just inside and just outside the edge, along each of these rays."""
    assert chosen, "No move reaches an edge of the event."
    for move, changes, distance, _ in chosen:
        for share, expected in ((1 / margin, True), (margin, False)):
            selection = case.run(**moved(case, share * distance * move))
            assert holds(case, changes, share * distance) == expected
            assert same_outcome(case, selection, whole_event) == expected, share


def variable_by_variable(case):
    """Moves that keep what is held, each aimed at one of the first few free constraints."""
    fixed = held(case)
    rates = random_rates(case).keeping(fixed)
    return rates.along(np.linalg.pinv(rates.foretold[~fixed], 1e-6)[:, :8])


def takes_draw(case):
    return case.draw_on != "seed" or case.randomization == "none"


@for_cases(lambda case: can_move(case) and is_linear(case) and takes_draw(case), costly=True)
def test_edges_are_where_the_outcome_changes(case):
    check_edges(case, rays(case, variable_by_variable(case))[:8], whole_event=True)


@pytest.mark.slow
@for_cases(lambda case: can_move(case) and case.rule.event == "expanded" and not is_linear(case))
def test_edges_of_an_expansion_are_near(case):
    """It is made to be right where a column's own score takes it in or out, and that is near."""
    (n, p), query = case.data.X.shape, case.queries[-1]
    entries = np.setdiff1d(np.arange(len(query.directions)), query.slack.entries)
    owners = np.concatenate([entries, query.slack.entries])
    first = constraints(case.queries).shape[1] - len(owners)
    own = [
        ray
        for ray in rays(case, measure(case, np.eye(n + p, p, -n)))
        if ray.changes[-1][owners[ray.constraint - first]] != 0 and ray.distance < 1
    ]
    check_edges(case, own, margin=1.25)


@for_cases(lambda case: case.rule.event == "secant" and case.randomization != "split", costly=True)
def test_edges_along_each_coefficient(case):
    lines = np.linalg.pinv(case.standardized[:, case.selected]).T
    moves = np.vstack([lines, np.zeros((draw_size(case), lines.shape[1]))])
    check_edges(case, rays(case, measure(case, moves)))


def is_discrete_with_one_query(case):
    single = not case.rule.stages and case.rule.event != "smooth"
    exchangeable = case.family.runs is None and not len(case.kept)  # a swap would move their fit
    return single and exchangeable and case.draw_on == "columns" and not case.family.is_gaussian


@for_cases(is_discrete_with_one_query)
def test_the_draw_can_make_up_for_a_discrete_move(case):
    """Two rows swap their responses, and the draw takes back what that does to the score."""
    y, query = case.data.y.copy(), case.queries[-1]
    pair = [0, np.argmax(y != y[0])]
    y[pair] = y[pair[::-1]]
    draw = case.data.draw - (y - case.data.y) @ query.loadings.matrix / query.noise.scale
    again = case.run(y=y, draw=draw)._record.queries[-1]
    np.testing.assert_array_equal(again.slack.entries, query.slack.entries)
    np.testing.assert_allclose(again.slack.value, query.slack.value, atol=1e-6)
