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
_MAX_PERIODS = 10**7
_MIN_TIMES = 10  # before their spacing says anything


@dataclass(frozen=True)
class Frequency:
    """A multiple of one of pandas's periods."""

    multiple: int
    unit: str

    @classmethod
    def read(cls, freq: Any) -> Frequency:
        """Read a period's name or an offset, also a compound one such as "1h30min"."""
        pd, text = pandas(), getattr(freq, "freqstr", freq)
        try:
            if re.search(r"\d.*[A-Za-z] ?\d|\.", text):
                text = pd.tseries.frequencies.to_offset(text).freqstr
            match = re.fullmatch(r"([1-9]\d*)?([A-Za-z].*)", text)
            if match is None:
                raise ValueError("not a frequency")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                dtype = pd.PeriodDtype(_PERIOD_NAMES.get(match[2], match[2]))
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"freq={freq!r} is not a pandas period. Use, say, 'D', 'W', 'M' or 'Y'."
            ) from error
        return cls(multiple=int(match[1] or 1), unit=dtype.name[len("period[") : -1])

    @property
    def within_day(self) -> bool:
        """Tell whether the unit is an hour or less."""
        return self.unit in _SHORT_UNITS

    def __str__(self) -> str:
        return self.unit if self.multiple == 1 else f"{self.multiple}{self.unit}"


def cut(
    times: Any,
    freq: Frequency,
    origin: Any = None,
    end: Any = None,
    quiet: bool = False,
) -> tuple[np.ndarray, Any]:
    """Return each time's row, and the periods of all rows, which reach to any `end`.

    Zoned times fall in their local day, but in UTC hours, since local ones repeat and
    vanish. A multiple counts from `origin`, or back from the end, or else from the
    earliest time. If `quiet`, a partial first or last period draws no warning.
    """
    pd, (codes, times) = pandas(), times.factorize()  # A log repeats its times often.
    if isinstance(times, pd.PeriodIndex):
        periods = times.asfreq(freq.unit, how="start")
        if not periods.equals(times.asfreq(freq.unit, how="end")):
            raise ValueError(
                f"freq='{freq}' is finer than the periods in times, or cuts through "
                "them. Use a coarser freq, or give exact dates."
            )
    else:
        utc = times.tz is not None and freq.within_day
        times = times.tz_convert(None) if utc else wall_clock(times)
        periods = times.to_period(freq.unit)
    first = periods.min()
    last = periods.max() if end is None else end.to_period(freq.unit)
    if origin is not None or end is not None:
        anchor = last + 1 if origin is None else origin.to_period(freq.unit)
        first -= (first.ordinal - anchor.ordinal) % freq.multiple
    if (n_rows := (last.ordinal - first.ordinal) // freq.multiple + 1) > _MAX_PERIODS:
        raise ValueError(
            f"From {periods.min()} to {last} there are {n_rows:,} "
            "periods. Use a coarser freq, or look for a mistyped date."
        )
    places = ((periods.asi8 - first.ordinal) // freq.multiple)[codes]
    rows = pd.period_range(first.asfreq(str(freq), "start"), periods=n_rows)
    if not _warn_of_strays(places, rows):
        with suppress(pd.errors.OutOfBoundsDatetime):
            _warn_of_uneven_cover(times, rows, freq, quiet or end is not None)
    return places, rows


def cut_locally(
    times: Any, freq: Frequency, last_day: Any = None, quiet: bool = False
) -> tuple[np.ndarray, Any]:
    """Do as `cut` does, but return the periods' starts in local time.

    Steps within a day count from the first local midnight.
    """
    pd, zone = pandas(), getattr(times, "tz", None)
    end = last_day and last_day + pd.Timedelta(days=1, microseconds=-1)
    if not freq.within_day or isinstance(times, pd.PeriodIndex):
        places, periods = cut(times, freq, None, end, quiet)
        starts = periods.to_timestamp(how="start")
        return places, starts if zone is None else in_zone(starts, zone)
    earliest = times.min()
    offset = earliest.utcoffset() or pd.Timedelta(0)
    steady = times.tz_convert(None) + offset if zone is not None else times
    if end and zone is not None:
        end = in_zone(pd.DatetimeIndex([end]), zone).tz_convert(None)[0] + offset
    places, periods = cut(steady, freq, steady.min().normalize(), end, quiet)
    starts = periods.to_timestamp(how="start")
    if zone is not None:
        starts = (starts - offset).tz_localize("UTC").tz_convert(zone)
    return places, pd.date_range(starts[0], periods=len(starts), freq=str(freq))


def _warn_of_strays(places: np.ndarray, rows: Any) -> bool:
    """Look for a few dates that most of the periods separate from all the others."""
    sizes = np.bincount(places)
    used, sizes = np.flatnonzero(sizes), sizes[sizes > 0]
    if len(places) < _MIN_TIMES or len(used) < 2:
        return False
    widest = int(np.diff(used).argmax())
    n_early, n_empty = sizes[: widest + 1].sum(), np.diff(used)[widest] - 1
    n_stray = min(n_early, len(places) - n_early)
    if 2 * n_empty <= len(rows) or n_empty < 5 or n_stray > max(len(places) // 20, 1):
        return False
    warn(
        f"No date lies between {rows[used[widest]]} and {rows[used[widest + 1]]}, so "
        f"{n_empty:,} of the {len(rows):,} periods are zero. Look for a mistyped or "
        "placeholder date."
    )
    return True


def _warn_of_uneven_cover(times: Any, rows: Any, freq: Frequency, quiet: bool) -> None:
    """Look for dates that are coarser than the periods, or fill only part of one."""
    exact = not hasattr(times, "to_timestamp")
    times = times.sort_values()
    times = times if exact else times.to_timestamp()
    if len(times) < 3 or len(rows) < 2:
        return
    days = (times == times.normalize()).all()
    months = days and (times.is_month_start.all() or times.is_month_end.all())
    length = rows[0].end_time - rows[0].start_time
    if exact and length.days < (27 if months else 1) and (months or days):
        if months or freq.within_day:
            warn(
                f"The dates name whole {'months' if months else 'days'}, which "
                f"freq='{freq}' cuts into parts. Each total lands in one part, and the "
                "others are zero. Use a coarser freq."
            )
        return
    longest = (times[1:] - times[:-1]).max()
    for row, unseen in (
        (rows[0], times[0] - rows[0].start_time),
        (rows[-1], rows[-1].end_time - times[-1]),
    ):
        if (
            not quiet
            and len(times) >= _MIN_TIMES
            and unseen >= max(longest, length / 20)
        ):
            warn(
                f"The dates cover only part of the period {row}, so its total is too "
                "low. Drop that row, or give the share that was covered as exposure."
            )
