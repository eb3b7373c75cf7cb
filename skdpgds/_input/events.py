"""Add up a long table inside its own engine, and fetch only the totals."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.bins import Frequency
from .._time.cutoff import Cutoff, is_until
from .._time.indexes import in_zone, pandas
from .._time.parse import event_dates
from .._utils.warnings import warn
from .amounts import rounding_share
from .engines import count_rows, fetch, select_roles
from .frames import is_pandas

# For each pandas unit within a day, the interval as narwhals spells it.
_GRAINS = {"h": "1h", "min": "1m", "s": "1s", "ms": "1ms", "us": "1us", "ns": "1ns"}
_NO_ROWS = "The table has no rows. Give at least one event."


@dataclass(frozen=True)
class Totals:
    """One entry for each time and label that occur together."""

    times: Any
    lags: np.ndarray | None  # from each time to its latest event, if times were cut
    labels: Any  # a MultiIndex, if there are several label columns
    sequence_labels: Any  # likewise, or None if the events form one series
    values: np.ndarray  # NaN where an event's value was missing
    errors: np.ndarray | None  # bounds on the values' rounding, unless they are whole
    end: Any = None  # the last moment that counts, in the zone of the times

    def until(self, end: Any, *, is_late: np.ndarray | None) -> Totals:
        """Return those up to a moment. The engine may have marked some as later."""
        kept = is_until(self.times, end)
        if is_late is not None:
            kept = kept & ~is_late
        if not kept.any():
            raise ValueError(
                f"end is {end:%Y-%m-%d %H:%M:%S}, before the first event, which is in "
                f"the period from {self.times.min()}. Give a later one."
            )
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: part[kept] for name, part in parts.items() if part is not None}
        return Totals(**parts | arrays | {"end": end})


def fetch_totals(
    table: Any,
    time: Any,
    *,
    columns: list[Any],
    by: list[Any],
    value: Any,
    freq: Frequency,
    cutoff: Cutoff | None,
) -> Totals:
    """Group the events by label, and by time cut to a unit that divides `freq`.

    `time`, `columns`, `by` and `value` name columns, as in `count_events`.
    """
    # Columns go by their roles from here on, so no user's name can clash with ours.
    label_roles = {f"label{i}": name for i, name in enumerate(columns + by)}
    roles = {"time": time, **label_roles}
    if value is not None:
        roles["value"] = value
    frame = select_roles(table, roles)
    schema = frame.collect_schema()
    zone = getattr(schema["time"], "time_zone", None)
    # pandas can hold a zone that has no name.
    native_zone = table[time].dt.tz if zone and is_pandas(table) else zone

    keys = ["time", *label_roles]
    sums = [nw.len().alias("events")]
    if value is not None:
        _check_summable(frame, schema["value"], value)
        frame, value_sums = _with_amounts(frame, schema["value"])
        sums += value_sums
    if schema["time"] == nw.Datetime:
        if cutoff is not None and not cutoff.is_whole_day(native_zone):
            # Once the times are cut, those on either side of a moment look alike.
            frame = _with_late_marks(frame, cutoff.last_moment(native_zone))
            keys.append("late")
        frame = _truncated(frame, zone, freq)
        sums.append(nw.col("exact").max())
    grouped = fetch(frame.group_by(keys).agg(sums), label_roles)

    n_events = grouped["events"].to_numpy().astype(np.int64)
    if not len(n_events):
        raise ValueError(_NO_ROWS)
    times = grouped["time"]
    levels = [grouped[role] for role in label_roles]
    _refuse_nulls(
        dict(zip([time, *columns, *by], [times, *levels], strict=True)), n_events
    )
    for name, level in zip(columns + by, levels, strict=True):
        _warn_of_rounded_labels(level, name)
    lags = None
    if "exact" in grouped:
        lags = (grouped["exact"] - times).to_numpy()
    times = event_dates(times, f"Column {time!r}", by_day=not freq.within_day)
    if zone is not None:
        times = _back_in_zone(times, native_zone, freq)

    values = n_events
    errors = None
    if value is not None:
        values = _summed_values(grouped, schema["value"])
    if "gross" in grouped:
        share = rounding_share(single_precision=schema["value"] == nw.Float32)
        errors = share * grouped["gross"].to_numpy(np.float64, na_value=np.nan)
    totals = Totals(
        times=times,
        lags=lags,
        labels=_as_one_index(levels[: len(columns)]),
        sequence_labels=_as_one_index(levels[len(columns) :]) if by else None,
        values=values,
        errors=errors,
    )
    if cutoff is None:
        return totals
    log_zone = getattr(times, "tz", None)
    cutoff.check_zone(log_zone)
    is_late = grouped["late"].to_numpy(bool) if "late" in grouped else None
    return totals.until(cutoff.last_moment(log_zone), is_late=is_late)


def _with_late_marks(frame: Any, end: Any) -> Any:
    """Add a column that tells whether an event comes after a moment."""
    time = nw.col("time")
    if end.tz is not None:
        end = end.tz_convert(None)
        frame = _with_utc(frame, "late")
        time = nw.col("late")
    if frame.collect_schema()["time"].time_unit == "ns":
        time = time.dt.truncate("1us")  # as the moment is
    return frame.with_columns(late=time > end.to_pydatetime())


def _with_utc(frame: Any, name: str) -> Any:
    """Add a column of the zoned times as a clock in UTC shows them."""
    if frame.implementation.is_duckdb():
        # narwhals cannot convert zones in DuckDB.
        in_utc = f"*, timezone('UTC', time) as {name}"
        return nw.from_native(frame.to_native().select(in_utc))
    utc = nw.col("time").dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return frame.with_columns(utc.alias(name))


def _truncated(frame: Any, zone: str | None, freq: Frequency) -> Any:
    """Cut zoned times to local days, but to UTC hours, since local ones repeat.

    The column "exact" keeps the times uncut. Neither has a zone.
    """
    grain = _GRAINS.get(freq.unit, "1d")
    if zone is None:
        frame = frame.with_columns(exact=nw.col("time"))
    elif freq.within_day:
        frame = _with_utc(frame, "exact")
        if grain == "1h" and not _keeps_whole_hours(zone):
            grain = "1m"
    else:
        frame = frame.with_columns(exact=nw.col("time").dt.replace_time_zone(None))
    return frame.with_columns(time=nw.col("exact").dt.truncate(grain))


def _back_in_zone(times: Any, zone: Any, freq: Frequency) -> Any:
    """Return the local days or UTC times of `_truncated` to the table's zone."""
    if freq.within_day:
        return times.tz_localize("UTC").tz_convert(zone)
    return in_zone(times, zone)


