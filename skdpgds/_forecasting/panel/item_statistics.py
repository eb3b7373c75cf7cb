"""What other sequences have shown: which mix and which column follows which."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import softmax

from ... import _kernels
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.rows import Cells, Rows, arrays_of
from ..._input.sequences import (
    bounds_of,
    position_in_sequence,
    sequence_of_row,
)
from ..._input.series import Series
from ..._kernels.threads import one_blas_thread
from ..averages import discounted_sums
from .settings import SETTINGS

_LEAST_SHARE = 1e-4  # of a factor, so that the transition can revive it


@dataclass(frozen=True)
class ItemStatistics:
    """Counts over sequences, and a transition that is fitted to the next row alone."""

    popularity: np.ndarray  # (n_features,): the share of all occurrences
    repeats: np.ndarray  # of the sequences that had it, those that had it again
    sizes: np.ndarray  # its mean positive value
    # From each column to its likeliest followers, as a CSR matrix:
    move_starts: np.ndarray
    move_targets: np.ndarray
    move_shares: np.ndarray
    transition: np.ndarray  # (n_cues + 1, K): see `next_mix`

    @classmethod
    def of(cls, posteriors: list[Posterior], series: Series) -> ItemStatistics:
        """Learn from a sample of the sequences."""
        summary, rows = (
            series.summary,
            _sample(series, SETTINGS.statistics_size).all_rows(),
        )
        occurs, bounds = occurrences(rows), rows.bounds
        adder = np.ones(len(rows), np.float32), np.arange(len(rows)), bounds
        own = sparse.csr_array(adder) @ occurs
        again, once = (
            np.bincount(own.indices, own.data > n, rows.n_features) for n in (1, 0)
        )
        starts, targets, shares = arrays_of(_moves(occurs, *successive(rows)))
        usual = (summary.sums.sum() + 1e-30) / (summary.n_positive.sum() + 1e-30)
        return cls(
            popularity=(summary.n_positive + 0.3) / (summary.n_positive + 0.3).sum(),
            repeats=(again + 0.2) / (once + 1),
            sizes=(summary.sums + usual) / (summary.n_positive + 1),
            move_starts=starts,
            move_targets=targets,
            move_shares=shares,
            transition=_transition(
                posteriors, _sample(series, SETTINGS.transition_size)
            ),
        )

    @cached_property
    def moves(self) -> Cells:
        """Return the moves as the kernel reads them."""
        shares = self.move_shares.astype(np.float64)
        return Cells(self.move_starts, self.move_targets, shares, None, False)

    def next_mix(
        self, posteriors: list[Posterior], block: SequenceBlock, queries: np.ndarray
    ) -> np.ndarray:
        """Return the shares of all chains' bottom factors in the row after each."""
        logs, cues = _cues(posteriors, block, queries)
        shift = _kernels.core.project(cues, self.transition[:-1])
        return softmax(logs * (1 + self.transition[-1]) + shift, axis=1)


def _sample(series: Series, size: tuple[int, int]) -> Series:
    return series.sequences(np.sort(series.some_sequences(*size)))


def all_components(posteriors: list[Posterior]) -> np.ndarray:
    """Return the bottom factors of all chains: (K, n_features)."""
    return np.vstack([each.components for each in posteriors])


def occurrences(rows: Rows) -> sparse.csr_array:
    """Return ones where a cell is positive."""
    kept = rows.keep_cells(rows.values > 0)
    arrays = np.ones(len(kept.values), np.float32), kept.indices, kept.indptr
    return sparse.csr_array(arrays, shape=(len(rows), rows.n_features))


