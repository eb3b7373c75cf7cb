"""Index arithmetic on stacked sequences. Sequence i is rows bounds[i] to bounds[i + 1].

Nothing here takes a step in Python for each sequence. Results have 64 bits, which
the kernels ask for and products need: on Windows, NumPy 1's default integer has 32.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Prefixes(NamedTuple):
    """The first rows of some sequences. A sequence may be named more than once."""

    sequences: np.ndarray  # (n_prefixes,)
    lengths: np.ndarray  # (n_prefixes,)


def bounds_of(lengths: np.ndarray) -> np.ndarray:
    """Return the bounds of sequences of these lengths."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def sequence_of_row(bounds: np.ndarray) -> np.ndarray:
    """Return each row's sequence."""
    return np.repeat(np.arange(len(bounds) - 1, dtype=np.int64), np.diff(bounds))


def position_in_sequence(bounds: np.ndarray) -> np.ndarray:
    """Return each row's place in its sequence, from zero."""
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))


def row_of_cell(indptr: np.ndarray) -> np.ndarray:
    """Return the row of each stored cell of a CSR matrix; of a CSC one, the column."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int64), np.diff(indptr))


def rows_of(bounds: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of some sequences, and their bounds among those rows."""
    return rows_of_prefixes(bounds, Prefixes(chosen, np.diff(bounds)[chosen]))


def rows_of_prefixes(
    bounds: np.ndarray, prefixes: Prefixes
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of some prefixes, and their bounds among those rows."""
    chosen, lengths = prefixes
    return rows_of_runs(bounds[chosen], lengths)


def rows_of_runs(
    starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some runs of consecutive rows, and their bounds among those rows."""
    new_bounds = bounds_of(lengths)
    shifts = starts - new_bounds[:-1]
    return np.arange(new_bounds[-1]) + np.repeat(shifts, lengths), new_bounds


def runs_of(ends: np.ndarray, size: float) -> list[tuple[int, int]]:
    """Group items, which lie between increasing `ends`, into runs of about a size."""
    cuts = np.searchsorted(ends, np.arange(0, ends[-1], max(size, 1)))
    return list(pairwise(np.union1d(cuts, [0, len(ends) - 1]).tolist()))


def running_totals(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Add up whole numbers, starting again with each sequence."""
    sums = np.cumsum(values, dtype=np.int64)
    before_sequence = (sums - values)[bounds[:-1]]
    return sums - np.repeat(before_sequence, np.diff(bounds))
