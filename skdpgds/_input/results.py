"""Give forecasts their dates and labels."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import is_dated, pandas, portable_zone
from .._time.timeline import Timeline
from .._utils.optional import require
from .column_types import ColumnType, describe_dtype, dtype_of, typed_column
from .labels import Columns


def wide_table(rows: np.ndarray, timeline: Timeline, columns: Columns | None) -> Any:
    """Return the rows after a timeline: as a frame, if its rows came as a dated one."""
    if not (timeline.framed and timeline.regular and timeline.step is not None):
        return rows
    labels = None if columns is None else columns.index.copy()
    return pandas().DataFrame(rows, index=timeline.around(0, len(rows)), columns=labels)


def times_after(timeline: Timeline, horizon: int, last: Any = None) -> Any:
    """Return the times ahead: of the timeline, or of each of some last times."""
    if timeline.kind == "rows" or timeline.step is None:
        return np.arange(1, horizon + 1)
    if last is None:
        return timeline.around(0, horizon)
    if not timeline.dated:
        n_steps = np.arange(1, horizon + 1, dtype=np.int64)
        return (last[:, None] + timeline.step * n_steps).ravel()
    # Sequences that end at the same time share the work of stepping on from it.
    codes, distinct = last.factorize()
    futures = [
        timeline.at(distinct[[code]]).around(0, horizon)
        for code in range(len(distinct))
    ]
    times = futures[0].append(futures[1:])  # (n_distinct * horizon,)
    positions = codes[:, None] * horizon + np.arange(horizon)  # (n_sequences, horizon)
    return times[positions.ravel()]


def long_table(
    cells: dict[str, Any],
    timeline: Timeline,
    columns: Columns | None,
    key_types: Mapping[str, ColumnType | None],
) -> Any:
    """Return a frame from the library of the columns. Features come as positions.

    Keys go back to the types that they came in, so that it joins with their source.
    """
    if columns is not None and columns.library != "pandas":
        return _long_table_by_narwhals(cells, timeline, columns, key_types)
    features = cells["feature"]
    if columns is not None:
        features = columns.index.to_flat_index()[features]
    pd = require("pandas", "pandas", "A table of results")
    return pd.DataFrame(cells | {"feature": features})


def _long_table_by_narwhals(
    cells: dict[str, Any],
    timeline: Timeline,
    columns: Columns,
    key_types: Mapping[str, ColumnType | None],
) -> Any:
    cells = cells | {"feature": np.array(columns.labels)[cells["feature"]]}
    types = dict(key_types)
    given = types.pop("time", None)
    if is_dated(cells.get("time")):
        cells["time"] = _as_datetime64(cells["time"], timeline)
        types["time"] = _type_of_dates(cells["time"], timeline, given)
    elif given is not None and dtype_of(given).is_integer():
        types["time"] = given
    typed = {
        name: typed_column(np.asarray(values), types.get(name), columns.library)
        for name, values in cells.items()
    }
    frame = nw.from_dict(typed, backend=columns.library)  # type: ignore[arg-type]
    return frame.to_native()


def _type_of_dates(
    dates: np.ndarray, timeline: Timeline, given: ColumnType | None
) -> ColumnType | None:
    """Return the type of a Panel's own dates, or else that of the fit's."""
    dtype = dtype_of(given)
    has_zone = bool(getattr(dtype, "time_zone", None))
    if given is not None and dtype.is_temporal() and has_zone == bool(timeline.zone):
        return given
    if timeline.zone:
        unit: Any = np.datetime_data(dates.dtype)[0]
        return describe_dtype(nw.Datetime(unit, portable_zone(timeline.zone)))
    return describe_dtype(nw.Date()) if timeline.whole_days else None


def _as_datetime64(times: Any, timeline: Timeline) -> np.ndarray:
    """Return pandas times as an array that any library takes. Zoned ones are in UTC."""
    if timeline.kind == "period":
        times = times.to_timestamp()
    if timeline.zone:
        times = times.tz_convert(None)
    if times.unit == "s":  # Polars has no unit of seconds.
        times = times.as_unit("ms")
    return np.asarray(times)
