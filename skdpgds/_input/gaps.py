"""Find a table's missing cells, and give it back in its own form with them filled."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._utils.indices import with_narrow_indices
from .frames import as_frame, is_frame, is_pandas
from .matrices import read_matrix
from .series import Series


def missing_cells(X: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the NaNs."""
    matrix = read_matrix(X)
    if not sparse.issparse(matrix):
        rows, columns = np.nonzero(np.isnan(matrix))
        return rows, columns
    cells = Series(matrix).take(np.arange(matrix.shape[0])).matrix.tocoo()
    missing = np.isnan(cells.data)
    return cells.row[missing], cells.col[missing]


def filled(X: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
    """Return a copy of X with values in some cells. Whole numbers become floats."""
    frame = as_frame(X)
    is_series = frame is not X
    if is_series:
        frame = filled(frame, rows, columns, values)
        if is_pandas(frame):
            return frame.iloc[:, 0].rename(X.name)
        return nw.from_native(frame, eager_only=True)[:, 0].to_native()

    matrix = read_matrix(X)
    if len(values) and matrix.dtype.kind != "f":
        matrix = matrix.astype(np.float64)
    if sparse.issparse(matrix):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.data = np.nan_to_num(matrix.data)
        matrix = matrix + sparse.csr_array(
            (values.astype(matrix.dtype), (rows, columns)), shape=matrix.shape
        )
        matrix = with_narrow_indices(matrix)
    else:
        matrix = np.array(matrix)
        matrix[rows, columns] = values

    if is_pandas(X):
        return _pandas_with_columns(X, matrix, changed=np.unique(columns))
    if is_frame(X):
        return _frame_with_columns(X, matrix, changed=np.unique(columns))
    if sparse.issparse(X):
        return type(X)(matrix)
    return np.ma.masked_array(matrix) if np.ma.isMaskedArray(X) else matrix


def _pandas_with_columns(X: Any, matrix: Any, changed: np.ndarray) -> Any:
    """Copy X, but take some columns from a matrix. The others keep their type."""
    pandas = nw.dependencies.get_pandas()
    result = X.copy()
    by_column = matrix.T.tocsr() if sparse.issparse(matrix) else matrix.T
    for position in changed:
        line = by_column[[position]]
        column = line.toarray()[0] if sparse.issparse(line) else line[0]
        if isinstance(X.iloc[:, position].dtype, pandas.SparseDtype):
            column = pandas.arrays.SparseArray(column, fill_value=0.0)
        result.isetitem(int(position), column)
    return result


def _frame_with_columns(X: Any, matrix: np.ndarray, changed: np.ndarray) -> Any:
    """Do as `_pandas_with_columns` does, for a frame from any other library."""
    frame = nw.from_native(X, eager_only=True)
    if not len(changed):
        return frame.clone().to_native()
    names = frame.columns
    backend = frame.implementation
    new_columns = [
        nw.new_series(names[position], matrix[:, position].copy(), backend=backend)
        for position in changed
    ]
    return frame.with_columns(new_columns).to_native()
