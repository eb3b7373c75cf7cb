"""What other sequences have shown of each column, and of what follows what."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ... import _kernels
from ..._inference.posterior import Posterior
from ..._input.rows import Cells, Rows, arrays_of
from ..._input.sequences import bounds_of
from ..._input.series import Series
from .next_mix import learn_mix_weights
from .settings import SETTINGS, SampleSize
from .visits import occurrences, successive_visits

# The ranker reads the logs of both statistics, which these priors keep finite.
_PRIOR_OCCURRENCES = 0.3  # of each column
_PRIOR_REPEAT_RATE = 0.2  # which counts for one sequence
_TINY = 1e-30  # so that even data without a positive cell have a usual size


@dataclass(frozen=True)
class ItemStatistics:
    """Counts over sequences, and the regression of the next mix."""

    popularity: np.ndarray  # (n_features,): the share of all occurrences
    repeat_rates: np.ndarray  # of the sequences that had it, those that had it again
    sizes: np.ndarray  # its mean positive value
    # The item transitions, from each column to its likeliest followers, in CSR form.
    follower_starts: np.ndarray
    follower_columns: np.ndarray
    follower_shares: np.ndarray
    mix_weights: np.ndarray  # see next_mix.py

    @classmethod
    def of(cls, posteriors: list[Posterior], series: Series) -> ItemStatistics:
        """Learn from a sample of the sequences."""
        sums = series.summary.sums
        n_positive = series.summary.n_positive
        n_occurrences = n_positive + _PRIOR_OCCURRENCES
        usual_size = (sums.sum() + _TINY) / (n_positive.sum() + _TINY)
        rows = _sample(series, SETTINGS.statistics_size).all_rows()
        occurred = occurrences(rows)
        starts, columns, shares = arrays_of(_item_transitions(rows, occurred))
        mix_sample = _sample(series, SETTINGS.mix_size)
        return cls(
            popularity=n_occurrences / n_occurrences.sum(),
            repeat_rates=_repeat_rates(rows, occurred),
            sizes=(sums + usual_size) / (n_positive + 1),
            follower_starts=starts,
            follower_columns=columns,
            follower_shares=shares,
            mix_weights=learn_mix_weights(posteriors, mix_sample),
        )

    @cached_property
    def item_transitions(self) -> Cells:
        """Return each column's followers as the kernel reads them."""
        return Cells(
            indptr=self.follower_starts,
            indices=self.follower_columns,
            values=self.follower_shares.astype(np.float64),
            exposure=None,
            by_column=False,
        )


def _sample(series: Series, size: SampleSize) -> Series:
    return series.sequences(np.sort(series.some_sequences(size.rows, size.cells)))


def _repeat_rates(rows: Rows, occurred: sparse.csr_array) -> np.ndarray:
    """Return for each column the share of its sequences that had it more than once."""
    ones = np.ones(len(rows), np.float32)
    membership = sparse.csr_array((ones, np.arange(len(rows)), rows.bounds))
    counts = membership @ occurred  # (n_sequences, n_features)
    n_had = np.bincount(counts.indices, counts.data > 0, minlength=rows.n_features)
    n_again = np.bincount(counts.indices, counts.data > 1, minlength=rows.n_features)
    return (n_again + _PRIOR_REPEAT_RATE) / (n_had + 1)


def _item_transitions(rows: Rows, occurred: sparse.csr_array) -> sparse.csr_array:
    """Return (n_features, n_features): the shares of each column's top followers."""
    counts = _count_followers(rows, occurred)
    totals = counts.sum(axis=1)
    # Adding a typical total shrinks a rare column's shares to almost nothing.
    totals += np.median(totals[totals > 0]) if totals.any() else 1
    best = _kernels.core.select_in_rows(
        counts.data, counts.indptr.astype(np.int64), SETTINGS.n_followers
    )
    n_kept = (best >= 0).sum(axis=1)
    kept = best[best >= 0]
    shares = counts.data[kept] / np.repeat(totals, n_kept)
    return sparse.csr_array(
        (shares, counts.indices[kept], bounds_of(n_kept)), shape=counts.shape
    )


def _count_followers(rows: Rows, occurred: sparse.csr_array) -> sparse.csr_array:
    """Count what follows each column. A visit's columns share the credit equally."""
    earlier, later = successive_visits(rows)
    visit_sizes = np.diff(occurred.indptr).astype(np.float32)
    n_pairs = (visit_sizes[earlier] * visit_sizes[later]).sum()
    stride = int(n_pairs / SETTINGS.max_transition_pairs) + 1
    earlier = earlier[::stride]
    later = later[::stride]
    sources = occurred[earlier]
    if len(earlier):
        sources = sparse.diags_array(1 / visit_sizes[earlier]) @ sources
    return sparse.csr_array(sources.T.tocsr() @ occurred[later], dtype=np.float32)
