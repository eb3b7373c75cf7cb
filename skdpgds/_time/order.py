"""Find the times of some rows, in X's index or in `times=`, and check their order.

Throughout, `known` is the fitted model's timeline, which helps to read doubtful
spellings, and `bounds` holds the first row of each sequence and then the row count.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from .._utils.warnings import warn
from .indexes import as_index, is_dated, pandas, wall_clock
from .parse import readings
from .spacing import EVEN_ROWS, common_step
from .text import MONTH_AND_SHORT_YEAR, Reading, looks_like_time
from .timeline import Timeline

# A time as a number, such as 2024 or 20240131.
_NUMERIC_TIME = r"(?:1[89]|20)\d\d(?:(?:0[1-9]|1[0-2])(?:\d\d)*)?(?:\.0)?"
_PARSE_HINT = "Parse them with pandas.to_datetime(..., format=...)."
_SEQUENCES_HINT = "If X holds several sequences, label them with sequence_ids."
_DOCUMENTS_HINT = (
    "If its rows are documents, sort them by date and fit without times or a dated "
    "index. Then give the dates to plotting.explore or plot_trajectories, as times=."
)


def read_times(
    index: Any, times: Any, bounds: np.ndarray, known: Timeline | None
) -> Any:
    """Return the rows' times, or None. If both give dates, they must agree."""
    if times is None:
        return None if index is None else _index_times(index, bounds, known)
    times = given_times(times, bounds, known)
    in_index = index_readings(index, known, bounds)
    if not in_index or not is_dated(times):
        return times
    for index_times in in_index:
        if same_times(index_times, times):
            return index_times
    raise ValueError(
        "times disagrees with the dates in the index of X. Give only one of them."
    )


def given_times(times: Any, bounds: np.ndarray, known: Timeline | None) -> Any:
    """Read `times=` as dates, or as integers, for which pandas is not needed."""
    values = np.asarray(times[:1] if is_dated(times) else times)
    if values.dtype.kind in "iuf":
        steps = step_numbers(values)
        _check_order(steps, bounds, subject="times", strict=True)
        return steps
    dates = _read_dates(times, bounds, known, subject="times", strict=True)
    if dates is None:
        raise ValueError(
            f"times cannot be read as dates: it begins with {values[0]!r}. Parse it "
            "with pandas.to_datetime(times, format=...), or give step numbers."
        )
    return dates


def step_numbers(values: np.ndarray) -> np.ndarray:
    """Return numbers as times, if they are whole."""
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise ValueError(
            "times must hold dates or whole step numbers, with none missing."
        )
    return values.astype(np.int64)


def index_readings(
    index: Any, known: Timeline | None, bounds: np.ndarray | None = None
) -> list[Any]:
    """Return every reading of an index's levels, to compare with other times.

    Given `bounds`, levels that only label the sequences are left out.
    """
    if index is None:
        return []
    zone = known.zone if known else None
    levels = _levels(index) if bounds is None else _levels_of_rows(index, bounds)
    return [reading.times for level in levels for reading in readings(level, zone)]


def same_times(a: Any, b: Any) -> bool:
    """Tell whether two indexes name the same times, as periods or as dates."""
    if len(a) != len(b):
        return False
    if _are_periods(b) and not _are_periods(a):
        return same_times(b, a)
    if _are_periods(a) and not _are_periods(b):
        b = b.tz_localize(None).to_period(a.freqstr)
    if _has_zone(a) != _has_zone(b):
        return bool(np.all(wall_clock(a) == wall_clock(b)))
    return bool(np.all(a == b))


def _are_periods(times: Any) -> bool:
    return hasattr(times, "to_timestamp")


def _has_zone(times: Any) -> bool:
    return getattr(times, "tz", None) is not None


