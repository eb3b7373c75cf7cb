"""The values of dataframes, through narwhals. No frame library is required."""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

# What pandas infers of a column of objects that can be read as numbers.
_NUMBERS_AS_OBJECTS = (
    "integer",
    "floating",
    "mixed-integer-float",
    "decimal",
    "boolean",
    "empty",
)
_PLAIN_NUMBER = re.compile(r"\s*[+-]?\d*\.?\d+\s*")
_GROUPED_NUMBER = re.compile(r"[\d,' ]+(\.\d+)?")  # such as 1,234.5


def is_pandas(X: Any) -> bool:
    """Tell whether X is a pandas frame."""
    return nw.dependencies.is_pandas_dataframe(X)


def is_dask_collection(X: Any) -> bool:
    """Tell whether X is a Dask array, frame or series, without importing Dask."""
    return hasattr(X, "__dask_graph__")


def is_frame(X: Any) -> bool:
    """Tell whether X is a frame in memory, from any library."""
    return is_pandas(X) or nw.dependencies.is_into_dataframe(X)


def as_frame(X: Any) -> Any:
    """Return a series, from any library, as a frame of one column."""
    if nw.dependencies.is_pandas_series(X):
        return X.to_frame()
    if nw.dependencies.is_into_series(X):
        return nw.from_native(X, series_only=True).to_frame().to_native()
    return X


def has_column(X: Any, name: Any) -> bool:
    """Tell whether X is a frame, in memory or on Dask, with such a column."""
    if hasattr(X, "iloc"):
        return name in getattr(X, "columns", ())
    return is_frame(X) and name in nw.from_native(X).columns


def without_column(X: Any, name: Any) -> tuple[Any, Any]:
    """Return a frame without one of its columns, and that column."""
    if hasattr(X, "iloc"):
        return X.drop(columns=[name]), X[name]
    frame = nw.from_native(X, eager_only=True)
    return frame.drop(name).to_native(), frame[name].to_native()


def labelled_like(values: Any, other: Any) -> Any:
    """Reorder each axis on which two tables hold the same set of labels."""
    both_frames = is_frame(values) and is_frame(other)
    both_pandas = is_pandas(values) and is_pandas(other)
    if both_frames and not both_pandas:
        return _columns_ordered_like(values, other)
    if not (hasattr(values, "axes") and hasattr(other, "axes")):
        return values
    if np.shape(values) != np.shape(other):
        return values
    for axis, (labels, wanted) in enumerate(zip(values.axes, other.axes, strict=True)):
        if labels.is_unique and wanted.is_unique and set(labels) == set(wanted):
            values = values.take(labels.get_indexer(wanted), axis=axis)
    return values


def _columns_ordered_like(frame: Any, other: Any) -> Any:
    labels = list(nw.from_native(frame).columns)
    wanted = list(nw.from_native(other).columns)
    if labels == wanted or set(labels) != set(wanted):
        return frame
    order = [labels.index(label) for label in wanted]
    return nw.from_native(frame)[:, order].to_native()


def unmasked(values: Any) -> Any:
    """Return a masked array with NaN under its mask, and anything else as it is."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return values


def refuse_lazy(X: Any, name: str) -> None:
    """Refuse a table that is still a query."""
    if is_frame(X):
        return
    if isinstance(nw.from_native(X, pass_through=True), nw.LazyFrame):
        raise ValueError(
            f"{name} is a lazy table. Collect it first; or if it lists events, count "
            "them with skdpgds.preprocessing.count_events."
        )


def is_boolean(frame: Any) -> bool:
    """Tell whether every column of a frame holds truth values, with nulls or not."""
    if is_pandas(frame):
        return all(dtype.kind == "b" for dtype in frame.dtypes)
    return all(dtype == nw.Boolean for dtype in nw.from_native(frame).schema.values())


def frame_values(frame: Any, name: str) -> Any:
    """Return the values, with NaN for nulls. A sparse frame stays sparse."""
    if 0 in frame.shape:
        return np.empty(frame.shape)
    # Only pandas has sparse columns, columns of objects, and labels that repeat.
    if is_pandas(frame):
        return _pandas_values(frame, name)
    return _typed_values(frame, name)


def _not_numeric(name: str, label: Any, dtype: Any, cells: Any) -> ValueError:
    """Return the error for a column: of numbers read as text, or of something else."""
    texts = {row: cell for row, cell in enumerate(cells) if isinstance(cell, str)}
    bad_rows = [row for row, text in texts.items() if not _PLAIN_NUMBER.fullmatch(text)]
    mostly_numbers = len(bad_rows) < len(cells) / 2
    if texts and (mostly_numbers or _GROUPED_NUMBER.fullmatch(texts[bad_rows[0]])):
        row = bad_rows[0] if bad_rows else min(texts)
        return ValueError(
            f"Column {label!r} of {name} holds text, not numbers: {texts[row]!r} at "
            f"row {row}. Correct that cell, or read the file with its thousands "
            "separator, decimal mark and missing values, as in read_csv(thousands=',')."
        )
    return ValueError(
        f"Column {label!r} of {name} holds {dtype} values, not numbers. Drop it. If it "
        "holds the dates, make it a pandas index, or pass it as `times`."
    )


def _typed_values(native: Any, name: str) -> np.ndarray:
    frame = nw.from_native(native, eager_only=True)
    for label, dtype in frame.schema.items():
        numeric = dtype.is_numeric() or dtype == nw.Boolean
        if not numeric and frame[label].null_count() < len(frame):
            raise _not_numeric(name, label, dtype, frame[label].to_list())
    return frame.select(nw.all().cast(nw.Float64)).to_numpy()


def _pandas_values(frame: Any, name: str) -> Any:
    pandas = nw.dependencies.get_pandas()
    if frame.columns.has_duplicates:
        label = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(
            f"Column {label!r} of {name} appears more than once. Rename those columns, "
            "or add them up."
        )
    dtypes = list(frame.dtypes)
    for position, dtype in enumerate(dtypes):
        if dtype.kind in "biuf":
            continue
        column = frame.iloc[:, position]
        content = pandas.api.types.infer_dtype(column)
        if content not in _NUMBERS_AS_OBJECTS:
            raise _not_numeric(name, frame.columns[position], content, column)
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
    # Go column by column, because to_coo reads every fill value as zero, even NaN.
    indices = []
    values = []
    for _, column in frame.items():
        dense = np.asarray(column, np.float64)
        nonzero_rows = np.flatnonzero(dense)
        indices.append(nonzero_rows)
        values.append(dense[nonzero_rows])
    indptr = np.cumsum([0] + [len(rows) for rows in indices])
    return sparse.csc_array(
        (np.concatenate(values), np.concatenate(indices), indptr), shape=frame.shape
    )
