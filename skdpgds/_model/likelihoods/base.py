"""What every likelihood offers to the sampler and to forecasts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..._input.series import Summary

# Beyond this total, single-precision weights could no longer resolve the posterior.
MAX_TOTAL_COUNT = 1e13
_SMALLEST_MEAN = 1e-30  # in typical values


@dataclass(frozen=True)
class Likelihood(ABC):
    """The link between the model's rates and the data.

    Forecasts use the last five methods: a distribution on the data's scale with a
    given mean, and a variance that exceeds the likelihood's own by `excess`.
    """

    name: ClassVar[str]
    code: ClassVar[int]  # its number in src_cython/sweep/links.pxi
    dtype: ClassVar[type] = np.float64  # of simulated data
    largest: ClassVar[float] = np.inf  # the highest mean to forecast
    retunes: ClassVar[bool] = False  # whether burn-in calls `retuned`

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
        return _SMALLEST_MEAN * self.unit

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
        """Move its parameters a share of the way to what one window suggests."""
        present = self.link_parameters
        drawn = self.redrawn(latent, totals, epsilon0, rng).link_parameters
        return self.with_parameters(present + share * (drawn - present))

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

    def total_count(self, summary: Summary) -> float:
        """Estimate the sum of the counts behind some data."""
        return float((self.rate_for(summary.means) * summary.n_observed).sum())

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
