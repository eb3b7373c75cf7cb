"""The distribution of a cell's value, given that it is not zero.

Each has a mean, the cell's *size*, and a variance that grows with it by two
coefficients, as in _forecasting/spread.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ..._model import counts
from ..._model.likelihoods import Gamma, Likelihood
from .. import spread

_LEAST_EXTRA = 1e-12  # of a count's mean beyond one


@dataclass(frozen=True)
class Counts:
    """One, plus a negative binomial. A size of one is always one."""

    coefficients: np.ndarray
    unit = 1.0

    def _extra(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the negative binomial's mean and excess variance."""
        mean = np.maximum(sizes - 1, _LEAST_EXTRA)
        return mean, spread.excess_variance(self.coefficients, mean, self.unit)

    def learned(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the coefficients that suit some cells."""
        mean, _ = self._extra(sizes)
        return spread.learn_coefficients(
            values - 1, mean, np.ones(len(values)), counts.log_chance, self.unit
        )

    def log_density(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the log of each value's chance."""
        mean, excess = self._extra(sizes)
        return counts.log_chance(values - 1, mean, excess)

    def tails(
        self, values: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances of less and of more, each with half of the value's own."""
        mean, excess = self._extra(sizes)
        return counts.tails(values - 1, mean, excess)

    def quantile(self, levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return each cell's quantile at a level of its own."""
        mean, excess = self._extra(sizes)
        return 1 + counts.quantile(levels, mean, excess)

    def draw(
        self, tails: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw values that are the larger, the smaller their uniform `tails` are."""
        mean, excess = self._extra(sizes)
        may_exceed_one = mean > _LEAST_EXTRA
        shape = counts.size_of(mean, excess)[may_exceed_one]
        rates = np.zeros(len(sizes))
        rates[may_exceed_one] = (
            special.gammainccinv(shape, tails[may_exceed_one]) / shape
        )
        return 1 + rng.poisson(np.minimum(rates * mean, counts.MAX_POISSON_RATE))


@dataclass(frozen=True)
class Reals:
    """A gamma variable. The methods are those of `Counts`."""

    coefficients: np.ndarray
    unit: float

    def _distribution(self, sizes: np.ndarray) -> stats.rv_continuous:
        variance = spread.excess_variance(self.coefficients, sizes, self.unit)
        return _gamma(sizes, variance)

    def learned(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        def log_density(
            x: np.ndarray, mean: np.ndarray, variance: np.ndarray
        ) -> np.ndarray:
            return _gamma(mean, variance).logpdf(x)

        return spread.learn_coefficients(
            values, sizes, np.ones(len(values)), log_density, self.unit
        )

    def log_density(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self._distribution(sizes).logpdf(values)

    def tails(
        self, values: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        distribution = self._distribution(sizes)
        return distribution.cdf(values), distribution.sf(values)

    def quantile(self, levels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self._distribution(sizes).ppf(levels)

    def draw(
        self, tails: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        # A tiny shape can round to zero, which would undo the cell's occurring.
        return np.maximum(self._distribution(sizes).isf(tails), counts.TINY)


Amounts = Counts | Reals


def _gamma(mean: np.ndarray, variance: np.ndarray) -> stats.rv_continuous:
    scale = variance / mean
    return stats.gamma(mean / scale, scale=scale)


def amounts_for(likelihood: Likelihood, coefficients: np.ndarray) -> Amounts:
    """Return the distribution that suits a likelihood's values."""
    if isinstance(likelihood, Gamma):
        return Reals(coefficients, likelihood.unit)
    return Counts(coefficients)


def possible_sizes(likelihood: Likelihood, sizes: np.ndarray) -> np.ndarray:
    """Bring sizes into the range of a likelihood's positive values."""
    if isinstance(likelihood, Gamma):
        return np.maximum(sizes, likelihood.smallest)
    return sizes.clip(1, np.ceil(likelihood.largest))
