"""The private names of Numba that the kernels use are still there, and nothing global changes."""

import gc
import math
import sys

import numba
import numpy as np

from pm_selective.numerics import compile as compiling
from pm_selective.numerics.normal import vectorized
from pm_selective.numerics.sov.simd import LANES, combine_rows


def test_numba_keeps_kernels_under_our_digest():
    cache = vectorized.exp._cache
    assert isinstance(cache, compiling._cache_class())
    assert vectorized.exp.stats.cache_path == cache.cache_path is not None


def test_the_code_for_llvm_can_be_generated(monkeypatch):
    outcomes, can_generate = [], compiling.can_generate

    def recorded(*arguments):
        outcomes.append(can_generate(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(compiling, "can_generate", recorded)
    numba.njit(vectorized.exp.py_func)(-1.5)
    rows = np.ones((2, LANES))
    numba.njit(lambda t, r: combine_rows(t, 0, 1.0, r[0], r, 0, 0, 2))(np.empty(LANES), rows)
    assert len(outcomes) >= 4 and all(outcomes)


def test_compiling_leaves_garbage_collection_on(monkeypatch):
    def double(x):
        return 2 * x

    pauses = []
    monkeypatch.setattr(gc, "disable", lambda: pauses.append(True))
    double.__module__ = "pm_selective.numerics.example"
    assert numba.njit(double)(2.0) == 4.0 and not pauses


def test_an_interpreted_kernel_leaves_its_module_alone(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert compiling.kernel(lambda x: np.log(x))(0.0) == -np.inf
    assert math is sys.modules["math"]
