"""Imports run one way, and the light parts of the package stay light."""

import ast
import subprocess
import sys

import pytest

import pm_selective as pms
from tests.support import ROOT

PACKAGE = ROOT / "pm_selective"
LAYERS = [
    {"numerics"},
    {"errors", "seeds", "_work", "_typing", "_compat"},
    {"ops"},
    {"data"},
    {"randomization"},
    {"events"},
    {"inference"},
    {"distributions", "plots", "storage", "display"},
    {"selection", "loading"},
    {"selectors", "rules"},
    {"studies"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer} | {"__version__": 0}


def imported(path):
    """The top-level parts of the package that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("pm_selective."))


def parts():
    for path in sorted(PACKAGE.rglob("*.py")):
        if path != PACKAGE / "__init__.py":
            yield path.relative_to(PACKAGE).parts[0].removesuffix(".py"), path


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for part, path in parts()
        for other in imported(path)
        if DEPTH[other] > DEPTH[part]
    ]
    assert not upward


def test_a_rule_knows_no_method():
    assert not [path for part, path in parts() if part == "rules" and "inference" in imported(path)]


@pytest.mark.parametrize("name", pms.__all__)
def test_every_public_name_loads_and_is_documented(name):
    assert getattr(pms, name).__doc__


def test_a_table_needs_no_pymc():
    code = (
        "import sys, numpy as np, pm_selective as pms\n"
        "X = np.random.default_rng(0).normal(size=(30, 3))\n"
        "pms.lasso(X, X[:, 0] + np.sin(np.arange(30)), random_seed=0).summary('exact')\n"
        "assert not {'pymc', 'pytensor', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
