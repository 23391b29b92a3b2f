"""The private names of PyMC, PyTensor and Bambi are where the adapters expect them."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pm_selective as pms
from pm_selective.adapters import pymc as adapter

PACKAGE = Path(pms.__file__).parent


def test_pymc_finds_what_is_registered():
    dist = pms.SoftTruncatedNormal.dist(0, 1, lower=0)
    with pm.Model() as model:
        model.register_rv(dist, "x")
    assert model.rvs_to_transforms[dist].name == "interval"


def test_names_are_printed():
    assert adapter.name_of(pm.StudentT.dist(3)) == "StudentT"
    with pm.Model() as model:
        pms.SoftTruncatedNormal("x", 0, 1)
    assert "x ~ SoftTruncatedNormal" in model.str_repr()


def test_the_state_of_a_step_is_saved():
    X = np.random.default_rng(0).standard_normal((30, 3))
    with pms.lasso(X[:, 1:], X[:, 0] + 2 * X[:, 1], random_seed=0).density():
        step = pms.ProjectedLangevin(step_size=0.3)
    assert step.sampling_state.step_size == 0.3


def test_bambi_can_restore_its_intercept():
    method = pytest.importorskip("bambi").Model._re_center_intercept
    assert list(inspect.signature(method).parameters) == ["self", "idata"]


def test_only_the_adapters_import_private_names():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("adapters/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                parts = [*node.module.split("."), *(alias.name for alias in node.names)]
                if parts[0] in ("pymc", "pytensor", "bambi", "jax"):
                    assert not any(part.startswith("_") for part in parts), path.name
