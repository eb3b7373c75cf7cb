"""Find the benchmarks. They are read as text, since importing them is slow."""

import ast
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def find_scripts() -> dict[str, str]:
    """Return the name of each script that has a `main`, with its first line."""
    summaries = {}
    for path in sorted(FOLDER.glob("*.py")):
        module = ast.parse(path.read_text(), path)
        if any(getattr(node, "name", None) == "main" for node in module.body):
            docstring = ast.get_docstring(module) or ""
            summaries[path.stem] = docstring.partition("\n")[0]
    return summaries
