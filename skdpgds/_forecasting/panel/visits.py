"""Which columns occur in which rows. A visit is a row in which some column occurs."""

import numpy as np
from scipy import sparse

from ..._input.rows import Rows
from ..._input.sequences import sequence_of_row


def occurrences(rows: Rows) -> sparse.csr_array:
    """Return (n_rows, n_features), with ones where a cell is positive."""
    positive = rows.keep_cells(rows.values > 0)
    ones = np.ones(len(positive.values), np.float32)
    return sparse.csr_array(
        (ones, positive.indices, positive.indptr), shape=(len(rows), rows.n_features)
    )


def mark_visits(rows: Rows) -> np.ndarray:
    """Return whether each row is a visit."""
    return np.diff(occurrences(rows).indptr) > 0


def successive_visits(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return the earlier and the later row of each pair of a sequence's visits."""
    visits = np.flatnonzero(mark_visits(rows))
    same_sequence = np.diff(sequence_of_row(rows.bounds)[visits]) == 0
    return visits[:-1][same_sequence], visits[1:][same_sequence]
