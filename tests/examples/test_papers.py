import runpy
import sys
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT

PAPERS = ROOT / "examples" / "papers"
SCRIPTS = sorted(path.stem for path in PAPERS.glob("[!_]*.py"))
COLUMNS = {"study", "row", "measure", "ours", "std_error", "paper", "data_sets"}


@pytest.fixture
def load(monkeypatch):
    """A script's names, with its neighbours importable as when it is run."""
    monkeypatch.syspath_prepend(PAPERS)
    yield lambda name: runpy.run_path(str(PAPERS / f"{name}.py"))
    for path in PAPERS.glob("_*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def hiv_file(tmp_path):
    """Six drugs and eight mutations, of which the first two act."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.binomial(1, 0.3, (200, 8))).add_prefix("P")
    mean = (3 * X["P0"] + 0.45 * X["P1"]).to_numpy()
    drugs = ["3TC", "ABC", "AZT", "D4T", "DDI", "TDF"]
    table = pd.DataFrame(rng.normal(mean[:, None], 0.6, (200, 6)), columns=drugs).join(X)
    table.loc[:4, "3TC"] = np.nan
    table.to_csv(tmp_path / "hiv.csv", index=False)
    return str(tmp_path / "hiv.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_script_prints_and_returns_its_table(name, load, capsys):
    table = load(name)["main"](["--repeats", "2"])
    printed = capsys.readouterr().out
    assert set(table.columns) >= COLUMNS
    assert not table.duplicated(["study", "row", "measure"]).any()
    assert np.isfinite(table["ours"]).all()
    assert (table["std_error"] > 0).any()
    assert table.loc[table["measure"] == "coverage %", "ours"].between(0, 100).all()
    assert (table.loc[table["measure"] == "length", "ours"] > 0).all()
    assert all(title in printed for title in table["study"].unique())
    assert all(f"[{value:g}]" in printed for value in table["paper"].dropna())
    assert ("Table 1 is skipped" in printed) == (name == "liu")


@pytest.mark.slow
def test_file_drawer_follows_the_papers_density(load):
    table = load("panigrahi_taylor")["main"](["--repeats", "20", "--parts", "drawer"])
    assert len(table) == 32
    assert (abs(table["ours"] - table["paper"]) < 4.5 * table["std_error"]).all()


@pytest.mark.slow
def test_hit_and_run_and_sov_give_the_same_p_values(load, hiv_file):
    table = load("liu")["main"](["--repeats", "6", "--parts", "table", "--data", hiv_file])
    values = table.pivot(index="row", columns="measure", values="ours").drop("median")
    assert len(values) > 0
    np.testing.assert_allclose(values["p, hit-and-run"], values["p, SOV"], rtol=0.3, atol=1e-4)


def test_means_pool_arrays_and_take_errors_across_data_sets(load):
    mean_and_error = load("_study")["mean_and_error"]
    assert mean_and_error([1.0, 2.0, 6.0]) == pytest.approx((3, np.sqrt(7 / 3)))
    # Copies within a data set add no information.
    assert mean_and_error([[1, 1], [2, 2], [], [6, 6]]) == pytest.approx((3, np.sqrt(7 / 3)))
    assert mean_and_error([[1, 1, 1], [5]])[0] == 2


def test_a_nan_or_an_error_stops_a_study(load):
    study, arguments = load("_study")["study"], Namespace(repeats=2, jobs=1, seed=0)
    with pytest.raises(FloatingPointError, match="NaN"):
        study("name", lambda rng: {("row", "measure"): [1.0, np.nan]}, arguments)
    with pytest.raises(ZeroDivisionError, match="default_rng"):
        study("name", lambda rng: 1 / 0, arguments)


@pytest.mark.slow
def test_hiv_example(hiv_file, capsys):
    main = runpy.run_path(str(ROOT / "examples" / "hiv.py"))["main"]
    results = main([hiv_file, "--repeats", "3", "--draws", "100"])
    strongest = results["intervals"].loc["P0"].unstack()
    assert (strongest["lower"] < strongest["upper"]).all()
    np.testing.assert_allclose(strongest, 3, atol=0.7)
    lengths = results["lengths"]["length"]
    assert lengths["naive"] < lengths["sov"] < lengths["holdout"]
    assert results["posterior"].loc["beta[P0]", "mean"] == pytest.approx(3, abs=0.3)
    assert "r_hat" in capsys.readouterr().out
