"""Features of a Dask collection, as a lazy collection of the same kind."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from itertools import accumulate
from typing import Any

import numpy as np

from .._input.frames import without_column
from .._input.row_data import RowData
from .._time.indexes import pandas
from .blocks import (
    ChunkInputs,
    checked_length,
    joined,
    lengths_of,
    matching_blocks,
    n_rows_of,
    sequence_starts,
    sliced,
)

Features = Callable[[Any, RowData], np.ndarray]


def lazy_features(
    features: Features,
    given: Any,
    X: Any,
    data: RowData,
    names: list[str],
    by_sequence: bool,
) -> Any:
    """Map blocks to features. Each is given the earlier rows of its first sequence.

    Unless rows depend only on those, `by_sequence`, one task must see all of them.
    `given` is X as it came, with any column of labels.
    """
    from dask import delayed

    if hasattr(X, "to_frame"):
        given = X = X.to_frame()
    blocks, features = matching_blocks(X, data), delayed(features, traverse=False)
    ends = delayed(np.cumsum)([0, *(delayed(n_rows_of)(each["X"]) for each in blocks)])
    tails = [delayed(_last_sequence)(None, each) for each in blocks[:-1] if by_sequence]
    earlier = [None, *accumulate(tails, delayed(_last_sequence))]
    whole = delayed(_features)(features, None, delayed(_joined)(blocks))
    if not hasattr(X, "iloc"):
        parts = [
            delayed(_features)(features, earlier[n], block)
            if by_sequence
            else delayed(sliced)(whole, ends[n], ends[n + 1])
            for n, block in enumerate(blocks)
        ]
        return _as_array(parts, lengths_of(X) or [np.nan] * len(parts), names)
    # Only the frame's own map_partitions tells Dask that the rows are the same. A task
    # finds its place by its rows' numbers: partition_info is wrong after a selection.
    numbers = given.map_partitions(_ones, meta=(None, "int64")).cumsum()
    meta = _shaped(None, import_module("dask.dataframe").utils.make_meta(X), names)
    options = {"meta": meta, "align_dataframes": False}
    if not by_sequence:
        return given.map_partitions(_own_part, numbers, whole, names, **options)
    label = next((name for name in given.columns if name not in X.columns), None)
    inside = ("X",) if label is None else ("X", "sequence_ids")
    others = [{k: v for k, v in each.items() if k not in inside} for each in blocks]
    shared = delayed([features, ends, earlier, others])  # Every task is sent all of it.
    return given.map_partitions(_of_partition, numbers, shared, label, names, **options)


def _as_array(parts: list[Any], lengths: Any, names: list[str]) -> Any:
    import dask.array as da
    from dask import delayed

    pairs = zip(
        (delayed(_shaped)(each, None, names) for each in parts), lengths, strict=True
    )
    return da.concatenate(
        [da.from_delayed(p, (n, len(names)), float) for p, n in pairs]
    )


def _ones(rows: Any) -> Any:
    return pandas().Series(1, rows.index, "int64")


def _own_part(rows: Any, numbers: Any, whole: np.ndarray, names: list[str]) -> Any:
    return _shaped(whole[numbers.to_numpy(np.int64) - 1], rows, names)


def _of_partition(
    rows: Any, numbers: Any, shared: list[Any], label: str | None, names: list[str]
) -> Any:
    if not len(rows):
        return _shaped(None, rows, names)
    features, ends, earlier, others = shared
    place = int(np.searchsorted(ends, numbers.iloc[0])) - 1
    block = {"X": rows, **others[place]}
    if label is not None:
        block["X"], block["sequence_ids"] = without_column(rows, label)
    return _shaped(_features(features, earlier[place], block), rows, names)


def _joined(blocks: list[ChunkInputs | None]) -> ChunkInputs:
    given = [block for block in blocks if block is not None]
    return {name: joined([block[name] for block in given]) for name in given[0]}


def _last_sequence(earlier: ChunkInputs | None, block: ChunkInputs) -> ChunkInputs:
    checked_length(block)
    block = _joined([earlier, block])
    start = sequence_starts(block["sequence_ids"]).max(initial=0)
    return {name: sliced(values, start) for name, values in block.items()}


def _features(
    features: Features, earlier: ChunkInputs | None, block: ChunkInputs
) -> Any:
    if not (n_rows := checked_length(block)):
        return np.empty((0, 0))
    given = _joined([earlier, block])
    return features(given.pop("X"), RowData(**given))[-n_rows:]


def _shaped(values: np.ndarray | None, X: Any, names: list[str]) -> Any:
    if values is None or not len(values):
        values = np.empty((0, len(names)))
    return type(X)(values, X.index, names) if hasattr(X, "iloc") else values
