"""The examples of survival and of clustered counts find what was simulated."""

import runpy

import pytest

from tests.support import ROOT


@pytest.mark.parametrize(
    ("name", "words"),
    [("survival", ["hazard ratio", "marker_0"]), ("clustered_counts", ["rate ratio", "occupancy"])],
)
def test_example(name, words, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(word in printed for word in words)
