"""pandas indexes of times, and their zones."""

from __future__ import annotations

import re
import zoneinfo
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._utils.optional import require


def pandas() -> Any:
    """Return pandas, which only dated rows need."""
    return require("pandas", "pandas", "Reading dates")


def is_dated(index: Any) -> bool:
    """Tell whether this is a pandas index of dates, periods or time spans."""
    if not nw.dependencies.is_pandas_index(index):
        return False
    pd = pandas()
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def as_index(values: Any) -> Any:
    """Return any vector as a pandas index, out of categories and Arrow types."""
    pd = pandas()
    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow is not None and isinstance(values, pyarrow.Array):
        values = pyarrow.chunked_array([values])  # NumPy would drop its zone.
    if pyarrow is not None and isinstance(values, pyarrow.ChunkedArray):
        values = decoded(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and not series.implementation.is_pandas():
        zone = getattr(series.dtype, "time_zone", None)
        if zone:
            utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            return pd.DatetimeIndex(utc.to_numpy(), tz="UTC").tz_convert(zone)
        return pd.Index(series.to_numpy())
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index.dtype, pd.ArrowDtype):
        arrow = decoded(index.array.__arrow_array__())
        with suppress(AttributeError, TypeError):  # Periods would come out as numbers.
            converted = arrow.type.to_pandas_dtype().__from_arrow__(arrow)
            index = pd.Index(converted, name=index.name)
    if isinstance(index, pd.CategoricalIndex) or isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(list(index), name=index.name)
    if isinstance(index, pd.IntervalIndex) and is_dated(index.left):
        return index.left.rename(index.name)
    return index


def decoded(arrow: Any) -> Any:
    """Return an Arrow column in the type of its values, if it is a dictionary."""
    if nw.dependencies.get_pyarrow().types.is_dictionary(arrow.type):
        return arrow.cast(arrow.type.value_type)
    return arrow


def wall_clock(times: Any) -> Any:
    """Return dates as a clock on the wall shows them."""
    return times.tz_localize(None) if getattr(times, "tz", None) else times


def in_zone(wall: Any, zone: Any) -> Any:
    """Place wall times in a zone: a repeated one first, a skipped one just after."""
    takes_first = np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=takes_first, nonexistent="shift_forward")


def in_one_zone(items: Any, *, zone: str | None, by_day: bool) -> Any:
    """Return dates or their texts, whose offsets may differ, as one index.

    They go to `zone` if that is known, or else to a zone that has all their offsets.
    Failing that they take the latest offset: `by_day` with their wall times, and
    otherwise as instants.
    """
    pd = pandas()
    stamps = [pd.Timestamp(item) for item in items]
    known = [stamp for stamp in stamps if stamp is not pd.NaT]
    if len({str(stamp.tzinfo) for stamp in known}) <= 1:
        return pd.DatetimeIndex(stamps)
    if any(stamp.tzinfo is None for stamp in known):
        raise ValueError(
            "Some dates have a time zone and some have none. Give all of them one, "
            "or none."
        )
    wall = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
    instants = pd.to_datetime(stamps, utc=True)
    if zone is not None:
        return instants.tz_convert(zone)
    latest = max(known)
    local = _in_matching_zone(instants, wall, latest)
    if local is not None:
        return local
    if by_day or len(set(wall.dropna().time)) == 1:  # Local days stay local days.
        return wall.tz_localize(latest.tzinfo)
    return instants.tz_convert(latest.tzinfo)


def _in_matching_zone(instants: Any, wall: Any, latest: Any) -> Any:
    """Return the instants in a zone whose clocks show these wall times, or None."""
    names = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    # Where several fit, the likelier is one of the many in Europe or America.
    names.sort(key=lambda name: not name.startswith(("Eur", "Ame")))
    for name in names:
        # One time rules out most zones, before all of them are converted.
        probe = latest.to_pydatetime(warn=False).astimezone(zoneinfo.ZoneInfo(name))
        if probe.utcoffset() != latest.utcoffset():
            continue
        with suppress(KeyError):
            local = instants.tz_convert(name)
            if wall_clock(local).equals(wall):
                return local
    return None


def portable_zone(name: str) -> str:
    """Return the zone's name in the IANA database, or UTC if it has none."""
    whole_hours = re.fullmatch(r"(?:UTC)?([+-]\d\d):00", name)
    if whole_hours:
        # The names under Etc have the opposite sign to the offset.
        return f"Etc/GMT{-int(whole_hours[1]):+}"
    name = name.removeprefix("dateutil/")
    return name if name in zoneinfo.available_timezones() else "UTC"


def zone_name(times: Any) -> str | None:
    """Return a name from which pandas rebuilds the times' zone, if they have one."""
    zone = getattr(times, "tz", None)
    if zone is None:
        return None
    names = [str(zone)]
    dateutil_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone))
    if dateutil_file:
        names.insert(0, f"dateutil/{dateutil_file[1]}")
    for name in names:
        with suppress(KeyError, ValueError, TypeError):
            if wall_clock(times.tz_convert(name)).equals(wall_clock(times)):
                return name
    # A zone without a name keeps its last offset.
    return times[-1].isoformat()[-len("+00:00") :]
