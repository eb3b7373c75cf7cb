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
    as_one_chunk,
    check_n_rows,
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
    names: list[str]  # of the features
    label: str | None  # the frame's column of sequence_ids, if it has one
    keywords: ChunkInputs  # the inputs outside the frame, for all rows

    def inputs(self, rows: Any, start: int) -> ChunkInputs:
        """Return some of the frame's rows, from row `start` on, with their keywords."""
        chunk = {"X": rows}
        for name, values in self.keywords.items():
            chunk[name] = sliced(values, start, start + len(rows))
        if self.label is not None:
            chunk["X"], chunk["sequence_ids"] = without_column(rows, self.label)
        return chunk

    def check_n_rows(self, n_rows: int) -> None:
        """Refuse keywords that are longer or shorter than the whole frame."""
        for name, values in self.keywords.items():
            check_n_rows(name, n_rows_of(values), n_rows)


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

    features = delayed(features, traverse=False)
    if not hasattr(X, "iloc"):
        return _of_array(features, X, data, names, by_sequence=by_sequence)
    if hasattr(X, "to_frame"):
        given = X = X.to_frame()
    label = next((name for name in given.columns if name not in X.columns), None)
    keywords = {
        name: as_one_chunk(values)
        for name, values in data.as_keywords().items()
        if label is None or name != "sequence_ids"
    }
    context = delayed(_Context)(
        features=features, names=names, label=label, keywords=keywords
    )
    return _of_frame(given, context, names, by_sequence=by_sequence)


def _of_array(
    features: Any, X: Any, data: RowData, names: list[str], *, by_sequence: bool
) -> Any:
    from dask import delayed

    chunks = matching_chunks(X, data)
    if by_sequence:
        parts = [
            delayed(_features)(features, before, chunk)
            for before, chunk in zip(_sequences_before(chunks), chunks, strict=True)
        ]
    else:
        lengths = [delayed(n_rows_of)(chunk["X"]) for chunk in chunks]
        bounds = delayed(np.cumsum)([0, *lengths])
        whole = delayed(_features)(features, None, delayed(_joined)(chunks))
        parts = [
            delayed(sliced)(whole, bounds[number], bounds[number + 1])
            for number in range(len(chunks))
        ]
    return _as_array(parts, lengths_of(X) or [np.nan] * len(parts), names)


def _of_frame(frame: Any, context: Any, names: list[str], *, by_sequence: bool) -> Any:
    """Return features that Dask can pair with the frame, and with any of its columns.

    Dask settles a frame's partitions only when it computes: it joins small files if few
    columns are read. So every step here derives from the one frame, and a task finds
    its place by its rows' numbers.
    """
    no_rows = import_module("dask.dataframe").utils.make_meta(frame)
    # Dask judges which columns a step needs by those that it returns. Without this one,
    # it would read a column that the user pairs with the features apart, and cut it so.
    frame = frame.map_partitions(_unchanged, meta=no_rows)
    numbers = frame.map_partitions(_ones, meta=(None, "int64")).cumsum()  # from one
    to_features = {"meta": _shaped(None, no_rows, names), "align_dataframes": False}
    if not by_sequence:
        all_rows = _in_one_partition(frame, no_rows)
        whole = all_rows.map_partitions(_of_whole, context, **to_features)
        return frame.map_partitions(_part_of_whole, numbers, whole, **to_features)
    no_tails = _tail_table([], stops=[])
    to_tails = {"meta": no_tails, "align_dataframes": False}
    tails = frame.map_partitions(_tail, numbers, context, **to_tails)
    all_tails = _in_one_partition(tails, no_tails)
    earlier = all_tails.map_partitions(_joined_tails, context, **to_tails)
    return frame.map_partitions(_of_partition, numbers, earlier, context, **to_features)


def _in_one_partition(frame: Any, no_rows: Any) -> Any:
    # After a repartition, Dask would pair the features with their frame by index, which
    # repeats from file to file. After a reduction it pairs them by position.
    return frame.reduction(_unchanged, meta=no_rows, split_every=False)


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


def _unchanged(rows: Any) -> Any:
    return rows


def _ones(rows: Any) -> Any:
    return pandas().Series(1, index=rows.index, dtype="int64")


def _of_whole(rows: Any, context: _Context) -> Any:
    context.check_n_rows(len(rows))
    values = _features(context.features, None, context.inputs(rows, start=0))
    return _shaped(values, rows, context.names)


def _part_of_whole(rows: Any, numbers: Any, whole: Any) -> Any:
    return whole.iloc[numbers.to_numpy(np.int64) - 1].set_axis(rows.index)


def _tail_table(tails: list[Any], stops: Any) -> Any:
    """Hold partitions' last sequences, each under the number of the row after it."""
    index = np.asarray(stops, np.int64)
    return pandas().Series(tails, index=index, dtype=object).to_frame("tail")


def _tail(rows: Any, numbers: Any, context: _Context) -> Any:
    """Return a partition's last sequence, as a `_tail_table`."""
    if not len(rows):
        return _tail_table([], stops=[])
    stop = int(numbers.iloc[-1])
    chunk = context.inputs(rows, start=stop - len(rows))
    # Keywords that end too soon are refused later, once the rows have been counted.
    is_covered = all(n_rows_of(values) == len(rows) for values in chunk.values())
    tail = _last_sequence(None, chunk) if is_covered else None
    return _tail_table([tail], stops=[stop])


def _joined_tails(tails: Any, context: _Context) -> Any:
    """Give each tail the rows that its sequence has in earlier partitions."""
    context.check_n_rows(tails.index[-1] if len(tails) else 0)
    whole_tails = list(accumulate(tails["tail"], _last_sequence))
    return _tail_table(whole_tails, stops=tails.index)


def _of_partition(rows: Any, numbers: Any, earlier: Any, context: _Context) -> Any:
    """Return a partition's features. `earlier` is what `_joined_tails` returns."""
    if not len(rows):
        return _shaped(None, rows, context.names)
    start = int(numbers.iloc[0]) - 1
    before = earlier.loc[start, "tail"] if start else None
    values = _features(context.features, before, context.inputs(rows, start))
    return _shaped(values, rows, context.names)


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
