"""Each row's top-M precision or recall, from dense scores or from named columns.

With `ties="index"`, a tie goes to the lower column. Otherwise the hits are averaged
over all orders of the columns.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betaln, gammaln

from .._input.sequences import position_in_sequence, row_of_cell
from .._utils.arguments import check_integer


@dataclass(frozen=True)
class TopM:
    """Gives a score to each row that counts."""

    metric: str
    m: int
    ties: str

    def check_width(self, n_features: int) -> None:
        """Refuse an m that would name every column."""
        if check_integer("m", self.m) >= n_features:
            raise ValueError(
                f"m={self.m} must be below n_features={n_features}, or every "
                "prediction would be perfect. Choose a smaller m."
            )

    def of_scores(self, truth: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Judge dense scores. Both are (n_rows, n_features)."""
        self.check_width(truth.shape[1])
        return shares_from_scores(truth, scores, self.m, self.metric, self.ties)

    def of_columns(self, truth: sparse.csr_array, named: np.ndarray) -> np.ndarray:
        """Judge the columns that were named for each row, best first."""
        return shares_from_columns(truth, named, self.m, self.metric, self.ties)


def shares_from_scores(
    true: np.ndarray, scores: np.ndarray, m: int, metric: str, ties: str
) -> np.ndarray:
    """Return the share of hits in each row that counts.

    Both arrays are (n_rows, n_features). A missing cell is in no ranking.
    """
    missing = np.isnan(true)
    if not (scores[~missing] < np.inf).all():
        raise ValueError("y_pred contains NaN or infinity, which cannot be ranked.")
    scores = np.where(missing, -np.inf, scores)
    positive = true > 0
    if metric == "precision":
        totals = np.minimum((~missing).sum(axis=1), m)
    else:
        totals = positive.sum(axis=1)

    if ties == "index":
        wanted = positive
        if metric == "precision":
            wanted = _mark_largest(np.where(missing, -np.inf, true), m)
        hits = (wanted & _mark_largest(scores, m)).sum(axis=1)
        counted = totals > 0
    else:
        named = _Cut(scores, m)
        if metric == "precision":
            hits = _mean_overlap(named, _Cut(np.where(positive, true, -np.inf), m))
        else:
            hits = (named.chances * positive).sum(axis=1)
        counted = positive.any(axis=1)
    return hits[counted] / totals[counted]


def shares_from_columns(
    truth: sparse.csr_array, named: np.ndarray, m: int, metric: str, ties: str
) -> np.ndarray:
    """Do the same for rows that are not empty, given their best columns in order.

    `named` is (n_rows, n_named), with -1 where a row's columns run out.
    """
    if not truth.shape[0]:
        return np.empty(0)
    if ties == "index":
        true = truth.toarray()
    else:
        # The order of the columns does not matter here, so most need not be made dense.
        true, named = _without_unnamed_zeros(truth, named)
    n_rows, width = true.shape
    # An extra column catches what is written to column -1.
    scores = np.full((n_rows, width + 1), -np.inf)
    scores[np.arange(n_rows)[:, None], named] = -np.arange(named.shape[1])
    return shares_from_scores(true, scores[:, :-1], m, metric, ties)


def _without_unnamed_zeros(
    truth: sparse.csr_array, named: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return narrow dense rows, and the positions of the named columns in them.

    A row holds its stored cells, and then a spare zero for each named column.
    """
    n_rows, n_features = truth.shape
    n_named = named.shape[1]
    cell_rows = row_of_cell(truth.indptr)
    cell_positions = position_in_sequence(truth.indptr)
    first_spare = cell_positions.max() + 1
    true = np.zeros((n_rows, first_spare + n_named))
    true[cell_rows, cell_positions] = truth.data

    # Numbered row by row, the stored cells are sorted, and so can be searched.
    stored_numbers = cell_rows * n_features + truth.indices
    named_numbers = np.arange(n_rows)[:, None] * n_features + named
    cells = np.searchsorted(stored_numbers, named_numbers)
    cells = cells.clip(0, len(stored_numbers) - 1)
    is_stored = stored_numbers[cells] == named_numbers
    spares = first_spare + np.arange(n_named)
    positions = np.where(is_stored, cell_positions[cells], spares)
    positions[named < 0] = -1
    return true, positions


def _mark_largest(values: np.ndarray, m: int) -> np.ndarray:
    """Mark each row's m largest, with ties going to the lower index."""
    largest = np.argsort(-values, axis=1, kind="stable")[:, :m]
    is_marked = np.zeros(values.shape, bool)
    np.put_along_axis(is_marked, largest, values=True, axis=1)
    return is_marked & (values > -np.inf)


class _Cut:
    """Each cell's chance of being among its row's m largest, in a random order."""

    def __init__(self, values: np.ndarray, m: int) -> None:
        rank = max(values.shape[1] - m, 0)
        threshold = np.partition(values, rank, axis=1)[:, [rank]]
        above = values > threshold
        self.tied = (values == threshold) & (threshold > -np.inf)
        self.n_tied = self.tied.sum(axis=1)
        self.room = m - above.sum(axis=1)  # which the tied cells share
        tied_chance = np.minimum(self.room / np.maximum(self.n_tied, 1), 1)
        self.chances = np.where(self.tied, tied_chance[:, None], above)


def _mean_overlap(named: _Cut, wanted: _Cut) -> np.ndarray:
    """Return the mean number of each row's cells that make both cuts."""
    hits = (named.chances * wanted.chances).sum(axis=1)
    # One order of the columns breaks both ties, so the two are not independent.
    n_both = (named.tied & wanted.tied).sum(axis=1)
    sizes = np.array([named.n_tied, named.room, wanted.n_tied, wanted.room])
    for t in np.flatnonzero((n_both > 0) & (sizes[::2] > sizes[1::2]).all(axis=0)):
        a, i, b, j = sizes[:, t].tolist()
        hits[t] += n_both[t] * (_in_both(a, i, b, j, int(n_both[t])) - i * j / (a * b))
    return hits


@lru_cache(4096)
def _in_both(a: int, i: int, b: int, j: int, n_both: int) -> float:
    """Return the chance that a column is among i of a tied ones, and j of b others.

    The two sets share n_both columns, k of which come before it. Then x of the first
    set's other columns do, and y of the second's: beta-binomial draws in turn.
    """

    def chance(x: np.ndarray, n: int, before: Any, of: int) -> np.ndarray:
        ways = gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1)
        return np.exp(
            ways
            + betaln(before + 1 + x, of - before + n - x)
            - betaln(before + 1, of - before)
        )

    total = 0.0
    for k in range(min(i, j, n_both)):
        x = np.arange(min(i - k, a - n_both + 1))
        y = np.arange(min(j - k, b - n_both + 1))[:, None]
        total += chance(x, a - n_both, k, n_both) @ chance(y, b - n_both, k + x, a).sum(
            axis=0
        )
    return total / n_both