def _levels(index: Any) -> list[Any]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _levels_of_rows(index: Any, bounds: np.ndarray) -> list[Any]:
    """Leave out the levels that never change within a sequence, as a cohort's date.

    The index may run on beyond the sequences, over rows to forecast.
    """
    levels = _levels(index)
    n_sequences = len(bounds) - 1
    n_rows = bounds[-1]
    # One date for all the rows that there are is a mistake, and labels nothing.
    is_alone = n_sequences == 1 and len(levels) == 1
    if is_alone or n_rows <= n_sequences:
        return levels
    n_neighbours = n_rows - n_sequences
    return [
        level for level in levels if _n_repeats(level[:n_rows], bounds) < n_neighbours
    ]


def _n_repeats(level: Any, bounds: np.ndarray) -> int:
    """Count the rows whose label is that of the row before, in the same sequence."""
    codes, _ = level.factorize()
    return int(np.sum(_gaps_within(codes, bounds) == 0))


def _index_times(index: Any, bounds: np.ndarray, known: Timeline | None) -> Any:
    """Return the dates in a pandas index, or None if it has none."""
    levels = _levels(index)

    def reasons_to_try_later(level: Any) -> tuple[bool, bool]:
        # A level that repeats, as a month does beside its days, is the coarser one.
        repeats = len(levels) > 1 and _n_repeats(level, bounds) > 0
        return repeats, not is_dated(level)

    for level in sorted(_levels_of_rows(index, bounds), key=reasons_to_try_later):
        dates = _read_dates(
            level, bounds, known, subject="The time index of X", strict=False
        )
        if dates is not None:
            return dates
    _check_numeric_times(levels[-1], bounds)
    if known is not None and known.dated and levels[0].dtype.kind not in "iu":
        warn(
            f"The index of X does not hold dates: it begins with {index[0]!r}. "
            "Its rows are taken to follow the earlier ones. Give them their dates."
        )
    return None


