"""How Poisson counts of a given rate appear as data. One small class for each way."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special, stats

from .._input.series import Series, Summary
from . import counts

# Beyond this total, single-precision weights could no longer resolve the posterior.
MAX_TOTAL_COUNT = 1e13
_LOG_DISPERSIONS = 1e-9, 35.0


@dataclass(frozen=True)
class Likelihood(ABC):
    """The link between the model's rates and the data.

    Forecasts use the last five methods: a distribution on the data's scale with a
    given mean, and a variance that exceeds the likelihood's own by `excess`.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # its number in src_cython/sweep/links.pxi
    dtype: ClassVar[type] = np.float64  # of simulated data
    largest: ClassVar[float] = np.inf
    retunes: ClassVar[bool] = False

    @property
    def unit(self) -> float:
        """Return a typical value, which makes priors free of the data's unit."""
        return 1.0

    @property
    def noise(self) -> float:
        """Return the variance over the mean, for a small mean and no excess."""
        return 1.0

    @cached_property
    def link_parameters(self) -> np.ndarray:
        """Return its own parameters as the kernels read them, and as they average."""
        return np.empty(0)

    def with_parameters(self, parameters: np.ndarray) -> Self:
        """Return the same likelihood with other `link_parameters`."""
        return self

    @property
    def smallest(self) -> float:
        """Return the lowest mean to forecast. Zero would rule a value out."""
        return 1e-30 * self.unit

    @classmethod
    def starting(cls, summary: Summary) -> Likelihood:
        """Return the likelihood with its own parameters at their starting values."""
        return cls()

    @classmethod
    def planted(cls, dispersion: np.ndarray) -> Likelihood:
        """Return the likelihood to simulate from, given each column's dispersion."""
        return cls()

    @abstractmethod
    def check(self, summary: Summary) -> None:
        """Refuse values that this likelihood cannot have produced."""

    def redrawn(
        self,
        latent: np.ndarray,
        totals: np.ndarray,
        epsilon0: float,
        rng: np.random.Generator,
    ) -> Likelihood:
        """Redraw its own parameters, given each column's total count and value."""
        return self

    def stepped(
        self,
        latent: np.ndarray,
        totals: np.ndarray,
        epsilon0: float,
        rng: np.random.Generator,
        share: float,
    ) -> Likelihood:
        """Move its parameters a share of the way to what one window of rows suggests."""
        own, drawn = self.link_parameters, self.redrawn(latent, totals, epsilon0, rng)
        return self.with_parameters(own + share * (drawn.link_parameters - own))

    def retuned(self, values: np.ndarray, means: np.ndarray) -> Likelihood:
        """Fit its parameters to known means, where `redrawn` is slow to find them."""
        return self

    def of_columns(self, columns: np.ndarray | slice) -> Self:
        """Return the likelihood of some columns, which may repeat."""
        return self

    @property
    def event_sizes(self) -> np.ndarray | None:
        """Return each column's mean value per count, if columns differ in that."""
        return None

    @property
    def dispersion(self) -> np.ndarray | None:
        """Return each column's variance over its mean, if that is learned."""
        return None

    def exposed(self, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Return the mean when its rate is multiplied by a factor."""
        return mean * factor

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        """Return the rate at which the data has this mean."""
        return mean

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        """Return the data's mean at a known rate."""
        return rate

    def damped(self, components: np.ndarray, spread: float) -> np.ndarray:
        """Return components under which `mean_at` is right for an uncertain theta.

        Each theta is a gamma variable, whose variance after scaling by delta is
        `spread` times its mean. A linear `mean_at` needs no correction.
        """
        return components

    def log_constant(self, values: np.ndarray) -> float:
        """Return the part of the log-likelihood that depends on the data alone."""
        return 0.0

    def log_weight(self, totals: np.ndarray) -> float:
        """Return the part that depends on its parameters and the columns' totals."""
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
    def tails(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances of less and of more than x, each with half of x's own."""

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

    name, code, dtype = "poisson", 0, np.int64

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


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Each count is a burst of logarithmic size, so the variance is dispersion * mean.

    Forecasts learn their whole excess over the Poisson, so only a call without one
    uses the dispersion.
    """

    name, code, retunes = "negative_binomial", 3, True
    # Its prior is exponential with this rate: p = 1 - 1 / dispersion is Beta(1, 3).
    prior_rate: ClassVar[float] = 3.0
    log_dispersion: np.ndarray  # q = -log(1 - p), for each column

    @classmethod
    def starting(cls, summary: Summary) -> Likelihood:
        # Half of all variance: a spike must look like a burst before it gets a factor.
        ratios = (summary.squares + 1) / (summary.sums + 1) - summary.means
        return cls.planted(1.05 + 0.5 * np.maximum(ratios - 1, 0))

    @classmethod
    def planted(cls, dispersion: np.ndarray) -> Likelihood:
        return cls(log_dispersion=np.log(dispersion).clip(*_LOG_DISPERSIONS))

    @cached_property
    def link_parameters(self) -> np.ndarray:
        return np.array(self.log_dispersion, np.float64)

    def with_parameters(self, parameters: np.ndarray) -> Self:
        return replace(self, log_dispersion=parameters)

    def of_columns(self, columns: np.ndarray | slice) -> Self:
        return self.with_parameters(self.log_dispersion[columns])

    @property
    def event_sizes(self) -> np.ndarray:
        return special.exprel(self.log_dispersion)

    @property
    def dispersion(self) -> np.ndarray:
        return np.exp(self.log_dispersion)

    def rate_for(self, mean: np.ndarray) -> np.ndarray:
        return mean / self.event_sizes

    def mean_at(self, rate: np.ndarray) -> np.ndarray:
        return rate * self.event_sizes

    def log_weight(self, totals: np.ndarray) -> float:
        return float((totals * _log_p(self.log_dispersion)).sum())

    def redrawn(
        self,
        latent: np.ndarray,
        totals: np.ndarray,
        epsilon0: float,
        rng: np.random.Generator,
    ) -> Likelihood:
        """Take Metropolis steps in log q, whose density is p^total / q^(count - 1)."""

        def log_density(q: np.ndarray) -> np.ndarray:
            return totals * _log_p(q) - (latent - 1) * np.log(q) - self.prior_rate * q

        q, (low, high) = self.log_dispersion, _LOG_DISPERSIONS
        here, width = (
            log_density(q),
            2 / np.sqrt(1 + np.minimum(totals - latent, latent)),
        )
        for _ in range(3):
            proposed = q * np.exp(width * rng.standard_normal(len(q)))
            there = log_density(proposed)
            moves = there - here > -rng.standard_exponential(len(q))
            moves &= (low <= proposed) & (proposed <= high)
            q, here = np.where(moves, proposed, q), np.where(moves, there, here)
        return self.with_parameters(q)

    def stepped(
        self,
        latent: np.ndarray,
        totals: np.ndarray,
        epsilon0: float,
        rng: np.random.Generator,
        share: float,
    ) -> Likelihood:
        """Average the bursts' mean size. An average of q would forget a rare spike."""
        sizes = self.event_sizes
        sizes = sizes + share * (totals - sizes * latent) / (latent + self.prior_rate)
        q = self.log_dispersion
        for _ in range(4):  # Newton's method, on a function that is nearly straight
            slope = np.where(q < 1e-4, 0.5, -1 / np.expm1(-q) - 1 / q)
            q = (q + np.log(sizes / special.exprel(q)) / slope).clip(
                1e-3, _LOG_DISPERSIONS[1]
            )
        return self.with_parameters(q)

    def retuned(self, values: np.ndarray, means: np.ndarray) -> Likelihood:
        seen, x = ~np.isnan(values), np.nan_to_num(values)
        steps = np.array([0.2, 0.55, 0.85, 1, 1.2, 1.8, 5])[:, None]
        tried = np.log1p(steps * np.expm1(self.log_dispersion)).clip(1e-3, 30)
        scores = [
            (seen * self.with_parameters(q).log_density(x, means)).sum(axis=0)
            + np.log(q)
            - self.prior_rate * q
            for q in tried
        ]
        best = np.argmax(scores, axis=0)
        return self.with_parameters(np.take_along_axis(tried, best[None], 0)[0])

    def _or_own(self, excess: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
        return mean * np.expm1(self.log_dispersion) if excess is None else excess

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        return counts.log_chance(x, mean, self._or_own(excess, mean))

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return counts.sample(mean, self._or_own(excess, mean), rng)


def _log_p(q: np.ndarray) -> np.ndarray:
    return np.where(q < 1, np.log(-np.expm1(-q)), np.log1p(-np.exp(-np.maximum(q, 1))))


class Bernoulli(Likelihood):
    """Whether the count is at least one. A mean fixes the whole distribution."""

    name, code, dtype, largest = "bernoulli", 1, np.bool_, 1 - 1e-12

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


LIKELIHOODS: dict[str, type[Likelihood]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
    "negative_binomial": NegativeBinomial,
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
