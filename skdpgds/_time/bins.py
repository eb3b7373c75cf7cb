"""Cut the dates of events into periods."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .indexes import in_zone, pandas, wall_clock
from .step import Step

# pandas has one name for a period and others for its first and last days.
_PERIOD_NAMES = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y"}
_SHORT_UNITS = ("h", "min", "s", "ms", "us", "ns")
_COMPOUND = r"\d.*[A-Za-z] ?\d|\."  # "1h30min" or "1.5h", which pandas can simplify
_MULTIPLE_AND_UNIT = r"([1-9]\d*)?([A-Za-z].*)"
_MAX_PERIODS = 10**7
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}


@dataclass(frozen=True)
class Frequency:
    """A multiple of one of pandas's periods."""

    multiple: int
    unit: str

    @classmethod
    def read(cls, freq: Any) -> Frequency:
        """Read a period's name or an offset, also a compound one such as "1h30min"."""
        pd = pandas()
        text = getattr(freq, "freqstr", freq)
        try:
            if re.search(_COMPOUND, text):
                text = pd.tseries.frequencies.to_offset(text).freqstr
            match = re.fullmatch(_MULTIPLE_AND_UNIT, text)
            if match is None:
                raise ValueError("not a frequency")
            multiple, unit = match.groups(default="1")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                dtype = pd.PeriodDtype(_PERIOD_NAMES.get(unit, unit))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"freq={freq!r} is not a pandas period. Use, say, 'D', 'W', 'M' or 'Y'."
            ) from error
        return cls(multiple=int(multiple), unit=dtype.name[len("period[") : -1])

    @property
    def within_day(self) -> bool:
        """Tell whether the unit is an hour or less."""
        return self.unit in _SHORT_UNITS

    def step_from(self, start: Any) -> Step:
        """Return the step from one period's start to the next one's."""
        pd = pandas()
        name, _, _ = self.unit.partition("-")
        if name in _MONTHS_IN:
            return Step.of(pd.offsets.MonthBegin(self.multiple * _MONTHS_IN[name]))
        if name == "W":
            return Step.of(pd.offsets.Week(self.multiple, weekday=start.day_of_week))
        return Step.of(pd.tseries.frequencies.to_offset(str(self)))

    def __str__(self) -> str:
        return self.unit if self.multiple == 1 else f"{self.multiple}{self.unit}"


@dataclass(frozen=True)
class Bins:
    """Times that were cut into rows. All are on one clock, which has no zone."""

    rows: Any  # a PeriodIndex
    row_of_time: np.ndarray  # (n_times,)
    distinct: Any  # the distinct times: dates or periods
    codes: np.ndarray  # (n_times,), positions in `distinct`
    freq: Frequency
    end: Any  # the last moment that counts, if one was given


def cut(times: Any, freq: Frequency, *, origin: Any = None, end: Any = None) -> Bins:
    """Give each time its row. The rows reach to any `end`.

    Zoned times fall in their local day, but in UTC hours, since local ones repeat and
    vanish. A multiple counts from `origin`, or back from the end, or else from the
    earliest time.
    """
    pd = pandas()
    codes, distinct = times.factorize()  # A log repeats its times often.
    if isinstance(distinct, pd.PeriodIndex):
        periods = _enclosing_periods(distinct, freq)
    else:
        if distinct.tz is not None and freq.within_day:
            distinct = distinct.tz_convert(None)
        else:
            distinct = wall_clock(distinct)
        periods = distinct.to_period(freq.unit)

    first = periods.min()
    last = periods.max() if end is None else end.to_period(freq.unit)
    if origin is not None or end is not None:
        # Start earlier, so that a row begins at the anchor.
        anchor = last + 1 if origin is None else origin.to_period(freq.unit)
        first -= (first.ordinal - anchor.ordinal) % freq.multiple
    n_rows = (last.ordinal - first.ordinal) // freq.multiple + 1
    if n_rows > _MAX_PERIODS:
        raise ValueError(
            f"From {periods.min()} to {last} there are {n_rows:,} "
            "periods. Use a coarser freq, or look for a mistyped date."
        )
    row_of_time = ((periods.asi8 - first.ordinal) // freq.multiple)[codes]
    rows = pd.period_range(first.asfreq(str(freq), how="start"), periods=n_rows)
    return Bins(
        rows=rows,
        row_of_time=row_of_time,
        distinct=distinct,
        codes=codes,
        freq=freq,
        end=end,
    )


def _enclosing_periods(times: Any, freq: Frequency) -> Any:
    periods = times.asfreq(freq.unit, how="start")
    if periods.equals(times.asfreq(freq.unit, how="end")):
        return periods
    message = (
        f"freq='{freq}' is finer than the periods in times, or cuts through them. Use "
        "a coarser freq, or give exact dates."
    )
    if times.freqstr.startswith("Y"):
        message += (
            f" Numbers such as {times[0].year} are read as years. If they count days "
            "instead, convert them with pandas.to_datetime(numbers, unit='D', "
            "origin='2024-01-01')."
        )
    raise ValueError(message)


def cut_locally(times: Any, freq: Frequency, end: Any = None) -> tuple[Bins, Any]:
    """Do as `cut` does, and also return the rows' starts in local time.

    Steps within a day count from the first local midnight. `end` is in the times' zone.
    """
    pd = pandas()
    zone = getattr(times, "tz", None)
    if not freq.within_day or isinstance(times, pd.PeriodIndex):
        bins = cut(times, freq, end=wall_clock(end))
        starts = bins.rows.to_timestamp(how="start")
        if zone is not None:
            starts = in_zone(starts, zone)
        return bins, starts

    if zone is not None:
        # Cut on a clock that keeps the earliest time's offset, and so never jumps.
        offset = times.min().utcoffset()
        times = times.tz_convert(None) + offset
        if end is not None:
            end = end.tz_convert(None) + offset
    bins = cut(times, freq, origin=times.min().normalize(), end=end)
    starts = bins.rows.to_timestamp(how="start")
    if zone is not None:
        starts = (starts - offset).tz_localize("UTC").tz_convert(zone)
    return bins, pd.date_range(starts[0], periods=len(starts), freq=str(freq))
