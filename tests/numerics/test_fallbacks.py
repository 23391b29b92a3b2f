"""The kernels work without compilation, and where Numba's lower-level interfaces have changed."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import caching

from pm_selective.numerics import compile as compiling
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal import vectorized
from pm_selective.numerics.sov.simd import LANES, combine_rows

PROGRAM = """
import numpy as np, pm_selective as pms
X = np.random.default_rng(0).normal(size=(40, 3))
y = X[:, 0] + X[:, 1] / 2 + np.sin(np.arange(40) ** 2)
selection = pms.lasso(X, y, sigma=1.0, random_seed=0)
ends = [selection.summary(method)[["lower", "upper"]].to_numpy() for method in ("exact", "sov")]
"""


@pytest.mark.slow
def test_a_table_without_compilation():
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", f"{PROGRAM}print(*np.ravel(ends))"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    exec(PROGRAM, compiled := {})
    found = np.array(done.stdout.split(), dtype=float)
    np.testing.assert_allclose(found, np.ravel(compiled["ends"]), atol=1e-4)


def test_code_that_cannot_be_generated_gives_way_to_the_plain_function():
    def defined(codegen):
        return lambda context, x: (numba.float64(x), codegen)

    works = defined(lambda context, builder, signature, values: builder.fneg(values[0]))
    fails = defined(lambda context, builder, signature, values: builder.renamed(values[0]))
    first, second = (compiling.faster_than(lambda x: 2 * x)(each) for each in (works, fails))
    assert numba.njit(lambda x: (first(x), second(x)))(3.0) == (-3.0, 6.0)


@pytest.mark.slow
def test_the_plain_functions_compile(monkeypatch):
    from pm_selective.ops.linking import VECTOR, linked

    monkeypatch.setattr(compiling, "can_generate", lambda *_: False)
    assert numba.njit(vectorized.exp.py_func)(-1.5) == pytest.approx(np.exp(-1.5), rel=1e-12)
    rows, target = np.arange(2.0 * LANES).reshape(2, -1), np.empty(LANES)
    numba.njit(lambda t, w, r: combine_rows(t, 0, 1.0, w, r, 0, 0, 2))(target, rows[0], rows)
    np.testing.assert_array_equal(target, 1 + rows[1])
    total = linked(numba.njit(lambda values: values[0] + values[1]), VECTOR)
    assert numba.njit(lambda values: total((values,)))(rows[1]) == 2 * LANES + 1


def test_kernels_run_without_numbas_classes_for_caches(monkeypatch):
    monkeypatch.delattr(caching, "CompileResultCacheImpl")
    monkeypatch.setattr(compiling, "_cache_class", compiling._cache_class.__wrapped__)
    assert kernel(lambda x: x + 1)(1) == 2
