"""Where the newest row stands in time, and the dates before and after it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.warnings import warn
from .indexes import in_zone, is_dated, pandas, wall_clock, zone_name
from .spacing import (
    common_step,
    equally_long,
    keeps_to,
    kind_of,
    refuse_another_step,
    sequences_to_check,
    step_of,
    usual_step,
    warn_another_step,
    warn_uneven,
)
from .step import Step, intended_times

# So many of the latest rows, old and new alike, show the usual day and time of day.
_ROWS_FOR_TIME_OF_DAY = 3
# Of many sequences, only so many rows of the longest are held against the step.
_ROWS_FOR_STEP_CHECK = 8
_ROWS_QUOTED = 3  # in a message, to show a step


@dataclass(frozen=True)
class Timeline:
    """The newest row's time and the step to the next, as plain values.

    Rows without times are numbered from zero, so that they can have seasons too.
    """

    kind: str  # "datetime", "period", "timedelta", "integer", or "rows" if undated
    last: Any  # text; for the last two kinds, an integer
    step: Any  # a Step; a period's frequency; an integer; or None if there is none
    first: Any = 0  # the time from which seasons are counted, in the form of `last`
    first_place: int = 0  # and its row number
    zone: str | None = None
    unit: str | None = None  # of datetimes and time spans; the frequency of periods
    name: Any = None
    intended: str | None = None  # the wall time that a clock change moved `last` from
    regular: bool = True  # if not, `step` is the one that most rows keep to
    framed: bool = False  # the rows came as a dated pandas frame, so forecasts do
    whole_days: bool = False  # their times were dates without a time of day

    @property
    def dated(self) -> bool:
        """Tell whether the times are more than numbers."""
        return self.kind not in ("integer", "rows")

    @property
    def _last_time(self) -> Any:
        return self.index_of([self.last])[0]

    def index_of(self, values: list[Any]) -> Any:
        """Turn values in the form of `last` into times."""
        if not self.dated:
            return np.array(values, np.int64)
        pd = pandas()
        if self.kind == "period":
            return pd.PeriodIndex(values, freq=self.unit, name=self.name)
        if self.kind == "timedelta":
            return pd.TimedeltaIndex(values, name=self.name)
        stamps = [pd.Timestamp(value) for value in values]
        if self.zone:
            stamps = [stamp.tz_convert(self.zone) for stamp in stamps]
        return pd.DatetimeIndex(stamps, name=self.name)

    def around(self, n_before: int, n_after: int) -> Any:
        """Return n_before times up to and with the newest, then n_after more."""
        if not self.dated:
            n_steps = np.arange(1 - n_before, 1 + n_after, dtype=np.int64)
            return self.last + (self.step or 1) * n_steps
        pd = pandas()
        if self.kind == "period":
            first = self._last_time - (n_before - 1)
            return pd.period_range(first, periods=n_before + n_after, name=self.name)
        times = self._grid(n_before, n_after)
        if self.zone and not self.step.on_wall_clock:
            times = times.tz_convert(self.zone)
        elif self.zone:
            times = in_zone(times, self.zone)
            with suppress(Exception):  # pandas cannot always vouch for the frequency.
                times = pd.DatetimeIndex(times, freq=self.step.offset)
        if self.unit not in (None, times.unit):
            rounded = times.as_unit(self.unit)
            if (rounded == times).all():
                times = rounded
        return times.rename(self.name)

    def _upcoming(self, n_rows: int) -> Any:
        """Return the times of the next rows."""
        return self.around(n_before=0, n_after=n_rows)

    def _grid(self, n_before: int, n_after: int) -> Any:
        """Do as `around` does, but on the step's own clock: the wall's, or UTC."""
        last = self._last_time
        offset = self.step.offset
        if self.zone and self.step.on_wall_clock:
            last = pandas().Timestamp(self.intended or last.tz_localize(None))
        elif self.zone:
            last = last.tz_convert("UTC")
        after = self.step.run(last + offset, n_after)
        if not n_before:
            return after
        before = [last - offset * n for n in reversed(range(n_before))]
        return type(after)(before).append(after)

    def at(self, times: Any) -> Timeline:
        """Return the timeline whose newest row is the last of one sequence's times.

        Weeks and months go on from that sequence's own day, whatever the fit's was.
        """
        if not self.dated:
            return replace(self, last=int(times[-1]))
        step = self.step
        if not isinstance(step, Step):
            return replace(self, last=str(times[-1]), intended=None)
        latest = times[-_ROWS_FOR_TIME_OF_DAY:]
        if self.zone:
            latest = latest.tz_convert(self.zone)
        intended = None
        if self.zone and step.on_wall_clock:
            # The rows before show the usual time of day, if this one is alone.
            earlier = self.around(n_before=_ROWS_FOR_TIME_OF_DAY, n_after=0)
            intended = _intended_last(earlier.append(latest))
        step = step.anchored_on(latest)
        return replace(self, last=str(times[-1]), step=step, intended=intended)

    def stepping_as(
        self, times: Any, bounds: np.ndarray, known: Step | None = None
    ) -> Timeline:
        """Return the timeline with the step of some sequences, if they keep another.

        Their step may be `known`, though they are too short to show it.
        """
        if known is not None and self.kind == "datetime":
            return self if equally_long(known, self.step) else replace(self, step=known)
        sequences = sequences_to_check(times, bounds)
        if self.kind == "period" or all(
            keeps_to(self.step, rows) for rows in sequences
        ):
            return self
        step = common_step(times, bounds).step
        return self if step is None else replace(self, step=step)

    def aligned(self, times: Any) -> Any:
        """Return times in this timeline's own type and zone; None if there is none."""
        if self.dated != is_dated(times):
            return None
        if not self.dated:
            return times
        kind = kind_of(times)
        if "timedelta" in (kind, self.kind):
            return times if kind == self.kind else None
        if self.kind == "period":
            return self._as_periods(times)
        return self._as_dates(times)

    def _as_periods(self, times: Any) -> Any:
        if kind_of(times) != "period":
            return wall_clock(times).to_period(self.unit)
        if times.freqstr == self.unit:
            return times
        # By way of dates, periods before 1677 would be out of pandas 2's range.
        return times.asfreq(self.unit, how="start")

    def _as_dates(self, times: Any) -> Any:
        """Prefer the dates that come next, wherever the times can mean those."""
        are_periods = kind_of(times) == "period"
        if not are_periods and self.zone is None:
            return wall_clock(times)
        expected = None if self.step is None else self._upcoming(len(times))
        if are_periods:
            if expected is not None:
                expected_periods = wall_clock(expected).to_period(times.freqstr)
                if (expected_periods == times).all():
                    return expected
            times = times.to_timestamp()
        wall = wall_clock(times)
        if self.zone is None:
            return wall
        localized = in_zone(wall, self.zone)
        # The wall clock settles an hour that repeats, and a file's fixed offset after
        # the clocks have changed.
        if expected is not None:
            trusts_wall = times.tz is None or self.step.on_wall_clock
            if trusts_wall and (wall_clock(expected) == wall).all():
                return expected
        return localized if times.tz is None else times.tz_convert(self.zone)

    def has_reached(self, times: Any) -> bool:
        """Tell whether these times begin at or before the newest row."""
        first = None if times is None else self.aligned(times[:1])
        return first is not None and bool(first[0] <= self._last_time)

    def anywhere(self, times: Any, bounds: np.ndarray) -> Any:
        """Return many sequences' times in this timeline's terms, or None."""
        has_step = self.step is not None and self.regular
        if not is_dated(times):
            if times is not None and self.kind == "integer" and has_step:
                self._check_step(times, bounds, as_written=times)
            return times
        if not self.dated:
            return None
        codes, distinct = times.factorize(sort=True)
        # Without a step, no time is mistaken for one that follows the newest row.
        distinct = replace(self, step=None).aligned(distinct)
        if distinct is None:
            return None
        aligned = distinct[codes]
        if has_step:
            rows = _start_of_longest(bounds, _ROWS_FOR_STEP_CHECK)
            expected = self._upcoming(rows.stop - rows.start)
            refuse_another_step(aligned[rows], expected, as_written=times[rows])
            self._check_step(aligned, bounds, as_written=times)
        return aligned

    def continued(
        self,
        times: Any,
        bounds: np.ndarray,
        *,
        framed: bool,
        follows: bool,
        check: str | None,
    ) -> tuple[Any, Timeline]:
        """Return new rows' times in this timeline's terms, or None, and the new end.

        Rows whose times cannot be placed come next if `follows`. With a `check`, the
        first sequence must come next: rows that were seen already make it "raise" or
        "warn".
        """
        aligned = None if times is None else self.aligned(times)
        if aligned is not None:
            self._check_new_rows(aligned, bounds, as_written=times, check=check)
            settled = self._with_settled_step(aligned, bounds)
            end = settled.at(aligned[bounds[-2] :])
            if follows and len(aligned) == 1:
                # One row on another day, as after a holiday, does not move the rest.
                end = replace(end, step=settled.step)
            return aligned, replace(end, framed=self.framed or framed)

        if is_dated(times) and not self.dated:
            # The first dates start a calendar, on which the seasons keep their phase.
            next_row = (self.last - self.first) // (self.step or 1) + 1
            end = start_timeline(times, bounds, framed=framed)
            end = replace(end, first_place=next_row)
            return (times if follows else None), end

        if not follows:
            return (None if is_dated(times) else times), self
        if times is not None:
            warn(
                f"The new rows begin at {times[0]}, which cannot be compared with "
                f"{self.last}. They are taken to follow it. Give the same kind of "
                "times as in fit."
            )
        if self.step is None and self.dated:
            return None, self
        upcoming = self._upcoming(int(bounds[-1]))
        return upcoming, self.at(upcoming)

    def _check_new_rows(
        self, times: Any, bounds: np.ndarray, *, as_written: Any, check: str | None
    ) -> None:
        """Complain, at most once, of rows that do not come next or keep the step."""
        first = slice(bounds[1])
        if check and self._check_follows(times[first], as_written[first], check):
            return
        self._check_step(times, bounds, as_written=as_written)

    def _check_step(self, times: Any, bounds: np.ndarray, *, as_written: Any) -> None:
        """Warn of sequences that are uneven, or whose step is not this one."""
        kept = [keeps_to(self.step, rows) for rows in sequences_to_check(times, bounds)]
        were_recut = self.kind == kind_of(as_written) == "period" and (
            as_written.freqstr != self.unit
        )
        if all(kept) and not were_recut:
            return
        spacing = common_step(as_written, bounds)
        if spacing.uneven:
            warn_uneven()
            return
        if self.kind == "rows" or self.step is None or not self.regular:
            return
        longest_keeps_step = kept[0] or equally_long(spacing.step, self.step)
        if were_recut or not longest_keeps_step:
            rows = _start_of_longest(bounds, _ROWS_QUOTED)
            warn_another_step(as_written[rows], self._upcoming(_ROWS_QUOTED))

    def _check_follows(self, times: Any, as_written: Any, check: str) -> bool:
        """Return whether there was anything to warn of."""
        if times[0] <= self._last_time:
            message = (
                f"The new rows begin at {as_written[0]}, but rows up to {self.last} "
                "have been seen already."
            )
            if check == "raise":
                raise ValueError(f"{message} Pass only the later rows.")
            warn(
                f"{message} They are read as if they came next. Pass only the later "
                "rows, or start afresh with sequence_ids or initial_state='average'."
            )
            return True
        if self.step is None or not self.regular:
            return False
        expected = self._upcoming(len(times))
        on_time = np.asarray(expected == times)
        if on_time.all():
            return False
        refuse_another_step(times, expected, as_written=as_written)
        row = int(on_time.argmin())
        warn(
            f"New row {row} is dated {as_written[row]}, not {expected[row]}, but is "
            "read as the next step. Fill the gap with rows of NaN."
        )
        return True

    def _with_settled_step(self, times: Any, bounds: np.ndarray) -> Timeline:
        """Look for a step again, where the earlier rows did not show one."""
        if self.kind == "rows":
            return replace(self, kind="integer")
        if not self.dated or (self.step is not None and self.regular):
            return self
        last_sequence = times[bounds[-2] :]
        step = step_of(last_sequence)
        if step is None:
            # The new rows may be too few alone, and enough with the earlier ones.
            earlier = self.index_of(list(dict.fromkeys([self.first, self.last])))
            joined = earlier.append(last_sequence)
            if joined.is_monotonic_increasing:
                step = step_of(joined)
        return self if step is None else replace(self, step=step, regular=True)


