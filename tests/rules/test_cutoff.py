"""The event that a cut-off states is one on which the selection is the same."""

import numpy as np
import pytest

import pm_selective as pms
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core import thresholding

SIZE = 10
UNITS = np.linspace(0.5, 2.0, SIZE)
RULES = [("threshold", 1.2), ("top", 1), ("top", 4), ("fdr", 0.4)]


def rank(rule, score):
    return rule.apply(score, UNITS, 0.0, range(SIZE))


def outcome_of(ranking):
    return ranking.selected.tolist(), ranking.signs.tolist()


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("most_entries", [0, 10**6])
@pytest.mark.parametrize(("kind", "value"), RULES)
def test_where_all_scores_move_the_events_are_a_partition(
    kind, value, most_entries, two_sided, monkeypatch
):
    monkeypatch.setattr(thresholding, "_MOST_ENTRIES", most_entries)
    rule, rng, span = (
        thresholding.Cutoff(kind, value, two_sided),
        np.random.default_rng(0),
        Span(np.eye(SIZE)),
    )
    # These two condition on nothing but the winners and their signs.
    whole = kind == "threshold" or (kind == "top" and most_entries > 0)
    inside = []
    for _ in range(80):
        score, change = rng.normal(0, [[1.6], [0.15]], (2, SIZE)) * UNITS
        before, after = rank(rule, score), rank(rule, score + change)
        query, back = before.query(span, None), after.query(span, None)
        inside.append(query.holds(query.loadings.matrix.T @ change))
        assert inside[-1] == back.holds(-back.loadings.matrix.T @ change)
        if inside[-1] or whole:
            assert inside[-1] == (outcome_of(before) == outcome_of(after))
    assert 0 < sum(inside) < len(inside)


@pytest.mark.parametrize(("kind", "value"), RULES)
def test_where_the_losers_are_held_the_event_is_the_selection(kind, value):
    rule, rng, inside = thresholding.Cutoff(kind, value), np.random.default_rng(1), []
    for _ in range(100):
        before = rank(rule, 1.6 * UNITS * rng.standard_normal(SIZE))
        query = before.query(Span(np.eye(SIZE)), Noise(np.zeros(SIZE), 1.0, False))
        change = query.directions @ rng.standard_normal(len(before.selected))
        inside.append(query.holds(change))
        assert inside[-1] == (outcome_of(before) == outcome_of(rank(rule, before.score + change)))
    assert 0 < sum(inside) < len(inside)


@pytest.mark.parametrize("rule", [{"threshold": 1.2}, {"penalty": 1.2}])
def test_winners_under_changes_of_the_estimates_and_the_noise(rule):
    rng, inside = np.random.default_rng(2), []
    cov = 0.5 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE))) * np.outer(
        UNITS, UNITS
    )

    def select(values, draw):
        return pms.winners(values, cov=cov, **rule, randomization=pms.ResponseNoise(0.8, draw))

    for _ in range(60):
        values, draw, shift, more = rng.normal(0, [[2.0], [1.0], [0.1], [0.1]], (4, SIZE))
        before = select(values, draw)
        (query,), root = before._record.queries, before._record.data.root
        after = select(values + UNITS * (root @ shift), draw + more)
        inside.append(query.holds(query.loadings.matrix.T @ (shift + 0.5 * more)))
        assert inside[-1] == (outcome_of(before._record) == outcome_of(after._record))
    assert 0 < sum(inside) < len(inside)
