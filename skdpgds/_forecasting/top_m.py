"""Each row's top-M precision or recall, from dense scores or from named columns."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import betaln, gammaln

from .._input.sequences import position_in_sequence, sequence_of_row


def shares_from_scores(
    true: np.ndarray, scores: np.ndarray, m: int, metric: str, ties: str
) -> np.ndarray:
    """Return the share of each row that counts. A missing cell is in no ranking."""
    missing = np.isnan(true)
    if not (scores[~missing] < np.inf).all():
        raise ValueError("y_pred contains NaN or infinity, which cannot be ranked.")
    scores, positive = np.where(missing, -np.inf, scores), true > 0
    most = np.minimum((~missing).sum(axis=1), m)
    totals = most if metric == "precision" else positive.sum(axis=1)
    if ties == "index":
        wanted = (
            _first(np.where(missing, -np.inf, true), m)
            if metric == "precision"
            else positive
        )
        hits = (wanted & _first(scores, m)).sum(axis=1)
        return hits[totals > 0] / totals[totals > 0]
    named = _Cut(scores, m)
    if metric == "recall":
        hits = (named.chances * positive).sum(axis=1)
    else:
        wanted_cut = _Cut(np.where(positive, true, -np.inf), m)
        hits = (named.chances * wanted_cut.chances).sum(axis=1)
        # One order of the columns breaks both ties, so the two are not independent.
        n_both = (named.tied & wanted_cut.tied).sum(axis=1)
        sizes = np.array([named.n_tied, named.room, wanted_cut.n_tied, wanted_cut.room])
        for t in np.flatnonzero((n_both > 0) & (sizes[::2] > sizes[1::2]).all(axis=0)):
            a, i, b, j = sizes[:, t].tolist()
            hits[t] += n_both[t] * (
                _in_both(a, i, b, j, int(n_both[t])) - i * j / (a * b)
            )
    counted = positive.any(axis=1)
    return hits[counted] / totals[counted]


def shares_from_columns(
    truth: sparse.csr_array, named: np.ndarray, m: int, metric: str, ties: str
) -> np.ndarray:
    """Do the same for rows that are not empty, given their best columns in order."""
    n_rows, width = truth.shape
    rows = np.arange(n_rows)[:, None]
    if not n_rows:
        return np.empty(0)
    if ties == "index":
        scores = np.full((n_rows, width + 1), -np.inf)
        scores[rows, named] = -np.arange(named.shape[1])
        return shares_from_scores(truth.toarray(), scores[:, :-1], m, metric, ties)
    # Only the cells that are stored or named matter, so the rest is left out.
    owner, place = sequence_of_row(truth.indptr), position_in_sequence(truth.indptr)
    true = np.zeros((n_rows, place.max() + 1 + named.shape[1]))
    true[owner, place] = truth.data
    keys, wanted = owner * width + truth.indices, rows * width + named
    found = np.searchsorted(keys, wanted).clip(0, len(keys) - 1)
    spare = place.max() + 1 + np.arange(named.shape[1])
    scores = np.full(true.shape, -np.inf)
    at = np.where((keys[found] == wanted) & (named >= 0), place[found], spare)
    scores[rows, at] = np.where(named >= 0, -np.arange(named.shape[1]), -np.inf)
    return shares_from_scores(true, scores, m, metric, ties)


def _first(values: np.ndarray, m: int) -> np.ndarray:
    """Mark the m largest, with ties going to the lower index."""
    chosen = np.zeros(values.shape, bool)
    np.put_along_axis(
        chosen, np.argsort(-values, axis=1, kind="stable")[:, :m], True, 1
    )
    return chosen & (values > -np.inf)


class _Cut:
    """Each cell's chance of being among its row's m largest, in a random order."""

    def __init__(self, values: np.ndarray, m: int) -> None:
        rank = max(values.shape[1] - m, 0)
        least = np.partition(values, rank, axis=1)[:, [rank]]
        above, self.tied = values > least, (values == least) & (least > -np.inf)
        self.n_tied, self.room = self.tied.sum(axis=1), m - above.sum(axis=1)
        share = np.minimum(self.room / np.maximum(self.n_tied, 1), 1)
        self.chances = above + self.tied * share[:, None]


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
