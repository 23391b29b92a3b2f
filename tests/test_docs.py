"""The code in the README and the manual runs, and the manual lists the whole interface."""

import re

import matplotlib.pyplot as plt
import pytest

import pm_selective as pms
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, name(page), "exec"), namespace)
    plt.close("all")
    assert "pms" in namespace


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_page_names_only_what_exists(page):
    # Blocks marked "py" sample or need a cluster; examples/ runs their like.
    for block in blocks(page, "py"):
        compile(block, name(page), "exec")
    assert set(re.findall(r"\bpms\.([A-Za-z_]\w*)", page.read_text("utf-8"))) <= set(pms.__all__)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: pm_selective\.(\w+)(?:\(\))?$",
        (ROOT / "docs/api.md").read_text("utf-8"),
        re.M,
    )
    assert set(listed) == set(pms.__all__)
