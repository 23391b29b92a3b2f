"""The examples that select from a fit, and the coverage of such selections."""

import runpy

import pytest

from tests.support import ROOT

pytest.importorskip("statsmodels")
pytestmark = pytest.mark.slow


def run(name, *arguments):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)


def test_mixed_model():
    table = run("mixed_model")
    assert 6 < table.loc["week", "lower"] < table.loc["week", "upper"] < 8
    assert (table.drop("week")["p_value"] > 0.05).all()


def test_imputed_cohort():
    pytest.importorskip("lifelines")
    table = run("imputed_cohort", 5)
    assert table.loc["sex", "estimate"] < 1 < table.loc["ph.ecog", "estimate"]
    assert "5 imputations" in table.attrs["family"]


@pytest.mark.parametrize("setting", ["clusters", "hac", "imputations"])
def test_coverage(setting):
    from tests.simulations.fits import study

    rates, warned = study(setting, 200)
    (share, error), (naive, naive_error) = rates["exact"], rates["naive"]
    assert 0.87 - 2 * error < share < 0.93 + 2 * error
    assert naive < 0.87 - 3 * naive_error
    assert not any(warned)
