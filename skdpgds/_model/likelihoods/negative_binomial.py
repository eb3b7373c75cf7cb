"""Counts that come in bursts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ..._input.series import Summary
from .. import counts
from .base import Likelihood
from .poisson import Poisson

# The log dispersion q lies in this range. Steps that are no draws keep to less of it.
_MIN_Q = 1e-9
_MAX_Q = 35.0
_MIN_FITTED_Q = 1e-3
_MAX_RETUNED_Q = 30
# At the start, bursts take this share of a column's excess variance: a spike must look
# like a burst before it gets a factor.
_START_BURST_SHARE = 0.5
_LEAST_START_DISPERSION = 1.05
_N_METROPOLIS_STEPS = 3
_PROPOSAL_WIDTH = 2  # in log q, over the root of the counts that inform it
_N_NEWTON_STEPS = 4  # Few will do, on a function that is nearly straight.
_SLOPE_LIMIT_BELOW = 1e-4  # For a smaller q, the slope's two terms would cancel.
# Retuning tries these multiples of each column's excess dispersion.
_RETUNING_FACTORS = np.array([0.2, 0.55, 0.85, 1, 1.2, 1.8, 5])


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Each count is a burst of logarithmic size, so the variance is dispersion * mean.

    Forecasts learn their whole excess over the Poisson, so only a call without one
    uses the dispersion.
    """

    name = "negative_binomial"
    code = 3
    retunes = True
    # Its prior is exponential with this rate: p = 1 - 1 / dispersion is Beta(1, 3).
    prior_rate: ClassVar[float] = 3.0
    log_dispersion: np.ndarray  # q = -log(1 - p), for each column

    @classmethod
    def starting(cls, summary: Summary) -> Likelihood:
        variance_over_mean = (summary.squares + 1) / (summary.sums + 1) - summary.means
        excess = np.maximum(variance_over_mean - 1, 0)
        return cls.planted(_LEAST_START_DISPERSION + _START_BURST_SHARE * excess)

    @classmethod
    def planted(cls, dispersion: np.ndarray) -> Likelihood:
        return cls(log_dispersion=np.log(dispersion).clip(_MIN_Q, _MAX_Q))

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

        q = self.log_dispersion
        density = log_density(q)
        width = _PROPOSAL_WIDTH / np.sqrt(1 + np.minimum(totals - latent, latent))
        for _ in range(_N_METROPOLIS_STEPS):
            proposed = q * np.exp(width * rng.standard_normal(len(q)))
            proposed_density = log_density(proposed)
            accepted = proposed_density - density > -rng.standard_exponential(len(q))
            accepted &= (proposed >= _MIN_Q) & (proposed <= _MAX_Q)
            q = np.where(accepted, proposed, q)
            density = np.where(accepted, proposed_density, density)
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
        # Newton's method finds the q at which log exprel(q) is the log of that size.
        q = self.log_dispersion
        for _ in range(_N_NEWTON_STEPS):
            slope = np.where(q < _SLOPE_LIMIT_BELOW, 0.5, -1 / np.expm1(-q) - 1 / q)
            q = q + np.log(sizes / special.exprel(q)) / slope
            q = q.clip(_MIN_FITTED_Q, _MAX_Q)
        return self.with_parameters(q)

    def retuned(self, values: np.ndarray, means: np.ndarray) -> Likelihood:
        """Give each column the likeliest of a few dispersions around its present one.

        The values and their means are (n_rows, n_features).
        """
        observed = ~np.isnan(values)
        x = np.nan_to_num(values)

        def log_posterior(q: np.ndarray) -> np.ndarray:
            by_cell = observed * self.with_parameters(q).log_density(x, means)
            return by_cell.sum(axis=0) + np.log(q) - self.prior_rate * q

        # Each row of candidates has one q for each column.
        tried = np.log1p(_RETUNING_FACTORS[:, None] * np.expm1(self.log_dispersion))
        tried = tried.clip(_MIN_FITTED_Q, _MAX_RETUNED_Q)
        best = np.argmax([log_posterior(q) for q in tried], axis=0)
        return self.with_parameters(tried[best, np.arange(len(best))])

    def _excess(self, excess: np.ndarray | None, mean: np.ndarray) -> np.ndarray:
        """Return the excess variance: by default, that of the bursts."""
        return mean * np.expm1(self.log_dispersion) if excess is None else excess

    def log_density(
        self, x: np.ndarray, mean: np.ndarray, excess: np.ndarray | None = None
    ) -> np.ndarray:
        return counts.log_chance(x, mean, self._excess(excess, mean))

    def sample(
        self, mean: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        return counts.sample(mean, self._excess(excess, mean), rng)


def _log_p(q: np.ndarray) -> np.ndarray:
    """Return log(1 - exp(-q)), in the form that is accurate for each q."""
    return np.where(q < 1, np.log(-np.expm1(-q)), np.log1p(-np.exp(-np.maximum(q, 1))))
