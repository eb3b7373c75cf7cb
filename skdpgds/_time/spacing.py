"""Find the step that several sequences keep to, and complain if there is none."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils.warnings import warn
from .indexes import is_dated, pandas
from .step import Step, find_step

EVEN_ROWS = "skdpgds.preprocessing.aggregate_by_time sorts rows and spaces them evenly."

# pandas takes a millisecond to check each sequence.
_MAX_SEQUENCES_CHECKED = 50
# New rows have another step if their median gap is under this share of the model's,
_CLOSER_RATIO = 0.6
# or if all their gaps are this many times the model's, and are nearly alike.
_FURTHER_RATIO = 1.5
_ALIKE_RATIO = 1.2
# Uneven rows take their step from a vote among so many runs, of so many rows each.
_N_RUNS = 12
_RUN_LENGTH = 7


class Spacing(NamedTuple):
    """The step between rows. Even rows have none if they are too few to show it."""

    step: Any
    uneven: bool


def kind_of(times: Any) -> str:
    """Return "datetime", "period", "timedelta" or "integer"."""
    if not is_dated(times):
        return "integer"
    return type(times).__name__.removesuffix("Index").lower()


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


def common_step(times: Any, bounds: np.ndarray) -> Spacing:
    """Return the step that all sequences keep to, if there is one."""
    sequences = sequences_to_check(times, bounds)
    step = step_of(sequences[0])
    if isinstance(step, Step):
        # Without its anchor, a step lets each sequence have a weekday of its own.
        for candidate in (step, step.unanchored()):
            if all(candidate.generates(rows) for rows in sequences if len(rows) > 1):
                return Spacing(step=candidate, uneven=False)
        return Spacing(step=None, uneven=True)
    for rows in sequences:
        if len(rows) > 2 and (step is None or step_of(rows) != step):
            return Spacing(step=None, uneven=True)
    return Spacing(step=step, uneven=False)


def sequences_to_check(times: Any, bounds: np.ndarray) -> list[Any]:
    """Return the times of the longest sequences, longest first.

    Where that leaves some out, add a sequence for each distinct gap between rows.
    Of sequences with the same times, one is enough.
    """
    ticks = times.asi8 if is_dated(times) else times
    lengths = np.diff(bounds)
    chosen = np.argsort(-lengths, kind="stable")[:_MAX_SEQUENCES_CHECKED]
    if len(lengths) > _MAX_SEQUENCES_CHECKED:
        later_rows = np.delete(np.arange(bounds[-1]), bounds[:-1])
        gaps = np.diff(ticks)[later_rows - 1]
        _, first_with_gap = np.unique(gaps, return_index=True)
        rows = later_rows[first_with_gap[:_MAX_SEQUENCES_CHECKED]]
        sequence_of_row = np.searchsorted(bounds, rows, side="right") - 1
        chosen = np.append(chosen, sequence_of_row)
    slices = [slice(bounds[sequence], bounds[sequence + 1]) for sequence in chosen]
    distinct = {ticks[rows].tobytes(): rows for rows in slices}
    return [times[rows] for rows in distinct.values()]


def keeps_to(step: Any, times: Any) -> bool:
    """Tell whether one sequence's times are a step apart, from whatever day."""
    if len(times) < 2:
        return True
    if isinstance(step, Step):
        return step.generates(times) or step.anchored_on(times).generates(times)
    return step is not None and step_of(times) == step


def equally_long(step: Any, other: Any) -> bool:
    """Tell whether two steps of dates differ at most in their anchor or their clock."""
    if not (isinstance(step, Step) and isinstance(other, Step)):
        return False
    return step.unanchored().offset == other.unanchored().offset


def usual_step(times: Any) -> Any:
    """Return the step that most short runs of rows keep to, if any do."""
    last_start = max(len(times) - _RUN_LENGTH, 0)
    starts = np.unique(np.linspace(0, last_start, _N_RUNS).astype(int))
    runs = [times[start : start + _RUN_LENGTH] for start in starts]
    steps = [step_of(run) for run in runs if (_gaps(run) > 0).all()]
    steps = [step for step in steps if step is not None]
    if steps:
        return max(steps, key=steps.count)
    kind = kind_of(times)
    if kind == "period":
        return times.freqstr
    return 1 if kind == "integer" else None


def _gaps(times: Any) -> np.ndarray:
    """Return the gaps between times, as numbers that can be compared."""
    kind = kind_of(times)
    if kind == "integer":
        return np.diff(np.asarray(times, np.float64))
    if kind == "period":
        return np.diff(times.asi8.astype(np.float64))
    return np.diff(np.asarray((times - times[0]).total_seconds()))


def refuse_another_step(times: Any, expected: Any, *, as_written: Any) -> None:
    """Tell rows that are much closer, or all much further apart, from mere gaps.

    The message quotes `as_written`: the same times, in the user's own type and zone.
    """
    gaps = _gaps(times)
    expected_gaps = _gaps(expected)
    if not len(gaps):
        return
    closer = np.median(gaps) < _CLOSER_RATIO * expected_gaps.min()
    further = gaps.min() > _FURTHER_RATIO * np.median(expected_gaps)
    alike = len(gaps) > 1 and gaps.max() < _ALIKE_RATIO * gaps.min()
    if closer or (further and alike):
        raise ValueError(
            f"The new rows, {as_written[0]}, {as_written[1]}, ..., have another step "
            f"than the model's, whose next rows are {expected[0]}, {expected[1]}, ... "
            f"{EVEN_ROWS}"
        )


def warn_another_step(times: Any, expected: Any) -> None:
    """Say that even rows do not keep to the model's step. Both hold a few times."""
    warn(
        f"The new rows, {', '.join(map(str, times))}, ..., have another step than the "
        f"model's, whose rows run {', '.join(map(str, expected))}, ... Each is read "
        "as one of the model's steps, so the results may mislead. Space the rows as "
        "in fit, or fit again."
    )


def warn_uneven() -> None:
    """Say that rows are not a step apart."""
    warn(
        "The rows of X are unevenly spaced in time, but are read as equal steps. "
        f"{EVEN_ROWS} Rows of NaN mark periods that were not observed."
    )
