"""Clusters, overdispersed counts, survival and unequal variances: pivots are uniform."""

from functools import partial

import pytest

from tests.calibration import assert_calibrated, simulate
from tests.simulations.study_designs import SETTINGS

NAMES = [
    "40 clusters, gaussian",
    "quasipoisson",
    "negative_binomial",
    "cox, heavy ties",
    "unequal variances",
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("name", NAMES)
def test_pivots_are_uniform_under_weak_signals(name):
    assert_calibrated(simulate(partial(SETTINGS[name], signal=1), ("exact",), 250), slack=0.02)
