"""What other sequences have shown of each column, and of which go together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._inference.posterior import Posterior
from ..._input.rows import Rows
from ..._input.sequences import sequence_of_row
from ..._input.series import Series
from .links import Links, learn_followers, learn_neighbours
from .next_mix import learn_mix_weights
from .settings import SETTINGS, SampleSize
from .visits import count_positive, occurrences

# The ranker reads the logs of both statistics, which these priors keep finite.
PRIOR_OCCURRENCES = 0.3  # of each column
_PRIOR_REPEAT_RATE = 0.2  # which counts for one sequence


@dataclass(frozen=True)
class ItemStatistics:
    """Counts over sequences, and the regression of the next mix."""

    popularity: np.ndarray  # (n_features,): the share of all occurrences
    repeat_rates: np.ndarray  # of the sequences that had it, those that had it again
    sizes: np.ndarray  # its usual positive value
    followers: Links
    neighbours: Links
    mix_weights: np.ndarray  # see next_mix.py
    first_visit_size: float  # the mean number of columns in a sequence's first visit

    @classmethod
    def of(
        cls, posteriors: list[Posterior], series: Series, whole: Series
    ) -> ItemStatistics:
        """Learn from a sample of the sequences, to stand in for those of the whole."""
        # A ranker that has learned on these must find the whole's as strongly shrunk.
        penalty = SETTINGS.neighbour_penalty * _n_sampled(series) / _n_sampled(whole)
        n_occurrences = series.summary.n_positive + PRIOR_OCCURRENCES
        rows = sample_of(series, SETTINGS.statistics_size).all_rows()
        occurred = occurrences(rows)
        counts = _by_sequence(rows, occurred)
        n_had = np.bincount(counts.indices, minlength=rows.n_features)
        n_again = np.bincount(counts.indices, counts.data > 1, rows.n_features)
        mix_sample = sample_of(series, SETTINGS.mix_size)
        return cls(
            popularity=n_occurrences / n_occurrences.sum(),
            repeat_rates=(n_again + _PRIOR_REPEAT_RATE) / (n_had + 1),
            sizes=_usual_sizes(rows, counts, posteriors[0].likelihood.unit),
            followers=learn_followers(rows, occurred),
            neighbours=learn_neighbours(counts.sign(), penalty),
            mix_weights=learn_mix_weights(posteriors, mix_sample),
            first_visit_size=_first_visit_size(rows),
        )


def sample_of(series: Series, size: SampleSize) -> Series:
    """Return some whole sequences, in their order."""
    return series.sequences(np.sort(series.some_sequences(size.rows, size.cells)))


def _n_sampled(series: Series) -> int:
    size = SETTINGS.statistics_size
    return len(series.some_sequences(size.rows, size.cells))


def _by_sequence(rows: Rows, cells: sparse.csr_array) -> sparse.csr_array:
    """Add up (n_rows, n_features) cells to (n_sequences, n_features)."""
    ones = np.ones(len(rows), np.float32)
    return sparse.csr_array((ones, np.arange(len(rows)), rows.bounds)) @ cells


def _usual_sizes(rows: Rows, counts: sparse.csr_array, unit: float) -> np.ndarray:
    """Return each column's geometric mean, over the sequences' mean positive values.

    Each sequence counts once, and by its logarithm, so that no heavy one sets it.
    """
    positive = rows.keep_cells(rows.values > 0).as_matrix()
    means = sparse.csr_array(_by_sequence(rows, positive) * counts.power(-1))
    logs = np.log(means.data)
    overall = logs.mean() if len(logs) else np.log(unit)
    totals = np.bincount(means.indices, logs, rows.n_features)
    n_had = np.bincount(means.indices, minlength=rows.n_features)
    return np.exp((totals + overall) / (n_had + 1))


def _first_visit_size(rows: Rows) -> float:
    n_positive = count_positive(rows)
    visits = np.flatnonzero(n_positive)
    _, firsts = np.unique(sequence_of_row(rows.bounds)[visits], return_index=True)
    return float(n_positive[visits[firsts]].mean()) if len(visits) else 1.0
