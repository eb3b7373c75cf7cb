"""A series that is read in pieces, and the non-zero cells of one piece."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

_CELLS_PER_PIECE = 2**21
_MAX_ROWS_PER_PIECE = 4096


@dataclass(frozen=True)
class Cells:
    """The non-zero and missing cells, in lines: rows, or columns if `by_column`."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    by_column: bool


@dataclass(frozen=True)
class Rows(Cells):
    """Consecutive rows in memory. A wholly missing row has no cells."""

    n_features: int
    observed: np.ndarray  # per row: 0.0 if it is wholly missing, else 1.0
    bounds: np.ndarray  # sequence i is rows bounds[i] to bounds[i + 1]

    def __len__(self) -> int:
        return len(self.observed)

    def as_matrix(self) -> sparse.csr_array:
        """Return the cells as a matrix, in which a wholly missing row is empty."""
        arrays = self.values, self.indices, self.indptr
        return sparse.csr_array(arrays, shape=(len(self), self.n_features))

    def along_longer_axis(self) -> Cells:
        """Return the layout in which the allocation kernel is fastest."""
        if len(self) >= self.n_features:
            return self
        columns = self.as_matrix().tocsc()
        return Cells(*_arrays_of(columns), by_column=True)

    def dense(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return some columns, or all, with NaN for what is missing."""
        matrix = self.as_matrix()
        block = (matrix if columns is None else matrix[:, columns]).toarray()
        block[self.observed == 0] = np.nan
        return block

    def keep_cells(self, keep: np.ndarray) -> Rows:
        """Return the rows with only the cells that a mask marks."""
        indptr = np.concatenate([[0], np.cumsum(keep)])[self.indptr]
        return Rows(
            indptr,
            self.indices[keep],
            self.values[keep],
            False,
            self.n_features,
            self.observed,
            self.bounds,
        )


@dataclass(frozen=True)
class Summary:
    """What one pass over a series finds. Missing cells count in none of the sums."""

    sums: np.ndarray  # per column, as are the next three
    squares: np.ndarray
    n_observed: np.ndarray
    n_positive: np.ndarray
    n_cells: int  # non-zero or missing
    first_fraction: float | None
    first_non_binary: float | None
    checksum: int

    @property
    def means(self) -> np.ndarray:
        """Return each column's mean; the overall mean where none was observed."""
        overall = self.sums.sum() / max(self.n_observed.sum(), 1)
        seen = self.n_observed > 0
        return np.where(seen, self.sums / np.maximum(self.n_observed, 1), overall)


class Series:
    """Rows in time order: an array or a CSR matrix, never changed or copied whole.

    Parameters
    ----------
    matrix : ndarray or CSR matrix
        The values, of any real type.
    bounds : ndarray, optional
        Sequence i is rows ``bounds[i]`` to ``bounds[i + 1]``. One by default.
    name : str, default="X"
        What errors call the values.
    """

    def __init__(
        self, matrix: Any, bounds: np.ndarray | None = None, name: str = "X"
    ) -> None:
        self.matrix, self.name = matrix, name
        self.boolean = matrix.dtype == bool
        self.n_steps, self.n_features = matrix.shape
        self.bounds = np.array([0, self.n_steps]) if bounds is None else bounds

    def _bounds_within(self, start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(self.bounds, [start + 1, stop])
        inner = self.bounds[first:last] - start
        return np.concatenate([[0], inner, [stop - start]]).astype(np.int64)

    @property
    def _rows_per_piece(self) -> int:
        return min(max(_CELLS_PER_PIECE // self.n_features, 1), _MAX_ROWS_PER_PIECE)

    @staticmethod
    def _cells_of(block: Any) -> sparse.csr_array:
        indptr, indices, values = _read(block)
        return sparse.csr_array((values, indices, indptr), shape=block.shape)

    def starts_sequence(self, row: int) -> bool:
        """Tell whether a sequence begins at this row."""
        return bool(self.bounds[np.searchsorted(self.bounds, row)] == row)

    def part(self, start: int, stop: int) -> Series:
        """Return some consecutive rows as a series of their own."""
        return Series(self.matrix[start:stop], self._bounds_within(start, stop))

    def sample(self, n_pieces: int, length: int) -> Series:
        """Return evenly spread runs of rows, each a sequence of its own."""
        starts = np.linspace(0, self.n_steps - length, n_pieces).astype(np.int64)
        rows = (starts[:, None] + np.arange(length)).ravel()
        begins = np.isin(rows, self.bounds) | (np.arange(len(rows)) % length == 0)
        spans = _spans(0, len(rows), self._rows_per_piece)
        parts = (self.matrix[rows[start:stop]] for start, stop in spans)
        matrix = sparse.vstack([self._cells_of(part) for part in parts], format="csr")
        return Series(matrix, np.append(np.flatnonzero(begins), len(rows)))

    def pieces(self) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of pieces that would be small even if dense."""
        return _spans(0, self.n_steps, self._rows_per_piece)

    def sparse_pieces(self) -> Iterator[tuple[int, int]]:
        """Yield pieces that are small in non-zeros, on average, for `long_rows`."""
        size = _CELLS_PER_PIECE * self.n_steps // max(self.summary.n_cells, 1)
        return _spans(0, self.n_steps, min(max(size, 1), _MAX_ROWS_PER_PIECE))

    def rows(self, start: int, stop: int) -> Rows:
        """Read some consecutive rows. Every storage format gives the same arrays."""
        indptr, indices, values = _read(self.matrix[start:stop])
        missing = np.isnan(values)
        observed = np.ones(stop - start)
        bounds = self._bounds_within(start, stop)
        rows = Rows(indptr, indices, values, False, self.n_features, observed, bounds)
        if not missing.any():
            return rows
        n_missing = np.diff(np.concatenate([[0], np.cumsum(missing)])[indptr])
        observed[n_missing == self.n_features] = 0
        return rows.keep_cells(np.repeat(observed > 0, np.diff(indptr)))

    def all_rows(self) -> Rows:
        """Read everything."""
        return self.long_rows(0, self.n_steps)

    def long_rows(self, start: int, stop: int) -> Rows:
        """Read any number of consecutive rows, without a dense temporary of them."""
        parts = [self.rows(*span) for span in _spans(start, stop, self._rows_per_piece)]
        lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        return Rows(
            np.cumsum(lengths),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.values for part in parts]),
            False,
            self.n_features,
            np.concatenate([part.observed for part in parts]),
            self._bounds_within(start, stop),
        )

    @cached_property
    def summary(self) -> Summary:
        """Check every value, and add up the columns."""
        width = self.n_features
        sums, squares, n_observed, n_positive = np.zeros((4, width))
        n_cells, fraction, non_binary = 0, None, None
        checksum = zlib.crc32(self.bounds.tobytes())
        for start, stop in self.pieces():
            rows = self.rows(start, stop)
            _check_values(rows, start, self.name)
            for array in (rows.indptr, rows.indices, np.nan_to_num(rows.values)):
                checksum = zlib.crc32(array.tobytes(), checksum)
            missing = np.isnan(rows.values)
            columns, values = rows.indices[~missing], rows.values[~missing]
            sums += np.bincount(columns, values, width)
            squares += np.bincount(columns, values**2, width)
            n_positive += np.bincount(columns, None, width)
            n_observed += rows.observed.sum()
            n_observed -= np.bincount(rows.indices[missing], None, width)
            n_cells += len(missing)
            fraction = fraction or _first(values[values != np.floor(values)])
            non_binary = non_binary or _first(values[values != 1])
        return Summary(
            sums,
            squares,
            n_observed,
            n_positive,
            n_cells,
            fraction,
            non_binary,
            checksum,
        )


def _spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _first(values: np.ndarray) -> float | None:
    return float(values[0]) if len(values) else None


def _arrays_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data


def _read(block: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if sparse.issparse(block):
        return _read_sparse(block)
    n_rows, width = block.shape
    flat = np.asarray(block).ravel()
    places = np.flatnonzero(flat != 0)
    indptr = np.searchsorted(places, np.arange(n_rows + 1) * width)
    return indptr, (places % width).astype(np.int32), flat[places].astype(np.float64)


def _read_sparse(block: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Duplicates are added in double precision, where small integers cannot wrap.
    arrays = block.data.astype(np.float64), block.indices.copy(), block.indptr.copy()
    clean = sparse.csr_array(arrays, shape=block.shape)
    clean.sum_duplicates()
    clean.eliminate_zeros()
    if block.dtype == bool:
        clean.data[:] = 1
    return _arrays_of(clean)


_LARGEST_VALUE = 1e30


def _check_values(rows: Rows, start: int, name: str) -> None:
    bad = np.flatnonzero((rows.values < 0) | (rows.values > _LARGEST_VALUE))
    if not len(bad):
        return
    value, column = rows.values[bad[0]], rows.indices[bad[0]]
    row = start + np.searchsorted(rows.indptr, bad[0], side="right") - 1
    place = f"{value:g} at row {row}, column {column}"
    if np.isinf(value):
        raise ValueError(
            f"Input {name} contains infinity: {place}. Mark unknown cells with NaN."
        )
    if value < 0:
        raise ValueError(
            f"Negative values in data: {place} of {name}. The model takes counts or "
            "other non-negative amounts. Mark unknown cells with NaN."
        )
    raise ValueError(
        f"{name} holds {place}, above the limit of {_LARGEST_VALUE:g}. "
        "Use a larger unit."
    )
