"""Programs and files of release 0.1.0 give what they gave then."""

import importlib
import json

import numpy as np
import pytest

import pm_selective as pms
from tests.released.cases import CALLS, FOLDER, SAVED, tables

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")

RECORDED = json.loads((FOLDER / "tables.json").read_text(encoding="utf-8"))
NAMES = """
    GradientNoise HitAndRun Knockoffs ProjectedLangevin ResponseNoise Selection SelectionEvent
    SelectiveMvNormal SelectiveNormal SelectiveWarning SoftTruncatedNormal Split StabilitySelection
    SufficientStatistics TruncatedMvNormal UnsupportedError best_model calibrate combine
    from_sklearn holdout lasso lasso_many load polyhedral screen slope stability stepwise winners
    ops.log_bivariate_cdf ops.log_box_probability ops.log_interval_probability
    events.held_out.HeldOut studies.report.Calibration studies.stability.Stability
"""


def assert_as_recorded(selection, name):
    recorded, found = RECORDED[name], tables(selection)
    assert selection.selected == recorded["selected"]
    assert selection.signs.tolist() == recorded["signs"]
    for key, rows in recorded["tables"].items():
        expected = np.reshape(rows, (-1, 6))
        # In naive standard errors, but for the p-value. "sov" has its Monte Carlo error.
        unit = np.where(np.arange(6) == 3, 1.0, expected[:, 5:])
        tolerance = 0.03 if key.startswith("sov") else 1e-6
        np.testing.assert_allclose(
            found[key] / unit, expected / unit, rtol=tolerance / 10, atol=tolerance, err_msg=key
        )


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_gives_the_same_selection_and_tables(name):
    assert_as_recorded(CALLS[name](), name)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_selection_gives_the_same_tables(name):
    loaded = pms.load(FOLDER / "files" / f"{name}.nc")
    assert_as_recorded(loaded, name)
    assert repr(loaded) == repr(CALLS[name]())


@pytest.mark.parametrize("path", NAMES.split())
def test_every_public_name_imports(path):
    module, _, name = f"pm_selective.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name).__name__ == name
