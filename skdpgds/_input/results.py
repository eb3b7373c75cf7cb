"""Give forecasts their dates and labels."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import is_dated, pandas, portable_zone
from .._time.timeline import Timeline
from .._utils.optional import require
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
        return (last[:, None] + timeline.step * np.arange(1, horizon + 1)).ravel()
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
    cells: dict[str, Any], timeline: Timeline, columns: Columns | None
) -> Any:
    """Return a frame from the library of the columns. Features come as positions."""
    if columns is not None and columns.library != "pandas":
        return _long_table_by_narwhals(cells, timeline, columns)
    features = cells["feature"]
    if columns is not None:
        features = columns.index.to_flat_index()[features]
    pd = require("pandas", "pandas", "A table of results")
    return pd.DataFrame(cells | {"feature": features})


def _long_table_by_narwhals(
    cells: dict[str, Any], timeline: Timeline, columns: Columns
) -> Any:
    cells = cells | {"feature": np.array(columns.labels)[cells["feature"]]}
    dated = is_dated(cells.get("time"))
    if dated:
        cells["time"] = _as_datetime64(cells["time"], timeline)
    cells = {
        name: values.tolist() if values.dtype == object else values
        for name, values in cells.items()
    }
    frame = nw.from_dict(cells, backend=columns.library)  # type: ignore[arg-type]
    time = nw.col("time")
    if dated and timeline.zone:
        zone = portable_zone(timeline.zone)
        frame = frame.with_columns(
            time.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        )
    elif dated and timeline.whole_days:
        frame = frame.with_columns(time.cast(nw.Date))
    return frame.to_native()


def _as_datetime64(times: Any, timeline: Timeline) -> np.ndarray:
    """Return pandas times as an array that any library takes. Zoned ones are in UTC."""
    if timeline.kind == "period":
        times = times.to_timestamp()
    if timeline.zone:
        times = times.tz_convert(None)
    if times.unit == "s":  # Polars has no unit of seconds.
        times = times.as_unit("ms")
    return np.asarray(times)
