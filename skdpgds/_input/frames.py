"""The values of dataframes, through narwhals. No frame library is required."""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

_NUMBERS_AS_OBJECTS = (
    "integer",
    "floating",
    "mixed-integer-float",
    "decimal",
    "boolean",
    "empty",
)
_NUMBER, _GROUPED = re.compile(r"\s*[+-]?\d*\.?\d+\s*"), re.compile(r"[\d,' ]+(\.\d+)?")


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
    if (
        is_frame(values)
        and is_frame(other)
        and not (is_pandas(values) and is_pandas(other))
    ):
        own, wanted = (list(nw.from_native(each).columns) for each in (values, other))
        same = own != wanted and set(own) == set(wanted)
        return (
            nw.from_native(values)[:, [*map(own.index, wanted)]].to_native()
            if same
            else values
        )
    pairs = zip(getattr(values, "axes", ()), getattr(other, "axes", ()), strict=False)
    for axis, (own, wanted) in enumerate(list(pairs)):
        if np.shape(values) == np.shape(other) and own.is_unique and wanted.is_unique:
            order = own.get_indexer(wanted) if set(own) == set(wanted) else None
            values = values if order is None else values.take(order, axis=axis)
    return values


def unmasked(values: Any) -> Any:
    """Return a masked array with NaN under its mask, and anything else as it is."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return values


def refuse_lazy(X: Any, name: str) -> None:
    """Refuse a table that is still a query."""
    if not is_frame(X) and isinstance(
        nw.from_native(X, pass_through=True), nw.LazyFrame
    ):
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
    return (_pandas_values if is_pandas(frame) else _typed_values)(frame, name)


def _not_numeric(name: str, label: Any, dtype: Any, cells: Any) -> ValueError:
    texts = {row: each for row, each in enumerate(cells) if isinstance(each, str)}
    bad = [row for row, text in texts.items() if not _NUMBER.fullmatch(text)]
    if texts and (len(bad) < len(cells) / 2 or _GROUPED.fullmatch(texts[bad[0]])):
        row = bad[0] if bad else min(texts)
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
        known = dtype.is_numeric() or dtype == nw.Boolean
        if not known and frame[label].null_count() < len(frame):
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
    for place, dtype in enumerate(dtypes):
        if dtype.kind in "biuf":
            continue
        content = pandas.api.types.infer_dtype(frame.iloc[:, place])
        if content not in _NUMBERS_AS_OBJECTS:
            raise _not_numeric(
                name, frame.columns[place], content, frame.iloc[:, place]
            )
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
