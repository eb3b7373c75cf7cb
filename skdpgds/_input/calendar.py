"""The time index of a pandas frame: its checks, and the dates that follow it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .frames import is_pandas

_CURE = "skdpgds.preprocessing.aggregate_by_time sorts rows and spaces them evenly."


@dataclass(frozen=True)
class Calendar:
    """The time of the newest row and the step to the next, as plain values."""

    kind: str  # "datetime", "period" or "timedelta"
    last: str
    zone: str | None
    step: str | None  # a pandas frequency; None if the rows have no regular one
    day: int | None  # for monthly steps that fall on this day, not on the first
    name: str | None

    def around(self, n_before: int, n_after: int) -> Any:
        """Return n_before times up to and with the newest, then n_after more."""
        import pandas as pd

        if self.kind == "period":
            first = pd.Period(self.last, self.step) - (n_before - 1)
            return pd.period_range(first, periods=n_before + n_after, name=self.name)
        last: Any = self.last
        make = pd.timedelta_range
        if self.kind == "datetime":
            make, last = pd.date_range, pd.Timestamp(self.last)
            last = last.tz_convert(self.zone) if self.zone else last
        shift = pd.Timedelta(days=(self.day or 1) - 1)
        if self.day:
            last = last.replace(day=1)
        times = make(start=last, periods=n_after + 1, freq=self.step)[1:]
        if n_before:
            times = make(end=last, periods=n_before, freq=self.step).append(times)
        if self.day:
            times = (times.tz_localize(None) + shift).tz_localize(self.zone)
        return times.rename(self.name)

    def after(self, n_steps: int, dated: Calendar | None = None) -> Calendar:
        """Move on past n_steps rows, or to their own last date if they have one."""
        if dated is not None:
            # A few rows can suggest the wrong step: Monday to Wednesday look daily.
            if self.step is not None and dated.kind == self.kind:
                return replace(dated, step=self.step, day=self.day)
            return dated
        if self.step is None:
            return self
        return replace(self, last=str(self.around(0, n_steps)[-1]))

    def followed_by(self, n_steps: int, dated: Calendar | None) -> Calendar:
        """Move on like `after`, but refuse dated rows that were already seen."""
        moved = self.after(n_steps, dated)
        if (moved.kind, moved.step) != (self.kind, self.step) or self.step is None:
            return moved
        if (moved.zone is None) != (self.zone is None):
            return moved
        found, expected = moved.around(n_steps, 0)[0], self.around(0, 1)[0]
        if found < expected:
            raise ValueError(
                f"The new rows begin at {found}, but rows up to {self.last} have been "
                "seen already. Pass only the later rows."
            )
        if found > expected:
            warnings.warn(
                f"The new rows begin at {found}, not at {expected}, but are read as "
                "if they did. Fill the gap with rows of NaN.",
                UserWarning,
                stacklevel=3,
            )
        return moved


def time_index(X: Any) -> Any:
    """Return the dates that index a pandas frame, or None if it has none."""
    if not is_pandas(X):
        return None
    import pandas as pd

    for level in range(X.index.nlevels):
        index = X.index.get_level_values(level)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            return index
        if index.inferred_type in ("date", "datetime", "datetime64"):
            return pd.DatetimeIndex(index)
        if index.inferred_type == "string" and len(index):
            iso = index.str.fullmatch(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?", na=False)
            if iso.all():
                dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
                return None if dates.isna().all() else dates
    return None


def read_calendar(X: Any, bounds: np.ndarray) -> Calendar | None:
    """Check the order and spacing of each sequence's dates, and describe the last."""
    index = time_index(X)
    if index is None:
        return None
    if index.hasnans:
        raise ValueError("The time index of X has missing dates. Drop those rows.")
    step, day, uneven = None, None, False
    # The longest sequence comes last, and decides the step.
    for start, stop in sorted(pairwise(bounds), key=lambda ends: ends[1] - ends[0]):
        times = index[start:stop]
        _check_order(times)
        found, found_day = _step_of(times)
        uneven = uneven or (found is None and len(times) > 2)
        if found is not None:
            step, day = found, found_day
    if uneven:
        step = None
        warnings.warn(
            "The rows of X are unevenly spaced in time, but are read as equal steps. "
            f"{_CURE} Rows of NaN mark periods that were not observed.",
            UserWarning,
            stacklevel=4,
        )
    kind = type(index).__name__.removesuffix("Index").lower()
    name = None if index.name is None else str(index.name)
    zone = getattr(index, "tz", None)
    return Calendar(kind, str(index[-1]), _zone_name(zone, index), step, day, name)


def _zone_name(zone: Any, index: Any) -> str | None:
    if zone is None:
        return None
    import pandas as pd

    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):  # an object without a name: keep its present offset
        return index[-1].isoformat()[-6:]
    return str(zone)


def _check_order(times: Any) -> None:
    hint = "If X holds several sequences, label them with sequence_ids."
    if not times.is_unique:
        raise ValueError(
            f"The time index of X has repeated times, first "
            f"{times[times.duplicated()][0]}. {_CURE} {hint}"
        )
    if times.is_monotonic_increasing:
        return
    fault = "newest first" if times.is_monotonic_decreasing else "unsorted"
    raise ValueError(
        f"The time index of X is {fault}, but rows must be sorted oldest first. "
        f"Use X.sort_index(). {hint}"
    )


def _step_of(times: Any) -> tuple[str | None, int | None]:
    """Return a frequency that generates the times, and a monthly step's day."""
    import pandas as pd

    if isinstance(times, pd.PeriodIndex):
        even = times.equals(pd.period_range(times[0], periods=len(times)))
        return (times.freqstr if even else None), None
    if times.freq is not None and not times.freqstr.startswith("<"):
        return times.freqstr, None
    if len(times) < 3:
        return None, None
    step = type(times)(times, freq="infer").freqstr
    if isinstance(times, pd.TimedeltaIndex):
        return step, None
    months = np.unique(np.diff(times.year * 12 + times.month))
    day = int(times.day[0])
    if len(months) == 1 and months[0] and (times.day == day).all() and 1 < day <= 28:
        return f"{months[0]}MS", day
    return step, None
