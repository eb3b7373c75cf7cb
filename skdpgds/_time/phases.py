"""Where each row falls in a day, a week or a year, by the local calendar."""

from __future__ import annotations

from typing import Any

import numpy as np

from .indexes import is_dated, pandas, wall_clock
from .step import Step, length_of, months_of
from .timeline import Timeline

_DAY = np.timedelta64(1, "D")
_LONGEST_YEAR = 9000  # in rows: hours make one, minutes do not


def _offset(timeline: Timeline) -> Any:
    if timeline.kind == "period":
        return timeline.index_of([timeline.last]).freq
    return timeline.step.offset if isinstance(timeline.step, Step) else None


def _weekmask(offset: Any) -> Any:
    return getattr(getattr(offset, "calendar", None), "weekmask", [1] * 5 + [0] * 2)


def _rows_in(timeline: Timeline) -> dict[str, float]:
    """Return the number of rows in a day, a week and a year, where they have one."""
    offset = _offset(timeline)
    if offset is None:
        return {}
    offsets = pandas().offsets
    if (length := length_of(offset)) is not None:
        day = float(_DAY / length)
        sizes = {"day": day, "week": 7 * day}
        return sizes if timeline.kind == "timedelta" else {**sizes, "year": 365 * day}
    if (months := months_of(offset)) is not None:
        return {"months": 12 / months}
    if isinstance(offset, offsets.BusinessDay):
        week = np.sum(_weekmask(offset)) / offset.n
        return {"week": week, "year": 365 / 7 * week}
    if isinstance(offset, offsets.BusinessHour):
        hours = zip(offset.start, offset.end, strict=True)
        minutes = [60 * (b.hour - a.hour) + b.minute - a.minute for a, b in hours]
        day = sum(each % 1440 for each in minutes) / 60 / offset.n
        return {"day": day, "week": day * np.sum(_weekmask(offset))}
    semimonthly = isinstance(offset, offsets.SemiMonthBegin | offsets.SemiMonthEnd)
    return {"months": 24 / offset.n} if semimonthly else {}


def natural_periods(timeline: Timeline) -> tuple[int, ...]:
    """Return the periods that suit the step, shortest first."""
    found = [
        round(size)
        for name, size in _rows_in(timeline).items()
        if (
            3.5 < size < _LONGEST_YEAR
            if name == "year"
            else abs(size - round(size)) < 1e-9
        )
    ]
    return tuple(period for period in found if period > 1)


def positions(
    timeline: Timeline, times: Any, periods: tuple[int, ...]
) -> dict[int, np.ndarray]:
    """Return, for each period, the rows' cycle * period + phase.

    The first training row has phase zero. Integers number the rows of a dated model.
    """
    if not periods:
        return {}
    if not is_dated(times):
        if not timeline.dated:
            times = (times - timeline.first) // (timeline.step or 1)
        return dict.fromkeys(periods, times)
    first, year = timeline.index_of([timeline.first]), _rows_in(timeline).get("year")
    numbers = _row_numbers(_offset(timeline), first, times) + timeline.first_place
    found = dict.fromkeys(periods, numbers)
    if year is not None and (period := round(year)) in periods:
        # A year is no whole number of days or weeks, so counting rows would drift.
        elapsed = np.floor((_years(times) - _years(first)) * period + 0.5)
        found[period] = elapsed.astype(np.int64) + timeline.first_place
    return found


def _years(times: Any) -> np.ndarray:
    """Return the year and the share of it gone by. 29 February counts as the 28th."""
    day = np.asarray(times.day_of_year - 1)
    day = day - (np.asarray(times.is_leap_year) & (day > 58))
    return np.asarray(times.year + (day + times.hour / 24) / 365)


def _row_numbers(offset: Any, first: Any, times: Any) -> np.ndarray:
    pd = pandas()
    if isinstance(times, pd.PeriodIndex):
        return (times.asi8 - first.asi8) // offset.n
    wall, start = wall_clock(times), wall_clock(first)[0]
    if (length := length_of(offset)) is not None:
        return np.floor(np.asarray((wall - start) / length) + 0.5).astype(np.int64)
    # A retail quarter ends on a weekday, in either of two months.
    if (months := months_of(offset)) and not isinstance(
        offset, pd.offsets.FY5253Quarter
    ):
        elapsed = 12 * (wall.year - start.year) + wall.month - start.month
        return np.asarray(elapsed, np.int64) // months
    # A holiday keeps its place in the week, so it is counted though it has no row.
    if isinstance(offset, pd.offsets.BusinessDay):
        days = np.asarray(wall).astype("datetime64[D]")
        return np.busday_count(start.date(), days, _weekmask(offset)) // offset.n
    if isinstance(offset, pd.offsets.CustomBusinessHour):
        weekmask = "".join(str(int(day)) for day in _weekmask(offset))
        offset = type(offset)(
            offset.n, weekmask=weekmask, start=offset.start, end=offset.end
        )
    grid = pd.date_range(min(start, wall.min()), max(start, wall.max()), freq=offset)
    return grid.searchsorted(wall) - grid.searchsorted(start)
