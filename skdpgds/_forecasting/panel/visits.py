"""Which columns occur in which rows, and how a sequence's visits have gone so far."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._input.rows import Rows
from ..._input.sequences import position_in_sequence, running_totals, sequence_of_row
from .origins import Origins


def occurrences(rows: Rows) -> sparse.csr_array:
    """Return (n_rows, n_features), with ones where a cell is positive."""
    positive = rows.keep_cells(rows.values > 0)
    ones = np.ones(len(positive.values), np.float32)
    return sparse.csr_array(
        (ones, positive.indices, positive.indptr), shape=(len(rows), rows.n_features)
    )


def count_positive(rows: Rows) -> np.ndarray:
    """Return the number of columns that occur in each row."""
    so_far = np.append(0, np.cumsum(rows.values > 0))
    return np.diff(so_far[rows.indptr])


def mark_visits(rows: Rows) -> np.ndarray:
    """Return whether each row is a visit."""
    return count_positive(rows) > 0


def successive_visits(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later row of each pair of a sequence's visits."""
    visits = np.flatnonzero(mark_visits(rows))
    same_sequence = np.diff(sequence_of_row(rows.bounds)[visits]) == 0
    return visits[:-1][same_sequence], visits[1:][same_sequence]


@dataclass(frozen=True)
class Attendance:
    """Counts of rows up to each origin. Every array is (n_origins,)."""

    n_visits: np.ndarray
    n_observed: np.ndarray
    age: np.ndarray  # rows since the sequence's first
    silence: np.ndarray  # rows since its latest visit

    @classmethod
    def at(cls, origins: Origins) -> Attendance:
        """Count in the origins' block. Before a sequence, all are zero."""
        rows = origins.block.rows
        is_visit = mark_visits(rows)
        age = position_in_sequence(rows.bounds)
        row_numbers = np.arange(len(rows))
        # A silence never reaches back into the sequence before.
        starts_silence = is_visit | (age == 0)
        latest = np.maximum.accumulate(np.where(starts_silence, row_numbers, 0))

        def at_origins(by_row: np.ndarray) -> np.ndarray:
            counts = np.where(origins.n_seen > 0, by_row[origins.rows], 0)
            return counts.astype(np.float32)

        def so_far(marks: np.ndarray) -> np.ndarray:
            return at_origins(running_totals(marks.astype(np.int64), rows.bounds))

        return cls(
            n_visits=so_far(is_visit),
            n_observed=so_far(rows.observed),
            age=at_origins(age),
            silence=at_origins(row_numbers - latest),
        )

    def __getitem__(self, part: slice) -> Attendance:
        return Attendance(
            n_visits=self.n_visits[part],
            n_observed=self.n_observed[part],
            age=self.age[part],
            silence=self.silence[part],
        )


def first_occurrences(rows: Rows) -> Rows:
    """Keep the cells whose column is new to their sequence, and the missing ones."""
    positive = np.flatnonzero(rows.values > 0)
    sequences = sequence_of_row(rows.bounds)[rows.row_of_cell()[positive]]
    pairs = sequences * rows.n_features + rows.indices[positive]
    _, firsts = np.unique(pairs, return_index=True)
    keep = np.isnan(rows.values)
    keep[positive[firsts]] = True
    return rows.keep_cells(keep)
