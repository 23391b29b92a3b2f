import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import pm_selective as pms
from pm_selective.data.prepare import prepare
from pm_selective.numerics import duplex as module
from tests.support import weak_data

X, y = weak_data()
DESIGN = prepare(X, y)
LABELS = np.repeat(list("abcdef"), [20, 15, 10, 9, 5, 1])


def seen(split, design=DESIGN, seed=0):
    return np.isin(np.arange(design.n), split._seen_rows(design, np.random.default_rng(seed)))


def test_strata_get_their_share_and_every_row_has_the_same_chance():
    masks = np.array([seen(pms.Split(0.7, strata=LABELS), seed=seed) for seed in range(600)])
    assert np.all(masks.sum(axis=1) == 42)
    for label in set(LABELS):
        rows = label == LABELS
        assert np.all(np.abs(masks[:, rows].sum(axis=1) - 0.7 * rows.sum()) < 1)
    np.testing.assert_allclose(masks.mean(axis=0), 0.7, atol=4 * np.sqrt(0.21 / 600))


def test_strata_may_be_the_classes():
    classes = np.arange(60) < 10
    mask = seen(pms.Split(strata="response"), prepare(X, classes, family="binomial"))
    assert (mask[classes].sum(), mask[~classes].sum()) == (8, 40)


@pytest.mark.parametrize("fraction", [0.01, 0.5, 0.99])
def test_groups_stay_whole_and_both_parts_get_some(fraction):
    for seed in range(20):
        mask = seen(pms.Split(fraction, groups=LABELS), seed=seed)
        assert not set(LABELS[mask]) & set(LABELS[~mask])
        assert 0 < mask.sum() < 60
        assert abs(mask.sum() - 60 * fraction) <= 20


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:Split.groups")
def test_labels_follow_dropped_rows():
    gaps = np.where(np.arange(60) % 7 == 0, np.nan, y)
    split = pms.Split(0.5, groups=LABELS)
    found = pms.holdout(
        lambda X, y: [0], X, gaps, randomization=split, missing="drop", random_seed=0
    )
    held = found.held_out
    np.testing.assert_array_equal(held.y, y[held.rows])
    whole = np.isin(LABELS, LABELS[held.rows]) & ~np.isnan(gaps)
    np.testing.assert_array_equal(held.rows, np.flatnonzero(whole))


def duplex_by_the_book(X, count):
    distances, free, sets = cdist(X, X, "mahalanobis"), list(range(len(X))), ([], [])
    for own in sets:
        own += max(((i, j) for i in free for j in free), key=distances.__getitem__)
        free = [i for i in free if i not in own]
    while len(sets[1]) < min(count, len(X) - count):
        for own in sets:
            own.append(free.pop(distances[np.ix_(free, own)].min(axis=1).argmax()))
    return sorted(sets[0] + (free if count > len(sets[0]) else []))


@pytest.mark.parametrize("count", [15, 30, 45])
@pytest.mark.parametrize("block", [100, 2**20])
def test_duplex_is_snees(count, block, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_ENTRIES", block)
    for columns in (X[:, :2], X):
        mask = seen(pms.Split(count / 60, duplex=True), prepare(columns, y))
        assert np.flatnonzero(mask).tolist() == duplex_by_the_book(columns, count)


def test_duplex_does_not_break_ties_by_the_order_of_rows():
    design = prepare(X[:, :1] > 0, np.sort(y))
    masks = [seen(pms.Split(duplex=True), design, seed) for seed in range(100)]
    assert abs(np.mean([np.flatnonzero(~mask).mean() for mask in masks]) - 29.5) < 2.5


def test_duplex_never_holds_all_distances():
    points = np.random.default_rng(0).standard_normal((20_000, 5))
    tracemalloc.start()
    mask = module.duplex(points, 19_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert mask.sum() == 19_000
    assert peak < 50e6


def test_duplex_is_not_carved():
    found = pms.lasso(X, y, randomization=pms.Split(0.7, duplex=True), penalty=0.2, random_seed=0)
    assert found.summary().attrs["method"] == "holdout"
    for method in ("sov", "exact", "mle", "approx_mle", "mcmc"):
        with pytest.raises(pms.UnsupportedError, match="carving needs a random split"):
            found.summary(method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": LABELS, "duplex": True}, "strata and duplex, which exclude"),
        ({"rows": [1, 2], "groups": LABELS}, "rows and groups"),
        ({"groups": "site"}, "one label a row"),
        ({"duplex": "yes"}, "True or False"),
        ({"strata": "response"}, "needs two classes"),
        ({"strata": y}, "holds the response"),
        ({"strata": LABELS[:9]}, "strata"),
        ({"groups": np.ones(60)}, "at least two groups"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        seen(pms.Split(**arguments))
