"""The periods that a Panel's sequences share, and which had ended by some date."""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cutoff import TICK, last_moments, warn_of_lost_zone
from .indexes import as_index, in_zone, is_dated, pandas, wall_clock
from .parse import event_dates
from .spacing import common_step, kind_of, sequences_to_check, step_of, usual_step
from .step import Step, intended_times, length_of, months_of

_COUNT_AGAIN = "Count the events with skdpgds.preprocessing.count_events(by=...)"
_LEAST_TO_SHOW_A_STEP = 3  # rows
_SHORTEST_DAY = len("YYYYMMDD")  # A shorter text names a month, a quarter or a year.


@dataclass(frozen=True)
class Calendar:
    """The periods in which any sequence has a row, oldest first."""

    times: Any  # (n_periods,), in the form of the Panel's own
    period_of_row: np.ndarray  # (n_rows,), positions in `times`
    step: Step | None  # if the times are dates, and show one

    @classmethod
    def of(cls, times: Any, bounds: np.ndarray, step: Step | None) -> Calendar:
        """Find the calendar of some sequences. A `step` that is known is trusted."""
        if times is None:
            raise ValueError(
                "This Panel has no times, so its sequences lie on no calendar. Give "
                f"Panel(..., times=) dates or step numbers. Or: {_COUNT_AGAIN}."
            )
        if is_dated(times):
            codes, distinct = times.factorize(sort=True)
        else:
            distinct, codes = np.unique(times, return_inverse=True)
        if step is None and len(distinct) > 1:
            step = _shared_step(times, bounds, distinct)
        return cls(times=distinct, period_of_row=codes, step=step)

    def read(self, when: Any) -> Any:
        """Return a vector of dates, durations or step numbers: what the times are."""
        kind = kind_of(self.times)
        first = next(iter(when))
        if kind == "integer":
            numbers = np.asarray(when)
            if numbers.dtype == object:
                numbers = np.array(numbers.tolist())
            if numbers.dtype.kind in "iuf" and np.isfinite(numbers).all():
                return numbers
            wanted = f"step numbers, such as {self.times[-1]}"
        elif kind == "timedelta":
            if isinstance(first, str | datetime.timedelta | np.timedelta64):
                with suppress(ValueError, TypeError):
                    durations = pandas().to_timedelta(as_index(when))
                    if not durations.hasnans:
                        return durations
            wanted = f"durations, such as '{self.times[-1]}'"
        else:
            if as_index(when).dtype.kind not in "biufm":
                return _read_dates(when)
            wanted = f"dates, such as '{self.times[-1]}'"
        raise ValueError(
            f"The Panel's times are {wanted}, but when begins with {first!r}. Give "
            "times of the Panel's kind, with none missing."
        )

    def n_ended(self, when: Any) -> np.ndarray:
        """Count the periods that had ended by each time that `read` has returned."""
        kind = kind_of(self.times)
        if kind == "integer":
            return np.searchsorted(self.times, when, side="right")
        if kind == "timedelta":
            return np.searchsorted(self.times.to_numpy(), when.to_numpy(), side="right")
        zone = getattr(self.times, "tz", None)
        warn_of_lost_zone(when, zone, "when", "the Panel's")
        limits = _instants(last_moments(when, zone)) + TICK
        return np.searchsorted(_instants(self._ends()), limits, side="right")

    def first_end(self) -> Any:
        """Return the earliest time by which a period had ended, for a message."""
        if kind_of(self.times) in ("integer", "timedelta"):
            return self.times[0]
        end = self._ends()[0]
        is_midnight = wall_clock(end) == wall_clock(end).normalize()
        return (end - TICK).date() if is_midnight else end

    def _ends(self) -> Any:
        """Return the first moment after each period."""
        if kind_of(self.times) == "period":
            return (self.times + 1).to_timestamp(how="start")
        if self.step is None:
            raise ValueError(
                f"All rows are dated {self.times[0]}, which does not show when their "
                f"period ends. Give times as pandas periods. Or: {_COUNT_AGAIN}."
            )
        ends = _ends_after(_on_clock(self.times, self.step), self.step.offset)
        zone = self.times.tz
        if zone is None:
            return ends
        if self.step.on_wall_clock:
            return in_zone(ends, zone)
        return ends.tz_localize("UTC").tz_convert(zone)


def _read_dates(when: Any) -> Any:
    """Read dates, or periods. In a mix of them, some would be read as the other."""
    index = as_index(when)
    if not is_dated(index):
        are_spans = [
            isinstance(item, pandas().Period)
            or (isinstance(item, str) and len(item) < _SHORTEST_DAY)
            for item in index
        ]
        if any(are_spans) and not all(are_spans):
            raise ValueError(
                f"when holds {index[np.argmax(are_spans)]!r} among its dates. Give "
                "that period's last day instead, as YYYY-MM-DD."
            )
    return event_dates(index, "when")


