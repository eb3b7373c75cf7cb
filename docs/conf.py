"""Sphinx settings."""

import doctest
import sys
from pathlib import Path

from skdpgds import __version__

project = "skdpgds"
release = __version__
copyright = "2026, the skdpgds developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme_options = {"page_width": "1100px"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
# The examples bring sound input, so a warning from one fails the build.
doctest_global_setup = """
import warnings

warnings.simplefilter("error", UserWarning)
"""

# The gallery's pages of plotting.explore are copied to the top of the manual.
PAGES = Path(__file__).parent / "gallery" / "pages"
PAGES.mkdir(parents=True, exist_ok=True)
html_extra_path = [str(PAGES)]
# Sphinx pickles its settings, so the scraper of those pages is imported by name.
sys.path.append(str(Path(__file__).parent))
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "image_scrapers": ("matplotlib", "page_scraper.scrape_page"),
    "download_all_examples": False,
    "write_computation_times": False,
}
