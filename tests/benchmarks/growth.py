"""Time and peak memory at ten times the rows, the columns, and the number selected."""

from tests.benchmarks import workloads
from tests.benchmarks.selecting import peak_memory
from tests.benchmarks.workloads import seconds

METHODS = ("exact", "sov", "mle", "approx_mle")


def main():
    print(f"{'n':>7}{'p':>7}{'selected':>9}" + "".join(f"{m:>20}" for m in ("lasso", *METHODS)))
    for n, p, count in [(1000, 500, 25), (10_000, 500, 25), (1000, 5000, 25), (1000, 500, 250)]:
        workload = workloads.simulated(n, p, 0.3, 15, 4.0, count)
        selection = workload.select()
        works = [workload.select] + [lambda m=m, s=selection: s.summary(m) for m in METHODS]
        cells = [
            f"{1e3 * seconds(lambda _, w=work: w(), repeats=1)[0]:.0f} ms "
            f"{peak_memory(work) / 1e6:.1f} MB"
            for work in works
        ]
        row = f"{n:>7}{p:>7}{len(selection.selected):>9}" + "".join(f"{c:>20}" for c in cells)
        print(row, flush=True)
