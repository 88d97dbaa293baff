"""Sphinx settings. The build runs the examples, so their output cannot go stale."""

import doctest
import sys
from pathlib import Path

import aldqr

sys.path.insert(0, str(Path(__file__).parent / "examples"))

project = "aldqr"
author = copyright = "The aldqr developers"
release = aldqr.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build", "measured"]
default_role = "code"
html_theme = "alabaster"
html_theme_options = {"page_width": "1180px", "body_max_width": "none"}

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.NORMALIZE_WHITESPACE

plot_formats = [("png", 80)]
plot_html_show_formats = plot_html_show_source_link = False
