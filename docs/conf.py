"""Build the manual with ``sphinx-build docs docs/_build``."""

import runpy
from pathlib import Path

import pm_selective

project = "pm_selective"
release = pm_selective.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
default_role = "py:obj"
html_theme = "furo"
html_title = "pm_selective"
html_show_copyright = False

runpy.run_path(str(Path(__file__).parent / "pictures.py"), run_name="__main__")
