import runpy

import numpy as np
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def run(name, *arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)


def test_quickstart(capsys):
    run("quickstart", 100)
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("adjusted", "naive", "beta[bmi]", "ess_bulk"))


def test_bayesian_lasso():
    shares = run("bayesian_lasso", 150)["share_above"]
    assert 0.1 < shares["mean"] < 0.9
    assert shares["min"] < 0.1


def test_pivot_in_pymc():
    comparison = run("pivot_in_pymc")
    np.testing.assert_allclose(comparison["PyMC"][:3], comparison["summary"][:3], rtol=1e-6)
    np.testing.assert_allclose(comparison["PyMC"][3:], comparison["summary"][3:], atol=1e-3)
