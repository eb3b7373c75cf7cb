"""Sphinx settings."""

import doctest

from skdpgds import __version__

project = "skdpgds"
release = __version__
copyright = "2026, the skdpgds developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1100px"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import warnings

import matplotlib
from sklearn.exceptions import ConvergenceWarning

matplotlib.use("agg")
warnings.simplefilter("ignore", ConvergenceWarning)
"""
