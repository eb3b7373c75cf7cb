"""Cut Dask collections, and what goes with their rows, into matching blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._input.frames import is_dask_collection
from .._input.matrices import read_sequence_ids
from .._input.row_data import RowData
from .._panel import Panel
from .._utils.memory import require_memory

# For X and for each keyword, the same rows: delayed, or in memory.
Block = dict[str, Any]


def sliced(values: Any, start: int | None, stop: int | None = None) -> Any:
    """Return some rows of a block, by position."""
    values = sparse.csr_array(values) if sparse.issparse(values) else values
    return getattr(values, "iloc", values)[start:stop]


def joined(parts: Sequence[Any]) -> Any:
    """Put blocks of one kind after each other."""
    if len(parts) == 1:
        return parts[0]
    if hasattr(parts[0], "iloc"):
        import pandas as pd

        return pd.concat([part for part in parts if len(part)] or parts[:1])
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([*map(sparse.csr_array, parts)], format="csr")
    stack = np.ma.concatenate if np.ma.isMaskedArray(parts[0]) else np.concatenate
    return stack(parts)


def n_rows_of(values: Any) -> int:
    """Count a block's rows."""
    return np.shape(values)[0]


def sequence_starts(labels: Any) -> np.ndarray:
    """Return the rows of a block at which a label differs from the one before."""
    return read_sequence_ids(labels, len(labels))[1:-1]


def with_labels_apart(X: Any, data: RowData) -> tuple[Any, RowData]:
    """Take `sequence_ids` out of a frame, if it is the name of a column."""
    name = data.sequence_ids
    if not isinstance(name, str) or not hasattr(X, "columns") or isinstance(X, Panel):
        return X, data
    if name not in X.columns:
        raise ValueError(
            f"sequence_ids names the column {name!r}, which X does not have. If it is "
            "the index, use reset_index() first."
        )
    others = [label for label in X.columns if label != name]
    return X[others], replace(data, sequence_ids=X[name])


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
    return [dask.delayed(_side_by_side)(list(row)) for row in grid]


def _side_by_side(parts: list[Any]) -> Any:
    return (
        sparse.hstack(parts, "csr") if sparse.issparse(parts[0]) else np.hstack(parts)
    )


def lengths_of(collection: Any) -> tuple[int, ...] | None:
    """Return the rows of each block, if they are known without computing."""
    chunks = collection.chunks[0] if hasattr(type(collection), "rechunk") else None
    return None if chunks is None or np.isnan(chunks).any() else chunks


def matching_blocks(X: Any, data: RowData) -> list[Block]:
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
        if not lazy and not hasattr(values, "iloc"):
            values = np.asanyarray(values)
        blocks = _delayed_blocks(values) if lazy else [values]
        known = lengths_of(X), lengths_of(values)
        if lazy and len(blocks) == len(own) and (None in known or known[0] == known[1]):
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
