"""Sparse features give what their dense form gives, and what would not fit is refused."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pm_selective as pms
from pm_selective.data import scaling
from pm_selective.numerics import linear, memory
from pm_selective.numerics.linear import Span
from pm_selective.numerics.sparse_columns import SparseColumns
from tests.support import ROOT

N, P = 300, 40
rng = np.random.default_rng(0)
DENSE = np.where(rng.random((N, P)) < 0.12, 1 + rng.standard_normal((N, P)), 0.0)
DENSE[:, 5] = 1e6 + rng.standard_normal(N)
MEAN = DENSE[:, :3] @ [1.5, -1.5, 1.5] + 0.3 * (DENSE[:, 5] - 1e6)
Y, WEIGHTS = MEAN + rng.standard_normal(N), rng.uniform(0.5, 2, N)
CLASSES = MEAN + rng.logistic(size=N) > 0


@pytest.fixture
def always_sparse(monkeypatch):
    """Small matrices take the path of large ones."""
    monkeypatch.setattr(scaling, "MOST_FOR_DENSE", 0)
    monkeypatch.setattr(linear, "MOST_FOR_GRAM", 20)


RULES = {
    "defaults": lambda X, **seed: pms.lasso(X, Y, **seed),
    "as given": lambda X, **seed: pms.lasso(
        X[:, :5], Y, intercept=False, standardize=False, **seed
    ),
    "weights": lambda X, **seed: pms.lasso(X, Y, sample_weight=WEIGHTS, **seed),
    "cv": lambda X, **seed: pms.lasso(X, Y, penalty="cv", grid=6, cv=3, **seed),
    "split": lambda X, **seed: pms.lasso(X, Y, randomization=pms.Split(), **seed),
    "ridge": lambda X, **seed: pms.lasso(X, Y, ridge=0.01, **seed),
    "binomial": lambda X, **seed: pms.lasso(X, CLASSES, family="binomial", **seed),
    "sandwich": lambda X, **seed: pms.lasso(X, Y, covariance="sandwich", **seed),
    "missing": lambda X, **seed: pms.lasso(X, np.append(np.nan, Y[1:]), missing="drop", **seed),
    "stepwise": lambda X, **seed: pms.stepwise(X, Y, **seed),
    "two stages": lambda X, **seed: pms.lasso(X, Y, after=pms.screen(X, Y, top=9, **seed), **seed),
}


@pytest.mark.filterwarnings("ignore:Dropped 1 of")
@pytest.mark.parametrize("name", RULES)
def test_the_table_is_that_of_the_dense_form(name, always_sparse):
    given = sparse.csr_array(DENSE)
    selection = RULES[name](given, random_seed=1)
    assert isinstance(selection._record.data.X, SparseColumns) and len(selection.selected)
    expected = RULES[name](DENSE, random_seed=1).summary("exact")
    np.testing.assert_allclose(selection.summary("exact"), expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(given.toarray(), DENSE)


def test_the_held_out_rows_of_a_split_give_the_same_table(always_sparse):
    ours, expected = (RULES["split"](X, random_seed=1) for X in (sparse.csr_array(DENSE), DENSE))
    np.testing.assert_allclose(ours.summary("holdout"), expected.summary("holdout"), rtol=1e-6)


def test_a_wide_matrix_with_repeated_rows_has_its_rank(always_sparse):
    X = np.tile(DENSE[:10], (2, 1))
    assert Span(SparseColumns.of(X).as_array()).rank == np.linalg.matrix_rank(X)


def test_constants_copies_and_gaps_are_found(always_sparse):
    X = np.column_stack([DENSE, np.zeros(N), DENSE[:, 1], np.full(N, 0.1)])
    with pytest.warns(UserWarning, match="40, 42"), pytest.warns(UserWarning, match="copy of 1"):
        pms.lasso(sparse.coo_array(X), Y)
    X[7, 3] = np.nan
    with pytest.raises(ValueError, match="missing"):
        pms.lasso(sparse.csc_array(X), Y)
    with pytest.raises(ValueError, match="response is among the features"):
        pms.lasso(sparse.csc_array(DENSE), 2 * DENSE[:, 1])


def test_a_second_stage_notices_one_changed_value(always_sparse):
    first, other = pms.screen(sparse.csc_array(DENSE), Y, top=9), DENSE.copy()
    other[3, 20] += 1e-3
    with pytest.raises(ValueError, match="other data"):
        pms.lasso(sparse.csc_array(other), Y, after=first)


@pytest.mark.parametrize(("factors", "levels"), [(3, 5), (3, 15), (14, 4)])
def test_the_rank_counts_dependences_that_the_pattern_hides(factors, levels, always_sparse):
    codes = np.random.default_rng(1).integers(levels, size=(factors, N))
    X = np.hstack([np.eye(levels)[each] for each in codes])
    span = Span(linear.less_outer(SparseColumns.of(X), np.ones(N), X.mean(axis=0)))
    assert span.rank == factors * (levels - 1)
    X -= X.mean(axis=0)
    np.testing.assert_allclose(span.project(Y), X @ np.linalg.lstsq(X, Y)[0], atol=1e-9)
    assert span.preimage(np.eye(factors * levels, 1)) is None


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(6000, 4000), (1000, 30_000)])
def test_nothing_of_the_dense_size_is_formed(shape, tmp_path):
    rng = np.random.default_rng(0)
    X = sparse.random_array(shape, density=0.01, format="csr", rng=rng)
    y = 10 * X[:, :5].sum(axis=1) + rng.standard_normal(shape[0])
    pms.lasso(DENSE, Y, random_seed=0).summary("exact")  # imports and compiles
    tracemalloc.start()
    pms.lasso(X, y, random_seed=0).save(tmp_path / "selection.nc")
    table = pms.load(tmp_path / "selection.nc").summary("exact")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(range(5)) <= set(table.index)
    assert (tmp_path / "selection.nc").stat().st_size < 8e6
    assert peak < 8 * shape[0] * shape[1] / 2


def test_what_would_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    rng = np.random.default_rng(0)
    y = rng.standard_normal(5000)
    with pytest.raises(MemoryError, match=r"5,000 rows by 100,000 .* 4.0 GB .* 100 MB is free"):
        pms.lasso(np.broadcast_to(y[:, None], (5000, 100_000)), y)
    with pytest.raises(MemoryError, match=r"2,500 indicators of 'site'"):
        pms.lasso(pd.DataFrame({"site": pd.Categorical(np.arange(5000) // 2)}), y)
    X = rng.standard_normal((5000, 10))
    with pytest.raises(MemoryError, match="fewer folds"):
        pms.lasso(X, y, penalty="cv", cv=500)
    pms.lasso(X, y, penalty="cv", cv=5, random_seed=0)


UNDER_A_CAP = """
import resource
import numpy as np, pm_selective as pms, pytest
from scipy import sparse

rng = np.random.default_rng(0)
X = sparse.random_array((30_000, 20_000), density=1e-3, format="csr", rng=rng)
y = 3 * X[:, :5].sum(axis=1) + rng.standard_normal(30_000)
pms.lasso(X[:, :9], y).summary("exact")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
assert len(pms.lasso(X, y, random_seed=0).summary("exact")) >= 5
with pytest.raises(MemoryError, match="30,000 rows by 20,000 columns needs about 14.4 GB.*after="):
    pms.stepwise(X, y, sigma=1.0)
first = pms.screen(X, y, top=20, sigma=1.0, randomization=pms.GradientNoise(), random_seed=0)
assert len(pms.stepwise(X, y, after=first, random_seed=0).summary("exact")) >= 5
with pytest.raises(MemoryError, match="1.6 GB .*SufficientStatistics"):
    pms.lasso(np.broadcast_to(np.arange(2e6)[:, None] % 7, (2 * 10**6, 100)), np.arange(2e6) % 5)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_under_a_cap_on_memory_sparse_work_fits_and_dense_work_is_refused():
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
