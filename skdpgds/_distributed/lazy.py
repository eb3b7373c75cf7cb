"""Features of a Dask collection, as a lazy collection of the same kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._input.row_data import RowData
from .blocks import (
    Block,
    joined,
    lengths_of,
    matching_blocks,
    n_rows_of,
    sequence_starts,
    sliced,
)

Features = Callable[[Any, RowData], np.ndarray]


def lazy_features(
    features: Features, X: Any, data: RowData, names: list[str], by_sequence: bool
) -> Any:
    """Map blocks to features. Each is given the earlier rows of its first sequence.

    Unless rows depend only on those, `by_sequence`, one task must see all of them.
    """
    from dask import delayed

    blocks, features = matching_blocks(X, data), delayed(features, traverse=False)
    if by_sequence:
        parts, carried = [], None
        for block in blocks:
            parts.append(delayed(_features)(features, carried, block))
            carried = delayed(_last_sequence)(
                carried, delayed(_last_sequence)(None, block)
            )
    else:
        whole = delayed(_features)(features, None, delayed(_joined)(blocks))
        parts, start = [], 0
        for block in blocks:
            stop = start + delayed(n_rows_of)(block["X"])
            parts.append(delayed(sliced)(whole, start, stop))
            start = stop
    shaped = delayed(_shaped)
    parts = [shaped(part, b["X"], names) for part, b in zip(parts, blocks, strict=True)]
    if hasattr(X, "iloc"):
        import dask.dataframe as dd

        meta = _shaped(None, dd.utils.make_meta(X), names)
        return dd.from_delayed(parts, meta, X.divisions if X.known_divisions else None)
    import dask.array as da

    lengths = lengths_of(X) or [np.nan] * len(parts)
    shapes = [(n, len(names)) for n in lengths]
    return da.concatenate(
        [da.from_delayed(*each, float) for each in zip(parts, shapes, strict=True)]
    )


def _joined(blocks: list[Block | None]) -> Block:
    given = [block for block in blocks if block is not None]
    return {name: joined([block[name] for block in given]) for name in given[0]}


def _last_sequence(earlier: Block | None, block: Block) -> Block:
    block = _joined([earlier, block])
    start = sequence_starts(block["sequence_ids"]).max(initial=0)
    return {name: sliced(values, start) for name, values in block.items()}


def _features(features: Features, earlier: Block | None, block: Block) -> Any:
    if not (n_rows := n_rows_of(block["X"])):
        return np.empty((0, 0))
    given = _joined([earlier, block])
    return features(given.pop("X"), RowData(**given))[-n_rows:]


def _shaped(values: np.ndarray | None, X: Any, names: list[str]) -> Any:
    if values is None or not len(values):
        values = np.empty((0, len(names)))
    return type(X)(values, X.index, names) if hasattr(X, "iloc") else values
