"""pandas indexes of times, and their zones."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._optional import require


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
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and not series.implementation.is_pandas():
        if zone := getattr(series.dtype, "time_zone", None):
            utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
            return pd.DatetimeIndex(utc.to_numpy(), tz="UTC").tz_convert(zone)
        return pd.Index(series.to_numpy())
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex) or isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(list(index), name=index.name)
    if isinstance(index, pd.IntervalIndex) and is_dated(index.left):
        return index.left.rename(index.name)
    return index


def wall_clock(times: Any) -> Any:
    """Return dates as a clock on the wall shows them."""
    return times.tz_localize(None) if getattr(times, "tz", None) else times


def in_zone(wall: Any, zone: Any) -> Any:
    """Place wall times in a zone: a repeated one first, a skipped one just after."""
    first = np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def zone_name(times: Any) -> str | None:
    """Return a name from which pandas rebuilds the times' zone, if they have one."""
    zone = getattr(times, "tz", None)
    if zone is None:
        return None
    names = [str(zone)]
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", repr(zone)):
        names.insert(0, f"dateutil/{file[1]}")
    for name in names:
        with suppress(KeyError, ValueError, TypeError):
            if wall_clock(times.tz_convert(name)).equals(wall_clock(times)):
                return name
    return times[-1].isoformat()[-6:]  # A zone without a name keeps its last offset.
