"""Cut the dates of events into periods, and notice periods that would mislead."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.warnings import warn
from .indexes import in_zone, pandas, wall_clock

# pandas has one name for a period and others for its first and last days.
_PERIOD_NAMES = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y"}
_SHORT_UNITS = ("h", "min", "s", "ms", "us", "ns")
_COMPOUND = r"\d.*[A-Za-z] ?\d|\."  # "1h30min" or "1.5h", which pandas can simplify
_MULTIPLE_AND_UNIT = r"([1-9]\d*)?([A-Za-z].*)"
_MAX_PERIODS = 10**7
_MIN_TIMES = 10  # before their spacing says anything
# Strays lie beyond a gap of at least so many periods, and are one in so many dates.
_MIN_EMPTY_PERIODS = 5
_DATES_PER_STRAY = 20
# A period ends just before the next begins, so February spans only 27 whole days.
_DAYS_IN_SHORTEST_MONTH = 27
# A first or last period counts as covered while under one part in so many is missing.
_PARTS_OF_PERIOD = 20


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

    def __str__(self) -> str:
        return self.unit if self.multiple == 1 else f"{self.multiple}{self.unit}"


def cut(
    times: Any,
    freq: Frequency,
    *,
    origin: Any = None,
    end: Any = None,
    quiet: bool = False,
) -> tuple[np.ndarray, Any]:
    """Return each time's row, and the periods of all rows, which reach to any `end`.

    Zoned times fall in their local day, but in UTC hours, since local ones repeat and
    vanish. A multiple counts from `origin`, or back from the end, or else from the
    earliest time. If `quiet`, a partial first or last period draws no warning.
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
    if not _warn_of_strays(row_of_time, rows):
        with suppress(pd.errors.OutOfBoundsDatetime):
            _warn_of_uneven_cover(distinct, rows, freq, quiet=quiet or end is not None)
    return row_of_time, rows


def _enclosing_periods(times: Any, freq: Frequency) -> Any:
    periods = times.asfreq(freq.unit, how="start")
    if not periods.equals(times.asfreq(freq.unit, how="end")):
        raise ValueError(
            f"freq='{freq}' is finer than the periods in times, or cuts through "
            "them. Use a coarser freq, or give exact dates."
        )
    return periods


def cut_locally(
    times: Any, freq: Frequency, last_day: Any = None, quiet: bool = False
) -> tuple[np.ndarray, Any]:
    """Do as `cut` does, but return the periods' starts in local time.

    Steps within a day count from the first local midnight.
    """
    pd = pandas()
    zone = getattr(times, "tz", None)
    end = None
    if last_day is not None:
        end = last_day + pd.Timedelta(days=1, microseconds=-1)
    if not freq.within_day or isinstance(times, pd.PeriodIndex):
        row_of_time, periods = cut(times, freq, end=end, quiet=quiet)
        starts = periods.to_timestamp(how="start")
        if zone is not None:
            starts = in_zone(starts, zone)
        return row_of_time, starts

    if zone is not None:
        # Cut on a clock that keeps the earliest time's offset, and so never jumps.
        offset = times.min().utcoffset()
        times = times.tz_convert(None) + offset
        if end is not None:
            end = in_zone(pd.DatetimeIndex([end]), zone).tz_convert(None)[0] + offset
    midnight = times.min().normalize()
    row_of_time, periods = cut(times, freq, origin=midnight, end=end, quiet=quiet)
    starts = periods.to_timestamp(how="start")
    if zone is not None:
        starts = (starts - offset).tz_localize("UTC").tz_convert(zone)
    return row_of_time, pd.date_range(starts[0], periods=len(starts), freq=str(freq))


def _warn_of_strays(row_of_time: np.ndarray, rows: Any) -> bool:
    """Look for a few dates that most of the periods separate from all the others.

    Return whether there was anything to warn of.
    """
    n_times = len(row_of_time)
    times_per_row = np.bincount(row_of_time)
    used_rows = np.flatnonzero(times_per_row)
    if n_times < _MIN_TIMES or len(used_rows) < 2:
        return False
    widest = np.diff(used_rows).argmax()
    before_gap = used_rows[widest]
    after_gap = used_rows[widest + 1]
    n_empty = after_gap - before_gap - 1
    n_early = times_per_row[:after_gap].sum()
    n_strays = min(n_early, n_times - n_early)
    is_mostly_gap = 2 * n_empty > len(rows) and n_empty >= _MIN_EMPTY_PERIODS
    are_few = n_strays <= max(n_times // _DATES_PER_STRAY, 1)
    if not (is_mostly_gap and are_few):
        return False
    warn(
        f"No date lies between {rows[before_gap]} and {rows[after_gap]}, so "
        f"{n_empty:,} of the {len(rows):,} periods are zero. Look for a mistyped or "
        "placeholder date."
    )
    return True


def _warn_of_uneven_cover(
    times: Any, rows: Any, freq: Frequency, *, quiet: bool
) -> None:
    """Look for dates that are coarser than the periods, or fill only part of one."""
    are_periods = hasattr(times, "to_timestamp")
    times = times.sort_values()
    if are_periods:
        times = times.to_timestamp()
    if len(times) < 3 or len(rows) < 2:
        return
    row_length = rows[0].end_time - rows[0].start_time
    names_days = not are_periods and (times == times.normalize()).all()
    names_months = names_days and (
        times.is_month_start.all() or times.is_month_end.all()
    )
    if names_months and row_length.days < _DAYS_IN_SHORTEST_MONTH:
        _warn_of_coarse_dates("months", freq)
    elif names_days and not names_months and row_length.days < 1:
        # Such dates cover a daily row in full, and only shorter rows cut them.
        if freq.within_day:
            _warn_of_coarse_dates("days", freq)
    elif not quiet and len(times) >= _MIN_TIMES:
        _warn_of_partial_ends(times, rows, row_length)


def _warn_of_coarse_dates(unit: str, freq: Frequency) -> None:
    warn(
        f"The dates name whole {unit}, which freq='{freq}' cuts into parts. Each total "
        "lands in one part, and the others are zero. Use a coarser freq."
    )


def _warn_of_partial_ends(times: Any, rows: Any, row_length: Any) -> None:
    """Look for a first or last period with more time unseen than any gap explains."""
    longest_gap = (times[1:] - times[:-1]).max()
    tolerance = max(longest_gap, row_length / _PARTS_OF_PERIOD)
    unseen_in_row = {
        rows[0]: times[0] - rows[0].start_time,
        rows[-1]: rows[-1].end_time - times[-1],
    }
    for row, unseen in unseen_in_row.items():
        if unseen >= tolerance:
            warn(
                f"The dates cover only part of the period {row}, so its total is too "
                "low. Drop that row, or give the share that was covered as exposure."
            )
