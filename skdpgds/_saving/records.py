"""Turn the package's records into dicts and back. What was shared stays shared."""

from dataclasses import fields
from typing import Any

import numpy as np

from .._blend.cases import Layout, TrainingRange
from .._blend.network import Network
from .._effects.conditions import Conditions
from .._effects.covariates import Regression
from .._effects.effects import Effects
from .._fit.fitted import Fitted
from .._fit.readout import Readout, Recipe
from .._fit.stream import Backlog, Recent
from .._forecasting.blends import FixedBlend, LearnedBlend
from .._forecasting.forecaster import Forecaster
from .._forecasting.origins import Origin
from .._forecasting.packs import Packs
from .._forecasting.terms import Terms
from .._inference.chain import Chain
from .._inference.posterior import Posterior
from .._input.labels import Columns
from .._model.dynamics import Dynamics
from .._model.likelihoods import LIKELIHOODS
from .._model.priors import Priors
from .._model.state import Layer, Moment
from .._time.step import Step
from .._time.timeline import Timeline
from .retired_terms import RetiredTerms

RECORDS: dict[str, type] = {
    "backlog": Backlog,
    "chain": Chain,
    "columns": Columns,
    "conditions": Conditions,
    "dynamics": Dynamics,
    "effects": Effects,
    "training_range": TrainingRange,
    "fitted": Fitted,
    "fixed_blend": FixedBlend,
    "forecaster": Forecaster,
    "layer": Layer,
    "layout": Layout,
    "learned_blend": LearnedBlend,
    "moment": Moment,
    "network": Network,
    "origin": Origin,
    "packs": Packs,
    "posterior": Posterior,
    "priors": Priors,
    "readout": Readout,
    "recent": Recent,
    "recipe": Recipe,
    "regression": Regression,
    "retired_terms": RetiredTerms,
    "step": Step,
    "terms": Terms,
    "timeline": Timeline,
    **LIKELIHOODS,
}
_NAMES = {record: name for name, record in RECORDS.items()}


def flatten(value: Any, done: dict[int, Any]) -> Any:
    """Return the plain form. `done` holds that of each object met so far."""
    kind = type(value)
    if id(value) in done:
        return done[id(value)]
    if kind in _NAMES:
        parts = {f.name: flatten(getattr(value, f.name), done) for f in fields(value)}
        plain: Any = {"record": _NAMES[kind], **parts}
    elif isinstance(value, np.ndarray):
        # joblib writes an array each time that it meets it, but a dict only once.
        plain = {"record": "array", "values": value}
    elif kind is dict and "record" in value:  # a key that the user chose
        plain = {"record": "dict", "values": [[*each] for each in value.items()]}
    elif kind is dict:
        plain = {key: flatten(item, done) for key, item in value.items()}
    elif kind is list:
        plain = [flatten(item, done) for item in value]
    else:
        return value
    return done.setdefault(id(value), plain)


def restore(plain: Any, done: dict[int, Any]) -> Any:
    """Undo `flatten`."""
    if id(plain) in done:
        return done[id(plain)]
    if type(plain) is list:
        value: Any = [restore(item, done) for item in plain]
    elif type(plain) is dict:
        value = {key: restore(item, done) for key, item in plain.items()}
        if (name := value.pop("record", None)) == "dict":
            value = dict(value["values"])
        elif name is not None:
            value = value["values"] if name == "array" else RECORDS[name](**value)
    else:
        return plain
    return done.setdefault(id(plain), value)
