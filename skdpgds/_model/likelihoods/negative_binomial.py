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

_LOG_DISPERSIONS = 1e-9, 35.0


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
