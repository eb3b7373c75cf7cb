"""Add up a long table inside its own engine, and fetch only the totals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.bins import Frequency
from .._time.indexes import as_index, in_zone, pandas, wall_clock
from .._time.parse import event_dates
from .._utils.optional import require
from .frames import frame_values, is_dask_collection, is_pandas

_NOT_YET_NUMBERS = nw.Object, nw.Decimal
_GRAINS = {"h": "1h", "min": "1m", "s": "1s", "ms": "1ms", "us": "1us", "ns": "1ns"}


@dataclass(frozen=True)
class Totals:
    """One entry for each time and label that occur together."""

    times: Any
    labels: Any  # a MultiIndex, if there are several label columns
    owners: Any  # likewise: the labels of sequences, or None
    values: np.ndarray  # NaN where an event's value was missing

    def until(self, day: Any) -> Totals:
        """Return those up to the end of a local day."""
        times = (
            self.times.to_timestamp()
            if hasattr(self.times, "to_timestamp")
            else self.times
        )
        kept = np.asarray(wall_clock(times) < day + np.timedelta64(1, "D"))
        if not kept.any():
            raise ValueError(
                f"end is {day:%Y-%m-%d}, before the first event, at {times.min()}. "
                "Give a later day."
            )
        return replace(
            self, **{k: x[kept] for k, x in vars(self).items() if x is not None}
        )


def fetch_totals(
    table: Any,
    time: Any,
    columns: list[Any],
    by: list[Any],
    value: Any,
    freq: Frequency,
) -> Totals:
    """Group the events by label, and by time cut to a unit that divides `freq`."""
    keys = {f"label{place}": name for place, name in enumerate(columns + by)}
    wanted = {"time": time, **keys} | ({} if value is None else {"value": value})
    frame = _selected(table, wanted)
    schema = frame.collect_schema()
    zone = getattr(schema["time"], "time_zone", None)
    if schema["time"] == nw.Datetime:
        frame = _truncated(frame, zone, freq)
    sums = [nw.len().alias("events")]
    if value is not None:
        frame = frame.with_columns(*_amounts(schema["value"], value))
        sums += [nw.col("value").sum(), nw.col("unknown").sum()]
    totals = frame.group_by("time", *keys).agg(*sums)
    if isinstance(totals, nw.LazyFrame):
        polars = totals.implementation.is_polars()
        how: Any = {"engine": "streaming"} if polars else {"backend": "pandas"}
        totals = totals.collect(**how)
    times, *levels = (as_index(totals[key].to_native()) for key in ("time", *keys))
    values = totals["events"].to_numpy().astype(np.int64)
    if not len(values):
        raise ValueError("The table has no rows. Give at least one event.")
    _refuse_nulls(
        dict(zip([time, *columns, *by], [times, *levels], strict=True)), values
    )
    labels, owners = (
        pandas().MultiIndex.from_arrays(each) if each[1:] else next(iter(each), None)
        for each in (levels[: len(columns)], levels[len(columns) :])
    )
    if value is not None:
        whole = schema["value"].is_integer() or schema["value"] == nw.Boolean
        values = totals["value"].to_numpy().astype(np.int64 if whole else np.float64)
        unknown = totals["unknown"].to_numpy() > 0
        values = np.where(unknown, np.nan, values) if unknown.any() else values
    times = event_dates(times, f"Column {time!r}", by_day=not freq.within_day)
    if zone is not None:
        # pandas can hold a zone that has no name.
        native = table[time].dt.tz if is_pandas(table) else zone
        if freq.within_day:
            times = wall_clock(times).tz_localize("UTC").tz_convert(native)
        else:
            times = in_zone(wall_clock(times), native)
    return Totals(times=times, labels=labels, owners=owners, values=values)


def _selected(table: Any, wanted: dict[str, Any]) -> Any:
    """Return the wanted columns under the names of their roles."""
    is_dask = is_dask_collection(table)
    if is_dask and hasattr(table, "columns"):
        table = table.reset_index(drop=True)  # Its name might be a column's.
    frame = nw.from_native(table, pass_through=True)
    if is_dask and frame is table:
        require("narwhals_dask", "dask", "A Dask table")
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            "table must be a pandas, Polars, Dask or DuckDB table. Got "
            f"{type(table).__name__}."
        )
    names = frame.collect_schema().names()
    for name in wanted.values():
        if name not in names:
            raise ValueError(
                f"The table has no column {name!r}. Choose from {names[:20]}; if it is "
                "the index, use reset_index() first."
            )
    frame = frame.select(
        nw.nth(names.index(name)).alias(role) for role, name in wanted.items()
    )
    native = frame.to_native()
    if frame.implementation.is_pyarrow():  # Grouping would give a null some label.
        plain = [(f.name, getattr(f.type, "value_type", f.type)) for f in native.schema]
        native = native.cast(nw.dependencies.get_pyarrow().schema(plain))
    elif "value" in wanted and frame.collect_schema()["value"] in _NOT_YET_NUMBERS:
        if is_pandas(native):
            values = frame_values(
                native[["value"]].set_axis([wanted["value"]], axis=1), "table"
            )
            native = native.assign(value=values[:, 0])
        elif is_dask:
            native = native.astype({"value": float})
    return nw.from_native(native)


def _truncated(frame: Any, zone: str | None, freq: Frequency) -> Any:
    """Cut zoned times to local days, but to UTC hours, since local ones repeat."""
    time, grain = nw.col("time"), _GRAINS.get(freq.unit, "1d")
    if zone is not None and grain == "1h" and not _keeps_whole_hours(zone):
        grain = "1m"
    if zone is None:
        pass
    elif not freq.within_day:
        time = time.dt.replace_time_zone(None)
    elif frame.implementation.is_duckdb():  # where narwhals cannot convert zones
        utc = "* replace (timezone('UTC', time) as time)"
        frame = nw.from_native(frame.to_native().select(utc))
    else:
        time = time.dt.convert_time_zone("UTC")
    return frame.with_columns(time.dt.truncate(grain))


def _keeps_whole_hours(zone: str) -> bool:
    try:
        times = pandas().date_range("1970", "2040", freq="91D", tz="UTC")
        return not times.tz_convert(zone).minute.any()
    except (KeyError, ValueError):
        return False


def _amounts(dtype: Any, name: Any) -> list[Any]:
    """Return the values in a type whose sums cannot wrap, and a mark on the unknown."""
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        raise ValueError(
            f"Column {name!r} holds {dtype} values, which cannot be added up. Convert "
            "it to numbers, or leave value out to count rows."
        )
    value = nw.col("value")
    wide: type[nw.Int64 | nw.Float64]
    if dtype.is_integer() or dtype == nw.Boolean:
        unknown, wide = value.is_null(), nw.Int64
    else:
        unknown = value.is_null() | value.cast(nw.Float64).is_nan().fill_null(True)
        wide = nw.Float64
    filled = value.fill_null(False if dtype == nw.Boolean else 0)
    return [filled.cast(wide), unknown.cast(nw.Int64).alias("unknown")]


def _refuse_nulls(keys: dict[Any, Any], n_events: np.ndarray) -> None:
    found = [
        f"{name!r} is null in {n_events[values.isna()].sum():,}"
        for name, values in keys.items()
        if values.hasnans
    ]
    if found:
        raise ValueError(
            f"Of the table's {n_events.sum():,} rows, {' and '.join(found)}. Drop "
            "those rows, or fill them in."
        )
