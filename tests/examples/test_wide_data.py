import runpy

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_the_example_finds_concavity():
    table = runpy.run_path(str(ROOT / "examples" / "wide_data.py"))["main"](20)
    plt.close("all")
    assert "mean concavity" in table.attrs["groups"][table["p_value"].idxmin()]
    assert table["p_value"].min() < 0.05
