"""Consecutive rows in memory, and the forms in which the kernels read them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .exposure import Exposure, Uneven
from .sequences import bounds_of, row_of_cell


@dataclass(frozen=True)
class Cells:
    """The observed non-zero cells, in lines: rows, or columns if `by_column`."""

    indptr: np.ndarray  # (n_lines + 1,)
    indices: np.ndarray  # (n_cells,)
    values: np.ndarray  # (n_cells,)
    exposure: np.ndarray | None  # (n_cells,); the factor beyond the row's
    by_column: bool


@dataclass(frozen=True)
class Rows:
    """The non-zero and missing cells, row by row. A wholly missing row has none."""

    indptr: np.ndarray  # (n_rows + 1,)
    indices: np.ndarray  # (n_cells,)
    values: np.ndarray  # (n_cells,); NaN is missing
    n_features: int
    observed: np.ndarray  # (n_rows,); 0.0 if the row is wholly missing, else 1.0
    bounds: np.ndarray  # sequence i is rows bounds[i] to bounds[i + 1]
    exposure: Exposure | None = None

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def weights(self) -> np.ndarray:
        """Return the part of the exposure that a row's cells share."""
        return self.observed * (1 if self.exposure is None else self.exposure.rows)

    def row_of_cell(self) -> np.ndarray:
        """Return the row of each cell."""
        return row_of_cell(self.indptr)

    def as_matrix(self) -> sparse.csr_array:
        """Return the cells as a matrix, in which a wholly missing row is empty."""
        return sparse.csr_array(
            (self.values, self.indices, self.indptr), shape=(len(self), self.n_features)
        )

    def dense(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return some columns, or all, with NaN for what is missing."""
        matrix = self.as_matrix()
        if columns is not None:
            matrix = matrix[:, columns]
        block = matrix.toarray()
        block[self.observed == 0] = np.nan
        return block

    def keep_cells(self, keep: np.ndarray) -> Rows:
        """Return the rows with only the cells that a mask marks."""
        indptr = bounds_of(keep)[self.indptr]
        return replace(
            self, indptr=indptr, indices=self.indices[keep], values=self.values[keep]
        )

    def of_columns(self, mask: np.ndarray) -> Rows:
        """Return the rows as if only the columns in a mask had been exposed."""
        exposure = self.exposure or Exposure(rows=np.ones(len(self)))
        kept = self.keep_cells(mask[self.indices])
        return replace(kept, exposure=exposure.of_columns(mask))

    def cells(self, *, by_column: bool = False) -> Cells:
        """Return the observed cells."""
        missing = np.isnan(self.values)
        observed = self.keep_cells(~missing) if missing.any() else self
        if by_column:
            indptr, indices, values = arrays_of(observed.as_matrix().tocsc())
        else:
            indptr = observed.indptr
            indices = observed.indices
            values = observed.values

        factors = None
        if self.exposure is not None and self.exposure.table is not None:
            assert self.exposure.patterns is not None
            lines = row_of_cell(indptr)
            rows = indices if by_column else lines
            columns = lines if by_column else indices
            factors = self.exposure.table[self.exposure.patterns[rows], columns]
            factors = factors.astype(np.float64)
        return Cells(
            indptr=indptr,
            indices=indices,
            values=values,
            exposure=factors,
            by_column=by_column,
        )

    def uneven(self) -> Uneven | None:
        """Describe how exposure differs within rows. A missing cell has none."""
        missing = np.isnan(self.values)
        table = None if self.exposure is None else self.exposure.table
        if table is None and not missing.any():
            return None
        holes = self.keep_cells(missing)
        if self.exposure is None or self.exposure.patterns is None:
            patterns = np.zeros(len(self), np.int64)
        else:
            patterns = self.exposure.patterns.astype(np.int64)
        flat = table is None
        if table is None:
            table = np.ones((1, self.n_features))
        return Uneven(
            rows=self.weights,
            patterns=patterns,
            table=np.ascontiguousarray(table, np.float32),
            table_by_column=np.ascontiguousarray(table.T, np.float32),
            flat=flat,
            hole_starts=holes.indptr,
            holes=holes.indices,
        )


def arrays_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a sparse matrix's indptr, indices and values, in the kernels' types."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
