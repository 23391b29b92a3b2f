"""The code in the README and the manual runs, and the manual lists the whole interface."""

import re

import matplotlib.pyplot as plt
import pytest

import pm_selective as pms
from tests.support import ROOT
from tests.test_architecture import LAYERS

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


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


@pytest.mark.parametrize("page", [*PAGES, *sorted((ROOT / "examples").rglob("*.md"))], ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_table_of_layers_is_the_one_that_is_enforced():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    assert [set(re.findall(r"`(\w+(?:\.sklearn)?)", row)) for row in rows] == LAYERS
