"""The step from one row's date to the next, as plain values."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from .indexes import in_zone, pandas, wall_clock

_DAY = np.timedelta64(1, "D")
_MONTHS_IN = {"Month": 1, "Quarter": 3, "HalfYear": 6, "Year": 12}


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
        kind = next(k for k in type(offset).__mro__ if hasattr(offsets, k.__name__))
        options = {"n": offset.n, "normalize": offset.normalize, **offset.kwds}
        if (calendar := options.pop("calendar", None)) is not None:
            options["weekmask"] = "".join(str(int(day)) for day in calendar.weekmask)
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
        pd, length = pandas(), length_of(self.offset)
        if length is not None and isinstance(self.offset, pd.offsets.Week):
            return Step.of(pd.offsets.Day(int(length / _DAY)))
        months = months_of(self.offset)
        return Step.of(pd.DateOffset(months=months)) if months else self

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
            return bool(
                (self.run(times[0].tz_convert("UTC"), len(times)) == times).all()
            )
        grid = in_zone(self.run(intended_times(times)[0], len(times)), zone)
        return bool((wall_clock(grid) == wall_clock(times)).all())


def _plain(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    if isinstance(value, tuple | list):
        return [f"{v:%H:%M}" if isinstance(v, datetime.time) else v for v in value]
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's "second Monday"
        return {"weekday": value.weekday, "n": value.n}
    return value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        from dateutil.relativedelta import weekday

        return weekday(**value)
    return value.item() if isinstance(value, np.timedelta64) else value


def intended_times(times: Any) -> Any:
    """Return wall times, with those that a clock change pushed on moved back."""
    wall = wall_clock(times)
    if getattr(times, "tz", None) is None:
        return wall
    usual = wall.normalize() + (wall - wall.normalize()).value_counts().index[0]
    return wall.where(wall_clock(in_zone(usual, times.tz)) != wall, usual)


def find_step(times: Any) -> Step | None:
    """Return a step that generates increasing dates or time spans, if there is one."""
    for step in _candidates(times):
        for each in (step, replace(step, on_wall_clock=not step.on_wall_clock)):
            with suppress(ValueError, TypeError, OverflowError):
                if each.generates(times):
                    return each
    return None


def _candidates(times: Any) -> Iterator[Step]:
    pd = pandas()
    if times.freq is not None and times.freq.n > 0:
        yield Step.of(times.freq)
    if len(times) < 3:
        return
    wall = intended_times(times)
    dated = isinstance(times, pd.DatetimeIndex)
    if dated:
        months = int(np.diff(wall.year[:2] * 12 + wall.month[:2])[0])
        if months and wall.day.max() > 1 and not wall.is_month_end.all():
            yield Step.of(pd.DateOffset(months=months, day=int(wall.day.max())))
    for each in (wall, times.tz_convert(None) if dated and times.tz else times):
        if each.is_unique and (offset := type(each)(np.array(each), freq="infer").freq):
            yield Step.of(offset)
    if dated:
        yield from map(Step.of, _working_times(wall))
        yield from map(Step.of, _retail_times(wall))


def _working_times(wall: Any) -> Iterator[Any]:
    """Yield the offsets of rows that keep to some weekdays, hours or half-months."""
    offsets = pandas().offsets
    days = wall.normalize().unique()
    # One absent Saturday is a gap. Only a pattern that repeats is a working week.
    if days[-1] - days[0] >= 14 * _DAY or len(days) < len(wall):
        weekmask = "".join(str(int(day in days.day_of_week)) for day in range(7))
        if len(days) == len(wall):
            yield offsets.CustomBusinessDay(weekmask=weekmask)
        elif len(days) > 2 and wall.hour.nunique() < 24:
            if days[-1] - days[0] < 7 * _DAY:
                weekmask = "11111" + weekmask[5:]
            start, end = f"{min(wall.time):%H:%M}", max(wall.time)
            yield offsets.CustomBusinessHour(
                weekmask=weekmask, start=start, end=f"{(end.hour + 1) % 24}:{end:%M}"
            )
    if len(wall) > 4:
        yield from (offsets.SemiMonthBegin(), offsets.SemiMonthEnd())


def _retail_times(wall: Any) -> Iterator[Any]:
    """Yield the offsets of years and quarters that are whole numbers of weeks."""
    offsets, days = pandas().offsets, (wall[1] - wall[0]).days
    for month, variation in product(range(1, 13), ("nearest", "last")):
        year = {"weekday": wall[0].day_of_week, "startingMonth": month}
        if days in (364, 371):
            yield offsets.FY5253(**year, variation=variation)
        for longer in (4, 1) if days in (91, 98) else ():
            yield offsets.FY5253Quarter(
                **year, variation=variation, qtr_with_extra_week=longer
            )


def length_of(offset: Any) -> np.timedelta64 | None:
    """Return the length of an offset on the wall clock, if it is always the same."""
    pd = pandas()
    if isinstance(offset, pd.offsets.Week | pd.offsets.Day):
        return offset.n * _DAY * (7 if isinstance(offset, pd.offsets.Week) else 1)
    if isinstance(offset, pd.offsets.Tick):
        return np.timedelta64(offset.nanos, "ns")
    spans = {"weeks", "days", "hours", "minutes", "seconds"}
    if type(offset) is pd.DateOffset and set(offset.kwds) <= spans:
        return offset.n * pd.Timedelta(**offset.kwds or {"days": 1}).to_timedelta64()
    return None


def months_of(offset: Any) -> int | None:
    """Return the length of an offset in months, if it is a whole number of them."""
    name = type(offset).__name__
    if name == "DateOffset":
        months = offset.kwds.get("months", 0) + 12 * offset.kwds.get("years", 0)
        return offset.n * months or None
    found = [size for unit, size in _MONTHS_IN.items() if unit in name]
    return offset.n * found[0] if found and "Semi" not in name else None
