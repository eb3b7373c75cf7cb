"""From format 3 to format 4, on plain values alone, so that this never changes."""

from typing import Any

import numpy as np

Plain = dict[str, Any]
_START = {
    **dict.fromkeys(["zone", "unit", "name", "intended"]),
    **{"record": "timeline", "kind": "rows", "last": -1, "step": 1, "first": 0},
    **{"first_place": 0, "regular": True, "framed": False, "whole_days": False},
}


def migrate(saved: Plain) -> Plain:
    """Gather one model and one state. Slow averages start from theta, as they did."""
    saved = dict(saved)
    if "inference" in saved:
        saved["pooling"] = ("mean", "share", "last")
    if "fitted" not in saved:
        return saved
    model = dict(saved.pop("fitted"))
    timeline, shared = model.pop("timeline"), ("posteriors", "effects")
    old = saved.pop("forecaster", None) or _bare(model, saved["n_features_in_"])
    forecaster = {
        name: old[name] for name in ("record", "blend", "learned_on", "packs")
    }
    if "terms" in old["blend"]:
        old["blend"]["terms"]["doubts_reversion"] = False
    forecaster |= {name: model.pop(name) for name in shared}
    saved["model"] = model | {
        "record": "model",
        **dict.fromkeys(["panel", "longest", "label_column"]),
        "flat_output": False,
        "forecaster": forecaster | {"usual": _state(old["usual"], _START)},
        "trace": saved["trace_"],
        "n_burn_in": saved["n_burn_in_"],
        "end": _state(old["learned"], timeline),
        "readout": saved.pop("fitted_readout", None),
        "target_columns": saved.pop("target_columns", None),
    }
    saved["state"] = saved["model"]["end"]
    if old.get("updated"):
        saved["state"] = _state(old["latest"], old["timeline"]) | {"updated": True}
    return saved


def _state(origin: Plain, timeline: Plain) -> Plain:
    new = {"record": "state", "averages": {}, "timeline": timeline, "updated": False}
    return (
        origin
        | new
        | {"occurred": np.empty(0, np.int64) if timeline is _START else None}
    )


def _bare(model: Plain, n_features: int) -> Plain:
    """Return the forecaster that a transformer made whenever it needed one."""
    blend = {
        "record": "fixed_blend",
        "weights": np.tile(np.eye(1, 6), (5, 1)),
        "coefficients": np.tile([1.0, 0.1], (5, 1)),
        "column_factors": np.ones(n_features),
    }
    memory = {"age": np.zeros(n_features)}
    usual, learned = (
        {"moments": [each[name] for each in model["posteriors"]], "memory": memory}
        for name in ("average", "last")
    )
    found = {"record": "forecaster", "blend": blend, "usual": usual, "learned": learned}
    return found | {"learned_on": None, "packs": None}
