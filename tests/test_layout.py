"""Imports run one way, as docs/architecture.rst says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skdpgds

ROOT = Path(skdpgds.__file__).parent
FLOORS = [
    "_version _optional _arguments _kernels _memory _warnings",
    "_time",
    "_input _report _features",
    "_model",
    "_inference _effects",
    "_forecasting",
    "_imputing _stream _distributed",
    "datasets preprocessing model_selection",
    "_parameters _fitted _readout",
    "_saving _planning",
    "_base",
    "_cluster_fit",
    "_transformer _regressor _wrappers",
    "metrics plotting",
    "__init__",
]
FLOOR_OF = {part: floor for floor, parts in enumerate(FLOORS) for part in parts.split()}


def imported_parts(source, package):
    """Yield the parts of skdpgds that some code imports, however it spells them."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name.name}" for name in node.names]
        else:
            names = (
                [name.name for name in node.names] if type(node) is ast.Import else []
            )
        for top, part, *_ in (f"{name}.__init__".split(".") for name in names):
            if top == "skdpgds":
                yield part if part in FLOOR_OF else "__init__"


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from .._base import BaseDPGDS", "_base"),
        ("from .. import _base", "_base"),
        ("from skdpgds._base import BaseDPGDS", "_base"),
        ("def later():\n    import skdpgds._base", "_base"),
        ("from skdpgds import DPGDSRegressor", "__init__"),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, part):
    assert list(imported_parts(source, "skdpgds._model")) == [part]


def test_nothing_imports_from_its_own_floor_or_above():
    pairs = {
        (path.relative_to(ROOT).with_suffix("").parts[0], other)
        for path in ROOT.rglob("*.py")
        for other in imported_parts(
            path.read_text(), ".".join(path.relative_to(ROOT.parent).parts[:-1])
        )
    }
    assert ("_base", "_inference") in pairs
    assert not {(a, b) for a, b in pairs if a != b and FLOOR_OF[b] >= FLOOR_OF[a]}
