"""Programs and files of release 0.2.0 give what they gave then."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.released import checkpoints
from tests.released.cases_0_2 import CALLS, FOLDER, MODELS, SAVED, log_densities, results

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")

RECORDED = json.loads((FOLDER / "tables.json").read_text(encoding="utf-8"))
DENSITIES = json.loads((FOLDER / "log_densities.json").read_text(encoding="utf-8"))
NAMES = """
    Calibration Cox HeldOut ResidualNoise Selective SelectiveLasso SoftTruncatedNormal Stability
    adjust forward_stop group_lasso lar plot_posteriors select
"""


def assert_as_recorded(selection, name):
    recorded, found = RECORDED[name], results(selection)
    assert selection.selected == recorded["selected"]
    assert selection.signs.tolist() == recorded["signs"]
    assert [selection.guarantee, selection.sigma_source] == recorded["words"]
    for key, rows in recorded["tables"].items():
        expected = np.reshape(rows, found[key].shape)
        # Tables are in naive standard errors, but for the p-value. "sov" has its Monte Carlo error.
        unit = 1.0 if key == "group_tests" else np.where(np.arange(6) == 3, 1.0, expected[:, 5:])
        tolerance = 0.03 if key == "sov" else 1e-4
        np.testing.assert_allclose(
            found[key] / unit, expected / unit, rtol=tolerance / 10, atol=tolerance, err_msg=key
        )


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_gives_the_same_selection_and_tables(name):
    assert_as_recorded(CALLS[name](), name)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_selection_gives_the_same_tables(name):
    assert_as_recorded(pms.load(FOLDER / f"{name}.nc"), name)


@pytest.mark.parametrize("name", MODELS)
def test_an_adjusted_model_with_a_constant_sigma_has_the_same_density(name):
    np.testing.assert_allclose(log_densities(name), DENSITIES[name], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", NAMES.split())
def test_every_public_name_imports(name):
    assert getattr(pms, name).__name__ == name


def test_a_half_done_run_of_lasso_many_resumes(tmp_path):
    shutil.copytree(FOLDER / "checkpoint", tmp_path, dirs_exist_ok=True)
    (done,) = tmp_path.glob("batch-*")
    resumed = checkpoints.run("estimated", checkpoint=tmp_path)
    assert done.read_bytes() == (FOLDER / "checkpoint" / done.name).read_bytes()
    pd.testing.assert_frame_equal(resumed, checkpoints.run("estimated", random_seed=5), rtol=1e-5)
