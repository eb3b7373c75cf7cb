"""Find the times of some rows, in X's index or in `times=`, and check their order."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._utils.warnings import warn
from .indexes import as_index, is_dated, pandas, wall_clock
from .parse import readings
from .spacing import EVEN_ROWS, common_step
from .text import Reading, looks_like_time
from .timeline import Timeline

# A time as a number, such as 2024 or 20240131.
_CODE = r"(?:1[89]|20)\d\d(?:(?:0[1-9]|1[0-2])(?:\d\d)*)?(?:\.0)?"
_PARSE = "Parse them with pandas.to_datetime(..., format=...)."
_SEVERAL = "If X holds several sequences, label them with sequence_ids."


def index_times(
    index: Any, bounds: np.ndarray, known: Timeline | None, name: str = "X"
) -> Any:
    """Return the dates in a pandas index, or None if it has none."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]

    def rank(level: Any) -> tuple[bool, bool]:  # A cohort's date only names a sequence.
        repeats = len(levels) > 1 and _backward(level.factorize()[0], bounds)[1].any()
        return bool(repeats), not is_dated(level)

    for level in sorted(levels, key=rank):
        found = _read(level, bounds, known, f"The time index of {name}")
        if found is not None:
            return found
    _check_numbers(levels[-1], bounds, name)
    if known is not None and known.dated and levels[0].dtype.kind not in "iu":
        warn(
            f"The index of {name} does not hold dates: it begins with {index[0]!r}. "
            "Its rows are taken to follow the earlier ones. Give them their dates."
        )
    return None


