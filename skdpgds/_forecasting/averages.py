"""Exponential averages of each column, which the blend mixes with the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._input.series import Summary

# The weight that each average gives the newest row, once it has seen many.
GAINS = {
    "last_row": 1.0,
    "fast_average": 0.5,
    "medium_average": 0.15,
    "slow_average": 0.04,
    "running_mean": 0.0,
}
_DECAYS = 1 - np.array(list(GAINS.values()))[:, None]


@dataclass(frozen=True)
class Averages:
    """Each average's level per column, and the weight of the rows behind it."""

    levels: np.ndarray  # (n_averages, n_features)
    weights: np.ndarray

    @classmethod
    def usual(cls, summary: Summary) -> Averages:
        """Start a sequence at the training means, which the running mean keeps."""
        levels = np.tile(summary.means, (len(GAINS), 1))
        weights = np.ones_like(levels)
        weights[-1] = summary.n_observed
        return cls(levels, weights)

    def including(self, summary: Summary) -> Averages:
        """Return the usual averages after more training rows."""
        weights = self.weights.copy()
        weights[-1] += summary.n_observed
        shift = summary.sums - summary.n_observed * self.levels[-1]
        return Averages(self.levels + shift / np.maximum(weights[-1], 1), weights)

    def with_mean_of(self, other: Averages) -> Averages:
        """Take the running mean from the other."""
        return Averages(
            np.vstack([self.levels[:-1], other.levels[-1]]),
            np.vstack([self.weights[:-1], other.weights[-1]]),
        )

    def after(self, row: np.ndarray) -> Averages:
        """Take in one row. A missing cell leaves its column as it was."""
        missing = np.isnan(row)
        weights = _DECAYS * self.weights + 1
        levels = self.levels + (row - self.levels) / weights
        if missing.any():
            weights[:, missing] = self.weights[:, missing]
            levels[:, missing] = self.levels[:, missing]
        return Averages(levels, weights)
