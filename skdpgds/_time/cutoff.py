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
_TICK = np.timedelta64(1, "us")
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
        clocks = [wall_clock(self.time), wall_clock(self._local(zone))]
        return all(clock == clock.normalize() for clock in clocks)

    def last_moment(self, zone: Any) -> Any:
        """Return the last moment that counts, in a zone or in none."""
        if not self.is_whole_day(zone):
            return self._local(zone)
        next_midnight = wall_clock(self.time) + _DAY
        return _placed(next_midnight, zone) - _TICK

    def check_zone(self, zone: Any) -> None:
        """Warn of a zoned moment, which times without a zone cannot be held against."""
        if zone is None and self.time.tz is not None and not self.is_whole_day(zone):
            warn(
                f"end has a time zone, but the log's times have none. It is read as "
                f"{wall_clock(self.time)} on their clock. Give both a zone, or neither."
            )

    def _local(self, zone: Any) -> Any:
        if self.time.tz is not None and zone is not None:
            return self.time.tz_convert(zone)
        return _placed(wall_clock(self.time), zone)


def _placed(wall: Any, zone: Any) -> Any:
    if zone is None:
        return wall
    return in_zone(pandas().DatetimeIndex([wall]), zone)[0]


def is_until(times: Any, end: Any) -> np.ndarray:
    """Mark the times up to and including a moment, or the periods begun by then."""
    if isinstance(times, pandas().PeriodIndex):
        return np.asarray(times <= end.to_period(times.freq))
    return np.asarray(times < end + _TICK)
