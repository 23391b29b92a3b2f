"""Seeded properties of the conversion."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pm_selective.data.prepare import prepare
from tests.data.samples import standardized

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.errors.SelectiveWarning")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_any_units_come_back_and_the_input_is_untouched(seed, intercept, standardize):
    rng = np.random.default_rng(seed)
    X = np.asfortranarray(rng.normal(1, size=(30, 9)) * 10.0 ** rng.integers(-8, 9, size=9))
    y = rng.normal(size=30)
    before = np.c_[X, y]
    design = prepare(X, y, intercept=intercept, standardize=standardize)
    expected = (X - intercept * X.mean(axis=0)) / (X.std(axis=0) if standardize else 1)
    assert_allclose(design.X, expected, rtol=1e-10)
    assert_allclose(design.frame(np.arange(9)), X, rtol=1e-10)
    assert design.same_data(prepare(X, y))
    assert_array_equal(np.c_[X, y], before)
    assert X.flags.writeable and y.flags.writeable
    assert not np.shares_memory(design.X, X) and not np.shares_memory(design.response, y)


@pytest.mark.parametrize("mean", [1e7, -1e12])
def test_centring_agrees_with_rational_arithmetic(mean):
    data = mean + np.random.default_rng(1).normal(size=(200, 3))
    exact = np.vectorize(Fraction, otypes=[object])(data)
    centred = (exact - exact.sum(axis=0) / 200).astype(float)
    design = prepare(data[:, :2], data[:, 2])
    assert_allclose(design.X, centred[:, :2] / centred[:, :2].std(axis=0), rtol=0, atol=1e-14)
    assert_allclose(design.y, centred[:, 2], rtol=0, atol=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_exactly_the_constants_copies_and_incomplete_rows_go(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(200, 400), 700  # several blocks
    pool = np.c_[rng.normal(size=(n, 200)), rng.random((n, 200)) < 0.005, np.full((n, 9), 0.7)]
    pool = np.c_[pool, 2 * pool[:, :20], pool[:, :20] + 1e-13]  # alike, but not copies
    X, y = pool[:, rng.integers(pool.shape[1], size=p)], rng.normal(size=n)
    gaps = rng.choice(n, seed, replace=False)
    X[gaps, rng.integers(p, size=seed)] = np.nan
    complete = np.delete(X, gaps, axis=0)
    firsts = np.sort(np.unique(complete, axis=1, return_index=True)[1])
    kept = firsts[np.ptp(complete[:, firsts], axis=0) > 0]

    design = prepare(X, y, missing="drop")
    assert design.names == tuple(kept) and {type(name) for name in design.names} == {int}
    assert design.X.flags.f_contiguous
    assert_allclose(design.X, standardized(complete[:, kept]), atol=1e-12)
    assert_array_equal(design.per_column(np.arange(p), "draw"), kept)
    assert_array_equal(design.per_row(y, "draw"), design.response)
    assert_array_equal(design.response, np.delete(y, gaps))


@pytest.mark.parametrize("seed", range(4))
def test_indicators_agree_with_pandas_in_any_row_order(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.choice(list("pqrs"), 60) for name in "ab"})
    data = data.assign(y=rng.normal(size=60)).sample(frac=1, random_state=seed)
    expected = pd.get_dummies(data[["a", "b"]], drop_first=True, dtype=float)
    assert_array_equal(prepare(data, "y").frame(np.arange(6)), expected)


def test_a_wide_matrix_is_copied_once():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 5000)), rng.normal(size=200)
    X[:, 1] = X[:, 0]
    tracemalloc.start()
    try:
        prepare(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.3 * X.nbytes
