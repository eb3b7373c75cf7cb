"""Bring rows in any order together by sequence."""

from __future__ import annotations

from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.indexes import is_dated, pandas
from .._time.order import step_numbers
from .._time.parse import event_dates, readings
from .column_types import ColumnType, column_type
from .frames import (
    as_frame,
    frame_values,
    has_column,
    is_frame,
    is_pandas,
    without_column,
)
from .matrices import read_labels, refuse_sequences
from .row_data import RowData, check_same_rows, pandas_index, starts_with_number


class Gathered(NamedTuple):
    """Rows as they came, and how to lay them out one sequence after another."""

    X: Any  # not yet in order, but without the columns that held labels or times
    order: np.ndarray  # (n_rows,)
    ids: np.ndarray  # (n_sequences,)
    lengths: np.ndarray  # (n_sequences,)
    times: Any  # (n_rows,), already in order; or None
    key_types: dict[str, ColumnType | None]  # of "sequence" and "time", as they came

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Return values of the gathered rows in the order that the rows came in."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def gather(X: Any, data: RowData) -> Gathered:
    """Sort the rows by their sequence's first appearance, and then by any times."""
    if data.sequence_ids is None:
        raise ValueError("A Panel needs sequence_ids. Give every row a label.")
    refuse_sequences(X)
    if np.shape(X)[:1] == (0,):
        raise empty_panel()
    X, labels = _keyword_values(X, data.sequence_ids, "sequence_ids")
    X, times = _keyword_values(X, data.times, "times")
    key_types = {"sequence": column_type(labels), "time": column_type(times)}
    labels = read_labels(labels, np.shape(X)[0])
    codes, ids = factorize(labels)
    if times is None:
        times = _index_times(pandas_index(X), codes)
    else:
        times = _read_times(times, n_rows=len(codes))

    if times is None:
        order = np.argsort(codes, kind="stable")
    else:
        order = _order_in_time(codes, times, labels)
        times = times[order]
    return Gathered(
        X=X,
        order=order,
        ids=ids,
        lengths=np.bincount(codes),
        times=times,
        key_types=key_types,
    )


def _order_in_time(codes: np.ndarray, times: Any, labels: np.ndarray) -> np.ndarray:
    """Return the rows by sequence and time. Refuse a time that a sequence repeats."""
    ticks = times.asi8 if is_dated(times) else times
    order = np.lexsort((ticks, codes))
    repeated = (np.diff(codes[order]) == 0) & (np.diff(ticks[order]) == 0)
    if repeated.any():
        row = order[repeated.argmax()]
        raise ValueError(
            f"Sequence {labels[row]} has two rows for the period {times[row]}. Add up "
            "repeated rows, as skdpgds.preprocessing.count_events(by=...) does."
        )
    return order


def empty_panel() -> ValueError:
    """Return the error for a Panel without sequences."""
    return ValueError("The Panel is empty. Give at least one sequence with a row.")


