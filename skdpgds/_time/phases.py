"""Where each row falls in a day, a week or a year, by the local calendar."""

from __future__ import annotations

from typing import Any

import numpy as np

from .indexes import is_dated, pandas, wall_clock
from .step import Step, length_of, months_of, weekmask_text
from .timeline import Timeline

_DAY = np.timedelta64(1, "D")
_MINUTES_IN_DAY = 24 * 60
_MONDAY_TO_FRIDAY = [1, 1, 1, 1, 1, 0, 0]
_FEBRUARY_28 = 58  # in days since New Year
# A year is a season if its number of rows lies between these: quarters and hours make
# one, and minutes do not.
_MIN_ROWS_IN_YEAR = 3.5
_MAX_ROWS_IN_YEAR = 9000
_ROUNDING_ERROR = 1e-9


def _offset(timeline: Timeline) -> Any:
    """Return the step as a pandas offset, or None if it is not one."""
    if timeline.kind == "period":
        return timeline.index_of([timeline.last]).freq
    return timeline.step.offset if isinstance(timeline.step, Step) else None


def _weekmask(offset: Any) -> Any:
    """Mark the offset's working days, from Monday on."""
    calendar = getattr(offset, "calendar", None)
    return getattr(calendar, "weekmask", _MONDAY_TO_FRIDAY)


def _rows_per_cycle(timeline: Timeline) -> dict[str, float]:
    """Return the number of rows in each cycle that the step has, shortest first.

    A "year" is counted in days, and so only roughly. "twelve_months" is exact.
    """
    offset = _offset(timeline)
    if offset is None:
        return {}
    offsets = pandas().offsets
    length = length_of(offset)
    if length is not None:
        per_day = float(_DAY / length)
        n_rows = {"day": per_day, "week": 7 * per_day}
        if timeline.kind != "timedelta":
            n_rows["year"] = 365 * per_day
        return n_rows
    months = months_of(offset)
    if months is not None:
        return {"twelve_months": 12 / months}
    if isinstance(offset, offsets.BusinessDay):
        per_week = np.sum(_weekmask(offset)) / offset.n
        return {"week": per_week, "year": 365 / 7 * per_week}
    if isinstance(offset, offsets.BusinessHour):
        per_day = _open_minutes(offset) / 60 / offset.n
        return {"day": per_day, "week": per_day * np.sum(_weekmask(offset))}
    if isinstance(offset, offsets.SemiMonthBegin | offsets.SemiMonthEnd):
        return {"twelve_months": 24 / offset.n}
    return {}


def _open_minutes(offset: Any) -> int:
    """Return the length of a business day, whose shifts may run past midnight."""
    total = 0
    for start, end in zip(offset.start, offset.end, strict=True):
        minutes = 60 * (end.hour - start.hour) + end.minute - start.minute
        total += minutes % _MINUTES_IN_DAY
    return total


def natural_periods(timeline: Timeline) -> tuple[int, ...]:
    """Return the periods that suit the step, shortest first."""
    periods = []
    for cycle, n_rows in _rows_per_cycle(timeline).items():
        if cycle == "year":
            # Its phases come from the calendar, so it need not hold whole rows.
            suits = _MIN_ROWS_IN_YEAR < n_rows < _MAX_ROWS_IN_YEAR
        else:
            suits = abs(n_rows - round(n_rows)) < _ROUNDING_ERROR
        if suits and round(n_rows) > 1:
            periods.append(round(n_rows))
    return tuple(periods)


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
    first = timeline.index_of([timeline.first])
    row_numbers = _row_numbers(_offset(timeline), first, times) + timeline.first_place
    by_period = dict.fromkeys(periods, row_numbers)
    rows_per_year = _rows_per_cycle(timeline).get("year")
    if rows_per_year is not None and round(rows_per_year) in periods:
        # A year is no whole number of days or weeks, so counting rows would drift.
        period = round(rows_per_year)
        elapsed_years = _in_years(times) - _in_years(first)
        by_period[period] = _nearest(elapsed_years * period) + timeline.first_place
    return by_period


def _nearest(values: np.ndarray) -> np.ndarray:
    """Round to integers, with halves going up."""
    return np.floor(values + 0.5).astype(np.int64)


def _in_years(times: Any) -> np.ndarray:
    """Return the year and the share of it gone by. 29 February counts as the 28th."""
    day = np.asarray(times.day_of_year - 1)
    from_leap_day_on = np.asarray(times.is_leap_year) & (day > _FEBRUARY_28)
    day = np.where(from_leap_day_on, day - 1, day)
    return np.asarray(times.year + (day + times.hour / 24) / 365)


def _row_numbers(offset: Any, first: Any, times: Any) -> np.ndarray:
    """Count the steps to each time from the only one in the index `first`."""
    pd = pandas()
    if isinstance(times, pd.PeriodIndex):
        return (times.asi8 - first.asi8) // offset.n
    wall = wall_clock(times)
    start = wall_clock(first)[0]
    length = length_of(offset)
    if length is not None:
        return _nearest(np.asarray((wall - start) / length))
    months = months_of(offset)
    # A retail quarter ends on a weekday, in either of two months.
    if months and not isinstance(offset, pd.offsets.FY5253Quarter):
        elapsed_months = 12 * (wall.year - start.year) + wall.month - start.month
        return np.asarray(elapsed_months, np.int64) // months
    # A holiday keeps its place in the week, so it is counted though it has no row.
    if isinstance(offset, pd.offsets.BusinessDay):
        days = np.asarray(wall).astype("datetime64[D]")
        return np.busday_count(start.date(), days, _weekmask(offset)) // offset.n
    if isinstance(offset, pd.offsets.CustomBusinessHour):
        weekmask = weekmask_text(_weekmask(offset))
        offset = type(offset)(
            offset.n, weekmask=weekmask, start=offset.start, end=offset.end
        )
    grid = pd.date_range(min(start, wall.min()), max(start, wall.max()), freq=offset)
    return grid.searchsorted(wall) - grid.searchsorted(start)
