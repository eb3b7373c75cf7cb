"""Add up a long table inside its own engine, and fetch only the totals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.bins import Frequency
from .._time.indexes import as_index, in_zone, pandas, wall_clock
from .._time.parse import event_dates
from .._utils.optional import require
from .frames import frame_values, is_dask_collection, is_pandas

# Values of these types may be numbers, but have to be converted first.
_NOT_YET_NUMBERS = (nw.Object, nw.Decimal)
# For each pandas unit within a day, the interval as narwhals spells it.
_GRAINS = {"h": "1h", "min": "1m", "s": "1s", "ms": "1ms", "us": "1us", "ns": "1ns"}


@dataclass(frozen=True)
class Totals:
    """One entry for each time and label that occur together."""

    times: Any
    labels: Any  # a MultiIndex, if there are several label columns
    sequence_labels: Any  # likewise, or None if the events form one series
    values: np.ndarray  # NaN where an event's value was missing

    def until(self, day: Any) -> Totals:
        """Return those up to the end of a local day."""
        times = self.times
        if hasattr(times, "to_timestamp"):
            times = times.to_timestamp()
        kept = np.asarray(wall_clock(times) < day + np.timedelta64(1, "D"))
        if not kept.any():
            raise ValueError(
                f"end is {day:%Y-%m-%d}, before the first event, at {times.min()}. "
                "Give a later day."
            )
        sequence_labels = self.sequence_labels
        return Totals(
            times=self.times[kept],
            labels=self.labels[kept],
            sequence_labels=None if sequence_labels is None else sequence_labels[kept],
            values=self.values[kept],
        )


def fetch_totals(
    table: Any,
    time: Any,
    columns: list[Any],
    by: list[Any],
    value: Any,
    freq: Frequency,
) -> Totals:
    """Group the events by label, and by time cut to a unit that divides `freq`.

    `time`, `columns`, `by` and `value` name columns, as in `count_events`.
    """
    # Columns go by their roles from here on, so no user's name can clash with ours.
    label_roles = {f"label{i}": name for i, name in enumerate(columns + by)}
    roles = {"time": time, **label_roles}
    if value is not None:
        roles["value"] = value
    frame = _with_plain_types(_selected(table, roles), value)

    schema = frame.collect_schema()
    zone = getattr(schema["time"], "time_zone", None)
    if schema["time"] == nw.Datetime:
        frame = _truncated(frame, zone, freq)
    sums = [nw.len().alias("events")]
    if value is not None:
        frame = frame.with_columns(_amounts(schema["value"], value))
        sums += [nw.col("value").sum(), nw.col("unknown").sum()]
    totals = _collected(frame.group_by(["time", *label_roles]).agg(sums))

    times = as_index(totals["time"].to_native())
    levels = [as_index(totals[role].to_native()) for role in label_roles]
    values = totals["events"].to_numpy().astype(np.int64)
    if not len(values):
        raise ValueError("The table has no rows. Give at least one event.")
    keys = dict(zip([time, *columns, *by], [times, *levels], strict=True))
    _refuse_nulls(keys, n_events=values)
    labels = _as_one_index(levels[: len(columns)])
    sequence_labels = _as_one_index(levels[len(columns) :]) if by else None
    if value is not None:
        values = _summed_values(totals, schema["value"])

    times = event_dates(times, f"Column {time!r}", by_day=not freq.within_day)
    if zone is not None:
        # pandas can hold a zone that has no name.
        native_zone = table[time].dt.tz if is_pandas(table) else zone
        times = _back_in_zone(times, native_zone, freq)
    return Totals(
        times=times, labels=labels, sequence_labels=sequence_labels, values=values
    )


def _selected(table: Any, roles: dict[str, Any]) -> Any:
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
    for name in roles.values():
        if name not in names:
            raise ValueError(
                f"The table has no column {name!r}. Choose from {names[:20]}; if it is "
                "the index, use reset_index() first."
            )
    return frame.select(
        nw.nth(names.index(name)).alias(role) for role, name in roles.items()
    )


def _with_plain_types(frame: Any, value_name: Any) -> Any:
    """Convert the columns that their engine would group or add up wrongly."""
    native = frame.to_native()
    if frame.implementation.is_pyarrow():
        # Grouping a dictionary-encoded column would give a null some label.
        decoded = [
            (field.name, getattr(field.type, "value_type", field.type))
            for field in native.schema
        ]
        native = native.cast(nw.dependencies.get_pyarrow().schema(decoded))
    elif value_name is not None and frame.collect_schema()["value"] in _NOT_YET_NUMBERS:
        if is_pandas(native):
            # An error should call the column by the user's name for it.
            column = native[["value"]].set_axis([value_name], axis=1)
            native = native.assign(value=frame_values(column, "table")[:, 0])
        elif is_dask_collection(native):
            native = native.astype({"value": float})
    return nw.from_native(native)


def _truncated(frame: Any, zone: str | None, freq: Frequency) -> Any:
    """Cut zoned times to local days, but to UTC hours, since local ones repeat."""
    time = nw.col("time")
    grain = _GRAINS.get(freq.unit, "1d")
    if zone is None:
        return frame.with_columns(time.dt.truncate(grain))
    if grain == "1h" and not _keeps_whole_hours(zone):
        grain = "1m"
    if not freq.within_day:
        time = time.dt.replace_time_zone(None)
    elif frame.implementation.is_duckdb():
        # narwhals cannot convert zones in DuckDB.
        in_utc = "* replace (timezone('UTC', time) as time)"
        frame = nw.from_native(frame.to_native().select(in_utc))
    else:
        time = time.dt.convert_time_zone("UTC")
    return frame.with_columns(time.dt.truncate(grain))


def _back_in_zone(times: Any, zone: Any, freq: Frequency) -> Any:
    """Return the local days or UTC times of `_truncated` to the table's zone."""
    if freq.within_day:
        return wall_clock(times).tz_localize("UTC").tz_convert(zone)
    return in_zone(wall_clock(times), zone)


