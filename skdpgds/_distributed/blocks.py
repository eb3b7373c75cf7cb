"""Cut Dask collections, and what goes with their rows, into matching blocks."""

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


def sliced(values: Any, start: int | None, stop: int | None = None) -> Any:
    """Return some rows of a block, by position."""
    values = sparse.csr_array(values) if sparse.issparse(values) else values
    return getattr(values, "iloc", values)[start:stop]


def joined(parts: Sequence[Any]) -> Any:
    """Put blocks of one kind after each other."""
    if len(parts) == 1:
        return parts[0]
    if hasattr(parts[0], "iloc"):
        return pandas().concat([part for part in parts if len(part)] or parts[:1])
    if nw.dependencies.is_pandas_index(parts[0]):
        return parts[0].append([*parts[1:]])
    if is_frame(as_frame(parts[0])):
        whole = nw.concat([nw.from_native(as_frame(part)) for part in parts])
        return whole.to_native() if is_frame(parts[0]) else whole[:, 0].to_native()
    return _stacked(parts, 0)


def _stacked(parts: Sequence[Any], axis: int) -> Any:
    """Join arrays. One sparse or masked part makes the whole so."""
    if any(map(sparse.issparse, parts)):
        stack = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(unmasked(part)) for part in parts], format="csr")
    masked = any(map(np.ma.isMaskedArray, parts))
    return (np.ma.concatenate if masked else np.concatenate)(parts, axis)


def n_rows_of(values: Any) -> int:
    """Count a block's rows."""
    return np.shape(values)[0]


def checked_length(block: ChunkInputs) -> int:
    """Count a block's rows, which X and all keywords must agree on."""
    n_rows = n_rows_of(block["X"])
    for name, values in block.items():
        if n_rows_of(values) != n_rows:
            raise ValueError(
                f"A partition of X has {n_rows} rows, and that of {name} "
                f"{n_rows_of(values)}. Partition them alike."
            )
    return n_rows


def sequence_starts(labels: Any) -> np.ndarray:
    """Return the rows of a block at which a label differs from the one before."""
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
    given = {"X": X, **data.given()}
    lazy = {name: each for name, each in given.items() if is_dask_collection(each)}
    if not lazy:
        return X, data
    import dask

    blocks = [_delayed_blocks(each) for each in lazy.values()]
    sizes = [dask.delayed(dask.sizeof.sizeof)(each) for part in blocks for each in part]
    require_memory(2.0 * sum(dask.compute(*sizes)), cure)
    given |= zip(lazy, map(joined, dask.compute(*blocks)), strict=True)
    return given.pop("X"), RowData(**given)


def _delayed_blocks(collection: Any) -> list[Any]:
    import dask

    if hasattr(collection, "iloc") or not hasattr(collection, "chunks"):
        return list(collection.to_delayed())
    grid = collection.to_delayed()
    if grid.size == len(grid):
        return list(grid.ravel())
    if grid.ndim > 2:
        return _delayed_blocks(collection.rechunk({1: -1, 2: -1}))
    return [dask.delayed(_stacked)(list(row), 1) for row in grid]


def lengths_of(collection: Any) -> tuple[int, ...] | None:
    """Return the rows of each block, if they are known without computing."""
    chunks = collection.chunks[0] if hasattr(type(collection), "rechunk") else None
    return None if chunks is None or np.isnan(chunks).any() else chunks


def matching_blocks(X: Any, data: RowData) -> list[ChunkInputs]:
    """Return X's blocks, each with its rows of every keyword.

    Lengths are computed only if the collections were cut differently.
    """
    import dask

    def measured(collection: Any, blocks: list[Any]) -> Sequence[int]:
        lazy = map(dask.delayed(n_rows_of), blocks)
        return lengths_of(collection) or dask.compute(*lazy)

    own = _delayed_blocks(X)
    found, lengths = {"X": own}, None
    for name, values in data.given().items():
        lazy = is_dask_collection(values)
        if not hasattr(values, "shape"):  # Any other form keeps its names and types.
            values = np.asarray(values)
        elif nw.dependencies.get_pandas() and isinstance(
            values, pandas().api.extensions.ExtensionArray
        ):
            values = pandas().Index(values)
        blocks = _delayed_blocks(values) if lazy else [values]
        if lazy and len(blocks) == len(own) and lengths_of(X) == lengths_of(values):
            found[name] = blocks
            continue
        lengths = lengths or measured(X, own)
        sizes = measured(values, blocks) if lazy else [n_rows_of(values)]
        if sum(sizes) != sum(lengths):
            raise ValueError(
                f"{name} has {sum(sizes)} rows, but X has {sum(lengths)}. Give one "
                "entry for each row."
            )
        found[name] = [
            dask.delayed(joined)(pieces(blocks, sizes, *ends))
            for ends in pairwise(np.cumsum([0, *lengths]).tolist())
        ]
    return [
        dict(zip(found, each, strict=True))
        for each in zip(*found.values(), strict=True)
    ]


def pieces(
    blocks: list[Any], lengths: Sequence[int], start: int, stop: int
) -> list[Any]:
    """Return the parts of blocks that hold some rows: at least one, if an empty one."""
    import dask

    found: list[Any] = []
    first = 0
    for block, length in zip(blocks, lengths, strict=True):
        cut = dask.delayed(sliced) if is_dask_collection(block) else sliced
        if max(start, first) < min(stop, first + length) or (
            start == stop and not found
        ):
            whole = start <= first and first + length <= stop
            ends = max(start - first, 0), max(stop - first, 0) * (start < stop)
            found.append(block if whole else cut(block, *ends))
        first += length
    return found
