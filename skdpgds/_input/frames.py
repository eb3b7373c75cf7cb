"""The values and column labels of pandas and Polars frames. Neither is required."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

_NUMBERS_AS_OBJECTS = ("integer", "floating", "mixed-integer-float", "boolean", "empty")


def _is_from(library: str, X: Any) -> bool:
    return library in sys.modules and isinstance(X, sys.modules[library].DataFrame)


def is_pandas(X: Any) -> bool:
    """Tell whether X is a pandas frame."""
    return _is_from("pandas", X)


def is_frame(X: Any) -> bool:
    """Tell whether X is a pandas or Polars frame."""
    return is_pandas(X) or _is_from("polars", X)


def column_labels(X: Any) -> list[Any] | None:
    """Return a frame's column labels as plain values, or None for other input."""
    return [_plain(label) for label in X.columns] if is_frame(X) else None


def check_column_order(X: Any, fitted: list[Any] | None) -> None:
    """Compare labels that are not all strings, which scikit-learn does not."""
    labels = column_labels(X)
    if labels is None or fitted is None or len(labels) != len(fitted):
        return
    if labels != fitted and not all(isinstance(each, str) for each in X.columns):
        place = next(i for i, label in enumerate(labels) if label != fitted[i])
        raise ValueError(
            f"Column {place} of X is {labels[place]!r}, but was {fitted[place]!r} in "
            "fit. Give the same columns in the same order."
        )


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(_plain(part) for part in label)
    if isinstance(label, np.number):
        label = label.item()
    return label if isinstance(label, int | float) and label == label else str(label)


def is_boolean(frame: Any) -> bool:
    """Tell whether every column of a frame holds truth values, with nulls or not."""
    if is_pandas(frame):
        return all(dtype.kind == "b" for dtype in frame.dtypes)
    return all(dtype == sys.modules["polars"].Boolean for dtype in frame.dtypes)


def frame_values(frame: Any, name: str) -> Any:
    """Return the values, with NaN for nulls. A sparse frame stays sparse."""
    if 0 in frame.shape:
        return np.empty(frame.shape)
    return (_pandas_values if is_pandas(frame) else _polars_values)(frame, name)


def _not_numeric(name: str, label: Any, dtype: Any) -> ValueError:
    return ValueError(
        f"Column {label!r} of {name} holds {dtype} values, not counts. Drop it. If it "
        "holds the dates, make it a pandas index, or pass it as `times` to "
        "skdpgds.preprocessing.aggregate_by_time."
    )


def _polars_values(frame: Any, name: str) -> np.ndarray:
    polars = sys.modules["polars"]
    for label, dtype in frame.schema.items():
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null)):
            raise _not_numeric(name, label, dtype)
    return frame.cast(polars.Float64).to_numpy()


def _pandas_values(frame: Any, name: str) -> Any:
    pandas = sys.modules["pandas"]
    if frame.columns.has_duplicates:
        label = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(
            f"Column {label!r} of {name} appears more than once. Rename those columns, "
            "or add them up."
        )
    dtypes = list(frame.dtypes)
    for place, dtype in enumerate(dtypes):
        if dtype.kind in "biuf":
            continue
        content = pandas.api.types.infer_dtype(frame.iloc[:, place])
        if content not in _NUMBERS_AS_OBJECTS:
            raise _not_numeric(name, frame.columns[place], content)
    if all(isinstance(dtype, pandas.SparseDtype) for dtype in dtypes):
        return _sparse_values(frame)
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in dtypes):
        return frame.to_numpy(dtype=None if len(set(dtypes)) == 1 else np.float64)
    return np.column_stack([_dense_column(column) for _, column in frame.items()])


def _dense_column(column: Any) -> np.ndarray:
    values = np.full(len(column), np.nan)
    known = np.asarray(column.notna())
    values[known] = np.asarray(column[known], np.float64)
    return values


def _sparse_values(frame: Any) -> sparse.csc_array:
    # Column by column, because to_coo reads every fill value as zero, even NaN.
    places, values = [], []
    for _, column in frame.items():
        dense = np.asarray(column, np.float64)
        places.append(np.flatnonzero(dense))
        values.append(dense[places[-1]])
    indptr = np.cumsum([0] + [len(each) for each in places])
    arrays = np.concatenate(values), np.concatenate(places), indptr
    return sparse.csc_array(arrays, shape=frame.shape)
