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
PROFILE = """
from numba.core import event
event.register("numba:compile", events := event.RecordingListener())
"""
REPORT = """
depth, spent = 0, {}
for moment, each in events.buffer:
    depth += 1 if each.is_start else -1
    if depth == each.is_start:
        name = each.data["dispatcher"].py_func.__name__
        spent[name] = spent.get(name, 0.0) + (-moment if each.is_start else moment)
print("compiling, with callees:", ", ".join(f"{k} {v:.1f} s" for k, v in spent.items()), flush=True)
"""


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
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", PROFILE + FIRST_TABLE + REPORT]
        subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
    alone = run("import pymc", 3)
    print(f"empty cache: {cold:.1f} s to the first table, {rest:.1f} s more for all other methods")
    print(f"the first table takes {cold / warm:.1f} times as long as with a warm cache")
    print(f"warm cache: {warm:.2f} s, or {both:.2f} s with PyMC; import pymc alone {alone:.2f} s")
