"""The labels of sequences: how they are read, spelled, looked up and given back.

A label is any hashable value. A tuple is one label, as a row of a MultiIndex is.
"""

from __future__ import annotations

import datetime
from collections.abc import Collection
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import decoded, pandas

# From here on, a float no longer tells neighbouring whole numbers apart.
_FIRST_INEXACT = 2**53


def object_array(items: Collection[Any]) -> np.ndarray:
    """Return a vector of these very items. NumPy would take tuples for rows."""
    return np.fromiter(items, object, count=len(items))


def label_array(labels: Any) -> np.ndarray:
    """Return labels as an array, without changing or merging any."""
    if isinstance(labels, list | tuple):
        return _from_items(labels)
    series = nw.from_native(labels, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and not series.implementation.is_pandas():
        if series.dtype == nw.Struct:
            rows = series.to_list()
            return object_array([row and tuple(row.values()) for row in rows])
        if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such types.
            return _from_items(series.to_list())
        if series.implementation.is_pyarrow():
            # Early versions cannot give NumPy the dictionaries that Polars writes.
            return np.asarray(decoded(series.to_native()))
    return np.asarray(labels)


def _from_items(items: Collection[Any]) -> np.ndarray:
    # NumPy would unpack tuples, spell a NaN among texts, and cut zeros off bytes.
    if any(issubclass(kind, tuple | str | bytes) for kind in set(map(type, items))):
        return object_array(items)
    labels = np.asarray(items)
    is_float_vector = labels.dtype.kind == "f" and labels.ndim == 1
    if not (is_float_vector and np.any(np.abs(labels) >= _FIRST_INEXACT)):
        return labels
    # Whole numbers that no one signed type holds have been rounded to floats.
    if all(isinstance(item, Integral) and int(item) >= 0 for item in items):
        return np.array([int(item) for item in items], np.uint64)
    if any(isinstance(item, Integral) for item in items):
        return object_array(items)
    return labels


def parts_of(ids: np.ndarray) -> list[np.ndarray] | None:
    """Return each place of ids that are tuples of one length; for others, None."""
    if ids.dtype != object or not all(isinstance(label, tuple) for label in ids):
        return None
    if len(set(map(len, ids))) != 1:
        return None
    places = range(len(ids[0]))
    return [object_array([label[place] for label in ids]) for place in places] or None


def index_levels(ids: np.ndarray) -> list[Any]:
    """Return ids as the levels of a pandas index: one, or a tuple's places."""
    pd = pandas()
    parts = parts_of(ids)
    if parts is None:
        return [pd.Index(ids, tupleize_cols=False)]
    return [pd.Index(part.tolist(), tupleize_cols=False) for part in parts]


def index_of(ids: np.ndarray) -> Any:
    """Return ids as a pandas index. Tuples become a MultiIndex, as in a groupby."""
    if parts_of(ids) is None:
        return ids
    return pandas().MultiIndex.from_arrays(index_levels(ids))


def spelled(label: Any) -> str:
    """Return a label as text, the same whichever library's type it has."""
    if isinstance(label, str):
        return str(label)
    if isinstance(label, tuple):
        return repr(tuple(map(spelled, label)))
    if isinstance(label, bytes):
        return repr(bytes(label))[len("b'") : -len("'")]
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    elif isinstance(label, np.timedelta64):
        label = label.astype("timedelta64[us]").item()
    if isinstance(label, datetime.timedelta):
        return f"{label.total_seconds()} s"
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def as_text(ids: np.ndarray) -> np.ndarray:
    """Return the spelling of each id."""
    return np.array([spelled(label) for label in ids], str)


def positions_in(ids: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the first position of each label among the ids, or -1.

    A label that is not there as it is may be there under the same spelling: 7 as "7",
    or a date as a timestamp.
    """
    positions = _look_up(items_of(ids), items_of(labels))
    unknown = positions < 0
    both_integers = ids.dtype.kind in "iu" and labels.dtype.kind in "iu"
    if unknown.any() and not both_integers:
        texts = [spelled(label) for label in labels[unknown]]
        positions[unknown] = _look_up([spelled(label) for label in ids], texts)
    return positions


def items_of(labels: np.ndarray) -> list[Any]:
    """Return labels as a list, with numbers and texts in Python's own types."""
    # tolist would turn the finest dates and time spans into integers.
    return list(labels) if labels.dtype.kind in "Mm" else labels.tolist()


def _look_up(known: list[Any], wanted: list[Any]) -> np.ndarray:
    first: dict[Any, int] = {}
    for position, label in enumerate(known):
        first.setdefault(label, position)
    return np.array([first.get(label, -1) for label in wanted], np.int64)