def _check_numbers(level: Any, bounds: np.ndarray, name: str) -> None:
    """Warn if numbers that look like years, months or days are no run of steps."""
    if len(level) < 3 or not re.fullmatch(_CODE, str(level[len(level) // 2])):
        return
    fits = np.asarray(level.astype(str).str.fullmatch(_CODE), bool)
    if level.dtype.kind not in "iuf" and 0.5 < fits.mean() < 1:
        warn(
            f"The index of {name} holds {level[fits.argmin()]!r} among its times. "
            "Drop that row."
        )
    elif (
        fits.all()
        and np.sum(_backward(np.asarray(level, float), bounds)[0]) > len(level) / 2 + 1
    ):
        warn(
            f"The index of {name} looks like times that are newest first or "
            "unsorted. Use sort_index()."
        )


def step_numbers(values: np.ndarray) -> np.ndarray:
    """Return numbers as times, if they are whole."""
    if not (np.isfinite(values) & (values == np.round(values))).all():
        raise ValueError(
            "times must hold dates or whole step numbers, with none missing."
        )
    return values.astype(np.int64)


def given_times(times: Any, bounds: np.ndarray, known: Timeline | None) -> Any:
    """Read `times=` as dates, or as integers, for which pandas is not needed."""
    values = np.asarray(times[:1] if is_dated(times) else times)
    if values.dtype.kind in "iuf":
        _check_order(values := step_numbers(values), bounds, "times", strict=True)
        return values
    found = _read(times, bounds, known, "times", strict=True)
    if found is None:
        raise ValueError(
            f"times cannot be read as dates: it begins with {values[0]!r}. Parse it "
            "with pandas.to_datetime(times, format=...), or give step numbers."
        )
    return found


def read_times(
    index: Any, times: Any, bounds: np.ndarray, known: Timeline | None
) -> Any:
    """Return the rows' times, or None. `known` helps to read doubtful spellings."""
    if times is None:
        return None if index is None else index_times(index, bounds, known)
    found = given_times(times, bounds, known)
    dated = index is not None and is_dated(found)
    matches = [each for each in all_times(index, known) if dated]
    for own in matches:
        if same_times(own, found):
            return own
    if matches:
        raise ValueError(
            "times disagrees with the dates in the index of X. Give only one of them."
        )
    return found


def all_times(index: Any, known: Timeline | None) -> list[Any]:
    """Return every reading of an index's levels, to compare with other times."""
    levels = (
        map(index.get_level_values, range(index.nlevels)) if index is not None else ()
    )
    zone = known.zone if known else None
    return [each.times for level in levels for each in readings(level, zone)]


def same_times(a: Any, b: Any) -> bool:
    """Tell whether two indexes name the same times, as periods or as dates."""
    if len(a) != len(b):
        return False
    if hasattr(a, "to_timestamp") != hasattr(b, "to_timestamp"):
        periods, dates = (a, b) if hasattr(a, "to_timestamp") else (b, a)
        a, b = periods, dates.tz_localize(None).to_period(periods.freqstr)
    if (getattr(a, "tz", None) is None) != (getattr(b, "tz", None) is None):
        a, b = wall_clock(a), wall_clock(b)
    return bool(np.all(a == b))


def _read(
    values: Any,
    bounds: np.ndarray,
    known: Timeline | None,
    what: str,
    strict: bool = False,
) -> Any:
    index = as_index(values)
    read = readings(index, known.zone if known else None)
    found = [each.times for each in read if _has_year(each)] or _years(index, known)
    if not found:
        if not strict and looks_like_time(index):
            warn(
                f"{what} begins with {index[0]!r}, which cannot be read as a date with "
                f"a year, or is ambiguous. So order and gaps are not checked. {_PARSE}"
            )
        return None
    if found[0].hasnans:
        row = int(found[0].isna().argmax())
        if pandas().isna(index[row]):
            raise ValueError(f"{what} has missing dates. Drop those rows.")
        raise ValueError(
            f"{what} holds {index[row]!r} at row {row}, which is not a date. Drop that "
            "row, or correct it."
        )
    if len(found) > 1:
        ranks = [_plausibility(each, bounds, known) for each in found]
        if ranks.count(max(ranks)) > 1 and max(ranks)[0]:
            warn(
                f"{what} reads both day first and month first, so its dates are not "
                f"used. {_PARSE}"
            )
            return None
        found = [found[ranks.index(max(ranks))]]
    # Labels such as a quarter may repeat over rows that are in their right order.
    _check_order(found[0], bounds, what, strict or _is_iso(values))
    return found[0]


def _has_year(reading: Reading) -> bool:
    """Tell Jan-19, Feb-19 from Jan-19, Jan-20, which is more likely days of January."""
    if reading.form != "%b %y" or len(reading.times) < 2:
        return True
    return bool(np.median(np.diff(reading.times.dropna().year) != 0) < 0.5)


def _is_iso(index: Any) -> bool:
    if isinstance(index, pandas().CategoricalIndex):
        return False
    return is_dated(index) or bool(re.match(r"\d{4}-\d\d", str(index[0])))


def _years(index: Any, known: Timeline | None) -> list[Any]:
    """Read yearly periods that a file has turned into numbers."""
    if known is None or known.kind != "period" or not str(known.unit).startswith("Y"):
        return []
    if not index.astype(str).str.fullmatch(r"[12]\d{3}").all():
        return []
    return [pandas().PeriodIndex(index.astype(str), freq=known.unit)]


def _plausibility(
    times: Any, bounds: np.ndarray, known: Timeline | None
) -> tuple[bool, bool, bool]:
    """Rank a reading: in order, then where the model expects it, then evenly spaced."""
    ordered = not _backward(times, bounds)[0].any()
    expected = False
    if known is not None and known.step is not None:
        own = known.aligned(times)
        expected = own is not None and own[0] == known.around(0, 1)[0]
    return ordered, expected, ordered and not common_step(times, bounds)[1]


def _backward(times: Any, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows within a sequence that go back in time, and those that stay."""
    gaps = np.diff(times.asi8 if is_dated(times) else times)
    gaps[bounds[1:-1] - 1] = 1
    return gaps < 0, gaps == 0


def _check_order(times: Any, bounds: np.ndarray, what: str, strict: bool) -> None:
    back, still = _backward(times, bounds)
    if still.any() and strict:
        raise ValueError(
            f"{what} has repeated times, first {times[still.argmax()]}. {EVEN_ROWS} "
            f"{_SEVERAL}"
        )
    if back.any():
        reverse = (back | still).sum() == bounds[-1] - len(bounds) + 1
        row = int(back.argmax())
        raise ValueError(
            f"{what} is {'newest first' if reverse else 'unsorted'}: {times[row + 1]} "
            f"follows {times[row]}. Rows must be sorted oldest first. Parse the dates "
            f"if they are text, and use X.sort_index(). {_SEVERAL}"
        )
