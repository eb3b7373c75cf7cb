"""The step from one row's date to the next, as plain values."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .indexes import in_zone, pandas, wall_clock

_DAY = np.timedelta64(1, "D")
_MONTHS_IN = {"Month": 1, "Quarter": 3, "HalfYear": 6, "Year": 12}
_FIXED_UNITS = {"weeks", "days", "hours", "minutes", "seconds"}
_MIN_HALF_MONTHS = 5  # rows, before they are taken for a run of half-months
_DAYS_IN_RETAIL_YEAR = (52 * 7, 53 * 7)
_DAYS_IN_RETAIL_QUARTER = (13 * 7, 14 * 7)


@dataclass(frozen=True)
class Step:
    """A pandas offset. A frequency string alone loses holidays, hours and more."""

    name: str  # a class of pandas.offsets; without options, a frequency string
    options: dict[str, Any] | None = None
    on_wall_clock: bool = True  # or in elapsed time, across a change of the clocks

    @classmethod
    def of(cls, offset: Any) -> Step:
        """Describe an offset."""
        offsets = pandas().offsets
        # A user's subclass is described as the class of pandas's that it extends.
        bases = type(offset).__mro__
        kind = next(base for base in bases if hasattr(offsets, base.__name__))
        options = {"n": offset.n, "normalize": offset.normalize, **offset.kwds}
        calendar = options.pop("calendar", None)
        if calendar is not None:
            options["weekmask"] = weekmask_text(calendar.weekmask)
            options["holidays"] = calendar.holidays.astype(str).tolist()
        return cls(
            name=kind.__name__,
            options={name: _plain(value) for name, value in options.items()},
            on_wall_clock=kind is offsets.Day or not isinstance(offset, offsets.Tick),
        )

    @cached_property
    def offset(self) -> Any:
        """Return the pandas offset."""
        pd = pandas()
        if self.options is None:
            return pd.tseries.frequencies.to_offset(self.name)
        options = {name: _restored(value) for name, value in self.options.items()}
        return getattr(pd.offsets, self.name)(**options)

    def unanchored(self) -> Step:
        """Return as long a step that may start on any day, or else this one."""
        pd = pandas()
        length = length_of(self.offset)
        if length is not None and isinstance(self.offset, pd.offsets.Week):
            return Step.of(pd.offsets.Day(int(length / _DAY)))
        months = months_of(self.offset)
        return Step.of(pd.DateOffset(months=months)) if months else self

    def anchored_on(self, times: Any) -> Step:
        """Return as long a step from the weekday, or day of the month, of some dates.

        It is this one if the last date suits it already, or if no other suits them all.
        """
        if not isinstance(times, pandas().DatetimeIndex):
            return self
        in_utc = times.tz is not None and not self.on_wall_clock
        clock = times.tz_convert(None) if in_utc else wall_clock(times)
        if _lies_on(self.offset, clock[-1]):
            return self
        moved = Step.of(_moved_to(self.offset, clock))
        moved = replace(moved, on_wall_clock=self.on_wall_clock)
        return moved if moved.generates(times) else self

    def run(self, first: Any, n: int) -> Any:
        """Return n dates from a first one on, which is in this step's own clock."""
        pd = pandas()
        if isinstance(first, pd.Timedelta):
            return pd.timedelta_range(first, periods=n, freq=self.offset)
        return pd.date_range(first, periods=n, freq=self.offset)

    def generates(self, times: Any) -> bool:
        """Tell whether the times are this step apart."""
        zone = getattr(times, "tz", None)
        if zone is None:
            return bool((self.run(times[0], len(times)) == times).all())
        if not self.on_wall_clock:
            grid = self.run(times[0].tz_convert("UTC"), len(times))
            return bool((grid == times).all())
        grid = in_zone(self.run(intended_times(times)[0], len(times)), zone)
        return bool((wall_clock(grid) == wall_clock(times)).all())


def _lies_on(offset: Any, date: Any) -> bool:
    """Tell whether an offset can land on a date."""
    day = offset.kwds.get("day")
    if day is not None:  # pandas takes any date to be on a DateOffset.
        return date.day == min(day, date.days_in_month)
    return offset.is_on_offset(date)


def _moved_to(offset: Any, dates: Any) -> Any:
    """Return an offset of weeks or months with the anchor of some dates."""
    pd = pandas()
    if isinstance(offset, pd.offsets.Week):
        return pd.offsets.Week(offset.n, weekday=dates[-1].day_of_week)
    months = months_of(offset)
    if months is None:
        return offset
    day = int(dates.day.max())  # Short months cut a late day down.
    if day == 1:
        return pd.offsets.MonthBegin(months)
    if (dates.day == dates.days_in_month).all():
        return pd.offsets.MonthEnd(months)
    return pd.DateOffset(months=months, day=day)


def weekmask_text(is_working_day: Iterable[Any]) -> str:
    """Write seven flags, from Monday on, in pandas's way: "1111100"."""
    return "".join("1" if works else "0" for works in is_working_day)


def _plain(value: Any) -> Any:
    """Return an offset's option in a form that can be saved."""
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    if isinstance(value, tuple | list):
        return [
            f"{item:%H:%M}" if isinstance(item, datetime.time) else item
            for item in value
        ]
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's "second Monday"
        return {"weekday": value.weekday, "n": value.n}
    return value


def _restored(value: Any) -> Any:
    """Undo `_plain`, as far as pandas needs."""
    if isinstance(value, dict):
        from dateutil.relativedelta import weekday

        return weekday(**value)
    return value.item() if isinstance(value, np.timedelta64) else value


