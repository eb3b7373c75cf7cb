"""Cut Dask collections, and what goes with their rows, into matching chunks.

A chunk is a run of whole rows: a partition of a Dask frame, or a row of the chunks of
a Dask array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._input.frames import (
    as_frame,
    has_column,
    is_dask_collection,
    is_frame,
    unmasked,
    without_column,
)
from .._input.matrices import read_sequence_ids
from .._input.row_data import RowData
from .._panel import Panel
from .._time.indexes import pandas
from .._utils.memory import require_memory

# For X and for each keyword, the same rows: delayed, or in memory.
ChunkInputs = dict[str, Any]
_COPIES_WHILE_GATHERING = 2.0  # The chunks, and the whole that is joined from them.


def sliced(values: Any, start: int | None, stop: int | None = None) -> Any:
    """Return some rows of a chunk, by position."""
    if sparse.issparse(values):
        values = sparse.csr_array(values)
    return getattr(values, "iloc", values)[start:stop]


def joined(parts: Sequence[Any]) -> Any:
    """Put chunks of one kind after each other."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if hasattr(first, "iloc"):
        filled = [part for part in parts if len(part)]
        return pandas().concat(filled or [first])
    if nw.dependencies.is_pandas_index(first):
        return first.append(list(parts[1:]))
    if is_frame(as_frame(first)):
        whole = nw.concat([nw.from_native(as_frame(part)) for part in parts])
        return whole.to_native() if is_frame(first) else whole[:, 0].to_native()
    return _stacked(parts, axis=0)


def _stacked(parts: Sequence[Any], axis: int) -> Any:
    """Join arrays. One sparse or masked part makes the whole so."""
    if any(map(sparse.issparse, parts)):
        stack = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(unmasked(part)) for part in parts], format="csr")
    if any(map(np.ma.isMaskedArray, parts)):
        return np.ma.concatenate(parts, axis=axis)
    return np.concatenate(parts, axis=axis)


def n_rows_of(values: Any) -> int:
    """Count a chunk's rows."""
    return np.shape(values)[0]


def checked_length(chunk: ChunkInputs) -> int:
    """Count a chunk's rows, which X and all keywords must agree on."""
    n_rows = n_rows_of(chunk["X"])
    for name, values in chunk.items():
        if n_rows_of(values) != n_rows:
            raise ValueError(
                f"A partition of X has {n_rows} rows, and that of {name} "
                f"{n_rows_of(values)}. Partition them alike."
            )
    return n_rows


def sequence_starts(labels: Any) -> np.ndarray:
    """Return the rows of a chunk at which a label differs from the one before."""
    return read_sequence_ids(labels, len(labels))[1:-1]


def with_labels_apart(X: Any, data: RowData) -> tuple[Any, RowData]:
    """Take `sequence_ids` out of a frame, if it is the name of a column."""
    name = data.sequence_ids
    if not isinstance(name, str) or not hasattr(X, "columns") or isinstance(X, Panel):
        return X, data
    if not has_column(X, name):
        raise ValueError(
            f"sequence_ids names the column {name!r}, which X does not have. If it is "
            "the index, use reset_index() first."
        )
    X, labels = without_column(X, name)
    return X, replace(data, sequence_ids=labels)


def gathered(X: Any, data: RowData, cure: str) -> tuple[Any, RowData]:
    """Bring any Dask collections to this machine, if they fit."""
    X, data = with_labels_apart(X, data)
    inputs = {"X": X, **data.as_keywords()}
    lazy_names = [name for name in inputs if is_dask_collection(inputs[name])]
    if not lazy_names:
        return X, data
    import dask

    chunks_by_input = [_delayed_chunks(inputs[name]) for name in lazy_names]
    size_of = dask.delayed(dask.sizeof.sizeof)
    sizes = [size_of(chunk) for chunks in chunks_by_input for chunk in chunks]
    require_memory(_COPIES_WHILE_GATHERING * sum(dask.compute(*sizes)), cure)
    for name, chunks in zip(lazy_names, dask.compute(*chunks_by_input), strict=True):
        inputs[name] = joined(chunks)
    X = inputs.pop("X")
    return X, RowData(**inputs)


