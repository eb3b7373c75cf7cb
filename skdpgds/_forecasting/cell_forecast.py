"""A forecast that gives each cell the likelihood's distribution, with more variance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .averages import SERIES_GAINS
from .forecast import Forecast, PathStart
from .packs import Packs

_CORRECTED_GAIN = 0.35  # of the terms that follow a recent ratio
_MOST_LINGERING = 0.95  # so that every step brings some noise of its own


@dataclass(frozen=True)
class CellForecast(Forecast):
    """The methods are described in `Forecast`."""

    excess: np.ndarray  # (n, n_features): the variance beyond the likelihood's own
    packs: Packs | None = None

    row_arrays: ClassVar = (*Forecast.row_arrays, "excess")

    def log_density(self, values: np.ndarray) -> np.ndarray:
        filled = np.nan_to_num(values)
        logs = self.likelihood.log_density(filled, self.means, self.excess)
        return np.where(np.isnan(values), 0, logs)

    def tails(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.likelihood.tails(values, self.means, self.excess)

    def quantile(self, level: float) -> np.ndarray:
        values = self.likelihood.quantile(level, self.means, self.excess)
        if self.packs is not None:
            in_packs = self.packs.quantile(level, self.means, self.excess)
            values[:, self.packs.columns] = in_packs
        return values

    def _sample(self, row: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return (n_draws, n_features) draws of one row, each cell by itself."""
        means = np.broadcast_to(self.means[row], (n_draws, self.means.shape[1]))
        excess = self.excess[row]
        draws = self.likelihood.sample(means, excess, rng)
        if self.packs is not None:
            draws[:, self.packs.columns] = self.packs.sample(means, excess, rng)
        return draws

    def draw_paths(
        self, start: PathStart, rng: np.random.Generator, out: np.ndarray
    ) -> None:
        """Draw paths whose cells move together.

        Each cell is drawn from its own distribution. The draws are then put in the rank
        order of rough simulated paths, whose dependence across columns and time they
        inherit: the model's factors move columns together, and the rest of a surprise
        lingers as long as the blend's terms would carry it.
        """
        likelihood = self.likelihood
        n_draws, horizon, n_features = out.shape
        noise_variance = likelihood.variance(self.means)
        lingering = _lingering_share(start.term_shares)

        noise = rng.standard_normal((n_draws, n_features))
        model_paths = _model_paths(start, horizon, n_draws, rng)
        for step, rough in enumerate(model_paths):
            # Give the rough paths the forecast's mean, and then its variance.
            model_mean = np.maximum(rough.mean(axis=0), likelihood.smallest)
            rough *= self.means[step] / model_mean
            unexplained = np.maximum(self.excess[step] - rough.var(axis=0), 0)
            deviation = np.sqrt(noise_variance[step] + unexplained)
            order = np.argsort(rough + deviation * noise, axis=0)

            cells = np.sort(self._sample(step, n_draws, rng), axis=0)
            np.put_along_axis(out[:, step], order, cells, axis=0)

            fresh_noise = rng.standard_normal(noise.shape)
            noise = lingering * noise + np.sqrt(1 - lingering**2) * fresh_noise


def _lingering_share(term_shares: dict[str, float]) -> float:
    """Return how much of one row's surprise the blend passes on to the next."""
    carried = 0.0
    for name, share in term_shares.items():
        if name.startswith("corrected"):
            carried += share * _CORRECTED_GAIN
        else:
            carried += share * SERIES_GAINS.get(name, 0.0)
    return min(carried, _MOST_LINGERING)


def _model_paths(
    start: PathStart,
    horizon: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield, step by step, the means along paths of theta drawn from all chains."""
    posteriors = start.posteriors
    latents = start.latents
    draws_by_chain = np.array_split(np.arange(n_draws), len(posteriors))
    theta_by_chain = [
        [np.tile(layer, (len(draws), 1)) for layer in latent.theta]
        for draws, latent in zip(draws_by_chain, latents, strict=True)
    ]
    for _ in range(horizon):
        means = []
        for chain, posterior in enumerate(posteriors):
            theta = posterior.step(theta_by_chain[chain], rng)
            theta_by_chain[chain] = theta
            delta = np.array([latents[chain].delta])
            means.append(posterior.expected_rows(theta[0], delta))
        yield np.concatenate(means)
