"""Plain counts."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._input.series import Summary
from .. import counts
from .base import MAX_TOTAL_COUNT, Likelihood


class Poisson(Likelihood):
    """The counts themselves. Overdispersed, they are negative binomial."""

    name = "poisson"
    code = 0
    dtype = np.int64

    def check(self, summary: Summary) -> None:
        if summary.first_fraction is not None:
            raise ValueError(
                f"X holds the fraction {summary.first_fraction!r}, but a Poisson model "
                "takes whole numbers. Fit with likelihood='gamma' for real values, or "
                "round the data yourself if they are counts."
            )
        if summary.sums.sum() > MAX_TOTAL_COUNT:
            raise ValueError(
                f"The counts in X add up to {summary.sums.sum():.3g}, above the limit "
                f"of {MAX_TOTAL_COUNT:g}. Count in a larger unit, or fit with "
                "likelihood='gamma'."
            )

    def log_constant(self, values: np.ndarray) -> float:
        return -float(special.gammaln(values[values > 1] + 1).sum())

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        return counts.log_chance(x, mean, excess)

    def tails(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return counts.tails(x, mean, excess)

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        return counts.quantile(level, mean, excess)

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return counts.sample(mean, excess, rng)