def intended_times(times: Any) -> Any:
    """Return wall times, with those that a clock change pushed on moved back."""
    wall = wall_clock(times)
    if getattr(times, "tz", None) is None:
        return wall
    midnights = wall.normalize()
    usual_time_of_day = (wall - midnights).value_counts().index[0]
    usual = midnights + usual_time_of_day
    # A row was meant for the usual time if that, once placed in the zone, lands on it.
    meant_as_usual = wall_clock(in_zone(usual, times.tz)) == wall
    return wall.where(~meant_as_usual, usual)


def find_step(times: Any) -> Step | None:
    """Return a step that generates increasing dates or time spans, if there is one."""
    for offset in _candidate_offsets(times):
        step = Step.of(offset)
        if isinstance(times, pandas().TimedeltaIndex):
            # pandas infers a weekday from spans that are weeks apart. They have none.
            step = step.unanchored()
        on_other_clock = replace(step, on_wall_clock=not step.on_wall_clock)
        for candidate in (step, on_other_clock):
            with suppress(ValueError, TypeError, OverflowError):
                if candidate.generates(times):
                    return candidate
    return None


def _candidate_offsets(times: Any) -> Iterator[Any]:
    """Yield the offsets that may generate the times, in order of preference."""
    if times.freq is not None and times.freq.n > 0:
        yield times.freq
    if len(times) < 3:
        return
    wall = intended_times(times)
    are_dates = isinstance(times, pandas().DatetimeIndex)
    if are_dates:
        yield from _day_of_month_offsets(wall)
    yield from _inferred_offsets(wall)
    yield from _inferred_offsets(
        times.tz_convert(None) if are_dates and times.tz else times
    )
    if are_dates:
        yield from _working_offsets(wall)
        if len(wall) >= _MIN_HALF_MONTHS:
            yield pandas().offsets.SemiMonthBegin()
            yield pandas().offsets.SemiMonthEnd()
        yield from _retail_offsets(wall)


def _day_of_month_offsets(wall: Any) -> Iterator[Any]:
    """Yield the offset of rows on one day of the month, unless its first or last."""
    months = 12 * (wall[1].year - wall[0].year) + wall[1].month - wall[0].month
    day = int(wall.day.max())  # Short months cut a late day down.
    if months and day > 1 and not wall.is_month_end.all():
        yield pandas().DateOffset(months=months, day=day)


def _inferred_offsets(times: Any) -> Iterator[Any]:
    """Yield the offset that pandas infers, if it does."""
    if times.is_unique:
        offset = type(times)(np.array(times), freq="infer").freq
        if offset:
            yield offset


def _working_offsets(wall: Any) -> Iterator[Any]:
    """Yield the offset of rows that keep to some weekdays or hours."""
    offsets = pandas().offsets
    days = wall.normalize().unique()
    n_weeks = (days[-1] - days[0]).days // 7
    weekmask = weekmask_text(day in days.day_of_week for day in range(7))
    if len(days) == len(wall):
        # One absent Saturday is a gap. Only a pattern that repeats is a working week.
        if n_weeks >= 2:
            yield offsets.CustomBusinessDay(weekmask=weekmask)
    elif len(days) > 2 and wall.hour.nunique() < 24:
        if n_weeks < 1:
            # Monday to Friday are taken to be open, though not all have been seen.
            weekmask = "11111" + weekmask[5:]
        first_hour = min(wall.time)
        last_hour = max(wall.time)
        yield offsets.CustomBusinessHour(
            weekmask=weekmask,
            start=f"{first_hour:%H:%M}",
            end=f"{(last_hour.hour + 1) % 24}:{last_hour:%M}",
        )


def _retail_offsets(wall: Any) -> Iterator[Any]:
    """Yield the offsets of years and quarters that are whole numbers of weeks."""
    offsets = pandas().offsets
    n_days = (wall[1] - wall[0]).days
    for month, variation in product(range(1, 13), ("nearest", "last")):
        year_end = {
            "weekday": wall[0].day_of_week,
            "startingMonth": month,
            "variation": variation,
        }
        if n_days in _DAYS_IN_RETAIL_YEAR:
            yield offsets.FY5253(**year_end)
        if n_days in _DAYS_IN_RETAIL_QUARTER:
            yield offsets.FY5253Quarter(**year_end, qtr_with_extra_week=4)
            yield offsets.FY5253Quarter(**year_end, qtr_with_extra_week=1)


def length_of(offset: Any) -> np.timedelta64 | None:
    """Return the length of an offset on the wall clock, if it is always the same."""
    pd = pandas()
    if isinstance(offset, pd.offsets.Week):
        return offset.n * 7 * _DAY
    if isinstance(offset, pd.offsets.Day):
        return offset.n * _DAY
    if isinstance(offset, pd.offsets.Tick):
        return np.timedelta64(offset.nanos, "ns")
    if type(offset) is pd.DateOffset and set(offset.kwds) <= _FIXED_UNITS:
        units = offset.kwds or {"days": 1}  # A bare DateOffset is a day.
        return offset.n * pd.Timedelta(**units).to_timedelta64()
    return None


def months_of(offset: Any) -> int | None:
    """Return the length of an offset in months, if it is a whole number of them."""
    name = type(offset).__name__
    if name == "DateOffset":
        months = offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)
        return offset.n * months or None
    if "Semi" in name:
        return None
    for unit, months in _MONTHS_IN.items():
        if unit in name:
            return offset.n * months
    return None
