"""Each row's top-M score, from dense scores or from named columns.

Hits are averaged over all orders of the columns whose scores tie. With `ties="index"`,
every tie goes to the lower column instead, in the truth too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import hypergeom, rankdata

from .._input.sequences import position_in_sequence, row_of_cell
from .._input.series import spans
from .._utils.arguments import check_integer

_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True)
class TopM:
    """A metric with its options. It gives a score to each row that counts."""

    metric: str
    m: int
    ties: str
    new_only: bool = False  # The callers leave out what a sequence has had.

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
        if not (scores[~np.isnan(truth)] < np.inf).all():
            raise ValueError("y_pred contains NaN or infinity, which cannot be ranked.")
        return self._judge(truth, scores)

    def of_columns(self, truth: sparse.csr_array, named: np.ndarray) -> np.ndarray:
        """Judge (n_rows, n_named) columns, best first, with -1 where they run out."""
        row_scores = [np.empty(0)]
        if self.ties == "index":  # Here even the zeros have their places.
            size = _CELLS_AT_ONCE // truth.shape[1] + 1
            for start, stop in spans(0, len(named), size):
                rows = slice(start, stop)
                row_scores.append(self._judge_order(truth[rows].toarray(), named[rows]))
        else:
            # Rows of a like size go together, so that a full one widens no other.
            size_class = np.log2(np.diff(truth.indptr) + self.m).astype(np.int64)
            for size in np.unique(size_class):
                alike = np.flatnonzero(size_class == size)
                narrow, positions = _without_unnamed_zeros(truth[alike], named[alike])
                row_scores.append(self._judge_order(narrow, positions))
        return np.concatenate(row_scores)

    def _judge_order(self, truth: np.ndarray, named: np.ndarray) -> np.ndarray:
        n_rows, width = truth.shape
        # An extra column catches what is written to column -1.
        scores = np.full((n_rows, width + 1), -np.inf)
        scores[np.arange(n_rows)[:, None], named] = -np.arange(named.shape[1])
        return self._judge(truth, scores[:, :-1])

    def _judge(self, truth: np.ndarray, scores: np.ndarray) -> np.ndarray:
        missing = np.isnan(truth)  # Such a cell is in no ranking.
        scores = np.where(missing, -np.inf, scores)
        if self.ties == "index":
            scores = _ranks_by_index(scores)
        if self.ties == "index" and self.metric == "precision":
            amounts = _ranks_by_index(np.where(missing, -np.inf, truth))
        else:
            amounts = np.where(truth > 0, truth, -np.inf)
        relevant = amounts > -np.inf
        counted = relevant.any(axis=1)
        named = _Cut(scores[counted], self.m)
        if self.metric == "precision":
            hits = _hits_among_largest(named, _Cut(amounts[counted], self.m))
            return hits / np.minimum((~missing[counted]).sum(axis=1), self.m)
        relevant = relevant[counted]
        if self.metric == "hit_rate":
            return named.chance_of_a_hit(relevant)
        if self.metric == "ndcg":
            return _ndcg(scores[counted], named, relevant, self.m)
        return named.mean_hits(relevant) / relevant.sum(axis=1)


class _Cut:
    """Each row's m largest: the cells above the m-th, and some that tie with it."""

    def __init__(self, values: np.ndarray, m: int) -> None:
        rank = max(values.shape[1] - m, 0)
        threshold = np.partition(values, rank, axis=1)[:, [rank]]
        self.above = values > threshold
        self.tied = (values == threshold) & (threshold > -np.inf)
        self.n_tied = self.tied.sum(axis=1)
        self.room = np.minimum(m - self.above.sum(axis=1), self.n_tied)  # for the tied

    def mean_hits(self, marked: np.ndarray) -> np.ndarray:
        """Return how many marked cells make the cut, if the tied ones draw lots."""
        tied_chance = self.room / np.maximum(self.n_tied, 1)
        n_above = (self.above & marked).sum(axis=1)
        return n_above + tied_chance * (self.tied & marked).sum(axis=1)

    def chance_of_a_hit(self, marked: np.ndarray) -> np.ndarray:
        """Return the chance that any marked cell makes the cut."""
        chance_of_none = hypergeom.pmf(
            0,
            M=np.maximum(self.n_tied, 1),
            n=(self.tied & marked).sum(axis=1),
            N=self.room,
        )
        return np.where((self.above & marked).any(axis=1), 1.0, 1 - chance_of_none)


def _ndcg(scores: np.ndarray, named: _Cut, relevant: np.ndarray, m: int) -> np.ndarray:
    """Return the discounted hits, over those of the best order that is cut at m."""
    # Entry k is the sum of the discounts of the first k ranks.
    discounts = np.append(0, np.cumsum(1 / np.log2(np.arange(m) + 2)))

    # Fewer than m cells lie above the cut. Those that tie share their ranks' discounts.
    best = np.argpartition(-scores, min(m, scores.shape[1]) - 1, axis=1)[:, :m]
    keys = -np.take_along_axis(scores, best, axis=1)
    first = rankdata(keys, method="min", axis=1).astype(np.int64) - 1
    stop = rankdata(keys, method="max", axis=1).astype(np.int64)
    is_hit = np.take_along_axis(named.above & relevant, best, axis=1)
    gains = (is_hit * (discounts[stop] - discounts[first]) / (stop - first)).sum(axis=1)

    # Those on the cut share the ranks that are left.
    n_above = named.above.sum(axis=1)
    relevant_share = (named.tied & relevant).sum(axis=1) / np.maximum(named.n_tied, 1)
    gains += relevant_share * (discounts[n_above + named.room] - discounts[n_above])
    return gains / discounts[np.minimum(relevant.sum(axis=1), m)]


def _hits_among_largest(named: _Cut, largest: _Cut) -> np.ndarray:
    """Count named columns among the largest. Tied ones fill only the room left."""
    hits = named.mean_hits(largest.above | largest.tied)
    # Take away the mean number of tied hits beyond that room. Some are sure, and the
    # others are a hypergeometric draw from the columns whose scores tie too.
    n_sure = (named.above & largest.tied).sum(axis=1)
    n_doubtful = (named.tied & largest.tied).sum(axis=1)
    rows = np.flatnonzero(n_sure + np.minimum(n_doubtful, named.room) > largest.room)
    if len(rows):
        n_drawn = np.arange(named.room[rows].max() + 1)[:, None]
        chances = hypergeom.pmf(
            n_drawn,
            M=np.maximum(named.n_tied[rows], 1),
            n=n_doubtful[rows],
            N=named.room[rows],
        )
        n_beyond = np.maximum(n_sure[rows] + n_drawn - largest.room[rows], 0)
        hits[rows] -= (chances * n_beyond).sum(axis=0)
    return hits


def _ranks_by_index(values: np.ndarray) -> np.ndarray:
    """Return distinct values in the same order, with ties going to the lower column."""
    order = np.argsort(-values, axis=1, kind="stable")
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, -np.arange(values.shape[1]), axis=1)
    return np.where(values > -np.inf, ranks, -np.inf)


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
    named_numbers = np.arange(n_rows, dtype=np.int64)[:, None] * n_features + named
    cells = np.searchsorted(stored_numbers, named_numbers)
    cells = cells.clip(0, len(stored_numbers) - 1)
    is_stored = stored_numbers[cells] == named_numbers
    spares = first_spare + np.arange(n_named)
    positions = np.where(is_stored, cell_positions[cells], spares)
    positions[named < 0] = -1
    return true, positions
