"""Columns whose counts come in packs, such as cases of 24.

A distribution over single units cannot put all of its weight on multiples of a pack,
and makes up for that with a long tail. So such a column is forecast in packs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._input.series import Series
from .._model import counts

# So many positive counts are all even by chance once in 4,000 columns.
_LEAST_POSITIVE = 12


@dataclass(frozen=True)
class Packs:
    """Those columns, the size of their packs, and their variance over mean in packs."""

    columns: np.ndarray
    sizes: np.ndarray
    dispersions: np.ndarray
    trials: np.ndarray  # of a binomial, where that is below one; otherwise zero

    @classmethod
    def of(cls, series: Series) -> Packs:
        """Find each column's greatest common divisor."""
        summary = series.summary
        sizes = np.where(summary.n_positive >= _LEAST_POSITIVE, 0, 1)
        for ends in series.sparse_pieces():
            rows = series.rows(*ends)
            sizes[rows.indices[rows.values == 1]] = 1
            open_ = (sizes[rows.indices] != 1) & ~np.isnan(rows.values)
            np.gcd.at(sizes, rows.indices[open_], rows.values[open_].astype(np.int64))
        columns = np.flatnonzero(sizes > 1)
        sizes, means = sizes[columns], summary.means[columns]
        ratios = (summary.squares[columns] / summary.sums[columns] - means) / sizes
        trials = np.round(means / sizes / np.maximum(1 - ratios, 1e-3)).clip(1)
        return cls(
            columns=columns,
            sizes=sizes,
            dispersions=ratios,
            trials=trials * (ratios < 1),
        )

    def _in_packs(
        self, means: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the mean, a negative binomial's excess, and a binomial's trials or 0.

        A forecast varies no more than the column does as a whole.
        """
        units, excess = means[..., self.columns], excess[..., self.columns]
        ratios = np.minimum((1 + excess / units) / self.sizes, self.dispersions)
        means = units / self.sizes
        trials = np.where(self.trials, np.maximum(self.trials, np.ceil(means)), 0)
        return means, means * np.maximum(ratios - 1, 0), trials

    def quantile(
        self, level: float, means: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """Return the quantiles of these columns, in units."""
        means, excess, trials = self._in_packs(means, excess)
        bounded = stats.binom.ppf(level, trials, means / np.maximum(trials, means))
        return self.sizes * np.where(
            trials, bounded, counts.quantile(level, means, excess)
        )

    def sample(
        self, means: np.ndarray, excess: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a draw for each cell of these columns, in units."""
        means, excess, trials = self._in_packs(means, excess)
        bounded = rng.binomial(
            trials.astype(np.int64), means / np.maximum(trials, means)
        )
        return self.sizes * np.where(trials, bounded, counts.sample(means, excess, rng))
