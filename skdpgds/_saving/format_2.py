"""From format 2 to format 3, on plain values alone, so that this never changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Plain = dict[str, Any]
_AVERAGES = "last_row", "fast_average", "medium_average", "slow_average", "running_mean"
_RENAMED = {
    "_fitted": "fitted",
    "_forecaster": "forecaster",
    "_readout": "fitted_readout",
}


def migrate(saved: Plain) -> Plain:
    """Fix the persistence at one half, and keep the factors' order and the readout."""
    saved = {**saved, "persistence": 0.5, "early_stopping": "auto"}
    if "inference" in saved:
        saved["half_lives"] = None
    for old, new in _RENAMED.items():
        if old in saved:
            saved[new] = saved.pop(old)
    if "forecaster" in saved:
        saved["target_columns"] = None
    for record in list(_records(saved, set())):
        record.update(_additions(record))
    return saved


def _records(value: Any, met: set[int]) -> Iterator[Plain]:
    if type(value) in (dict, list) and id(value) not in met:
        met.add(id(value))
        for item in value.values() if type(value) is dict else value:
            yield from _records(item, met)
        if type(value) is dict and "record" in value:
            yield value


def _additions(record: Plain) -> Plain:
    match record["record"]:
        case "priors":
            return {"persistence": 0.5}
        case "chain" | "posterior":
            return {"dynamics": _dynamics(record["priors"])}
        case "fitted":
            pairs = zip(record["chains"], record["posteriors"], strict=True)
            chains = [a | {"order": _order(a, b)} for a, b in pairs]
            return {"chains": chains, "fingerprints": None}
        case "effects":
            return {"covariate_levels": {}}
        case "forecaster":
            return {"packs": None}
        case "learned_blend":
            layout = _layout(record["terms"]["names"])
            return {"training_range": record.pop("experience"), "layout": layout}
        case "terms":
            cycles = [(f"cycle_{p}", f"corrected_cycle_{p}") for p in record["periods"]]
            others = "corrected_model", "shared_shock", "floor"
            names = "model", *_AVERAGES, *others, *sum(cycles, ())
            return {"record": "retired_terms", "names": names}
        case "experience":
            return {"record": "training_range"}
        case "origin" if "taming" in (memory := record["memory"]):
            memory["clipping"] = memory.pop("taming")
        case "readout":
            plain = {"half_lives": (0.0,), "roots": False, "shares": False}
            return {"recipe": {"record": "recipe", **plain}}
    return {}


def _layout(terms: tuple[str, ...]) -> Plain:
    """Name what the networks knew by position."""
    directions = (
        *(f"{a}_{b}_growth" for a in ("own", "shared") for b in ("short", "long")),
        *("season_change", "covariates_change"),
    )
    inputs = (
        *("one", "log_horizon", "nearness", "volume", "least_loss", "loss_rise"),
        *("shared_loss_rise", "occupancy"),
        *(f"gap:{name}" for name in terms if name != "medium_average"),
        *(f"lasting_loss:{name}" for name in terms),
        *(f"recent_loss:{terms[place]}" for place in (0, 1, 3, 5, 6)),
        "fast_over_slow",
        *(f"shared:{name}" for name in _AVERAGES[:3]),
        *directions,
        *("season", "covariates", "stray:model", "stray:corrected_model"),
    )
    parts = {"terms": terms, "directions": directions, "inputs": inputs}
    return {"record": "layout", **parts}


def _dynamics(priors: Plain) -> Plain:
    ones = np.ones(len(priors["widths"]))
    pull = np.append(ones[1:], 0)
    rate = ones + pull * (priors["dynamics"] == "balanced")
    parts = {"pull": pull, "inertia": ones, "rate": rate, "first_rate": rate}
    return {"record": "dynamics", **parts}


def _order(chain: Plain, posterior: Plain) -> list[np.ndarray]:
    """Both hold the same last state, the chain in its own order of the factors."""

    def ranking(theta: Any) -> np.ndarray:
        return np.argsort(theta["values"] if type(theta) is dict else theta)

    pairs = zip(chain["last"]["theta"], posterior["last"]["theta"], strict=True)
    return [ranking(own)[np.argsort(ranking(shown))] for own, shown in pairs]
