"""Read a choice of columns: their labels, their positions, or a mask."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import pandas
from .._utils.arguments import is_integer
from .frames import is_frame
from .labels import Columns


def read_among(among: Any, columns: Columns | None, n_features: int) -> np.ndarray:
    """Return the (n_features,) mask of the columns that `among` names."""
    among = _only_column(among) if is_frame(among) else among
    items = _items_of(among)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if not _is_labelled(among):
            return _checked_mask(items, n_features)
        items = among.index[np.array(items)].tolist()
    mask = np.zeros(n_features, bool)
    mask[_positions(list(dict.fromkeys(items)), columns, n_features)] = True
    return mask


def _only_column(frame: Any) -> Any:
    frame = nw.from_native(frame)
    if len(frame.columns) != 1:
        raise ValueError(
            f"among is a frame of {len(frame.columns)} columns. Pass the one that "
            "holds the labels."
        )
    return frame.get_column(frame.columns[0]).to_native()


def _items_of(among: Any) -> list[Any]:
    """List the items of any collection. One label stands for a list of it."""
    series = nw.from_native(among, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return series.to_list()
    if hasattr(among, "to_pylist"):  # Narwhals takes only Arrow's chunked arrays.
        return among.to_pylist()
    if isinstance(among, np.ndarray) and among.dtype.kind == "M":
        among = among.astype("datetime64[us]")  # Finer dates would become integers.
    if hasattr(among, "tolist"):
        among = among.tolist()
    if isinstance(among, str | bytes) or not isinstance(among, Iterable):
        return [among]
    items = list(among)
    if any(isinstance(item, list | set | np.ndarray) for item in items):
        raise ValueError(
            "among must be one flat list of columns, which holds for every sequence. "
            "For several lists, call top_m once for each."
        )
    return items


def _is_labelled(mask: Any) -> bool:
    """Tell whether a mask is a pandas Series whose index does more than count."""
    if not hasattr(mask, "iloc"):
        return False
    return not mask.index.equals(pandas().RangeIndex(len(mask)))


def _checked_mask(flags: list[Any], n_features: int) -> np.ndarray:
    if len(flags) != n_features:
        raise ValueError(
            f"among is a mask of {len(flags)} values, but there are {n_features} "
            "columns. Give one value for each, or list the columns' labels."
        )
    return np.array(flags, bool)


def _positions(items: list[Any], columns: Columns | None, n_features: int) -> Any:
    """Read the items as labels, or else all of them as positions."""
    misfits = [
        item for item in items if not (is_integer(item) and 0 <= item < n_features)
    ]
    if columns is None:
        if misfits:
            raise ValueError(
                f"among names the column {misfits[0]!r}, but the columns have no "
                f"labels. Give positions from 0 to {n_features - 1}, or a mask."
            )
        return np.array(items, np.int64)

    positions = columns.positions_of(items)
    unknown = np.flatnonzero(positions < 0)
    if not len(unknown):
        return positions
    # Where labels are numbers, an unknown one must not pass for a position.
    could_be_labels = len(unknown) < len(items) or any(map(is_integer, columns.labels))
    if not misfits and not could_be_labels:
        return np.array(items, np.int64)
    raise ValueError(
        f"among names {len(unknown)} column(s) that the model does not have, first "
        f"{items[unknown[0]]!r}. Its labels are like {columns.labels[:3]}. Leave out "
        "those that it was not fitted on, or fit again with them."
    )