START = Timeline(kind="rows", last=-1, step=1)  # before any row


def start_timeline(times: Any, bounds: np.ndarray, *, framed: bool) -> Timeline:
    """Describe training rows, whose times are in order within each sequence."""
    if times is None:
        return Timeline(kind="rows", last=int(bounds[-1] - bounds[-2]) - 1, step=1)
    step, uneven = common_step(times, bounds)
    if uneven:
        warn_uneven()
        step = usual_step(times)
    kind = kind_of(times)
    if kind == "integer":
        return Timeline(
            kind=kind,
            last=int(times[-1]),
            step=step,
            first=int(times[0]),
            regular=not uneven,
        )
    zone = zone_name(times)
    return Timeline(
        kind=kind,
        last=str(times[-1]),
        step=step,
        first=str(times[0]),
        zone=zone,
        unit=times.freqstr if kind == "period" else times.unit,
        name=times.name,
        intended=_intended_last(times) if zone else None,
        regular=not uneven,
        framed=framed,
    )


def _start_of_longest(bounds: np.ndarray, n_rows: int) -> slice:
    """Return the first rows of the longest sequence, at most so many."""
    lengths = np.diff(bounds)
    start = bounds[lengths.argmax()]
    return slice(start, start + min(lengths.max(), n_rows))


def _intended_last(times: Any) -> str | None:
    """Return the wall time that a clock change moved the last time from, if one did."""
    intended = intended_times(times)[-1]
    return str(intended) if intended != wall_clock(times)[-1] else None
