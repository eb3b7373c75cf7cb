"""The saved form of an estimator: plain arrays and values, with a format version.

No class of this package appears inside it, so the code can move freely. A change to
one of the records, to a blend's memory or to the inputs that its networks read needs a
new version, a step in _MIGRATIONS, and a new set of files in tests/saved/.
"""

from collections.abc import Callable
from typing import Any

from . import format_1, format_2, format_3, format_4
from .records import flatten, restore

FORMAT_VERSION = 5
# _MIGRATIONS[n] turns the saved form of format n into that of format n + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: format_1.migrate,
    2: format_2.migrate,
    3: format_3.migrate,
    4: format_4.migrate,
}
# The saved name of each private attribute.
_PRIVATE = {"_model": "model", "_state": "state"}


def _renamed(values: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in values.items()}


def to_saved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of an estimator's attributes."""
    return {
        **flatten(_renamed(attributes, _PRIVATE), {}),
        "format_version": FORMAT_VERSION,
    }


def from_saved(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes, after bringing an older format up to date."""
    saved = dict(saved)
    version = saved.pop("format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This model was saved in format version {version} by a newer skdpgds. "
            f"This one reads formats up to {FORMAT_VERSION}. Upgrade skdpgds."
        )
    for old in range(version, FORMAT_VERSION):
        saved = _MIGRATIONS[old](saved)
    return _renamed(restore(saved, {}), {b: a for a, b in _PRIVATE.items()})