def _delayed_chunks(collection: Any) -> list[Any]:
    """Return a collection's chunks, each with all of its columns."""
    import dask

    is_array = hasattr(collection, "chunks") and not hasattr(collection, "iloc")
    if not is_array:
        return list(collection.to_delayed())
    grid = collection.to_delayed()
    if grid.size == len(grid):  # Only the rows are cut.
        return list(grid.ravel())
    if grid.ndim > 2:
        return _delayed_chunks(collection.rechunk({1: -1, 2: -1}))
    return [dask.delayed(_stacked)(list(row), axis=1) for row in grid]


def lengths_of(collection: Any) -> tuple[int, ...] | None:
    """Return the rows of each chunk, if they are known without computing."""
    if not hasattr(type(collection), "rechunk"):
        return None
    lengths = collection.chunks[0]
    return None if np.isnan(lengths).any() else lengths


def _measured_lengths(collection: Any, chunks: list[Any]) -> Sequence[int]:
    """Return the rows of each chunk, and compute them if need be."""
    import dask

    count_rows = dask.delayed(n_rows_of)
    return lengths_of(collection) or dask.compute(*map(count_rows, chunks))


def _sliceable(values: Any) -> Any:
    """Return a keyword's values in a form that `sliced` and `joined` take."""
    if not hasattr(values, "shape"):  # Any other form keeps its names and types.
        return np.asarray(values)
    has_pandas = nw.dependencies.get_pandas() is not None
    if has_pandas and isinstance(values, pandas().api.extensions.ExtensionArray):
        return pandas().Index(values)
    return values


def as_one_chunk(values: Any) -> Any:
    """Return all rows of a keyword, as a delayed value. Nothing is computed."""
    import dask

    if is_dask_collection(values):
        return dask.delayed(joined)(_delayed_chunks(values))
    return dask.delayed(_sliceable(values), traverse=False)


def check_n_rows(name: str, n_rows: int, n_rows_of_X: int) -> None:
    """Refuse a keyword whose rows, over all chunks, are not as many as X's."""
    if n_rows != n_rows_of_X:
        raise ValueError(
            f"{name} has {n_rows} rows, but X has {n_rows_of_X}. Give one entry for "
            "each row."
        )


def matching_chunks(X: Any, data: RowData) -> list[ChunkInputs]:
    """Return X's chunks, each with its rows of every keyword.

    Lengths are computed only if the collections were cut differently.
    """
    import dask

    X_chunks = _delayed_chunks(X)
    X_lengths = None
    matching = [{"X": chunk} for chunk in X_chunks]
    for name, values in data.as_keywords().items():
        is_lazy = is_dask_collection(values)
        values = _sliceable(values)
        chunks = _delayed_chunks(values) if is_lazy else [values]
        is_cut_alike = (
            is_lazy
            and len(chunks) == len(X_chunks)
            and lengths_of(X) == lengths_of(values)
        )
        if not is_cut_alike:
            X_lengths = X_lengths or _measured_lengths(X, X_chunks)
            if is_lazy:
                lengths = _measured_lengths(values, chunks)
            else:
                lengths = [n_rows_of(values)]
            check_n_rows(name, sum(lengths), sum(X_lengths))
            chunks = [
                dask.delayed(joined)(pieces(chunks, lengths, start, stop))
                for start, stop in pairwise(np.cumsum([0, *X_lengths]).tolist())
            ]
        for inputs, chunk in zip(matching, chunks, strict=True):
            inputs[name] = chunk
    return matching


def pieces(
    chunks: list[Any], lengths: Sequence[int], start: int, stop: int
) -> list[Any]:
    """Return the parts of chunks that hold some rows: at least one, if an empty one."""
    import dask

    parts: list[Any] = []
    first_row = 0
    for chunk, length in zip(chunks, lengths, strict=True):
        # These two count from the chunk's own first row.
        low, high = start - first_row, stop - first_row
        first_row += length
        has_rows = max(low, 0) < min(high, length)
        stands_for_none = start == stop and not parts
        if not (has_rows or stands_for_none):
            continue
        cut = dask.delayed(sliced) if is_dask_collection(chunk) else sliced
        if low <= 0 and length <= high:
            parts.append(chunk)
        elif has_rows:
            parts.append(cut(chunk, max(low, 0), high))
        else:
            parts.append(cut(chunk, 0, 0))
    return parts
