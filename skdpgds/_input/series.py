"""A series that is read in pieces, and what one pass over it finds."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .exposure import Exposure
from .rows import Rows, arrays_of
from .sequences import rows_of

_CELLS_PER_PIECE = 2**21
_MAX_ROWS_PER_PIECE = 4096


@dataclass(frozen=True)
class Summary:
    """What one pass over a series finds. Missing cells count in none of the sums."""

    sums: np.ndarray  # per column, as are the next four
    squares: np.ndarray
    logs: np.ndarray  # of the positive values
    n_observed: np.ndarray
    n_positive: np.ndarray
    n_cells: int  # non-zero or missing
    n_steps: int
    longest: int  # of the sequences
    boolean: bool  # X held truth values
    first_fraction: float | None
    first_non_binary: float | None
    checksum: int
    # Per row, a number that equal rows share: zero if it is empty, NaN if missing.
    fingerprints: np.ndarray

    @property
    def means(self) -> np.ndarray:
        """Return each column's mean; the overall mean where none was observed."""
        overall = self.sums.sum() / max(self.n_observed.sum(), 1)
        seen = self.n_observed > 0
        return np.where(seen, self.sums / np.maximum(self.n_observed, 1), overall)

    @property
    def robust_means(self) -> np.ndarray:
        """Return the means, cut where a few spikes have made them far from typical."""
        n_positive = np.maximum(self.n_positive, 1)
        most = (
            4
            * np.exp(self.logs / n_positive)
            * n_positive
            / np.maximum(self.n_observed, 1)
        )
        return np.minimum(self.means, np.where(self.n_observed > 0, most, most.mean()))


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
    exposure : Exposure, optional
        A row whose factor is zero counts as missing.
    """

    def __init__(
        self,
        matrix: Any,
        bounds: np.ndarray | None = None,
        name: str = "X",
        exposure: Exposure | None = None,
    ) -> None:
        self.matrix, self.name, self.exposure = matrix, name, exposure
        self.boolean = matrix.dtype == bool
        self.n_steps, self.n_features = matrix.shape
        self.bounds = np.array([0, self.n_steps]) if bounds is None else bounds

    def exposed(self, exposure: Exposure | None) -> Series:
        """Return the series under an exposure that closes no further row."""
        series = copy.copy(self)
        series.exposure = exposure
        return series

    def closed(self, rows: np.ndarray) -> Series:
        """Return the series with the rows in a mask missing too."""
        exposure = self.exposure or Exposure(rows=np.ones(self.n_steps))
        exposure = replace(exposure, rows=exposure.rows * ~rows)
        return Series(self.matrix, self.bounds, self.name, exposure)

    def _bounds_within(self, start: int, stop: int) -> np.ndarray:
        first, last = np.searchsorted(self.bounds, [start + 1, stop])
        inner = self.bounds[first:last] - start
        return np.concatenate([[0], inner, [stop - start]]).astype(np.int64)

    def _exposure_of(self, rows: slice | np.ndarray) -> Exposure | None:
        return None if self.exposure is None else self.exposure[rows]

    def _rows_holding(self, n_cells: float) -> int:
        """Return the length of a piece, if a row holds that many cells."""
        size = int(_CELLS_PER_PIECE // max(n_cells, 1))
        return min(max(size, 1), _MAX_ROWS_PER_PIECE)

    @property
    def _rows_per_read(self) -> int:
        stored = self.matrix.nnz if sparse.issparse(self.matrix) else self.matrix.size
        return self._rows_holding(stored / max(self.n_steps, 1))

    def starts_sequence(self, row: int) -> bool:
        """Tell whether a sequence begins at this row."""
        return bool(self.bounds[np.searchsorted(self.bounds, row)] == row)

    def part(self, start: int, stop: int) -> Series:
        """Return some consecutive rows as a series of their own."""
        rows, bounds = slice(start, stop), self._bounds_within(start, stop)
        return Series(self.matrix[rows], bounds, exposure=self._exposure_of(rows))

    def sample(self, n_pieces: int, length: int) -> Series:
        """Return evenly spread runs of rows, each a sequence of its own."""
        starts = np.linspace(0, self.n_steps - length, n_pieces).astype(np.int64)
        rows = (starts[:, None] + np.arange(length)).ravel()
        begins = np.isin(rows, self.bounds) | (np.arange(len(rows)) % length == 0)
        return self.take(rows, np.append(np.flatnonzero(begins), len(rows)))

    def take(self, rows: np.ndarray, bounds: np.ndarray | None = None) -> Series:
        """Return any rows, as a sparse series of their own."""
        parts = [
            _compressed(self.matrix[rows[start:stop]])
            for start, stop in spans(0, len(rows), self._rows_per_read)
        ]
        matrix = sparse.vstack(parts, format="csr")
        return Series(matrix, bounds, exposure=self._exposure_of(rows))

    def sequences(self, chosen: np.ndarray) -> Series:
        """Return some whole sequences."""
        return self.take(*rows_of(self.bounds, chosen))

    def some_sequences(self, n_rows: float, n_cells: float) -> np.ndarray:
        """Choose whole sequences at random: at least one, and about as many as fit."""
        order = np.random.default_rng(0).permutation(len(self.bounds) - 1)
        most = min(n_rows, n_cells * self.n_steps / max(self.summary.n_cells, 1))
        return order[
            : max(
                np.searchsorted(np.diff(self.bounds)[order].cumsum(), most, "right"), 1
            )
        ]

    def some_columns(self, n_cells: int) -> np.ndarray:
        """Return all columns, or as many as make n_cells, favouring the busy ones."""
        order = np.random.default_rng(0).standard_exponential(self.n_features)
        order /= np.sqrt(self.summary.n_positive + 0.1)
        return np.sort(np.argsort(order)[: max(n_cells // self.n_steps, 8)])

    def pieces(self, copies: int = 1) -> Iterator[tuple[int, int]]:
        """Yield the ends of pieces of which some dense copies would still be small."""
        return spans(0, self.n_steps, self._rows_holding(copies * self.n_features))

    def sparse_pieces(self) -> Iterator[tuple[int, int]]:
        """Yield the ends of pieces that are small in non-zeros, on average."""
        size = self._rows_holding(self.summary.n_cells / self.n_steps)
        return spans(0, self.n_steps, size)

    def rows(self, start: int, stop: int) -> Rows:
        """Read consecutive rows. Every storage format gives the same arrays."""
        parts = [
            _read(self.matrix[first:last])
            for first, last in spans(start, stop, self._rows_per_read)
        ]
        indptr, indices, values = parts[0]
        if len(parts) > 1:
            indptr = np.cumsum(np.concatenate([[0], *(np.diff(p[0]) for p in parts)]))
            indices, values = (np.concatenate([p[i] for p in parts]) for i in (1, 2))
        exposure = self._exposure_of(slice(start, stop))
        missing = np.isnan(values)
        closed = np.zeros(stop - start, bool)
        if missing.any():
            n_missing = np.diff(np.concatenate([[0], np.cumsum(missing)])[indptr])
            closed = n_missing == self.n_features
        if exposure is not None:
            closed |= exposure.rows == 0
        rows = Rows(
            indptr=indptr,
            indices=indices,
            values=values,
            n_features=self.n_features,
            observed=1.0 - closed,
            bounds=self._bounds_within(start, stop),
            exposure=exposure,
        )
        if closed.any():
            return rows.keep_cells(np.repeat(~closed, np.diff(indptr)))
        return rows

    def all_rows(self) -> Rows:
        """Read everything."""
        return self.rows(0, self.n_steps)

    def dense(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return all rows of some columns, or of all, with NaN for what is missing."""
        ends = spans(0, self.n_steps, self._rows_per_read)
        return np.concatenate([self.rows(*each).dense(columns) for each in ends])

    def coverage(self) -> np.ndarray:
        """Return the share of each row that was observed."""
        shares = []
        for start, stop in self.sparse_pieces():
            rows = self.rows(start, stop)
            holes = np.bincount(rows.row_numbers(), np.isnan(rows.values), len(rows))
            shares.append(rows.observed * (1 - holes / self.n_features))
        return np.concatenate(shares)

    def by_column(self) -> sparse.csc_array:
        """Return a copy of the cells from which columns are cheap to take."""
        return sparse.csc_array(self.take(np.arange(self.n_steps)).matrix)

    @cached_property
    def summary(self) -> Summary:
        """Check every value, and add up the columns."""
        width = self.n_features
        sums, squares, logs, n_missing, n_positive = np.zeros((5, width))
        n_rows, n_cells, fraction, non_binary = 0, 0, None, None
        fingerprints, weights = [], np.sqrt(np.arange(width) + 0.5)
        # One checksum for each array, so that the pieces' sizes do not matter.
        checksums = [zlib.crc32(self.bounds.tobytes()), 0, 0]
        for start, stop in spans(0, self.n_steps, self._rows_per_read):
            rows = self.rows(start, stop)
            _check_values(rows, start, self.name)
            arrays = np.diff(rows.indptr), rows.indices, np.nan_to_num(rows.values)
            checksums = [
                zlib.crc32(a.data, c) for a, c in zip(arrays, checksums, strict=True)
            ]
            missing = np.isnan(rows.values)
            columns, values = rows.indices[~missing], rows.values[~missing]
            np.add.at(sums, columns, values)
            np.add.at(squares, columns, values**2)
            np.add.at(logs, columns, np.log(values))
            np.add.at(n_positive, columns, 1.0)
            np.add.at(n_missing, rows.indices[missing], 1.0)
            marks = np.where(missing, -1, rows.values) * weights[rows.indices]
            marks = np.bincount(rows.row_numbers(), marks, len(rows))
            fingerprints.append(np.where(rows.observed, marks, np.nan))
            n_rows += int(rows.observed.sum())
            n_cells += len(missing)
            fraction = fraction or _first(values[values != np.floor(values)])
            non_binary = non_binary or _first(values[values != 1])
        return Summary(
            sums=sums,
            squares=squares,
            logs=logs,
            n_observed=n_rows - n_missing,
            n_positive=n_positive,
            n_cells=n_cells,
            n_steps=self.n_steps,
            longest=int(np.diff(self.bounds).max()),
            boolean=self.boolean,
            first_fraction=fraction,
            first_non_binary=non_binary,
            checksum=checksums[0] << 64 | checksums[1] << 32 | checksums[2],
            fingerprints=np.concatenate(fingerprints, dtype=np.float64),
        )


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Cut a range into parts of a size."""
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _compressed(block: Any) -> sparse.csr_array:
    indptr, indices, values = _read(block)
    return sparse.csr_array((values, indices, indptr), shape=block.shape)


def _first(values: np.ndarray) -> float | None:
    return float(values[0]) if len(values) else None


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
    return arrays_of(clean)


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