def _instants(dates: Any) -> np.ndarray:
    """Return dates in one unit, and zoned ones in UTC."""
    if dates.tz is not None:
        dates = dates.tz_convert(None)
    return dates.to_numpy().astype("datetime64[us]")


def _on_clock(dates: Any, step: Step) -> Any:
    """Return dates without a zone, on a step's own clock: the wall's, or UTC."""
    if dates.tz is None or step.on_wall_clock:
        return intended_times(dates)
    return dates.tz_convert(None)


def _ends_after(dates: Any, offset: Any) -> Any:
    """Return the first moment after each date's period."""
    pd = pandas()
    offsets = pd.offsets
    length = length_of(offset)
    if length is not None:
        return dates + length
    if months_of(offset) and type(offset).__name__.endswith("End"):
        # The last day of a month, a quarter or a year stands for the time up to it.
        return dates.normalize() + pd.Timedelta(days=1)
    if isinstance(offset, offsets.BusinessDay | offsets.BusinessHour):
        # A period of work does not last through the night or the weekend after it.
        is_hourly = isinstance(offset, offsets.BusinessHour)
        unit = pd.Timedelta(hours=1) if is_hourly else pd.Timedelta(days=1)
        to_last_unit = offset.base * (offset.n - 1)
        return pd.DatetimeIndex([date + to_last_unit + unit for date in dates])
    return pd.DatetimeIndex([date + offset for date in dates])


def _shared_step(times: Any, bounds: np.ndarray, distinct: Any) -> Step | None:
    """Refuse sequences that share no calendar. Of dates, return its step."""
    spacing = common_step(times, bounds)
    if spacing.uneven and _are_each_even(times, bounds):
        raise _different_calendars("they have different steps")
    if kind_of(times) != "datetime":
        if not _share_their_gaps(times, bounds):
            raise _different_calendars(_off_step(distinct))
        return None
    if spacing.step is not None:
        candidates = [spacing.step]
    elif len(distinct) < _LEAST_TO_SHOW_A_STEP:
        candidates = [_step_between(distinct)]
    else:  # The sequences are short or have gaps, but together may show their step.
        candidates = [step_of(distinct), usual_step(distinct)]
    for step in candidates:
        if step is not None and _lie_on(step, distinct):
            return step
    raise _different_calendars(_off_step(distinct))


def _are_each_even(times: Any, bounds: np.ndarray) -> bool:
    return all(
        step_of(rows) is not None
        for rows in sequences_to_check(times, bounds)
        if len(rows) >= _LEAST_TO_SHOW_A_STEP
    )


def _share_their_gaps(times: Any, bounds: np.ndarray) -> bool:
    """Tell whether all times are whole steps apart, as those within a sequence are."""
    ticks = times.asi8 if is_dated(times) else times
    if kind_of(times) == "period":
        step = times.freq.n
    else:
        step = np.gcd.reduce(np.delete(np.diff(ticks), bounds[1:-1] - 1))
    return not step or not np.any((ticks - ticks[0]) % step)


def _step_between(two_dates: Any) -> Step:
    """Return the step from one date to another: whole months, if it can be those."""
    offsets = pandas().offsets
    first, second = wall_clock(two_dates)
    months = 12 * (second.year - first.year) + second.month - first.month
    if months and first.is_month_end and second.is_month_end:
        return Step.of(offsets.MonthEnd(months))
    if months and first.day == second.day:
        return Step.of(offsets.DateOffset(months=months))
    if first.time() == second.time() and second > first:
        return Step.of(offsets.Day((second - first).days))
    return Step.of(offsets.Nano((two_dates[1] - two_dates[0]).value))


def _lie_on(step: Step, dates: Any) -> bool:
    """Tell whether increasing dates are whole steps apart."""
    clock = _on_clock(dates, step)
    length = length_of(step.offset)
    if length is not None:
        return not np.any((clock - clock[0]).to_numpy() % length)
    grid = pandas().date_range(clock[0], clock[-1], freq=step.offset)
    return bool(clock.isin(grid).all())


def _off_step(distinct: Any) -> str:
    earliest = ", ".join(map(str, distinct[:_LEAST_TO_SHOW_A_STEP]))
    return f"their times, which begin with {earliest}, do not all keep to one step"


def _different_calendars(cause: str) -> ValueError:
    return ValueError(
        f"The Panel's sequences do not lie on one calendar: {cause}. {_COUNT_AGAIN}, "
        "or give times as the starts of periods that all sequences share."
    )
