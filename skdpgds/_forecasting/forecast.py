"""What either blend returns: a distribution for each cell of some rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._model.likelihoods import Likelihood
from .packs import Packs


@dataclass(frozen=True)
class Forecast:
    """Each cell's mean, and its variance beyond the likelihood's own noise."""

    rows: np.ndarray  # (n,): the row of the caller's result that each belongs in
    means: np.ndarray  # (n, n_features), at least the likelihood's smallest
    excess: np.ndarray  # likewise; empty unless a spread was asked for
    closed: np.ndarray  # likewise: where the exposure is zero
    likelihood: Likelihood
    packs: Packs | None = None

    @classmethod
    def joined(cls, parts: Sequence[Forecast]) -> Forecast:
        """Put forecasts after each other."""
        return replace(
            parts[0],
            rows=np.concatenate([part.rows for part in parts]),
            means=np.concatenate([part.means for part in parts]),
            excess=np.concatenate([part.excess for part in parts]),
            closed=np.concatenate([part.closed for part in parts]),
        )

    def __getitem__(self, part: slice) -> Forecast:
        return replace(
            self,
            rows=self.rows[part],
            means=self.means[part],
            excess=self.excess[part],
            closed=self.closed[part],
        )

    def expected(self) -> np.ndarray:
        """Return the means, with zeros where nothing can happen."""
        if self.closed.any():
            return np.where(self.closed, 0, self.means)
        return self.means

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return each cell's log probability, or density; zero where it is missing."""
        filled = np.nan_to_num(values)
        logs = self.likelihood.log_density(filled, self.means, self.excess)
        return np.where(np.isnan(values), 0, logs)

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return (n_levels, n, n_features) quantiles, which never cross."""
        order = np.argsort(levels)
        rising = [self._quantile(level) for level in np.asarray(levels)[order]]
        return np.maximum.accumulate(rising, axis=0)[np.argsort(order)]

    def _quantile(self, level: float) -> np.ndarray:
        values = self.likelihood.quantile(level, self.means, self.excess)
        if self.packs is not None:
            in_packs = self.packs.quantile(level, self.means, self.excess)
            values[:, self.packs.columns] = in_packs
        return values

    def sample(self, row: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return (n_draws, n_features) draws of one row, each cell by itself."""
        means = np.broadcast_to(self.means[row], (n_draws, self.means.shape[1]))
        excess = self.excess[row]
        draws = self.likelihood.sample(means, excess, rng)
        if self.packs is not None:
            draws[:, self.packs.columns] = self.packs.sample(means, excess, rng)
        return draws
