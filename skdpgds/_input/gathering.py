"""Bring rows in any order together by sequence."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.indexes import is_dated, pandas
from .._time.order import step_numbers
from .._time.parse import event_dates, readings
from .frames import as_frame, has_column, is_frame, is_pandas, without_column
from .matrices import read_labels
from .row_data import RowData, check_same_rows, own_index


def gather(
    X: Any, data: RowData
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, Any]:
    """Return X without named columns, its order, and the ids, lengths and times."""
    if data.sequence_ids is None:
        raise ValueError("A Panel needs sequence_ids. Give every row a label.")
    if np.shape(X)[:1] == (0,):
        raise empty_panel()
    X, labels = _named(X, data.sequence_ids, "sequence_ids")
    X, times = _named(X, data.times, "times")
    labels = read_labels(labels, np.shape(X)[0])
    codes, ids = numbered(labels)
    if times is None:
        times = _index_times(own_index(X), codes)
    elif np.shape(times) != codes.shape:
        raise ValueError(
            f"times has shape {np.shape(times)}, but X has {len(codes)} rows. Give one "
            "time for each row."
        )
    elif np.asarray(times[:1]).dtype.kind in "iuf":
        times = step_numbers(np.asarray(times))
    else:
        times = _dates(times)
    if times is None:
        return X, np.argsort(codes, kind="stable"), ids, np.bincount(codes), None
    ticks = times.asi8 if is_dated(times) else times
    order = np.lexsort((ticks, codes))
    if (same := (np.diff(codes[order]) == 0) & (np.diff(ticks[order]) == 0)).any():
        row = order[same.argmax()]
        raise ValueError(
            f"Sequence {labels[row]} has two rows for the period {times[row]}. Add up "
            "repeated rows, as skdpgds.preprocessing.count_events(by=...) does."
        )
    return X, order, ids, np.bincount(codes), times[order]


def empty_panel() -> ValueError:
    """Return the error for a Panel without sequences."""
    return ValueError("The Panel is empty. Give at least one sequence with a row.")


def numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's number by first appearance, and the distinct labels."""
    starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    keys = labels[starts]
    if keys.dtype == object:  # These may not be comparable.
        seen: dict[Any, int] = {}
        keys = np.array([seen.setdefault(key, len(seen)) for key in keys])
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    codes = np.repeat(
        first.argsort().argsort()[codes], np.diff(starts, append=len(labels))
    )
    return codes, labels[starts[np.sort(first)]]


def _named(X: Any, given: Any, role: str) -> tuple[Any, Any]:
    """Return X and a keyword's values, which may be in a column or an index level."""
    if given is None or not np.isscalar(given):
        check_same_rows(X, given, role)
        return X, given
    if has_column(X, given):
        return without_column(X, given)
    if is_pandas(X) and given in X.index.names:
        return X, X.index.get_level_values(given)
    raise ValueError(
        f"{role} names {given!r}, which is neither a column nor an index level of X. "
        "Give such a name, or a value for each row."
    )


def _dates(values: Any) -> Any:
    found = readings(values)
    spans = found and isinstance(found[0].times, pandas().TimedeltaIndex)
    return (
        found[0].times if spans and not found[0].times.hasnans else event_dates(values)
    )


def _index_times(index: Any, codes: np.ndarray) -> Any:
    """Return the dates in an index. A level that only names the sequences has none."""
    for place in range(0 if index is None else index.nlevels):
        level = index.get_level_values(place)
        names_them = np.array_equal(level.factorize()[0], codes) and index.nlevels > 1
        if not names_them and readings(level.unique()):
            return _dates(level)
    return None


def taken(values: Any, rows: np.ndarray, name: str, n_rows: int) -> Any:
    """Return a copy of some rows of a keyword, in its own form but without an index."""
    if values is None:
        return None
    if np.shape(values)[:1] != (n_rows,):
        raise ValueError(
            f"{name} has shape {np.shape(values)}, but X has {n_rows} rows. Give one "
            "entry for each row."
        )
    if hasattr(values, "iloc"):
        return values.iloc[rows].reset_index(drop=True)
    if is_frame(frame := as_frame(values)):
        return nw.from_native(frame, eager_only=True)[rows].to_native()
    if sparse.issparse(values):
        return sparse.csr_array(values)[rows]
    return (values if is_dated(values) else np.asanyarray(values))[rows]


def stacked(sequences: Any) -> tuple[Any, np.ndarray]:
    """Return the rows of separate sequences as one table, and their lengths."""
    if getattr(sequences, "ndim", None) == 3 and sequences.size:
        n_sequences, length, width = sequences.shape
        return sequences.reshape(-1, width), np.full(n_sequences, length)
    parts = [as_frame(each) for each in sequences]
    if not parts:
        raise empty_panel()
    shapes = [np.shape(each) for each in parts]
    for place, shape in enumerate(shapes):
        if len(shape) != 2 or not shape[0] or shape[1] != shapes[0][1]:
            raise ValueError(
                f"Sequence {place} has shape {shape}. Give each one as a matrix of at "
                "least one row, and all of them the same columns."
            )
    lengths = np.array(shapes)[:, 0]
    if all(map(is_frame, parts)):
        frames = [nw.from_native(each) for each in parts]
        if any(set(each.columns) != set(frames[0].columns) for each in frames):
            raise ValueError(
                "The sequences differ in their columns. Give all the same."
            )
        if is_pandas(parts[0]):
            return pandas().concat(parts), lengths
        return nw.concat(frames, how="diagonal").to_native(), lengths
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([*map(sparse.csr_array, parts)], format="csr"), lengths
    masked = any(map(np.ma.isMaskedArray, parts))
    return (np.ma.concatenate if masked else np.concatenate)(parts), lengths
