"""From format 1 to format 2, on plain values alone, so that this never changes."""

import re
from typing import Any

import numpy as np

Plain = dict[str, Any]


def migrate(saved: Plain) -> Plain:
    """Give a model no season and no exposure, and keep its blend's fixed weights."""
    saved = {**saved, "season": None}
    if "_fitted" not in saved:
        return saved
    old = saved["_fitted"]
    labels, n_steps = old["labels"], len(old["posteriors"][0]["delta"])
    columns = labels["columns"] and _record(
        "columns", description={"values": labels["columns"]}, library="pandas"
    )
    n_taught = max(n_steps, old["chains"][0]["n_rows_seen"])
    saved["_fitted"] = fitted = _record(
        "fitted",
        chains=[_with_likelihood(each) for each in old["chains"]],
        posteriors=[_with_likelihood(each) for each in old["posteriors"]],
        best=old["best"],
        seed=old["seed"],
        effects=_record(
            "effects",
            profiles={},
            needs_place=False,
            usual_effort=None,
            regression=None,
            covariate_names=None,
        ),
        columns=columns,
        unseen=np.empty(0, np.int64),
        backlog=_record("backlog", n_taught=n_taught, n_new=0, recent=None, pilots=[]),
        timeline=_timeline(labels["calendar"], n_steps),
        conditions=_record(
            "conditions", n_steps=n_steps, positions={}, exposure=None, covariates=None
        ),
        last_sequence=labels["last_sequence"],
        checksum=None,
    )
    if "_forecaster" in saved:
        old, calibration = saved["_forecaster"], saved["_forecaster"]["calibration"]
        tables = {
            name: calibration[name]
            for name in ("weights", "coefficients", "column_factors")
        }
        latest = _origin(old["latest"])
        saved["_forecaster"] = _record(
            "forecaster",
            posteriors=fitted["posteriors"],
            effects=fitted["effects"],
            blend=_record("fixed_blend", **tables),
            usual=_origin(old["usual"]),
            learned=latest,
            latest=latest,
            timeline=_timeline(saved.pop("_calendar"), n_steps),
            updated=saved.pop("_updated"),
            learned_on=None,
        )
        del saved["_blended_on"], saved["blend_weights_"]
    return saved


def _record(record: str, /, **parts: Any) -> Plain:
    return {"record": record, **parts}


def _with_likelihood(owner: Plain) -> Plain:
    old = owner["likelihood"]
    own = {"gamma_rate": old["gamma_rate"], "typical_value": old["unit"]}
    name = old["record"]
    return {**owner, "likelihood": _record(name, **(own if name == "gamma" else {}))}


def _origin(old: Plain) -> Plain:
    levels, weights = old["averages"]["levels"], old["averages"]["weights"]
    memory = {
        "age": np.zeros(levels.shape[1]),
        "averages": np.array([[levels, weights]]),
    }
    return _record("origin", moments=old["moments"], memory=memory)


def _timeline(calendar: Plain | None, n_steps: int) -> Plain:
    shared = {"first_place": 0, "intended": None, "whole_days": False}
    if calendar is None:
        rows = {"kind": "rows", "first": 0, "last": n_steps - 1, "step": 1}
        undated = {"zone": None, "unit": None, "name": None, "framed": False}
        return _record("timeline", regular=True, **rows, **undated, **shared)
    step, is_period = calendar["step"], calendar["kind"] == "period"
    if calendar["day"]:
        options = {"months": int(step.removesuffix("MS")), "day": calendar["day"]}
        step = _record("step", name="DateOffset", options=options, on_wall_clock=True)
    elif step is not None and not is_period:
        elapsed = re.fullmatch(r"\d*(h|min|s|ms|us|ns)", step)
        step = _record("step", name=step, options=None, on_wall_clock=not elapsed)
    return _record(
        "timeline",
        **{name: calendar[name] for name in ("kind", "last", "zone", "name")},
        first=calendar["last"],
        step=step,
        unit=step if is_period else None,
        regular=step is not None,
        framed=True,
        **shared,
    )