def successive(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of rows of one sequence that have only empty rows between them."""
    full = np.flatnonzero(np.diff(occurrences(rows).indptr))
    same = np.diff(sequence_of_row(rows.bounds)[full]) == 0
    return full[:-1][same], full[1:][same]


def _moves(
    occurs: sparse.csr_array, earlier: np.ndarray, later: np.ndarray
) -> sparse.csr_array:
    """Count what follows each column. A rare column's shares are shrunk to nothing."""
    sizes = np.diff(occurs.indptr).astype(np.float32)
    stride = int((sizes[earlier] * sizes[later]).sum() / SETTINGS.move_products) + 1
    earlier, later = earlier[::stride], later[::stride]
    sources = (
        sparse.diags_array(1 / sizes[earlier]) @ occurs[earlier]
        if len(later)
        else occurs[:0]
    )
    counts = sparse.csr_array(sources.T.tocsr() @ occurs[later], dtype=np.float32)
    totals = counts.sum(axis=1)
    totals += np.median(totals[totals > 0]) if totals.any() else 1
    starts = counts.indptr.astype(np.int64)
    best = _kernels.core.select_in_rows(counts.data, starts, SETTINGS.n_moves)
    lengths, best = (best >= 0).sum(axis=1), best[best >= 0]
    shares = counts.data[best] / np.repeat(totals, lengths)
    arrays = shares, counts.indices[best], bounds_of(lengths)
    return sparse.csr_array(arrays, shape=counts.shape)


def _shares(parts: list[np.ndarray]) -> np.ndarray:
    stacked = np.hstack(parts, dtype=np.float64)
    return stacked / stacked.sum(axis=1, keepdims=True)


def _cues(
    posteriors: list[Posterior], block: SequenceBlock, queries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the model's own next mix, and what may correct it."""
    bounds, pairs = block.rows.bounds, zip(posteriors, block.states, strict=True)
    own = [each.step([t[queries] for t in found.theta])[0] for each, found in pairs]
    theta = np.hstack([found.theta[0] for found in block.states])
    if np.array_equal(queries, bounds[1:] - 1):
        totals = np.add.reduceat(theta, bounds[:-1], dtype=np.float64)
    else:
        none = np.zeros((len(bounds) - 1, theta.shape[1]))
        totals = discounted_sums(theta, bounds, gain=0, start=none)[queries]
    roots = np.sqrt([_shares([theta[queries]]), _shares([totals])])
    age = np.log1p(position_in_sequence(bounds)[queries]) / 2
    cues = np.column_stack([*roots, age, np.ones(len(queries))])
    return np.log(_shares(own) + _LEAST_SHARE), cues


def _transition(posteriors: list[Posterior], series: Series) -> np.ndarray:
    """Maximise the likelihood of the next row's columns, under a normal prior."""

    def read(block: SequenceBlock) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        later = successive(block.rows)[1]
        return *_cues(posteriors, block, later - 1), occurrences(block.rows)[later]

    parts = list(
        zip(
            *map_blocks(read, posteriors, series, 1, SETTINGS.filter_rounds),
            strict=True,
        )
    )
    logs, cues = (np.vstack(each, dtype=np.float32) for each in parts[:2])
    cells = sparse.vstack(parts[2], format="csr")
    by_column = np.ascontiguousarray(all_components(posteriors).T, np.float32)
    rows, chosen = sequence_of_row(cells.indptr), by_column[cells.indices]
    # Between each row's counting once, as in recall, and each cell's.
    totals = np.sqrt(np.diff(cells.indptr), dtype=np.float32)
    weights, shape = 1 / totals[rows], (cues.shape[1] + 1, logs.shape[1])

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        W = flat.reshape(shape).astype(np.float32)
        mix = softmax(logs * (1 + W[-1]) + cues @ W[:-1], axis=1)
        chances = np.einsum("ik,ik->i", mix[rows], chosen) + 1e-30
        cells.data = weights / chances
        slopes = mix * (totals[:, None] - cells @ by_column)
        gradient = np.vstack([cues.T @ slopes, (slopes * logs).sum(axis=0)])
        fit = (weights * np.log(chances)).sum(dtype=np.float64)
        return flat @ flat / 2 - fit, flat + gradient.ravel()

    options = {"method": "L-BFGS-B", "options": {"maxiter": SETTINGS.transition_steps}}
    with one_blas_thread():
        found = minimize(loss, np.zeros(shape).ravel(), jac=True, **options)
    return found.x.reshape(shape)