def _keeps_whole_hours(zone: str) -> bool:
    """Tell whether a zone is whole hours from UTC, on a day of every quarter."""
    try:
        times = pandas().date_range("1970", "2040", freq="91D", tz="UTC")
        return not times.tz_convert(zone).minute.any()
    except (KeyError, ValueError):
        return False


def _check_summable(frame: Any, dtype: Any, name: Any) -> None:
    if dtype.is_numeric() or dtype == nw.Boolean:
        return
    # A file with only a header gives its reader no hint of the types.
    if not count_rows(frame):
        raise ValueError(_NO_ROWS)
    raise ValueError(
        f"Column {name!r} holds {dtype} values, which cannot be added up. Convert "
        "it to numbers, or leave value out to count rows."
    )


def _with_amounts(frame: Any, dtype: Any) -> tuple[Any, list[Any]]:
    """Return the frame with values whose sums cannot wrap, and the sums to take."""
    value = nw.col("value")
    filled = value.fill_null(False if dtype == nw.Boolean else 0)
    if _is_whole(dtype):
        amounts = {
            "value": filled.cast(nw.Int64),
            "unknown": value.is_null().cast(nw.Int64),
        }
    else:
        unknown = value.is_null() | value.cast(nw.Float64).is_nan().fill_null(True)
        amounts = {
            "value": filled.cast(nw.Float64),
            "unknown": unknown.cast(nw.Int64),
            "gross": filled.cast(nw.Float64).abs(),
        }
    return frame.with_columns(**amounts), [nw.col(name).sum() for name in amounts]


def _is_whole(dtype: Any) -> bool:
    return dtype.is_integer() or dtype == nw.Boolean


def _summed_values(totals: dict[str, Any], dtype: Any) -> np.ndarray:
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


def _warn_of_rounded_labels(labels: Any, name: Any) -> None:
    """Look for floats so large that their type skips whole numbers."""
    if labels.dtype.kind != "f":
        return
    numbers = labels.to_numpy()
    largest = np.abs(numbers).max()
    if np.isfinite(largest) and np.spacing(largest) > 1:
        warn(
            f"Column {name!r} holds labels as floats, up to {largest:g}. Those drop "
            "their last digits, so distinct labels may have merged. Read the column "
            "as integers or as text."
        )
