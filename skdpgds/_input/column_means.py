"""Each sequence's mean, recent mean and share of each column."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .rows import Rows
from .sequences import position_in_sequence, sequence_of_row

SUMMARIES = "mean", "recent_mean", "share"
_RECENT_GAIN = 0.3  # of a column's recent mean: about the last three rows
_TINY = 1e-300  # so that an empty sequence divides by no zero
# A column's observed weight is one less its missing weight. Below this, rounding would
# show in that difference.
_LEAST_OBSERVED_WEIGHT = 1e-9


def column_summaries(rows: Rows) -> list[sparse.csr_array]:
    """Return the roots of SUMMARIES, each (n_sequences, n_features)."""
    bounds = rows.bounds
    lengths = np.diff(bounds)
    n_later_rows = np.repeat(lengths, lengths) - 1 - position_in_sequence(bounds)
    means = _weighted_means(rows, rows.observed)
    recency = (1 - _RECENT_GAIN) ** n_later_rows
    recent_means = _weighted_means(rows, rows.observed * recency)
    shares = sparse.diags_array(1 / (means.sum(axis=1) + _TINY)) @ means
    return [sparse.csr_array(block).sqrt() for block in (means, recent_means, shares)]


def _weighted_means(rows: Rows, weights: np.ndarray) -> sparse.csr_array:
    """Average each sequence's observed cells, with a weight for each row."""
    sequences = sequence_of_row(rows.bounds)
    totals = np.maximum(np.bincount(sequences, weights), _TINY)
    averaging = sparse.csr_array(
        (weights / totals[sequences], np.arange(len(rows)), rows.bounds)
    )
    means = averaging @ rows.keep_cells(rows.values > 0).as_matrix()
    holes = rows.keep_cells(np.isnan(rows.values)).as_matrix()
    if not holes.nnz:
        return means

    # Those means took missing cells for zeros, so scale them up by what was missing.
    holes.data = np.ones(holes.nnz)
    shortfall = averaging @ holes
    observed_weights = np.maximum(1 - shortfall.data, _LEAST_OBSERVED_WEIGHT)
    shortfall.data = 1 / observed_weights - 1
    return sparse.csr_array(means + means * shortfall)
