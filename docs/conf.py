"""Sphinx configuration."""

import doctest
from pathlib import Path

import ifepanel

project = "ifepanel"
release = ifepanel.__version__
author = "The ifepanel developers"
copyright = "2026, the ifepanel developers"

extensions = [
    "myst_nb",
    "sphinx-mathjax-offline",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
# The notebooks come with their outputs, so building the manual needs no data.
nb_execution_mode = "off"
_here = Path(__file__).parent
(_here / "notebooks").mkdir(exist_ok=True)
for _notebook in (_here.parent / "notebooks").glob("*.ipynb"):
    _text = _notebook.read_text("utf-8").replace("](../docs/", "](../")
    (_here / "notebooks" / _notebook.name).write_text(_text, "utf-8")

exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Napoleon misreads "a, b : int" in its own Attributes section.
napoleon_custom_sections = [("Attributes", "params_style")]
autodoc_member_order = "bysource"
autodoc_typehints = "none"

# pytest runs the docstrings' examples, so only the manual's own are run here.
doctest_test_doctest_blocks = ""
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = "import os; os.environ['MPLBACKEND'] = 'Agg'"

html_theme = "furo"
html_title = "ifepanel"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
