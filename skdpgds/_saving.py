"""The saved form of an estimator: plain arrays and values, with a format version.

No class of this package appears inside it, so the code can move freely. Renaming
or adding a field of one of the records below needs a new version, a step in
_MIGRATIONS, and a new set of files in tests/saved/.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ._fitted import Fitted
from ._forecasting.averages import Averages
from ._forecasting.calibration import Calibration
from ._forecasting.forecaster import Forecaster
from ._forecasting.origins import Origin
from ._inference.chain import Chain
from ._inference.posterior import Posterior
from ._input.calendar import Calendar
from ._input.labels import Labels
from ._model.likelihoods import LIKELIHOODS
from ._model.priors import Priors
from ._model.state import Layer, Moment
from ._readout import Readout

FORMAT_VERSION = 1
# _MIGRATIONS[n] turns the attributes of format n into those of format n + 1.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}

_RECORDS: dict[str, type] = {
    "averages": Averages,
    "calendar": Calendar,
    "calibration": Calibration,
    "chain": Chain,
    "fitted": Fitted,
    "forecaster": Forecaster,
    "labels": Labels,
    "layer": Layer,
    "moment": Moment,
    "origin": Origin,
    "posterior": Posterior,
    "priors": Priors,
    "readout": Readout,
    **LIKELIHOODS,
}
_NAMES = {record: name for name, record in _RECORDS.items()}


def to_saved(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the saved form of an estimator's attributes."""
    plain = {name: _flatten(value) for name, value in attributes.items()}
    return {**plain, "format_version": FORMAT_VERSION}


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
    return {name: _restore(value) for name, value in saved.items()}


def _flatten(value: Any) -> Any:
    if type(value) in _NAMES:
        parts = {
            part.name: _flatten(getattr(value, part.name)) for part in fields(value)
        }
        return {"record": _NAMES[type(value)], **parts}
    return [_flatten(item) for item in value] if type(value) is list else value


def _restore(value: Any) -> Any:
    if type(value) is dict and value.get("record") in _RECORDS:
        parts = {name: _restore(part) for name, part in value.items()}
        return _RECORDS[parts.pop("record")](**parts)
    return [_restore(item) for item in value] if type(value) is list else value
