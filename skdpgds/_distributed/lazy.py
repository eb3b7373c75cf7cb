"""Features of a Dask collection, as a lazy collection of the same kind."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from itertools import accumulate
from typing import Any

import numpy as np

from .._input.frames import without_column
from .._input.row_data import RowData
from .._time.indexes import pandas
from .chunks import (
    ChunkInputs,
    checked_length,
    joined,
    lengths_of,
    matching_chunks,
    n_rows_of,
    sequence_starts,
    sliced,
)

Features = Callable[[Any, RowData], np.ndarray]


@dataclass(frozen=True)
class _Context:
    """What a frame's partition needs beside its rows. Every task is sent all of it."""

    features: Features
    bounds: np.ndarray  # Chunk i is rows bounds[i] to bounds[i + 1].
    # For each chunk, the last sequence before it, and the inputs outside the frame.
    earlier: list[ChunkInputs | None]
    keywords: list[ChunkInputs]


def lazy_features(
    features: Features,
    given: Any,
    X: Any,
    data: RowData,
    names: list[str],
    by_sequence: bool,
) -> Any:
    """Map chunks to features. Each is given the earlier rows of its first sequence.

    Unless rows depend only on those, `by_sequence`, one task must see all of them.
    `given` is X as it came, with any column of labels.
    """
    from dask import delayed

    if hasattr(X, "to_frame"):
        given = X = X.to_frame()
    chunks = matching_chunks(X, data)
    features = delayed(features, traverse=False)
    # These are lazy, so those that the result does not use cost nothing.
    lengths = [delayed(n_rows_of)(chunk["X"]) for chunk in chunks]
    bounds = delayed(np.cumsum)([0, *lengths])
    earlier = _sequences_before(chunks) if by_sequence else []
    whole = delayed(_features)(features, None, delayed(_joined)(chunks))

    if not hasattr(X, "iloc"):
        if by_sequence:
            parts = [
                delayed(_features)(features, before, chunk)
                for before, chunk in zip(earlier, chunks, strict=True)
            ]
        else:
            parts = [
                delayed(sliced)(whole, bounds[number], bounds[number + 1])
                for number in range(len(chunks))
            ]
        return _as_array(parts, lengths_of(X) or [np.nan] * len(parts), names)

    # Only the frame's own map_partitions tells Dask that the rows are the same. A task
    # finds its place by its rows' numbers: partition_info is wrong after a selection.
    numbers = given.map_partitions(_ones, meta=(None, "int64")).cumsum()  # from one
    no_rows = import_module("dask.dataframe").utils.make_meta(X)
    options = {"meta": _shaped(None, no_rows, names), "align_dataframes": False}
    if not by_sequence:
        return given.map_partitions(_part_of_whole, numbers, whole, names, **options)
    label = next((name for name in given.columns if name not in X.columns), None)
    in_frame = {"X"} if label is None else {"X", "sequence_ids"}
    keywords = [
        {name: values for name, values in chunk.items() if name not in in_frame}
        for chunk in chunks
    ]
    context = delayed(_Context)(
        features=features, bounds=bounds, earlier=earlier, keywords=keywords
    )
    return given.map_partitions(
        _of_partition, numbers, context, label, names, **options
    )


def _sequences_before(chunks: list[ChunkInputs]) -> list[Any]:
    """Return, lazily, the last sequence before each chunk. It may span several."""
    from dask import delayed

    last_sequence = delayed(_last_sequence)
    tails = [last_sequence(None, chunk) for chunk in chunks[:-1]]
    return [None, *accumulate(tails, last_sequence)]


def _as_array(parts: list[Any], lengths: Any, names: list[str]) -> Any:
    import dask.array as da
    from dask import delayed

    arrays = []
    for part, n_rows in zip(parts, lengths, strict=True):
        values = delayed(_shaped)(part, None, names)
        arrays.append(da.from_delayed(values, (n_rows, len(names)), dtype=float))
    return da.concatenate(arrays)


def _ones(rows: Any) -> Any:
    return pandas().Series(1, index=rows.index, dtype="int64")


def _part_of_whole(rows: Any, numbers: Any, whole: np.ndarray, names: list[str]) -> Any:
    return _shaped(whole[numbers.to_numpy(np.int64) - 1], rows, names)


def _of_partition(
    rows: Any, numbers: Any, context: _Context, label: str | None, names: list[str]
) -> Any:
    """Return the features of a frame's partition, whose `label` column holds ids."""
    if not len(rows):
        return _shaped(None, rows, names)
    place = int(np.searchsorted(context.bounds, numbers.iloc[0])) - 1
    chunk = {"X": rows, **context.keywords[place]}
    if label is not None:
        chunk["X"], chunk["sequence_ids"] = without_column(rows, label)
    values = _features(context.features, context.earlier[place], chunk)
    return _shaped(values, rows, names)


def _joined(chunks: list[ChunkInputs | None]) -> ChunkInputs:
    present = [chunk for chunk in chunks if chunk is not None]
    return {name: joined([chunk[name] for chunk in present]) for name in present[0]}


def _last_sequence(earlier: ChunkInputs | None, chunk: ChunkInputs) -> ChunkInputs:
    checked_length(chunk)
    inputs = _joined([earlier, chunk])
    start = sequence_starts(inputs["sequence_ids"]).max(initial=0)
    return {name: sliced(values, start) for name, values in inputs.items()}


def _features(
    features: Features, earlier: ChunkInputs | None, chunk: ChunkInputs
) -> np.ndarray:
    """Return the features of a chunk's own rows, which follow the earlier ones."""
    n_rows = checked_length(chunk)
    if not n_rows:
        return np.empty((0, 0))
    inputs = _joined([earlier, chunk])
    X = inputs.pop("X")
    return features(X, RowData(**inputs))[-n_rows:]


def _shaped(values: np.ndarray | None, X: Any, names: list[str]) -> Any:
    """Return features as a frame if X is one, with all columns even if none is set."""
    if values is None or not len(values):
        values = np.empty((0, len(names)))
    if hasattr(X, "iloc"):
        return type(X)(values, index=X.index, columns=names)
    return values
