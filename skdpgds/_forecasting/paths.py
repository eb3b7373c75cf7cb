"""Sample paths whose cells have the forecast's distributions, and move together."""

from collections.abc import Iterator

import numpy as np

from .._inference.posterior import Posterior
from .._model.state import LatentState
from .averages import SERIES_GAINS
from .forecast import Forecast

_CORRECTED_GAIN = 0.35  # of the terms that follow a recent ratio
_MOST_LINGERING = 0.95  # so that every step brings some noise of its own


def sample_paths(
    forecast: Forecast,
    posteriors: list[Posterior],
    latents: list[LatentState],
    term_shares: dict[str, float],
    rng: np.random.Generator,
    out: np.ndarray,
) -> None:
    """Write (n_draws, horizon, n_features) draws, after each chain's latent state.

    Each cell is drawn from its own distribution. The draws are then put in the rank
    order of rough simulated paths, whose dependence across columns and time they
    inherit: the model's factors move columns together, and the rest of a surprise
    lingers as long as the blend's terms would carry it.
    """
    likelihood = forecast.likelihood
    n_draws, horizon, n_features = out.shape
    noise_variance = likelihood.variance(forecast.means)
    lingering = _lingering_share(term_shares)

    noise = rng.standard_normal((n_draws, n_features))
    model_paths = _model_paths(posteriors, latents, horizon, n_draws, rng)
    for step, rough in enumerate(model_paths):
        # Give the rough paths the forecast's mean, and then its variance.
        model_mean = np.maximum(rough.mean(axis=0), likelihood.smallest)
        rough *= forecast.means[step] / model_mean
        unexplained = np.maximum(forecast.excess[step] - rough.var(axis=0), 0)
        deviation = np.sqrt(noise_variance[step] + unexplained)
        order = np.argsort(rough + deviation * noise, axis=0)

        cells = np.sort(forecast.sample(step, n_draws, rng), axis=0)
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
    posteriors: list[Posterior],
    latents: list[LatentState],
    horizon: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield, step by step, the means along paths of theta drawn from all chains."""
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
