"""count_events on Parquet files, beside each engine's own group-by."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import interleaved, isolated, parser, print_table, ratio

from skdpgds.preprocessing import count_events

N_LABELS = 200


def write_events(folder: Path, n_files: int, events_per_file: int) -> list[str]:
    """Spread events over a year, and return the files' names."""
    rng, labels = np.random.default_rng(0), pl.Series(map(str, range(N_LABELS)))
    for number in range(n_files):
        offsets = rng.integers(365 * 86_400 * 10**6, size=events_per_file)
        events = {
            "time": np.datetime64("2025-01-01", "us") + offsets,
            "item": labels.gather(rng.integers(N_LABELS, size=events_per_file)),
        }
        pl.DataFrame(events).write_parquet(folder / f"{number}.parquet")
    return sorted(map(str, folder.iterdir()))


def scan(engine: str, files: list[str]) -> Any:
    """Return a lazy table."""
    import dask.dataframe
    import duckdb

    readers = {"Polars": pl.scan_parquet, "DuckDB": duckdb.read_parquet}
    return readers.get(engine, dask.dataframe.read_parquet)(files)


def ours(engine: str, files: list[str]) -> int:
    """Make the matrix, and return its total."""
    return count_events(scan(engine, files), "time", "item", freq="D").sum().sum()


def own(engine: str, files: list[str]) -> Any:
    """Count by day and label, as the engine's manual would."""
    table = scan(engine, files)
    if engine == "Polars":
        day = pl.col("time").dt.truncate("1d")
        return table.group_by(day, "item").len().collect(engine="streaming")
    if engine == "DuckDB":
        return table.aggregate("date_trunc('day', time), item, count(*)").df()
    return table.groupby([table["time"].dt.floor("D"), "item"]).size().compute()


def main() -> None:
    """Print the times, and the peak memory for a tenth of the events and for all."""
    command = parser(__doc__, data=False)
    command.add_argument("--files", type=int, default=50)
    command.add_argument("--events-per-file", type=int, default=1_000_000)
    asked = command.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = write_events(Path(folder), asked.files, asked.events_per_file)
        for engine in ("Polars", "DuckDB", "Dask"):
            peaks = []
            for some in (files[::10], files):
                total, peak = isolated(ours, engine, some)
                assert total == len(some) * asked.events_per_file
                peaks.append(f"{peak / 1e9:.2f}")
            actions = {f.__name__: partial(f, engine, files) for f in (ours, own)}
            times = interleaved(actions, 3)
            seconds, slower = np.median(times["ours"]), ratio(times, "ours", "own")
            rows.append((engine, f"{seconds:.1f}", f"{slower:.2f}", *peaks))
    header = "engine", "seconds", "over its group-by", "GB for a tenth", "GB for all"
    print_table("Events to a matrix", header, rows)


if __name__ == "__main__":
    main()
