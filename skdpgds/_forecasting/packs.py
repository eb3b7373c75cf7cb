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
_LEAST_CHANCE = 1e-3  # of a binomial's trial, which bounds the number of trials


@dataclass(frozen=True)
class Packs:
    """The columns that come in packs. Every array has one entry for each."""

    columns: np.ndarray
    sizes: np.ndarray  # of a pack, in units
    dispersions: np.ndarray  # the variance over the mean, in packs
    trials: np.ndarray  # of a binomial, where the dispersion is below one; else zero

    @classmethod
    def of(cls, series: Series) -> Packs:
        """Find the packs, and how much their numbers vary."""
        summary = series.summary
        divisors = _common_divisors(series)
        columns = np.flatnonzero(divisors > 1)
        sizes = divisors[columns]
        means = summary.means[columns]
        dispersions = (summary.squares[columns] / summary.sums[columns] - means) / sizes
        # A binomial's dispersion is one less its chance.
        chances = np.maximum(1 - dispersions, _LEAST_CHANCE)
        trials = np.round(means / sizes / chances).clip(1)
        return cls(
            columns=columns,
            sizes=sizes,
            dispersions=dispersions,
            trials=np.where(dispersions < 1, trials, 0),
        )

    def _in_packs(self, means: np.ndarray, excess: np.ndarray) -> _PackCounts:
        """Convert a forecast of all columns, (..., n_features), which is in units."""
        units = means[..., self.columns]
        dispersions = (1 + excess[..., self.columns] / units) / self.sizes
        # A forecast varies no more than the column does as a whole.
        dispersions = np.minimum(dispersions, self.dispersions)
        packs = units / self.sizes
        trials = np.where(self.trials > 0, np.maximum(self.trials, np.ceil(packs)), 0)
        return _PackCounts(
            means=packs,
            excess=packs * np.maximum(dispersions - 1, 0),
            trials=trials,
            chances=packs / np.maximum(trials, packs),
        )

    def quantile(
        self, level: float, means: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """Return the quantiles of these columns, in units."""
        packs = self._in_packs(means, excess)
        binomial = stats.binom.ppf(level, packs.trials, packs.chances)
        negative_binomial = counts.quantile(level, packs.means, packs.excess)
        return self.sizes * np.where(packs.trials > 0, binomial, negative_binomial)

    def sample(
        self, means: np.ndarray, excess: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a draw for each cell of these columns, in units."""
        packs = self._in_packs(means, excess)
        binomial = rng.binomial(packs.trials.astype(np.int64), packs.chances)
        negative_binomial = counts.sample(packs.means, packs.excess, rng)
        return self.sizes * np.where(packs.trials > 0, binomial, negative_binomial)


@dataclass(frozen=True)
class _PackCounts:
    """Each cell's number of packs: binomial if it has trials, or negative binomial."""

    means: np.ndarray
    excess: np.ndarray
    trials: np.ndarray
    chances: np.ndarray


def _common_divisors(series: Series) -> np.ndarray:
    """Return each column's greatest common divisor, or one if it has few counts."""
    # Every number divides zero, so that is where the search starts.
    divisors = np.where(series.summary.n_positive >= _LEAST_POSITIVE, 0, 1)
    for start, stop in series.sparse_pieces():
        rows = series.rows(start, stop)
        # A count of one settles its column, which spares most cells the slow gcd.
        divisors[rows.indices[rows.values == 1]] = 1
        unsettled = (divisors[rows.indices] != 1) & ~np.isnan(rows.values)
        values = rows.values[unsettled].astype(np.int64)
        np.gcd.at(divisors, rows.indices[unsettled], values)
    return divisors
