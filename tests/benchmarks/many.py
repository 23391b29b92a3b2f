"""Many responses on one design, and tall data; by the wall clock."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

import pm_selective as pms
from tests.benchmarks.selecting import peak_memory
from tests.support import correlated_design

N, P, METHOD = 500, 200, "approx_mle"


def responses(X, count, folder):
    """A memory map, with five signals of about 5.6 standard errors in each column."""
    rng, path = np.random.default_rng(1), Path(folder) / f"{count}.npy"
    Y = np.lib.format.open_memmap(path, "w+", float, (N, count), fortran_order=True)
    for j in range(count):
        signal = X[:, rng.choice(P, 5, replace=False)] @ rng.choice([-0.25, 0.25], 5)
        Y[:, j] = signal + rng.standard_normal(N)
    return Y


def elapsed(work, *arguments, **settings):
    start = time.perf_counter()
    work(*arguments, **settings)
    return time.perf_counter() - start


def many(X, Y, method=METHOD, **settings):
    return pms.lasso_many(X, Y, method=method, progressbar=False, random_seed=1, **settings)


def loop(X, Y, **settings):
    return [pms.lasso(X, y, random_seed=1, **settings).summary(METHOD) for y in Y.T]


def tall(n_rows):
    """In a process of its own: the seconds, those for drawing the data, and the peak bytes."""
    rng, drawing = np.random.default_rng(0), []

    def chunks():
        for _ in range(n_rows // 50_000):
            start = time.perf_counter()
            X = rng.random((50_000, 100))
            y = X[:, :10].sum(axis=1) / 100 + rng.standard_normal(50_000)
            drawing.append(time.perf_counter() - start)
            yield X, y

    total = elapsed(lambda: pms.lasso(pms.SufficientStatistics.from_chunks(chunks())).summary())
    return total, sum(drawing), resident_peak()


def resident_peak():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(count=600, n_rows=10_000_000) -> None:
    X = correlated_design(N, P)
    with tempfile.TemporaryDirectory() as folder:
        small, large = responses(X, count, folder), responses(X, 10 * count, folder)
        print(f"{count} responses, n = {N}, p = {P}, {METHOD!r}, one core")
        given = {"sigma": 1.0, "penalty": 0.14}
        for label, settings in [("defaults", {}), ("sigma and penalty given", given)]:
            many(X, small[:, :5], **settings)
            together, apart = (elapsed(work, X, small, **settings) for work in (many, loop))
            print(
                f"  {label}: {count / together:.0f} responses/s, {apart / together:.1f} times a "
                f"loop over lasso ({count / apart:.0f} responses/s)"
            )
        for method in ("exact", "sov"):
            many(X, small[:, :2], method)
            some = small[:, : count // 6]
            print(f"  {method!r}: {some.shape[1] / elapsed(many, X, some, method):.0f} responses/s")

        short, long = elapsed(many, X, small), elapsed(many, X, large)
        print(f"{10 * count} responses: {long:.1f} s, {long / short:.1f} times {count}")
        start = elapsed(many, X, small[:, :40], n_jobs=2)
        both = elapsed(many, X, large, n_jobs=2)
        print(f"  two cores: {both:.1f} s, {long / both:.2f} times as fast; {start:.1f} s to start")
        for Y in (small, large):
            peak = peak_memory(lambda Y=Y: many(X, Y, "naive", **given)) / 1e6
            print(f"  peak memory for {Y.shape[1]} ({Y.nbytes / 1e6:.0f} MB mapped): {peak:.1f} MB")

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        total, drawing, peak = pool.apply(tall, (n_rows,))
    print(
        f"{n_rows:,} rows by 100 columns, to the table: {total - drawing:.1f} s, and "
        f"{drawing:.1f} s to draw them; the whole process peaks at {peak / 1e6:.0f} MB"
    )
