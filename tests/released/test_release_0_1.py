"""Programs and files of release 0.1.0 give what they gave then."""

import importlib
import json
from dataclasses import replace

import numpy as np
import pytest

import pm_selective as pms
from pm_selective.families.base import Sigma
from tests.released.cases import CALLS, FOLDER, SAVED, data, tables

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
# That release factorized a singular matrix for these tables. A change of X in its 15th digit moved
# them by up to 0.2 standard errors, so its numbers cannot be repeated.
UNSTABLE = {(f"cv-{name}-split", "approx_mle loco") for name in ("gaussian", "binomial", "poisson")}
UNSTABLE |= {(f"cv-{name}-split", "exact full") for name in ("binomial", "poisson")}
# After a screen under GradientNoise, these held the scores of the columns that it passed over. They
# now integrate them out, which tests/rules/test_screen_correlated.py checks by quadrature.
MOVED = {
    (name, key)
    for name in (
        *("screen-binomial-auto", "screen-poisson-auto", "screen-gaussian-gradient"),
        *("screen-binomial-gradient", "screen-poisson-gradient"),
        *("fdr-gradient", "stages-gradient", "union-gradient"),
    )
    for key in ("sov selected", "approx_mle selected", "approx_mle loco")
}


def with_sigma_known(selection, found):
    """That release took an estimated sigma for known, except on held-out rows.

    Allowing for it changes no naive column, and lengthens every interval.
    """
    record = selection._record
    if record.unseen_rows is not None:
        return found
    known = tables(pms.Selection(replace(record, sigma=Sigma(record.sigma.value))))
    for key, table in found.items():
        np.testing.assert_array_equal(table[:, 4:], known[key][:, 4:])
        longer = np.diff(table[:, 1:3]) > np.diff(known[key][:, 1:3])
        assert key.endswith("loco") or longer.all(), key
    return known


def assert_as_recorded(selection, name):
    recorded, found = RECORDED[name], tables(selection)
    if selection._record.degrees_of_freedom < np.inf:
        found = with_sigma_known(selection, found)
    assert selection.selected == recorded["selected"]
    assert selection.signs.tolist() == recorded["signs"]
    for key, rows in recorded["tables"].items():
        if (name, key) in UNSTABLE | MOVED:
            continue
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


def test_the_unstable_tables_no_longer_depend_on_rounding():
    X, y = data()
    arguments = {"penalty": "cv", "randomization": pms.Split(0.7), "sigma": 1.0, "random_seed": 4}
    first, second = (
        pms.lasso(each, y, **arguments).summary("approx_mle", target="loco")["estimate"]
        for each in (X, X * (1 + 1e-15 * np.sin(np.arange(X.size)).reshape(X.shape)))
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("path", NAMES.split())
def test_every_public_name_imports(path):
    module, _, name = f"pm_selective.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name).__name__ == name
