"""Show the pages of plotting.explore in the gallery. They are too large to commit."""

from pathlib import Path
from typing import Any

FRAME = """
.. raw:: html

   <p><a href="../{name}">Open the page in a window of its own.</a></p>
   <iframe src="../{name}" title="Factors of the model" width="100%" height="1000"
    style="border: 0" loading="lazy"></iframe>
"""


def scrape_page(block: Any, block_vars: dict, gallery_conf: dict) -> str:
    """Save the page that a block of an example has made, and show it below that."""
    _, code, _ = block
    if "page = plotting.explore(" not in code:
        return ""
    name = f"{Path(block_vars['src_file']).stem}_page.html"
    folder = Path(block_vars["target_file"]).parent / "pages"
    block_vars["example_globals"]["page"].save(folder / name)
    return FRAME.format(name=name)
