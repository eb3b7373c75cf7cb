"""Real values that may be zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special, stats

from ..._input.series import Summary
from .base import MAX_TOTAL_COUNT, Likelihood


@dataclass(frozen=True)
class Gamma(Likelihood):
    """A gamma variable whose shape is the count. Overdispersed, its rate is lower."""

    name, code = "gamma", 2
    gamma_rate: float = 1.0  # counts per unit of data
    typical_value: float = 1.0

    @property
    def unit(self) -> float:
        return self.typical_value

    @property
    def noise(self) -> float:
        return 2 / self.gamma_rate

    @cached_property
    def link_parameters(self) -> np.ndarray:
        return np.array([self.gamma_rate], np.float64)

    def with_parameters(self, parameters: np.ndarray) -> Self:
        return replace(self, gamma_rate=float(parameters[0]))

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        return mean * self.gamma_rate

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        return rate / self.gamma_rate

    @classmethod
    def starting(cls, summary: Summary) -> Likelihood:
        total = summary.sums.sum()
        if total == 0:
            return cls()
        unit = float(total / summary.n_positive.sum())
        if unit < 1e-30:
            raise ValueError(
                f"The values in X are about {unit:.0e}, below the limit of 1e-30. "
                "Use a smaller unit."
            )
        # The noise has variance 2 mean / rate. Suppose that it is a tenth of all
        # variance: the sampler finds noise sooner than it finds signal.
        scatter = 0.1 * (summary.squares - summary.sums * summary.means).sum()
        rate = float(2 * total / max(scatter, 0.01 * unit * total))
        return cls(gamma_rate=rate, typical_value=unit)

    def check(self, summary: Summary) -> None:
        if summary.sums.sum() * self.gamma_rate > MAX_TOTAL_COUNT:
            raise ValueError(
                f"X is far larger than the model's data, whose values were about "
                f"{self.unit:.3g}. Give it in the same unit, or fit again."
            )

    def redrawn(
        self,
        latent: np.ndarray,
        totals: np.ndarray,
        epsilon0: float,
        rng: np.random.Generator,
    ) -> Likelihood:
        rate = epsilon0 + totals.sum() / self.unit
        scaled = float(rng.gamma(epsilon0 + latent.sum()) / rate)
        return replace(self, gamma_rate=min(max(scaled, 1e-6), 1e6) / self.unit)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return 2 * mean / self.gamma_rate

    def _rate(self, mean: np.ndarray, excess: np.ndarray | None) -> np.ndarray:
        return 1 / (
            1 / self.gamma_rate + (0 if excess is None else excess) / (2 * mean)
        )

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        positive = np.where(x > 0, x, self.unit)
        root = np.maximum(rate * np.sqrt(mean) * np.sqrt(positive), 1e-300)
        series = np.log(root) + np.log(special.i1e(2 * root)) + 2 * root
        return np.where(x > 0, series - rate * x - np.log(positive), 0) - rate * mean

    def tails(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rate = self._rate(mean, excess)
        count, scaled = rate * mean, rate * x
        score = np.sqrt(2) * (np.sqrt(scaled) - np.sqrt(count))
        below, above = special.ndtr(score), special.ndtr(-score)
        exact = (count < 1e5) & (np.abs(score) < 8)
        arguments = 2 * count[exact], 2, 2 * scaled[exact]
        below[exact], above[exact] = (
            stats.ncx2.sf(*arguments),
            stats.ncx2.cdf(*arguments),
        )
        half = np.exp(-count) / 2
        return np.where(x > 0, below, half), np.where(x > 0, above, 1 - half)

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        count = rate * mean
        # For large counts, the root of rate * x is normal with variance one half.
        scaled = (np.sqrt(count) + special.ndtri(level) / np.sqrt(2)) ** 2
        scaled[np.exp(-count) >= level] = 0
        unsettled = (np.exp(-count) < level) & (count < 1e5)
        count = count[unsettled]
        # Otherwise bisect: P(rate * x <= y) is a non-central chi-square's tail.
        low, width = np.zeros_like(count), count + 15 * np.sqrt(count) + 60
        for _ in range(36):
            width /= 2
            low += width * (stats.ncx2.sf(2 * count, 2, 2 * (low + width)) < level)
        scaled[unsettled] = low + width
        return scaled / rate

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        return rng.standard_gamma(rng.poisson(np.minimum(rate * mean, 1e18))) / rate
