"""The example of a meta-analysis under publication bias."""

import runpy

import pytest

from tests.support import ROOT


@pytest.mark.slow
def test_integrating_the_effects_out_finds_the_true_mean():
    example = runpy.run_path(str(ROOT / "examples" / "meta_analysis.py"))
    table = example["main"](draws=150, chains=1, with_latent=False)
    errors = (table["mean"] - example["TRUE_MEAN"]).abs() / table["sd"]
    assert errors["effects integrated out"] < 3 < errors["plain mean"]
