"""From a new process to the first table, with an empty and with a warm cache of kernels."""

import os
import subprocess
import sys
import tempfile
import time

FIRST_TABLE = """
import numpy as np, pm_selective as pms
X = np.random.default_rng(0).standard_normal((100, 10))
selection = pms.lasso(X, X[:, :3].sum(axis=1) + np.sin(np.arange(100)), random_seed=0)
selection.summary()
"""
OTHER_TABLES = "[selection.summary(m) for m in ('exact', 'mle', 'approx_mle', 'mcmc')]"


def run(code, repeats=1, **environment):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        command = [sys.executable, "-c", code]
        subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    with tempfile.TemporaryDirectory() as cache:
        cold = run(FIRST_TABLE, NUMBA_CACHE_DIR=cache)
        rest = run(FIRST_TABLE + OTHER_TABLES, NUMBA_CACHE_DIR=cache)
        warm = run(FIRST_TABLE, 3, NUMBA_CACHE_DIR=cache)
        both = run("import pymc" + FIRST_TABLE, 3, NUMBA_CACHE_DIR=cache)
    alone = run("import pymc", 3)
    print(f"empty cache: {cold:.1f} s to the first table, {rest:.1f} s more for all other methods")
    print(f"warm cache: {warm:.2f} s, or {both:.2f} s with PyMC; import pymc alone {alone:.2f} s")
