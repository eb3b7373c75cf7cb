"""Find the step that several sequences keep to, and complain if there is none."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.warnings import warn
from .indexes import is_dated, pandas
from .step import Step, find_step

EVEN_ROWS = "skdpgds.preprocessing.aggregate_by_time sorts rows and spaces them evenly."
_MOST_CHECKED = 50  # sequences: pandas takes a millisecond for each


def kind_of(times: Any) -> str:
    if not is_dated(times):
        return "integer"
    return type(times).__name__.removesuffix("Index").lower()


def _ticks(times: Any) -> np.ndarray:
    """Return times as numbers whose differences can be compared."""
    if not is_dated(times):
        return np.asarray(times, np.float64)
    if kind_of(times) == "period":
        return times.asi8.astype(np.float64)
    return np.asarray((times - times[0]).total_seconds())


def refuse_another_step(times: Any, expected: Any, given: Any) -> None:
    """Tell rows that are much closer, or all much further apart, from mere gaps."""
    found, usual = np.diff(_ticks(times)), np.diff(_ticks(expected))
    if not len(found):
        return
    closer = np.median(found) < 0.6 * usual.min()
    further = found.min() > 1.5 * np.median(usual) and found.max() < 1.2 * found.min()
    if closer or (further and len(found) > 1):
        raise ValueError(
            f"The new rows, {given[0]}, {given[1]}, ..., have another step than "
            f"the model's, whose next rows are {expected[0]}, {expected[1]}, ... "
            f"{EVEN_ROWS}"
        )


def step_of(times: Any) -> Any:
    """Return the step of one sequence's times, or None if they show none."""
    kind = kind_of(times)
    if kind == "integer":
        gaps = np.unique(np.diff(times)) if len(times) > 1 else [1]
        return int(gaps[0]) if len(gaps) == 1 and gaps[0] > 0 else None
    if kind == "period":
        even = times.equals(pandas().period_range(times[0], periods=len(times)))
        return times.freqstr if even else None
    return find_step(times) if times.is_unique else None


def sequences_to_check(times: Any, bounds: np.ndarray) -> list[Any]:
    """Return the sequences to check, longest first: of many, those with each gap."""
    chosen = np.argsort(-np.diff(bounds), kind="stable")[:_MOST_CHECKED]
    if len(bounds) > _MOST_CHECKED + 1:
        inner = np.setdiff1d(np.arange(1, bounds[-1]), bounds, assume_unique=True)
        gaps = np.diff(times.asi8 if is_dated(times) else times)[inner - 1]
        rows = inner[np.unique(gaps, return_index=True)[1][:_MOST_CHECKED]]
        chosen = np.append(chosen, np.searchsorted(bounds, rows, side="right") - 1)
    return [times[bounds[each] : bounds[each + 1]] for each in chosen]


def common_step(times: Any, bounds: np.ndarray) -> tuple[Any, bool]:
    """Return the step that all sequences keep to, and whether they have none."""
    parts = sequences_to_check(times, bounds)
    if not isinstance(step := step_of(parts[0]), Step):
        departs = (step is None or step_of(p) != step for p in parts if len(p) > 2)
        return (None, True) if any(departs) else (step, False)
    for each in (step, step.unanchored()):  # Each may have a weekday of its own.
        if all(each.generates(part) for part in parts if len(part) > 1):
            return each, False
    return None, True


def usual_step(times: Any) -> Any:
    """Return the step that most short runs of rows keep to, if any do."""
    starts = np.unique(np.linspace(0, max(len(times) - 7, 0), 12).astype(int))
    runs = [times[start : start + 7] for start in starts]
    steps = [step_of(run) for run in runs if (np.diff(_ticks(run)) > 0).all()]
    steps = [step for step in steps if step is not None]
    if not steps and kind_of(times) in ("integer", "period"):
        return times.freqstr if is_dated(times) else 1
    return max(steps, key=steps.count) if steps else None


def warn_uneven() -> None:
    """Say that rows are not a step apart."""
    warn(
        "The rows of X are unevenly spaced in time, but are read as equal steps. "
        f"{EVEN_ROWS} Rows of NaN mark periods that were not observed."
    )
