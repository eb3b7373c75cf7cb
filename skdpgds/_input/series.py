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
from .sequences import bounds_of, rows_of

_CELLS_PER_PIECE = 2**21
_MAX_ROWS_PER_PIECE = 4096
_LARGEST_VALUE = 1e30
# A robust mean is at most this many times what typical values alone would give.
_MOST_ABOVE_TYPICAL = 4
# A sample has at least this many columns, however long the series.
_LEAST_SAMPLED_COLUMNS = 8
# This is added to a column's number of positive cells, so an empty one can be sampled.
_SAMPLING_PSEUDOCOUNT = 0.1

_CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, indices and values


@dataclass(frozen=True)
class Summary:
    """What one pass over a series finds. Missing cells count in none of the sums."""

    sums: np.ndarray  # (n_features,), as are the next four
    squares: np.ndarray
    logs: np.ndarray  # of the positive values
    n_observed: np.ndarray
    n_positive: np.ndarray
    n_cells: int  # non-zero or missing
    n_steps: int
    longest: int  # of the sequences
    boolean: bool  # X held truth values
    first_fraction: float | None  # the first value that is not whole
    first_non_binary: float | None  # the first that is neither 0 nor 1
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
        # Spikes hardly move the geometric mean of a column's positive values.
        typical = np.exp(self.logs / n_positive)
        n_observed = np.maximum(self.n_observed, 1)
        caps = _MOST_ABOVE_TYPICAL * typical * n_positive / n_observed
        return np.minimum(self.means, np.where(self.n_observed > 0, caps, caps.mean()))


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
        self.matrix = matrix
        self.name = name
        self.exposure = exposure
        self.boolean = matrix.dtype == bool
        self.n_steps, self.n_features = matrix.shape
        if bounds is None:
            bounds = np.array([0, self.n_steps])
        self.bounds = bounds.astype(np.int64, copy=False)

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
        """Return the bounds of the sequences in some rows, counted from `start`."""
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
        rows = slice(start, stop)
        bounds = self._bounds_within(start, stop)
        return Series(self.matrix[rows], bounds, exposure=self._exposure_of(rows))

    def sample(self, n_pieces: int, length: int) -> Series:
        """Return evenly spread runs of rows, each a sequence of its own."""
        starts = np.linspace(0, self.n_steps - length, n_pieces).astype(np.int64)
        rows = (starts[:, None] + np.arange(length)).ravel()
        begins = np.isin(rows, self.bounds) | (np.arange(len(rows)) % length == 0)
        return self.take(rows, bounds=np.append(np.flatnonzero(begins), len(rows)))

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
        rows, bounds = rows_of(self.bounds, chosen)
        return self.take(rows, bounds)

    def some_sequences(self, n_rows: float, n_cells: float) -> np.ndarray:
        """Choose whole sequences at random: at least one, and about as many as fit."""
        order = np.random.default_rng(0).permutation(len(self.bounds) - 1)
        rows_in_n_cells = n_cells * self.n_steps / max(self.summary.n_cells, 1)
        most_rows = min(n_rows, rows_in_n_cells)
        rows_so_far = np.diff(self.bounds)[order].cumsum()
        n_fitting = np.searchsorted(rows_so_far, most_rows, side="right")
        return order[: max(n_fitting, 1)]

    def some_columns(self, n_cells: int) -> np.ndarray:
        """Return all columns, or as many as make n_cells, favouring the busy ones.

        Sparse columns that were lucky are favoured too. What learns a level from their
        cells should weigh them, as `weighted_columns` allows.
        """
        columns, _ = self.weighted_columns(n_cells)
        return columns

    def weighted_columns(self, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `some_columns`, and weights of mean one that undo the favour."""
        # The smallest exponential draws, each divided by its weight, are a weighted
        # sample without replacement.
        keys = np.random.default_rng(0).standard_exponential(self.n_features)
        preferences = np.sqrt(self.summary.n_positive + _SAMPLING_PSEUDOCOUNT)
        keys /= preferences
        n_columns = max(n_cells // self.n_steps, _LEAST_SAMPLED_COLUMNS)
        order = np.argsort(keys)
        columns = np.sort(order[:n_columns])
        if len(columns) == self.n_features:
            return columns, np.ones(self.n_features)
        # A column is chosen if its key is below that of the first one left out.
        chances = -np.expm1(-keys[order[n_columns]] * preferences[columns])
        return columns, 1 / chances / np.mean(1 / chances)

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
        indptr, indices, values = _stacked(parts) if len(parts) > 1 else parts[0]
        exposure = self._exposure_of(slice(start, stop))
        # A row is closed if all of its cells are missing, or if it was not exposed.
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
            observed=(~closed).astype(np.float64),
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
        blocks = [
            self.rows(start, stop).dense(columns)
            for start, stop in spans(0, self.n_steps, self._rows_per_read)
        ]
        return np.concatenate(blocks)

    def coverage(self) -> np.ndarray:
        """Return the share of each row that was observed."""
        shares = []
        for start, stop in self.sparse_pieces():
            rows = self.rows(start, stop)
            n_missing = np.bincount(
                rows.row_of_cell(), weights=np.isnan(rows.values), minlength=len(rows)
            )
            shares.append(rows.observed * (1 - n_missing / self.n_features))
        return np.concatenate(shares)

    def by_column(self) -> sparse.csc_array:
        """Return a copy of the cells from which columns are cheap to take."""
        return sparse.csc_array(self.take(np.arange(self.n_steps)).matrix)

    @cached_property
    def summary(self) -> Summary:
        """Check every value, and add up the columns."""
        sums = np.zeros(self.n_features)
        squares = np.zeros(self.n_features)
        logs = np.zeros(self.n_features)
        n_positive = np.zeros(self.n_features)
        n_missing = np.zeros(self.n_features)  # in the rows that are not wholly missing
        n_observed_rows = n_cells = 0
        first_fraction = first_non_binary = None
        checksum = _Checksum(self.bounds)
        fingerprints = []
        # Irrational weights make it unlikely that different rows have the same sum.
        column_weights = np.sqrt(np.arange(self.n_features) + 0.5)

        for start, stop in spans(0, self.n_steps, self._rows_per_read):
            rows = self.rows(start, stop)
            _check_values(rows, start, self.name)
            checksum.update(rows)
            missing = np.isnan(rows.values)
            fingerprints.append(_fingerprints(rows, missing, column_weights))

            columns = rows.indices[~missing]
            values = rows.values[~missing]
            np.add.at(sums, columns, values)
            np.add.at(squares, columns, values**2)
            np.add.at(logs, columns, np.log(values))
            np.add.at(n_positive, columns, 1.0)
            np.add.at(n_missing, rows.indices[missing], 1.0)
            n_observed_rows += int(rows.observed.sum())
            n_cells += len(rows.values)
            if first_fraction is None:
                first_fraction = _first(values[values != np.floor(values)])
            if first_non_binary is None:
                first_non_binary = _first(values[values != 1])

        return Summary(
            sums=sums,
            squares=squares,
            logs=logs,
            n_observed=n_observed_rows - n_missing,
            n_positive=n_positive,
            n_cells=n_cells,
            n_steps=self.n_steps,
            longest=int(np.diff(self.bounds).max()),
            boolean=self.boolean,
            first_fraction=first_fraction,
            first_non_binary=first_non_binary,
            checksum=checksum.digest(),
            fingerprints=np.concatenate(fingerprints, dtype=np.float64),
        )


class _Checksum:
    """A running CRC-32 for each CSR array, so that the pieces' sizes do not matter."""

    def __init__(self, bounds: np.ndarray) -> None:
        self.of_lengths = zlib.crc32(bounds.tobytes())
        self.of_indices = 0
        self.of_values = 0

    def update(self, rows: Rows) -> None:
        """Take in the next rows."""
        self.of_lengths = zlib.crc32(np.diff(rows.indptr).data, self.of_lengths)
        self.of_indices = zlib.crc32(rows.indices.data, self.of_indices)
        self.of_values = zlib.crc32(np.nan_to_num(rows.values).data, self.of_values)

    def digest(self) -> int:
        """Return the three side by side, in one integer."""
        return self.of_lengths << 64 | self.of_indices << 32 | self.of_values


def _fingerprints(
    rows: Rows, missing: np.ndarray, column_weights: np.ndarray
) -> np.ndarray:
    """Return each row's weighted sum. A missing cell counts as -1, as no value can."""
    terms = np.where(missing, -1, rows.values) * column_weights[rows.indices]
    sums = np.bincount(rows.row_of_cell(), weights=terms, minlength=len(rows))
    return np.where(rows.observed, sums, np.nan)


def spans(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each part of a range. The last may be shorter."""
    # scikit-learn's gen_batches refuses an empty range and always starts at zero.
    # Checking its arguments also takes longer than `Series.rows` takes to read a row.
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _compressed(block: Any) -> sparse.csr_array:
    indptr, indices, values = _read(block)
    return sparse.csr_array((values, indices, indptr), shape=block.shape)


def _first(values: np.ndarray) -> float | None:
    return float(values[0]) if len(values) else None


def _read(block: Any) -> _CsrArrays:
    """Return the non-zero and missing cells of some rows, in the kernels' types."""
    if sparse.issparse(block):
        return _read_sparse(block)
    n_rows, n_features = block.shape
    flat = np.asarray(block).ravel()
    nonzero = np.flatnonzero(flat != 0)
    indptr = np.searchsorted(nonzero, np.arange(n_rows + 1) * n_features)
    indices = (nonzero % n_features).astype(np.int32)
    return indptr, indices, flat[nonzero].astype(np.float64)


def _read_sparse(block: Any) -> _CsrArrays:
    # Duplicates are added in double precision, where small integers cannot wrap.
    clean = sparse.csr_array(
        (block.data.astype(np.float64), block.indices.copy(), block.indptr.copy()),
        shape=block.shape,
    )
    clean.sum_duplicates()
    clean.eliminate_zeros()
    if block.dtype == bool:
        clean.data[:] = 1
    return arrays_of(clean)


def _stacked(parts: list[_CsrArrays]) -> _CsrArrays:
    """Join the arrays of consecutive blocks of rows."""
    indptrs, indices, values = zip(*parts, strict=True)
    row_lengths = np.concatenate([np.diff(indptr) for indptr in indptrs])
    return bounds_of(row_lengths), np.concatenate(indices), np.concatenate(values)


def _check_values(rows: Rows, start: int, name: str) -> None:
    bad = np.flatnonzero((rows.values < 0) | (rows.values > _LARGEST_VALUE))
    if not len(bad):
        return
    cell = bad[0]
    value = rows.values[cell]
    row = start + np.searchsorted(rows.indptr, cell, side="right") - 1
    place = f"{value:g} at row {row}, column {rows.indices[cell]}"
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
