"""Imports run one way, and the light parts of the package stay light."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

import pytest

import pm_selective as pms
from pm_selective.families import FAMILIES, Family
from pm_selective.randomization.base import Randomization
from tests.support import ROOT

PACKAGE = ROOT / "pm_selective"
LAYERS = [
    {"numerics", "_typing"},
    {"errors", "seeds", "_work", "_keywords"},
    {"adapters"},
    {"ops"},
    {"families"},
    {"data"},
    {"fitting"},
    {"randomization"},
    {"events"},
    {"inference"},
    {"distributions", "plots", "storage", "tables", "display"},
    {"selection"},
    {"adapters.sklearn", "selectors", "rules"},
    {"studies", "estimator"},
]
assert pms.Split and pms.lasso  # loads every kind of randomization
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer} | {"__version__": 0}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported_names(path):
    """The dotted paths within the package that a file imports, inside functions too."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("pm_selective."))


def layer(words):
    """The name under which LAYERS lists the module with this dotted path."""
    return ".".join(words[:2]) if ".".join(words[:2]) in DEPTH else words[0]


def imported(path):
    return map(layer, imported_names(path))


def module(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


def parts():
    for path in sorted(PACKAGE.rglob("*.py")):
        if path != PACKAGE / "__init__.py":
            yield layer(module(path)), path


FAMILY_FILES = {"/".join(module(path)) for part, path in parts() if part == "families"}


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for part, path in parts()
        for other in imported(path)
        if DEPTH[other] > DEPTH[part]
    ]
    assert not upward


def test_no_imports_form_a_circle():
    modules = {module(path): path for _, path in parts()}
    graph = {
        name: {tuple(words[:end]) for words in imported_names(path) for end in (-1, None)}
        & modules.keys()
        for name, path in modules.items()
    }
    TopologicalSorter(graph).prepare()


def users_of(words):
    """The files that use any of these words as a name or an attribute."""
    return {
        "/".join(module(path))
        for _, path in parts()
        for node in nodes(path)
        if {getattr(node, key, None) for key in ("id", "attr")} & set(words.split())
    }


def test_the_stack_is_read_only_to_find_the_users_line():
    assert users_of("_getframe currentframe f_back f_locals extract_stack locals") == {"errors"}
    assert users_of("capture_context users_level") == {"errors", "data/formula/text"}


def test_nothing_changes_the_state_of_the_process():
    assert not users_of("catch_warnings simplefilter filterwarnings gc __globals__ globals putenv")


def test_families_have_no_flags_to_tell_them_by():
    for family in FAMILIES.values():
        flags = [name for name in dir(family) if isinstance(getattr(family, name), bool)]
        assert all(name.startswith("_") and users_of(name) <= FAMILY_FILES for name in flags)
    assert users_of("reads") - FAMILY_FILES == {"data/response"}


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
