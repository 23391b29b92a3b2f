"""Make deliberate mistakes in a copy of the package, and show that tests/checks catches each.

    python -m tests.simulations.mutations [name ...]

The command fails if a mistake passes, if a check fails without one, or if a pattern is out of date.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]


class Mistake(NamedTuple):
    """Text that occurs once in the package, what replaces it, and the cases to run, as for -k."""

    right: str
    wrong: str
    cases: str


MISTAKES = {
    "influence_sign": Mistake("+ training * residual", "- training * residual", "cv-none"),
    "curvature_ratio": Mistake("* expanded / own", "* own / expanded", "lasso-gradient-poisson"),
    "split_variance": Mistake(
        "scale=noise.scale * context.sigma",
        "scale=noise.scale * context.sigma**2",
        "lasso-split",
    ),
    "slope_ridge": Mistake(
        "preimage + ridge * steps", "preimage - ridge * steps", "slope-gradient"
    ),
    "lasso_ridge": Mistake("+= self.l2 * signs", "+= self.l2", "lasso-response"),
    "positive_floor": Mistake(
        "self.positive[inactive], -np.inf, -bound",
        "self.positive[inactive], -bound, -bound",
        "lasso_forced",
    ),
    "screen_level": Mistake(
        "self.level * self.unit[winners]", "0.9 * self.level * self.unit[winners]", "screen-"
    ),
    "stepwise_rivals": Mistake(
        "[best, best + rivals, best - rivals]", "[best, best - rivals, best + rivals]", "stepwise-"
    ),
    "secant_root": Mistake("(slopes + root) / 2", "slopes", "best_model"),
    "curve_training": Mistake("training[train] -= 2 *", "training[train] -= 1 *", "cv-response"),
    "leverage": Mistake(
        "spare = 1.0 - self.leverage(bread, span)",
        "spare = np.sqrt(1.0 - self.leverage(bread, span))",
        "screen-none",
    ),
    "target_units": Mistake(
        "coefficients[reported] / scale", "coefficients[reported]", "screen-none"
    ),
    "block_centre": Mistake(
        "query.box.value - cov @", "query.box.value + cov @", "stepwise-response"
    ),
    "free_slack_pull": Mistake(
        "pull += query.noise.draw @", "pull -= query.noise.draw @", "lasso_signs-gradient"
    ),
    "split_scale": Mistake(
        "noise_ratio(len(rows) / design.n)",
        "np.sqrt(1 - len(rows) / design.n)",
        "screen_fdr-split",
    ),
    "region_floor": Mistake(
        "SelectionRegions(-bound, bound, True)",
        "SelectionRegions(-2 * bound, bound, True)",
        "winners_apart-none",
    ),
}


def locate(package, name):
    """The one file that has the right text."""
    right = MISTAKES[name].right
    found = [
        path for path in package.rglob("*.py") for _ in range(path.read_text("utf-8").count(right))
    ]
    if len(found) != 1:
        sys.exit(f"{name}: {right!r} occurs {len(found)} times in the package. Update MISTAKES.")
    return found[0]


def check(copy, cases):
    """Run the checks on the copy, up to the first failure."""
    command = ["-m", "pytest", "tests/checks", "-xq", "--tb=no", "-rf", "-m", "", "-k"]
    # Every run imports the same libraries, so their bytecode is kept.
    bytecode = {"PYTHONPYCACHEPREFIX": str(copy / "bytecode"), "PYTHONDONTWRITEBYTECODE": ""}
    for stale in list((copy / "bytecode").glob("**/pm_selective")):
        shutil.rmtree(stale, ignore_errors=True)
    return subprocess.run(
        [sys.executable, *command, f"({cases}) and not save_and_load"],
        cwd=copy,
        env=os.environ | bytecode | {"PYTHONPATH": str(copy), "COLUMNS": "300"},
        capture_output=True,
        text=True,
    )


def caught_by(copy, name):
    """The check whose assertion fails. A crash does not count: any test would catch that."""
    mistake, path = MISTAKES[name], locate(copy / "pm_selective", name)
    source = path.read_text("utf-8")
    path.write_text(source.replace(mistake.right, mistake.wrong), "utf-8")
    try:
        output = check(copy, mistake.cases).stdout
    finally:
        path.write_text(source, "utf-8")
    failure = re.search(r"^FAILED \S+::(\S+) - (assert|AssertionError)", output, re.MULTILINE)
    return failure and failure[1]


def main(names):
    if unknown := set(names) - set(MISTAKES):
        sys.exit(f"Unknown mistakes {sorted(unknown)}. Choose among {', '.join(MISTAKES)}.")
    files = {name: locate(ROOT / "pm_selective", name).relative_to(ROOT) for name in names}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        # The compiled kernels come along, in __pycache__. No mistake is in one of them.
        for part in ("pm_selective", "tests"):
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "pyproject.toml", copy)
        control = check(copy, " or ".join(MISTAKES[name].cases for name in names))
        if control.returncode:
            sys.exit(f"The checks fail without any mistake:\n{control.stdout}{control.stderr}")
        missed = 0
        for name in names:
            found = caught_by(copy, name)
            missed += not found
            print(f"{name:16} {files[name]!s:46} {found or 'NOT CAUGHT'}", flush=True)
    print(f"{len(names) - missed} of {len(names)} mistakes were caught.")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(MISTAKES)))
