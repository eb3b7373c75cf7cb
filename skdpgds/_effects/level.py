"""The slow level against which seasons and covariates are measured."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .settings import SETTINGS

TINY_SUM = 1e-9  # stands in for a window's sum of zero, as a divisor


@dataclass(frozen=True)
class ColumnBlock:
    """Some columns in full, (n_steps, n_columns).

    A missing cell has value and effort zero.
    """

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
        # The cap is set by the largest level that cannot be a spike.
        n_spikes = 1 + len(levels) // SETTINGS.rows_per_spike
        rank = max(len(levels) - 1 - n_spikes, 0)
        cap = 2 * np.partition(levels, rank, axis=0)[rank] + 2 * self.unit
        return replace(self, values=np.minimum(levels, cap) * exposure)

    def window_sums(self, values: np.ndarray, width: int) -> np.ndarray:
        """Add up the rows around each. The window stops at a sequence's ends."""
        lengths = np.diff(self.bounds)
        sequence_start = np.repeat(self.bounds[:-1], lengths)
        sequence_stop = np.repeat(self.bounds[1:], lengths)
        # Near an end the window slides inward, and so keeps its width if it can.
        start = np.arange(len(values)) - width // 2
        start = np.maximum(np.minimum(start, sequence_stop - width), sequence_start)
        stop = np.minimum(start + width, sequence_stop)
        cumulative = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=cumulative[1:])
        return cumulative[stop] - cumulative[start]

    def expected(self, factors: np.ndarray, width: int) -> np.ndarray:
        """Return each cell's mean under known factors and a local level.

        The level is the window's total over the window's exposure.
        """
        exposure = self.effort * factors
        totals = np.maximum(self.window_sums(self.values, width), 0)
        return (
            exposure * totals / np.maximum(self.window_sums(exposure, width), TINY_SUM)
        )

    def weights(self, means: np.ndarray) -> np.ndarray:
        """Return one over each column's dispersion. None outweighs all others."""
        totals = means.sum(axis=0) + self.unit
        squared_errors = ((self.values - means) ** 2).sum(axis=0) + self.unit**2
        weights = np.minimum(totals / squared_errors, SETTINGS.max_weight / self.unit)
        influence = weights * totals
        limit = np.quantile(influence, SETTINGS.heavy_column_quantile, method="lower")
        return weights * np.minimum(limit / influence, 1)
