"""From a new process to the first table and posterior, with empty and with warm caches."""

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
POSTERIOR = """
import numpy as np, pymc as pm
X = np.random.default_rng(0).standard_normal((100, 10))
y = X[:, :3].sum(axis=1) + np.sin(np.arange(100))
with pm.Model() as model:
    mu = pm.Normal("alpha", 0, 10) + X[:, {columns}] @ pm.Normal("beta", 0, 2, shape=len({columns}))
    pm.Normal("y", mu, pm.HalfNormal("sigma", 2), observed=y)
pm.sample(model={model}, chains=2, cores=1, random_seed=0, progressbar=False)
"""
PLAIN = POSTERIOR.format(columns=[0, 1, 2], model="model")
ADJUSTED = POSTERIOR.format(columns="selection.selected", model="pms.adjust(model, selection)")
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


def from_empty_caches(code):
    with tempfile.TemporaryDirectory() as cache:
        return run(code, NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")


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
    ours, plain = from_empty_caches(FIRST_TABLE + ADJUSTED), from_empty_caches(PLAIN)
    print(f"table and posterior {ours:.1f} s, pm.Normal {plain:.1f} s, ratio {ours / plain:.2f}")
