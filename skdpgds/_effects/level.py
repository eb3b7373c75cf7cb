"""The slow level against which seasons and covariates are measured."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .settings import SETTINGS


@dataclass(frozen=True)
class ColumnBlock:
    """Some columns in full. A missing cell has value and effort zero."""

    values: np.ndarray  # with spikes cut
    uncut: np.ndarray
    effort: np.ndarray
    bounds: np.ndarray
    unit: float

    @classmethod
    def of(
        cls, values: np.ndarray, effort: np.ndarray, bounds: np.ndarray, unit: float
    ) -> ColumnBlock:
        """Cut each column's few largest values, so that a spike is no season."""
        effort = np.where(np.isnan(values), 0, effort)
        values = np.where(effort > 0, values, 0)
        whole = cls(
            values=values, uncut=values, effort=effort, bounds=bounds, unit=unit
        )
        return whole.under(np.ones(1))

    def under(self, factors: np.ndarray) -> ColumnBlock:
        """Cut again, sparing what effects explain, so that a rare one can grow."""
        exposure = self.effort * np.maximum(factors, 1)
        levels = self.uncut / np.where(exposure > 0, exposure, 1)
        rank = max(len(levels) - 2 - len(levels) // SETTINGS.rows_per_spike, 0)
        cap = 2 * np.partition(levels, rank, axis=0)[rank] + 2 * self.unit
        return replace(self, values=np.minimum(levels, cap) * exposure)

    def window_sums(self, values: np.ndarray, width: int) -> np.ndarray:
        """Add up the rows around each. The window stops at a sequence's ends."""
        lengths = np.diff(self.bounds)
        first, stop = (
            np.repeat(e, lengths) for e in (self.bounds[:-1], self.bounds[1:])
        )
        start = np.arange(len(values)) - width // 2
        start = np.maximum(np.minimum(start, stop - width), first)
        sums = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=sums[1:])
        return sums[np.minimum(start + width, stop)] - sums[start]

    def expected(self, factors: np.ndarray, width: int) -> np.ndarray:
        """Return each cell's mean under known factors and a local level."""
        exposure = self.effort * factors
        totals = np.maximum(self.window_sums(self.values, width), 0)
        return exposure * totals / np.maximum(self.window_sums(exposure, width), 1e-9)

    def weights(self, means: np.ndarray) -> np.ndarray:
        """Return one over each column's dispersion. None outweighs all others."""
        totals = means.sum(axis=0) + self.unit
        weights = totals / (((self.values - means) ** 2).sum(axis=0) + self.unit**2)
        weights = np.minimum(weights, SETTINGS.max_weight / self.unit)
        worth = weights * totals
        most = np.quantile(worth, SETTINGS.heavy_column_quantile, method="lower")
        return weights * np.minimum(most / worth, 1)