def factorize(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's number by first appearance, and the distinct labels."""
    # Only the first label of each run of equal ones has to be sorted.
    run_starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    keys = labels[run_starts]
    if keys.dtype == object:  # These may not be comparable.
        seen: dict[Any, int] = {}
        keys = np.array([seen.setdefault(key, len(seen)) for key in keys])
    _, first_runs, run_codes = np.unique(keys, return_index=True, return_inverse=True)
    # np.unique numbers the keys in sorted order. Renumber them by their first run.
    run_codes = first_runs.argsort().argsort()[run_codes]
    codes = np.repeat(run_codes, np.diff(run_starts, append=len(labels)))
    return codes, labels[run_starts[np.sort(first_runs)]]


def _keyword_values(X: Any, argument: Any, keyword: str) -> tuple[Any, Any]:
    """Return X and a keyword's values, which may be in a column or an index level."""
    if argument is None or not np.isscalar(argument):
        check_same_rows(X, argument, keyword)
        return X, argument
    if has_column(X, argument):
        return without_column(X, argument)
    if is_pandas(X) and argument in X.index.names:
        return X, X.index.get_level_values(argument)
    raise ValueError(
        f"{keyword} names {argument!r}, which is neither a column nor an index level "
        "of X. Give such a name, or a value for each row."
    )


def _read_times(times: Any, n_rows: int) -> Any:
    """Return the keyword's values as step numbers, dates or durations."""
    if np.shape(times) != (n_rows,):
        raise ValueError(
            f"times has shape {np.shape(times)}, but X has {n_rows} rows. Give one "
            "time for each row."
        )
    if starts_with_number(times):
        return step_numbers(np.asarray(times))
    return _dates_or_durations(times)


def _dates_or_durations(values: Any) -> Any:
    candidates = readings(values)
    if candidates:
        times = candidates[0].times
        if isinstance(times, pandas().TimedeltaIndex) and not times.hasnans:
            return times
    return event_dates(values)


def _index_times(index: Any, codes: np.ndarray) -> Any:
    """Return the dates in an index. A level that only names the sequences has none."""
    if index is None:
        return None
    for position in range(index.nlevels):
        level = index.get_level_values(position)
        follows_sequences = _labels_sequences(level, codes)
        if follows_sequences and index.nlevels > 1:
            continue
        if readings(level.unique()):
            return _dates_or_durations(level)
    return None


def _labels_sequences(level: Any, codes: np.ndarray) -> bool:
    """Tell whether a level never changes within a sequence, as a cohort's date."""
    level_codes, _ = level.factorize()
    _, first_rows = np.unique(codes, return_index=True)
    if len(first_rows) == len(codes):  # Single rows cannot show a change.
        return np.array_equal(level_codes, codes)
    return np.array_equal(level_codes, level_codes[first_rows][codes])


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
    frame = as_frame(values)
    if is_frame(frame):
        return nw.from_native(frame, eager_only=True)[rows].to_native()
    if sparse.issparse(values):
        return sparse.csr_array(values)[rows]
    if is_dated(values):
        return values[rows]
    return np.asanyarray(values)[rows]


def stacked(sequences: Any) -> tuple[Any, np.ndarray]:
    """Return the rows of separate sequences as one table, and their lengths."""
    if getattr(sequences, "ndim", None) == 3 and sequences.size:
        n_sequences, length, n_features = sequences.shape
        return sequences.reshape(-1, n_features), np.full(n_sequences, length)
    parts = [as_frame(sequence) for sequence in sequences]
    if not parts:
        raise empty_panel()
    shapes = [np.shape(part) for part in parts]
    for position, shape in enumerate(shapes):
        if len(shape) != 2 or shape[0] == 0 or shape[1] != shapes[0][1]:
            raise ValueError(
                f"Sequence {position} has shape {shape}. Give each one as a matrix of "
                "at least one row, and all of them the same columns."
            )
    lengths = np.array([n_rows for n_rows, _ in shapes])
    return _concatenated(parts), lengths


def _concatenated(parts: list[Any]) -> Any:
    """Stack matrices, keeping their labels, their sparsity or their masks."""
    if all(map(is_frame, parts)):
        return _concatenated_frames(parts)
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    if any(map(np.ma.isMaskedArray, parts)):
        return np.ma.concatenate(parts)
    return np.concatenate(parts)


def _concatenated_frames(parts: list[Any]) -> Any:
    frames = [nw.from_native(part) for part in parts]
    if len({frame.implementation for frame in frames}) > 1:
        raise ValueError(
            "The sequences are frames of different libraries. Convert them to one."
        )
    if any(set(frame.columns) != set(frames[0].columns) for frame in frames):
        raise ValueError("The sequences differ in their columns. Give all the same.")
    if is_pandas(parts[0]):
        return pandas().concat(parts)
    # Each file is read in the types that its own cells suggest.
    if any(dict(frame.schema) != dict(frames[0].schema) for frame in frames):
        frames = [
            _in_one_type(frame, f"sequence {position}")
            for position, frame in enumerate(frames)
        ]
    return nw.concat(frames, how="diagonal").to_native()


def _in_one_type(frame: Any, name: str) -> Any:
    """Go by columns, since early versions of Polars may transpose a square array."""
    values = frame_values(frame.to_native(), name)
    columns = dict(zip(frame.columns, values.T, strict=True))
    return nw.from_dict(columns, backend=frame.implementation)
