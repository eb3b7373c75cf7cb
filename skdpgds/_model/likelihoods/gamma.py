"""Real values that may be zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special, stats

from ..._input.series import Summary
from ..counts import MAX_POISSON_RATE, TINY
from .base import MAX_TOTAL_COUNT, Likelihood

_SMALLEST_UNIT = 1e-30
# At the start, suppose that the noise is this share of all variance: the sampler finds
# noise sooner than it finds signal.
_START_NOISE_SHARE = 0.1
_LEAST_START_NOISE = 0.01  # as a variance over the mean, in typical values
# A typical value stands for a number of counts between these two.
_FEWEST_COUNTS = 1e-6
_MOST_COUNTS = 1e6
# From this expected count on, the root of rate * x is normal with variance one half.
_NORMAL_FROM = 1e5
_MAX_EXACT_SCORE = 8  # Tails beyond this normal score are taken as normal too.
# A quantile's search starts from zero to the count, plus so many of its roots, plus
# a margin, and halves that interval so many times.
_SEARCH_ROOTS = 15
_SEARCH_MARGIN = 60
_N_BISECTIONS = 36


@dataclass(frozen=True)
class Gamma(Likelihood):
    """A gamma variable whose shape is the count. Overdispersed, its rate is lower."""

    name = "gamma"
    code = 2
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
        if unit < _SMALLEST_UNIT:
            raise ValueError(
                f"The values in X are about {unit:.0e}, below the limit of "
                f"{_SMALLEST_UNIT:.0e}. Use a smaller unit."
            )
        scatter = (summary.squares - summary.sums * summary.means).sum()
        noise = max(_START_NOISE_SHARE * scatter, _LEAST_START_NOISE * unit * total)
        # A cell's noise has variance 2 mean / rate, so all of it is 2 total / rate.
        return cls(gamma_rate=float(2 * total / noise), typical_value=unit)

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
        typical_count = float(rng.gamma(epsilon0 + latent.sum()) / rate)
        typical_count = min(max(typical_count, _FEWEST_COUNTS), _MOST_COUNTS)
        return replace(self, gamma_rate=typical_count / self.unit)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return 2 * mean / self.gamma_rate

    def _rate(self, mean: np.ndarray, excess: np.ndarray | None) -> np.ndarray:
        """Return the gamma rate at which the variance is higher by `excess`."""
        added_variance = 0 if excess is None else excess
        return 1 / (1 / self.gamma_rate + added_variance / (2 * mean))

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        positive = np.where(x > 0, x, self.unit)
        root = np.maximum(rate * np.sqrt(mean) * np.sqrt(positive), TINY)
        # The sum over all counts is a Bessel function, which i1e scales down.
        series = np.log(root) + np.log(special.i1e(2 * root)) + 2 * root
        return np.where(x > 0, series - rate * x - np.log(positive), 0) - rate * mean

    def tails(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rate = self._rate(mean, excess)
        count = rate * mean
        scaled = rate * x
        score = np.sqrt(2) * (np.sqrt(scaled) - np.sqrt(count))
        below, above = special.ndtr(score), special.ndtr(-score)
        exact = (count < _NORMAL_FROM) & (np.abs(score) < _MAX_EXACT_SCORE)
        below[exact] = _chance_up_to(scaled[exact], count[exact])
        above[exact] = _chance_beyond(scaled[exact], count[exact])
        half_of_zero = np.exp(-count) / 2
        return (
            np.where(x > 0, below, half_of_zero),
            np.where(x > 0, above, 1 - half_of_zero),
        )

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        count = rate * mean
        # The normal approximation stands where neither zero nor a search replaces it.
        scaled = (np.sqrt(count) + special.ndtri(level) / np.sqrt(2)) ** 2
        scaled[np.exp(-count) >= level] = 0
        exact = (np.exp(-count) < level) & (count < _NORMAL_FROM)
        count = count[exact]
        scaled[exact] = _bisected_quantile(level, count)
        return scaled / rate

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        rate = self._rate(mean, excess)
        counts = rng.poisson(np.minimum(rate * mean, MAX_POISSON_RATE))
        return rng.standard_gamma(counts) / rate


def _chance_up_to(scaled: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return P(rate * x <= scaled), given the expected count.

    It is a tail of the non-central chi-square distribution.
    """
    return stats.ncx2.sf(2 * count, df=2, nc=2 * scaled)


def _chance_beyond(scaled: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the other tail, without the rounding of a remainder."""
    return stats.ncx2.cdf(2 * count, df=2, nc=2 * scaled)


def _bisected_quantile(level: float, count: np.ndarray) -> np.ndarray:
    """Return the value of rate * x at which `_chance_up_to` reaches `level`."""
    low = np.zeros_like(count)
    width = count + _SEARCH_ROOTS * np.sqrt(count) + _SEARCH_MARGIN
    for _ in range(_N_BISECTIONS):
        width /= 2
        low += np.where(_chance_up_to(low + width, count) < level, width, 0)
    return low + width
