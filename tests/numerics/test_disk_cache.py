"""Upgrades and read-only installs, simulated on a copy of the package with kernels of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from pm_selective.numerics import compile as compiling
from tests.support import ROOT

KERNEL = "from pm_selective.numerics.compile import kernel\n{}\n@kernel\ndef {}(): return {}\n"
FILES = {
    "caller.py": KERNEL.format("from pm_selective.numerics.deep import callee", "f", "callee.g()"),
    "deep/__init__.py": "",
    "deep/callee.py": KERNEL.format("from .constants import VALUE", "g", "VALUE + 10"),
    "deep/constants.py": "VALUE = 1\n",
    "deep/plain_solver.py": "from pm_selective.numerics.caller import f\n",
}
PROGRAM = "from pm_selective.numerics.caller import f; print(f(), len(f.stats.cache_hits))"


@pytest.fixture
def numerics(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(ROOT / "pm_selective", tmp_path / "pm_selective", ignore=ignored)
    (copy / "numerics/deep").mkdir()
    for name, source in FILES.items():
        (copy / "numerics" / name).write_text(source)
    return copy / "numerics"


def run(numerics):
    """The kernel's value in a new process, whether it came from the cache, and what was said."""
    folder = numerics.parents[1]
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    done = subprocess.run(
        [sys.executable, "-B", "-c", PROGRAM],
        cwd=folder,
        env=environment | {"HOME": str(folder / "home")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    value, hits = map(int, done.stdout.split())
    return value, hits > 0, done.stderr


@pytest.mark.slow
def test_an_upgrade_that_changes_only_a_callee_is_compiled_anew(numerics):
    value, cached, said = run(numerics)
    assert (value, cached) == (11, False) and "once" in said
    assert run(numerics) == (11, True, "")
    for index in numerics.rglob("*.nbi"):  # as when a later run needs other kernels
        index.unlink()
    assert run(numerics) == (11, False, "")
    (numerics / "deep/callee.py").write_text(FILES["deep/callee.py"].replace("10", "20"))
    assert run(numerics)[:2] == (21, False)


@pytest.mark.parametrize(
    ("edited", "matters"),
    [("deep/constants.py", True), ("compile.py", True), ("deep/plain_solver.py", False)],
)
def test_the_digest_covers_what_a_kernel_uses_and_no_more(numerics, monkeypatch, edited, matters):
    monkeypatch.setattr(compiling, "_PACKAGE", numerics.parent)
    monkeypatch.setattr(compiling, "_read", compiling._read.__wrapped__)
    digest = compiling.source_digest.__wrapped__
    before = digest(numerics / "caller.py")
    with (numerics / edited).open("a") as file:
        file.write("VALUE = 2\n")
    assert (digest(numerics / "caller.py") != before) == matters


@pytest.mark.skipif(os.name == "nt", reason="the user's cache is not under HOME")
def test_kernels_run_where_no_cache_can_be_written(numerics):
    # Files in the place of the folders stop even root, whom permissions would not.
    for path in ("__pycache__", "deep/__pycache__", "../../home"):
        (numerics / path).touch()
    value, cached, said = run(numerics)
    assert (value, cached) == (11, False) and "NUMBA_CACHE_DIR" in said