def _keeps_whole_hours(zone: str) -> bool:
    """Tell whether a zone is whole hours from UTC, on a day of every quarter."""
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
    wide_type: type[nw.Int64 | nw.Float64]
    if _is_whole(dtype):
        wide_type = nw.Int64
        unknown = value.is_null()
    else:
        wide_type = nw.Float64
        unknown = value.is_null() | value.cast(nw.Float64).is_nan().fill_null(True)
    filled = value.fill_null(False if dtype == nw.Boolean else 0)
    return [filled.cast(wide_type), unknown.cast(nw.Int64).alias("unknown")]


def _is_whole(dtype: Any) -> bool:
    return dtype.is_integer() or dtype == nw.Boolean


def _collected(frame: Any) -> Any:
    """Run a lazy frame's query."""
    if not isinstance(frame, nw.LazyFrame):
        return frame
    if frame.implementation.is_polars():
        return frame.collect(engine="streaming")
    return frame.collect(backend="pandas")


def _summed_values(totals: Any, dtype: Any) -> np.ndarray:
    """Return the sums of values of a type, with NaN where any of them was unknown."""
    sums = totals["value"].to_numpy()
    sums = sums.astype(np.int64 if _is_whole(dtype) else np.float64)
    unknown = totals["unknown"].to_numpy() > 0
    return np.where(unknown, np.nan, sums) if unknown.any() else sums


def _as_one_index(levels: list[Any]) -> Any:
    return levels[0] if len(levels) == 1 else pandas().MultiIndex.from_arrays(levels)


def _refuse_nulls(keys: dict[Any, Any], n_events: np.ndarray) -> None:
    complaints = [
        f"{name!r} is null in {n_events[values.isna()].sum():,}"
        for name, values in keys.items()
        if values.hasnans
    ]
    if complaints:
        raise ValueError(
            f"Of the table's {n_events.sum():,} rows, {' and '.join(complaints)}. Drop "
            "those rows, or fill them in."
        )
