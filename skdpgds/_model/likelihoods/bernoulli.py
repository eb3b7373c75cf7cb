"""Zeros and ones."""

from __future__ import annotations

import numpy as np

from ..._input.series import Summary
from .base import Likelihood

_MAX_MEAN_FOR_RATE = 0.99  # A column of ones alone would have an infinite rate.


class Bernoulli(Likelihood):
    """Whether the count is at least one. A mean fixes the whole distribution."""

    name = "bernoulli"
    code = 1
    dtype = np.bool_
    largest = 1 - 1e-12

    def check(self, summary: Summary) -> None:
        if summary.first_non_binary is not None:
            raise ValueError(
                f"X holds the value {summary.first_non_binary:g}, but a Bernoulli "
                "model takes only 0 and 1. Pass X > 0, or fit with another likelihood."
            )

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        return -np.log1p(-np.minimum(mean, _MAX_MEAN_FOR_RATE))

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        return np.minimum(-np.expm1(-rate), self.largest)

    def exposed(self, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
        return self.mean_at(-np.log1p(-np.minimum(mean, self.largest)) * factor)

    def damped(self, components: np.ndarray, spread: float) -> np.ndarray:
        return np.log1p(spread * components) / spread

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        return np.log(np.where(x > 0, mean, 1 - mean))

    def tails(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        half = np.where(x > 0, mean, 1 - mean) / 2
        return np.where(x > 0, 1 - half, half), np.where(x > 0, half, 1 - half)

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        return (1 - mean < level).astype(np.float64)

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(mean.shape) < mean
