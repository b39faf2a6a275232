"""Sphinx configuration."""

import doctest

import ifepanel

project = "ifepanel"
release = ifepanel.__version__
author = "The ifepanel developers"
copyright = "2026, the ifepanel developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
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
