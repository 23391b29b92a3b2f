import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.distributions.test_extras import needs
from tests.support import ROOT

pytestmark = pytest.mark.slow


def run(name, *arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)


def test_quickstart():
    table, idata = run("quickstart", 200)
    means = idata.posterior["beta"].mean(("chain", "draw")).to_series()
    assert table.loc["bmi", "lower"] > 0
    assert np.all(np.abs(means - table["estimate"]) < table["naive_std_error"])


def test_bayesian_lasso():
    shares = run("bayesian_lasso", 150)["share_above"]
    assert 0.1 < shares["mean"] < 0.9
    assert shares["min"] < 0.1


def test_pivot_in_pymc():
    comparison = run("pivot_in_pymc")
    np.testing.assert_allclose(comparison["PyMC"][:3], comparison["summary"][:3], rtol=1e-6)
    np.testing.assert_allclose(comparison["PyMC"][3:], comparison["summary"][3:], atol=1e-3)


def test_horseshoe_logistic():
    table = run("horseshoe_logistic", 60, 1)
    plt.close("all")
    assert np.abs(table["chance"] - table["truth"]).max() < 0.2


@needs("bambi")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")
def test_bambi_groups():
    slopes = np.diff(run("bambi_groups", 60, 1)["expected"])
    np.testing.assert_allclose(slopes, 0.5, atol=0.25)
