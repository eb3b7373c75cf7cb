"""Find a table's missing cells, and give it back in its own form with them filled."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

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
    return cells.row[np.isnan(cells.data)], cells.col[np.isnan(cells.data)]


def filled(X: Any, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Any:
    """Return a copy of X with values in some cells. Whole numbers become floats."""
    if (frame := as_frame(X)) is not X:
        found = filled(frame, rows, columns, values)
        if is_pandas(found):
            return found.iloc[:, 0].rename(X.name)
        return nw.from_native(found, eager_only=True)[:, 0].to_native()
    matrix = read_matrix(X)
    if len(values) and matrix.dtype.kind != "f":
        matrix = matrix.astype(np.float64)
    if sparse.issparse(matrix):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.data = np.nan_to_num(matrix.data)
        cells = values.astype(matrix.dtype), (rows, columns)
        matrix = matrix + sparse.csr_array(cells, matrix.shape)
    else:
        matrix = np.array(matrix)
        matrix[rows, columns] = values
    if is_frame(X):
        return _frame_like(X, matrix, np.unique(columns))
    if sparse.issparse(X):
        return type(X)(matrix)
    return np.ma.masked_array(matrix) if np.ma.isMaskedArray(X) else matrix


def _frame_like(X: Any, matrix: Any, changed: np.ndarray) -> Any:
    """Columns without a gap keep their type."""
    if is_pandas(X):
        pandas, out = nw.dependencies.get_pandas(), X.copy()
        by_column = matrix.T.tocsr() if sparse.issparse(matrix) else matrix.T
        for place in changed:
            column = by_column[[place]]
            column = (column.toarray() if sparse.issparse(column) else column)[0]
            if isinstance(X.iloc[:, place].dtype, pandas.SparseDtype):
                column = pandas.arrays.SparseArray(column, fill_value=0.0)
            out.isetitem(int(place), column)
        return out
    frame = nw.from_native(X, eager_only=True)
    names, backend = frame.columns, frame.implementation
    new = [
        nw.new_series(names[v], matrix[:, v].copy(), backend=backend) for v in changed
    ]
    return frame.with_columns(*new).to_native() if new else frame.clone().to_native()
