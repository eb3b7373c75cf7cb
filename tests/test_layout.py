"""Imports run one way, as docs/architecture.rst says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import skdpgds

ROOT = Path(skdpgds.__file__).parent
FLOORS = [
    "_version _optional _arguments _kernels",
    "_input _report",
    "_model",
    "_inference",
    "_forecasting",
    "datasets preprocessing model_selection",
    "_parameters _fitted _readout",
    "_saving",
    "_base",
    "_transformer _regressor",
    "metrics plotting",
    "__init__",
]
FLOOR_OF = {part: floor for floor, parts in enumerate(FLOORS) for part in parts.split()}


def imported_parts(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{name.name}".split(".")[1] for name in node.names)


def test_nothing_imports_from_its_own_floor_or_above():
    pairs = {
        (path.relative_to(ROOT).with_suffix("").parts[0], other)
        for path in ROOT.rglob("*.py")
        for other in imported_parts(path)
    }
    assert ("_base", "_inference") in pairs
    assert not {(a, b) for a, b in pairs if a != b and FLOOR_OF[b] >= FLOOR_OF[a]}
