"""The `end` of a log: a last day, or a last moment."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.arguments import is_real, refusal
from .._utils.warnings import warn
from .indexes import in_zone, pandas, wall_clock
from .parse import event_dates

# The finest time that every engine can compare.
TICK = np.timedelta64(1, "us")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Cutoff:
    """A time as the user gave it. What it means depends on the zone of the log."""

    time: Any

    @classmethod
    def read(cls, end: Any) -> Cutoff:
        """Read a date or a time. A period, such as "2024-03", stands for its end."""
        pd = pandas()
        if not is_real(end):
            with suppress(ValueError, TypeError):
                time = event_dates([end], "end")[0]
                if isinstance(time, pd.Period):
                    time = time.end_time
                if time is not pd.NaT:
                    return cls(time.as_unit("us"))
        raise refusal("end", "None, 'last_event' or a date such as '2024-12-31'", end)

    def is_whole_day(self, zone: Any) -> bool:
        """Tell whether it names a day: it is midnight, as given and in the zone."""
        return bool(_are_whole_days(self._as_index, zone)[0])

    def last_moment(self, zone: Any) -> Any:
        """Return the last moment that counts, in a zone or in none."""
        return last_moments(self._as_index, zone)[0]

    def check_zone(self, zone: Any) -> None:
        """Warn of a zoned moment, which times without a zone cannot be held against."""
        warn_of_lost_zone(self._as_index, zone, "end", "the log's")

    @property
    def _as_index(self) -> Any:
        return pandas().DatetimeIndex([self.time])


def last_moments(times: Any, zone: Any) -> Any:
    """Return the last moment of each day or period. Other times stay as they are."""
    if isinstance(times, pandas().PeriodIndex):
        return _placed((times + 1).to_timestamp(how="start"), zone).as_unit("us") - TICK
    times = times.as_unit("us")
    ends_of_days = _placed(wall_clock(times) + _DAY, zone) - TICK
    return ends_of_days.where(_are_whole_days(times, zone), _local(times, zone))


def warn_of_lost_zone(times: Any, zone: Any, name: str, whose: str) -> None:
    """Warn of zoned moments, which times without a zone cannot be held against."""
    if zone is not None or getattr(times, "tz", None) is None:
        return
    moments = times[~_are_whole_days(times, zone)]
    if len(moments):
        warn(
            f"{name} has a time zone, but {whose} times have none. It is read as "
            f"{wall_clock(moments[0])} on their clock. Give both a zone, or neither."
        )


def _are_whole_days(times: Any, zone: Any) -> np.ndarray:
    as_given = wall_clock(times)
    in_the_zone = wall_clock(_local(times, zone))
    is_midnight = as_given == as_given.normalize()
    if times.tz is None:  # A day is one even where the clocks skip its midnight.
        return is_midnight
    return is_midnight & (in_the_zone == in_the_zone.normalize())


def _local(times: Any, zone: Any) -> Any:
    if times.tz is not None and zone is not None:
        return times.tz_convert(zone)
    return _placed(wall_clock(times), zone)


def _placed(wall: Any, zone: Any) -> Any:
    return wall if zone is None else in_zone(wall, zone)


def is_until(times: Any, end: Any) -> np.ndarray:
    """Mark the times up to and including a moment, or the periods begun by then."""
    if isinstance(times, pandas().PeriodIndex):
        return np.asarray(times <= end.to_period(times.freq))
    return np.asarray(times < end + TICK)
