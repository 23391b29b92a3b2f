"""The examples in the docstrings run."""

import ast
import doctest
import importlib
import re
import textwrap
from functools import partial

import numpy as np
import pymc as pm
import pytest

import pm_selective as pms
from tests.support import ROOT, weak_data

SOURCES = {path: path.read_text("utf-8") for path in sorted((ROOT / "pm_selective").rglob("*.py"))}
BLOCK = re.compile(r"^( *)\.\. code-block:: python\n((?:\n|\1 .*\n)+)", re.M)


def modules_with_prompts():
    for path, source in SOURCES.items():
        if ">>> " in source:
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def code_blocks():
    for source in SOURCES.values():
        for node in ast.walk(ast.parse(source)) if "code-block" in source else ():
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                for _, block in BLOCK.findall((ast.get_docstring(node) or "") + "\n"):
                    yield pytest.param(textwrap.dedent(block), id=node.name)


@pytest.mark.parametrize("module", list(modules_with_prompts()))
def test_the_prompts_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(
        importlib.import_module(module), extraglobs={"pms": pms}, verbose=False
    )
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize("block", list(code_blocks()))
def test_the_models_sample(block, monkeypatch):
    briefly = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, "progressbar": False}
    monkeypatch.setattr(
        pm, "sample", partial(pm.sample, compute_convergence_checks=False, **briefly)
    )
    X, y = weak_data()
    selection = pms.lasso(X, y, penalty=0.2, sigma=1.0, random_seed=0)
    names = {"np": np, "pm": pm, "pms": pms, "X": X, "y": y, "selection": selection}
    names["data"] = np.abs(X[:10, :2])
    exec(block, names)
    for sampled in {"idata", "draws"} & set(names):
        for values in names[sampled].posterior.data_vars.values():
            assert np.isfinite(values).all()
