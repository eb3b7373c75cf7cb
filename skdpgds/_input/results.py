"""Give forecasts their dates and labels."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import pandas, portable_zone
from .._time.timeline import Timeline
from .._utils.optional import require
from .labels import Columns


def wide_table(rows: np.ndarray, timeline: Timeline, columns: Columns | None) -> Any:
    """Return the rows after a timeline: as a frame, if its rows came as a dated one."""
    if not (timeline.framed and timeline.regular and timeline.step is not None):
        return rows
    labels = None if columns is None else columns.index.copy()
    return pandas().DataFrame(rows, timeline.around(0, len(rows)), labels)


def long_table(
    values: dict[str, np.ndarray], timeline: Timeline, columns: Columns | None
) -> Any:
    """Return one row for each time and column of some (horizon, n_features) arrays."""
    horizon, width = next(iter(values.values())).shape
    timed = timeline.kind != "rows" and timeline.step is not None
    times: Any = timeline.around(0, horizon) if timed else np.arange(1, horizon + 1)
    times, places = times.repeat(width), np.tile(np.arange(width), horizon)
    flat = {name: each.ravel() for name, each in values.items()}
    if columns is None or columns.library == "pandas":
        pd = require("pandas", "pandas", "forecast_table")
        labels = places if columns is None else columns.index.to_flat_index()[places]
        return pd.DataFrame({"time": times, "feature": labels, **flat})
    if timed and timeline.dated:
        times = times.to_timestamp() if timeline.kind == "period" else times
        times = times.tz_convert(None) if timeline.zone else times
        times = times.as_unit("ms") if times.unit == "s" else times
    cells = {"time": np.asarray(times), "feature": np.array(columns.labels)[places]}
    frame = nw.from_dict(cells | flat, backend=columns.library)  # type: ignore[arg-type]
    time = nw.col("time")
    if timed and timeline.zone:
        time = time.dt.replace_time_zone("UTC").dt.convert_time_zone(
            portable_zone(timeline.zone)
        )
    elif timed and timeline.whole_days:
        time = time.cast(nw.Date)
    return frame.with_columns(time).to_native()
