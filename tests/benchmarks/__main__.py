"""Time this package beside its peers: ``python -m tests.benchmarks [part ...]``.

Needs the extra "benchmarks". Every part runs on one thread, after a warm-up, unless it says so.
"""

import argparse
import importlib
import os
import platform

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

PARTS = (
    "tables",
    "large_tables",
    "follow_up",
    "kernels",
    "selecting",
    "cross_validation",
    "survival",
    "sparse",
    "absorbing",
    "reruns",
    "treatment",
    "nuts",
    "adjusted",
    "any_model",
    "posterior",
    "start_up",
    "growth",
    "samplers",
    "many",
    "merged",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts or PARTS
    if not set(parts) <= set(PARTS):
        parser.error(f"choose parts from {', '.join(PARTS)}")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    for part in parts:
        module = importlib.import_module(f"tests.benchmarks.{part}")
        print(f"\n== {part}: {module.__doc__.splitlines()[0]}", flush=True)
        module.main()