def _check_numeric_times(level: Any, bounds: np.ndarray) -> None:
    """Warn if numbers that look like years, months or days are no run of steps."""
    if len(level) < 3 or not re.fullmatch(_NUMERIC_TIME, str(level[len(level) // 2])):
        return
    is_time = np.asarray(level.astype(str).str.fullmatch(_NUMERIC_TIME), bool)
    if is_time.all():
        n_backward = np.sum(_gaps_within(np.asarray(level, float), bounds) < 0)
        if n_backward > len(level) / 2 + 1:
            warn(
                "The index of X looks like times that are newest first or unsorted. "
                "Use sort_index()."
            )
    elif level.dtype.kind not in "iuf" and is_time.mean() > 0.5:
        warn(
            f"The index of X holds {level[is_time.argmin()]!r} among its times. "
            "Drop that row."
        )


def _read_dates(
    values: Any,
    bounds: np.ndarray,
    known: Timeline | None,
    *,
    subject: str,
    strict: bool,
) -> Any:
    """Return values as dates in order, or None. `subject` names them in messages.

    If `strict`, the values were passed as times: none may repeat, and the caller
    refuses those that cannot be read.
    """
    index = as_index(values)
    zone = known.zone if known else None
    candidates = [
        reading.times for reading in readings(index, zone) if _has_year(reading)
    ]
    if not candidates:
        candidates = _as_yearly_periods(index, known)
    if not candidates:
        if not strict and looks_like_time(index):
            warn(
                f"{subject} begins with {index[0]!r}, which cannot be read as a date "
                "with a year, or is ambiguous. So order and gaps are not checked. "
                f"{_PARSE_HINT}"
            )
        return None
    _refuse_unread(index, candidates[0], subject)
    dates = _most_plausible(candidates, bounds, known)
    if dates is None:
        warn(
            f"{subject} reads both day first and month first, so its dates are not "
            f"used. {_PARSE_HINT}"
        )
        return None
    # Labels such as a quarter may repeat over rows that are in their right order.
    _check_order(dates, bounds, subject=subject, strict=strict or _is_iso(values))
    return dates


def _has_year(reading: Reading) -> bool:
    """Tell Jan-19, Feb-19 from Jan-19, Jan-20, which is more likely days of January."""
    if reading.form != MONTH_AND_SHORT_YEAR or len(reading.times) < 2:
        return True
    year_changes = np.diff(reading.times.dropna().year) != 0
    return bool(np.median(year_changes) < 0.5)


def _is_iso(index: Any) -> bool:
    if isinstance(index, pandas().CategoricalIndex):
        return False
    return is_dated(index) or bool(re.match(r"\d{4}-\d\d", str(index[0])))


def _as_yearly_periods(index: Any, known: Timeline | None) -> list[Any]:
    """Read yearly periods that a file has turned into numbers: one reading, or none."""
    if known is None or known.kind != "period" or not str(known.unit).startswith("Y"):
        return []
    if not index.astype(str).str.fullmatch(r"[12]\d{3}").all():
        return []
    return [pandas().PeriodIndex(index.astype(str), freq=known.unit)]


def _refuse_unread(index: Any, dates: Any, subject: str) -> None:
    if not dates.hasnans:
        return
    row = int(dates.isna().argmax())
    if pandas().isna(index[row]):
        raise ValueError(f"{subject} has missing dates. Drop those rows.")
    raise ValueError(
        f"{subject} holds {index[row]!r} at row {row}, which is not a date. Drop that "
        "row, or correct it."
    )


class _Plausibility(NamedTuple):
    """What speaks for a reading. Tuples compare in order, so the first weighs most."""

    in_order: bool
    comes_next: bool
    evenly_spaced: bool


def _most_plausible(
    candidates: list[Any], bounds: np.ndarray, known: Timeline | None
) -> Any:
    """Return the best reading, or None if two that are in order are equally good."""
    if len(candidates) == 1:
        return candidates[0]
    ranks = [_plausibility(dates, bounds, known) for dates in candidates]
    best = max(ranks)
    if best.in_order and ranks.count(best) > 1:
        return None
    return candidates[ranks.index(best)]


def _plausibility(
    times: Any, bounds: np.ndarray, known: Timeline | None
) -> _Plausibility:
    in_order = not (_gaps_within(times, bounds) < 0).any()
    comes_next = False
    if known is not None and known.step is not None:
        aligned = known.aligned(times)
        if aligned is not None:
            comes_next = aligned[0] == known.around(n_before=0, n_after=1)[0]
    return _Plausibility(
        in_order=in_order,
        comes_next=comes_next,
        evenly_spaced=in_order and not common_step(times, bounds).uneven,
    )


def _gaps_within(times: Any, bounds: np.ndarray) -> np.ndarray:
    """Return the gap after each row. That between two sequences counts as forward."""
    gaps = np.diff(times.asi8 if is_dated(times) else times)
    gaps[bounds[1:-1] - 1] = 1
    return gaps


def _check_order(times: Any, bounds: np.ndarray, *, subject: str, strict: bool) -> None:
    """Refuse times that go back within a sequence, or if `strict` that repeat."""
    gaps = _gaps_within(times, bounds)
    repeats = gaps == 0
    if strict and repeats.any():
        raise ValueError(
            f"{subject} has repeated times, first {times[repeats.argmax()]}. "
            f"{EVEN_ROWS} {_SEQUENCES_HINT} {_DOCUMENTS_HINT}"
        )
    goes_back = gaps < 0
    if goes_back.any():
        n_sequences = len(bounds) - 1
        never_advances = (goes_back | repeats).sum() == bounds[-1] - n_sequences
        fault = "newest first" if never_advances else "unsorted"
        row = int(goes_back.argmax())
        raise ValueError(
            f"{subject} is {fault}: {times[row + 1]} follows {times[row]}. Rows must "
            "be sorted oldest first. Parse the dates if they are text, and use "
            f"X.sort_index(). {_SEQUENCES_HINT}"
        )
