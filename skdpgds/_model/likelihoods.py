"""How Poisson counts of a given rate appear as data. One small class for each way."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special, stats

from .._input.series import Series, Summary

# Beyond this total, single-precision weights could no longer resolve the posterior.
MAX_TOTAL_COUNT = 1e13


@dataclass(frozen=True)
class Likelihood(ABC):
    """The link between the model's rates and the data.

    Forecasts use the last four methods: a distribution on the data's scale with a
    given mean, and a variance that exceeds the likelihood's own by `excess`.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # its number in src_cython/links.pxi
    largest: ClassVar[float] = np.inf
    gamma_rate: float = 1.0  # counts per unit of data
    unit: float = 1.0  # a typical value, which makes priors free of the data's unit

    @property
    def smallest(self) -> float:
        """Return the lowest mean to forecast. Zero would rule a value out."""
        return 1e-30 * self.unit

    @classmethod
    def starting(cls, summary: Summary) -> Likelihood:
        """Return the likelihood with its own parameters at their starting values."""
        return cls()

    @abstractmethod
    def check(self, summary: Summary) -> None:
        """Refuse values that this likelihood cannot have produced."""

    def redrawn(
        self, n_latent: float, total: float, epsilon0: float, rng: np.random.Generator
    ) -> Likelihood:
        """Redraw its own parameters, given the totals of the counts and the data."""
        return self

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        """Return the rate at which the data has this mean."""
        return mean * self.gamma_rate

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        """Return the data's mean at a known rate."""
        return rate / self.gamma_rate

    def damped(self, components: np.ndarray, spread: float) -> np.ndarray:
        """Return components under which `mean_at` is right for an uncertain theta.

        Each theta is a gamma variable, whose variance after scaling by delta is
        `spread` times its mean. A linear `mean_at` needs no correction.
        """
        return components

    def log_constant(self, values: np.ndarray) -> float:
        """Return the part of the log-likelihood that the kernel leaves out."""
        return 0.0

    @abstractmethod
    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Return the likelihood's own variance."""

    @abstractmethod
    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the log of the probability, or of the density."""

    @abstractmethod
    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """Return the smallest value at which the distribution reaches `level`."""

    @abstractmethod
    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw one value for each mean."""


class Poisson(Likelihood):
    """The counts themselves. Overdispersed, they are negative binomial."""

    name, code = "poisson", 0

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

    @staticmethod
    def _size(mean: np.ndarray, excess: np.ndarray) -> np.ndarray:
        return np.maximum(mean**2 / np.maximum(excess, 1e-6 * mean), 1e-100)

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        if excess is None:
            return special.xlogy(x, mean) - mean - special.gammaln(x + 1)
        size = self._size(mean, excess)
        ways = (
            special.gammaln(x + size) - special.gammaln(size) - special.gammaln(x + 1)
        )
        return ways - size * np.log1p(mean / size) - x * np.log1p(size / mean)

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        size = self._size(mean, excess)
        out = np.zeros_like(mean)
        above_zero = np.exp(-size * np.log1p(mean / size)) < level
        size, mean = size[above_zero], mean[above_zero]
        out[above_zero] = stats.nbinom.ppf(level, size, size / (size + mean))
        return out

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        if excess is not None:
            size = self._size(mean, excess)
            mean = rng.standard_gamma(size) * (mean / size)
        return rng.poisson(np.minimum(mean, 1e18))


class Bernoulli(Likelihood):
    """Whether the count is at least one. A mean fixes the whole distribution."""

    name, code, largest = "bernoulli", 1, 1 - 1e-12

    def check(self, summary: Summary) -> None:
        if summary.first_non_binary is not None:
            raise ValueError(
                f"X holds the value {summary.first_non_binary:g}, but a Bernoulli "
                "model takes only 0 and 1. Pass X > 0, or fit with another likelihood."
            )

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        return -np.log1p(-np.minimum(mean, 0.99))

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        return np.minimum(-np.expm1(-rate), self.largest)

    def damped(self, components: np.ndarray, spread: float) -> np.ndarray:
        return np.log1p(spread * components) / spread

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        return np.log(np.where(x > 0, mean, 1 - mean))

    def quantile(
        self, level: float, mean: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        return (1 - mean < level).astype(np.float64)

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(mean.shape) < mean


class Gamma(Likelihood):
    """A gamma variable whose shape is the count. Overdispersed, its rate is lower."""

    name, code = "gamma", 2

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
        return cls(float(2 * total / max(scatter, 0.01 * unit * total)), unit)

    def check(self, summary: Summary) -> None:
        if summary.sums.sum() * self.gamma_rate > MAX_TOTAL_COUNT:
            raise ValueError(
                f"X is far larger than the model's data, whose values were about "
                f"{self.unit:.3g}. Give it in the same unit, or fit again."
            )

    def redrawn(
        self, n_latent: float, total: float, epsilon0: float, rng: np.random.Generator
    ) -> Likelihood:
        scaled = rng.gamma(epsilon0 + n_latent) / (epsilon0 + total / self.unit)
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


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
}


def choose_likelihood(name: str, series: Series) -> Likelihood:
    """Resolve "auto", and check that the data suits the result."""
    if not series.summary.n_observed.any():
        raise ValueError("Every cell of X is NaN. Give at least one value.")
    if name == "auto" and series.boolean:
        name = "bernoulli"
    elif name == "auto":
        name = "poisson" if series.summary.first_fraction is None else "gamma"
    likelihood = LIKELIHOODS[name].starting(series.summary)
    likelihood.check(series.summary)
    return likelihood
