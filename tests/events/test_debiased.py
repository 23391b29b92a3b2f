"""The full target with more columns than rows."""

from functools import partial

import numpy as np
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate
from tests.simulations.debiased import analyse
from tests.support import correlated_design, weak_data


def test_the_estimate_corrects_the_refit_along_the_pseudo_inverse():
    X, y = weak_data(n=30, p=50, strength=5.0)
    selection = pms.lasso(X * 3 + 1, y, sigma=1.0, penalty=0.3, random_seed=0)
    table, chosen = selection.summary("exact", target="full"), selection.selected
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    inverse, refit = np.linalg.pinv(standard, 1e-8), np.linalg.pinv(standard[:, chosen])
    rows = (inverse / np.diag(inverse @ standard)[:, None])[chosen]
    weights = refit + rows @ (np.eye(30) - standard[:, chosen] @ refit)
    weights /= 3 * X.std(axis=0)[chosen, None]
    np.testing.assert_allclose(table["naive_estimate"], weights @ y)
    np.testing.assert_allclose(table["naive_std_error"], np.linalg.norm(weights, axis=1))
    assert table.attrs["guarantee"].startswith("approximate")
    assert selection.guarantee.startswith("exact")
    with pytest.raises(pms.UnsupportedError, match="does not determine"):
        pms.calibrate(selection, target="full")


@pytest.mark.parametrize(
    "arguments",
    [{"randomization": pms.Split()}, {"randomization": pms.ResidualNoise()}, {"penalty": 9.0}],
)
def test_other_settings_give_tables(arguments):
    X, y = weak_data(n=120, p=150, strength=6.0)
    selection = pms.lasso(X, y, sigma=1.0, random_seed=0, **arguments)
    for method in ("exact", "holdout"):
        table = selection.summary(method, target="full")
        assert list(table.index) == selection.selected and np.isfinite(table).all(axis=None)


@pytest.mark.slow
def test_calibration_with_few_large_coefficients():
    run = partial(analyse, correlated_design(60, 100), 1, 6, {})
    assert_calibrated(simulate(run, ["exact"], 400, target="full"), slack=0.01)
