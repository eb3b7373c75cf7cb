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
    kind_of,
    refuse_another_step,
    sequences_to_check,
    step_of,
    usual_step,
    warn_uneven,
)
from .step import Step, intended_times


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
        stamps = [each.tz_convert(self.zone) if self.zone else each for each in stamps]
        return pd.DatetimeIndex(stamps, name=self.name)

    def around(self, n_before: int, n_after: int) -> Any:
        """Return n_before times up to and with the newest, then n_after more."""
        if not self.dated:
            return self.last + (self.step or 1) * np.arange(1 - n_before, 1 + n_after)
        pd = pandas()
        if self.kind == "period":
            first = self.index_of([self.last])[0] - (n_before - 1)
            return pd.period_range(first, periods=n_before + n_after, name=self.name)
        times = self._grid(n_before, n_after)
        if self.zone and not self.step.on_wall_clock:
            times = times.tz_convert(self.zone)
        elif self.zone:
            times = in_zone(times, self.zone)
            with suppress(Exception):  # pandas cannot always vouch for the frequency
                times = pd.DatetimeIndex(times, freq=self.step.offset)
        if self.unit not in (None, times.unit):
            own = times.as_unit(self.unit)
            times = own if (own == times).all() else times
        return times.rename(self.name)

    def _grid(self, n_before: int, n_after: int) -> Any:
        """Do as `around` does, but on the step's own clock: the wall's, or UTC."""
        last, offset = self.index_of([self.last])[0], self.step.offset
        if self.zone and self.step.on_wall_clock:
            last = pandas().Timestamp(self.intended or last.tz_localize(None))
        elif self.zone:
            last = last.tz_convert("UTC")
        times = self.step.run(last + offset, n_after)
        if not n_before:
            return times
        return type(times)([last - offset * n for n in range(n_before)][::-1]).append(
            times
        )

    def at(self, times: Any) -> Timeline:
        """Return the timeline whose newest row is the last of these."""
        if not self.dated:
            return replace(self, last=int(times[-1]))
        intended = None
        if self.zone and self.step is not None and self.step.on_wall_clock:
            # The rows before show the usual time of day, if this one is alone.
            known = self.around(3, 0).append(times[-3:].tz_convert(self.zone))
            if (wall := intended_times(known)[-1]) != wall_clock(known)[-1]:
                intended = str(wall)
        return replace(self, last=str(times[-1]), intended=intended)

    def aligned(self, times: Any) -> Any:
        """Return times in this timeline's own type and zone; None if there is none."""
        if not (self.dated and is_dated(times)):
            return None if self.dated or is_dated(times) else times
        kind = kind_of(times)
        if "timedelta" in (kind, self.kind):
            return times if kind == self.kind else None
        if self.kind == "period":
            starts = times.to_timestamp() if kind == "period" else wall_clock(times)
            same = kind == "period" and times.freqstr == self.unit
            return times if same else starts.to_period(self.unit)
        if kind != "period" and self.zone is None:
            return wall_clock(times)
        expected = None if self.step is None else self.around(0, len(times))
        if kind == "period":
            walls = None if expected is None else wall_clock(expected)
            if walls is not None and (walls.to_period(times.freqstr) == times).all():
                return expected
            times = times.to_timestamp()
        if self.zone is None:
            return wall_clock(times)
        by_wall = in_zone(wall_clock(times), self.zone)
        # An hour that repeats, or a file's fixed offset after the clocks changed.
        same = (
            expected is not None and (wall_clock(expected) == wall_clock(times)).all()
        )
        if same and (times.tz is None or self.step.on_wall_clock):
            return expected
        return by_wall if times.tz is None else times.tz_convert(self.zone)

    def has_reached(self, times: Any) -> bool:
        """Tell whether these times begin at or before the newest row."""
        own = None if times is None else self.aligned(times[:1])
        return own is not None and bool(own[0] <= self.index_of([self.last])[0])

    def anywhere(self, times: Any, bounds: np.ndarray) -> Any:
        """Return many sequences' times in this timeline's terms, or None."""
        if not (is_dated(times) and self.dated):
            return None if is_dated(times) else times
        places, distinct = times.factorize(sort=True)
        if (own := replace(self, step=None).aligned(distinct)) is None:
            return None
        longest = np.diff(bounds).argmax()
        rows = slice(bounds[longest], min(bounds[longest + 1], bounds[longest] + 8))
        if self.step is not None and self.regular:
            expected = self.around(0, rows.stop - rows.start)
            refuse_another_step(own[places[rows]], expected, times[rows])
        return own[places]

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

        With a `check`, the first sequence must come next: rows that were seen already
        make it "raise" or "warn".
        """
        own = None if times is None else self.aligned(times)
        if own is None and is_dated(times) and not self.dated:
            place = (self.last - self.first) // (self.step or 1) + 1
            adopted = start_timeline(times, bounds, framed=framed)
            return times if follows else None, replace(adopted, first_place=place)
        if own is None and not follows:
            return None if is_dated(times) else times, self
        if own is None:
            if times is not None:
                warn(
                    f"The new rows begin at {times[0]}, which cannot be compared with "
                    f"{self.last}. They are taken to follow it. Give the same kind of "
                    "times as in fit."
                )
            if self.step is None and self.dated:
                return None, self
            own = self.around(0, int(bounds[-1]))
            return own, self.at(own)
        first = slice(bounds[1])
        complained = check and self._check_follows(own[first], times[first], check)
        doubtful = not complained and not self._keeps_step(own, bounds)
        if doubtful and common_step(times, bounds)[1]:
            warn_uneven()
        moved = replace(self, kind="integer") if self.kind == "rows" else self
        unsettled = self.dated and (self.step is None or not self.regular)
        if unsettled and (step := self._step_with(own[bounds[-2] :])) is not None:
            moved = replace(self, step=step, regular=True)
        return own, replace(moved.at(own), framed=self.framed or framed)

    def _keeps_step(self, times: Any, bounds: np.ndarray) -> bool:
        parts = (each for each in sequences_to_check(times, bounds) if len(each) > 2)
        return isinstance(self.step, Step) and all(map(self.step.generates, parts))

    def _step_with(self, times: Any) -> Any:
        """Look for a step again, where the earlier rows were too few to show one."""
        if (step := step_of(times)) is not None:
            return step
        earlier = self.index_of(list(dict.fromkeys([self.first, self.last])))
        known = earlier.append(times)
        return step_of(known) if known.is_monotonic_increasing else None

    def _check_follows(self, times: Any, given: Any, check: str) -> bool:
        """Return whether there was anything to warn of."""
        if times[0] <= self.index_of([self.last])[0]:
            message = (
                f"The new rows begin at {given[0]}, but rows up to {self.last} have "
                "been seen already."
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
        expected = self.around(0, len(times))
        if (same := np.asarray(expected == times)).all():
            return False
        refuse_another_step(times, expected, given)
        row = int(same.argmin())
        warn(
            f"New row {row} is dated {given[row]}, not {expected[row]}, but is read as "
            "the next step. Fill the gap with rows of NaN."
        )
        return True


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
    timeline = Timeline(
        kind=kind,
        last=str(times[-1]),
        step=step,
        first=str(times[0]),
        zone=zone_name(times),
        unit=times.freqstr if kind == "period" else times.unit,
        name=times.name,
        regular=not uneven,
        framed=framed,
    )
    if timeline.zone and (wall := intended_times(times)[-1]) != wall_clock(times)[-1]:
        return replace(timeline, intended=str(wall))
    return timeline
