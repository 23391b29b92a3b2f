"""Imports run one way, and the light parts of the package stay light."""

import ast
import subprocess
import sys

import pytest

import pm_selective as pms
from pm_selective.families import FAMILIES, Family
from pm_selective.randomization.base import Randomization
from tests.support import ROOT

PACKAGE = ROOT / "pm_selective"
LAYERS = [
    {"numerics"},
    {"errors", "seeds", "_work", "_typing", "_keywords"},
    {"adapters"},
    {"ops"},
    {"families"},
    {"data"},
    {"fitting"},
    {"randomization"},
    {"events"},
    {"inference"},
    {"distributions", "plots", "storage", "tables", "display"},
    {"selection", "loading"},
    {"selectors", "rules"},
    {"studies", "estimator"},
]
assert pms.Split and pms.lasso  # loads every kind of randomization
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer} | {"__version__": 0}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported(path):
    """The top-level parts of the package that a file imports, inside functions too."""
    for node in nodes(path):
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


def kinds_of(base):
    """The names of a class and of all that derive from it."""
    return {base.__name__}.union(*map(kinds_of, base.__subclasses__()))


def distinctions(path):
    """The strings that a file compares or looks up, and the classes that it tests for."""
    for node in nodes(path):
        if isinstance(node, ast.Compare):
            tested = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            tested = node.args[1:]
        elif isinstance(node, ast.match_case):
            tested = [node.pattern]
        else:
            tested = [key for key in getattr(node, "keys", ()) if key is not None]
        for leaf in (leaf for each in tested for leaf in ast.walk(each)):
            if isinstance(leaf, ast.Constant):
                yield leaf.value
            elif (name := getattr(leaf, "id", getattr(leaf, "attr", "")))[:1].isupper():
                yield name


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("families", {*FAMILIES, "GAUSSIAN"} | kinds_of(Family) - {"Family"}),
        ("randomization", kinds_of(Randomization) - {"Randomization"}),
    ],
)
def test_kinds_are_told_apart_in_their_own_folder_alone(folder, names):
    assert len(names) > 3
    found = [
        (path.name, name)
        for part, path in parts()
        if part != folder
        for name in names.intersection(distinctions(path))
    ]
    assert not found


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
