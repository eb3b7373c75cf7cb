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
    return pandas().DataFrame(rows, timeline.around(0, len(rows)), labels)


def times_after(timeline: Timeline, horizon: int, last: Any = None) -> Any:
    """Return the times ahead: of the timeline, or of each of some last times."""
    if timeline.kind == "rows" or timeline.step is None:
        return np.arange(1, horizon + 1)
    if last is None:
        return timeline.around(0, horizon)
    if not timeline.dated:
        return (last[:, None] + timeline.step * np.arange(1, horizon + 1)).ravel()
    places, distinct = last.factorize()
    each = [timeline.at(distinct[[i]]).around(0, horizon) for i in range(len(distinct))]
    return each[0].append(each[1:])[
        (places[:, None] * horizon + np.arange(horizon)).ravel()
    ]


def long_table(
    cells: dict[str, Any], timeline: Timeline, columns: Columns | None
) -> Any:
    """Return a frame from the library of the columns. Features come as positions."""
    places = cells["feature"]
    if columns is None or columns.library == "pandas":
        labels = places if columns is None else columns.index.to_flat_index()[places]
        pd = require("pandas", "pandas", "A table of results")
        return pd.DataFrame(cells | {"feature": labels})
    cells = cells | {"feature": np.array(columns.labels)[places]}
    if dated := is_dated(times := cells.get("time")):
        times = (
            cells["time"].to_timestamp() if timeline.kind == "period" else cells["time"]
        )
        times = times.tz_convert(None) if timeline.zone else times
        cells["time"] = np.asarray(times.as_unit("ms") if times.unit == "s" else times)
    cells = {k: v.tolist() if v.dtype == object else v for k, v in cells.items()}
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
