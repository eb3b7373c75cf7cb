"""Imports run one way, as docs/architecture.rst says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import skdpgds

ROOT = Path(skdpgds.__file__).parent
FLOORS = [
    "_version _utils _kernels",
    "_time",
    "_input _report",
    "_model _panel",
    "_inference _effects _blend _summarizer",
    "_forecasting _imputing _distributed",
    "datasets preprocessing model_selection _fit",
    "_saving",
    "_estimator",
    "_transformer _regressor _topic_scores",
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
        ("from .._estimator import BaseDPGDS", "_estimator"),
        ("from .. import _estimator", "_estimator"),
        ("from skdpgds._estimator import BaseDPGDS", "_estimator"),
        ("def later():\n    import skdpgds._estimator", "_estimator"),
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
    assert ("_estimator", "_inference") in pairs
    assert not {(a, b) for a, b in pairs if a != b and FLOOR_OF[b] >= FLOOR_OF[a]}
