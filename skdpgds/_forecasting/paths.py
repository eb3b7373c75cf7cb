"""Sample paths whose cells have the forecast's distributions, and move together."""

from collections.abc import Iterator

import numpy as np

from .._model.state import LatentState
from .series.forecaster import Forecast, Forecaster
from .series.history import GAINS

_CORRECTED_GAIN = 0.35  # of the terms that follow a recent ratio


def sample_paths(
    forecaster: Forecaster,
    latents: list[LatentState],
    shares: dict[str, float],
    forecast: Forecast,
    n_draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return (n_draws, horizon, n_features) draws.

    Each cell is drawn from its own distribution. The draws are then put in the rank
    order of rough simulated paths, whose dependence across columns and time they
    inherit: the model's factors move columns together, and the rest of a surprise
    lingers as long as the blend's terms would carry it.
    """
    likelihood, means, excess = forecaster.likelihood, forecast.means, forecast.excess
    noises, shape = likelihood.variance(means), (n_draws, means.shape[1])
    carried = sum(
        share * GAINS.get(name, _CORRECTED_GAIN * name.startswith("corrected"))
        for name, share in shares.items()
    )
    lingering = min(carried, 0.95)
    out, noise = np.empty((n_draws, *means.shape)), rng.standard_normal(shape)
    for ahead, path in enumerate(
        _model_paths(forecaster, latents, len(means), n_draws, rng)
    ):
        path *= means[ahead] / np.maximum(path.mean(axis=0), likelihood.smallest)
        rest = noises[ahead] + np.maximum(excess[ahead] - path.var(axis=0), 0)
        order = np.argsort(path + np.sqrt(rest) * noise, axis=0)
        cells = likelihood.sample(
            np.broadcast_to(means[ahead], shape), excess[ahead], rng
        )
        if packs := forecaster.packs:
            cells[:, packs.columns] = packs.sample(
                np.broadcast_to(means[ahead], shape), excess[ahead], rng
            )
        np.put_along_axis(out[:, ahead], order, np.sort(cells, axis=0), axis=0)
        noise = lingering * noise + np.sqrt(1 - lingering**2) * rng.standard_normal(
            shape
        )
    return out


def _model_paths(
    forecaster: Forecaster,
    latents: list[LatentState],
    horizon: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield, step by step, the means along paths of theta drawn from all chains."""
    posteriors = forecaster.posteriors
    shares = np.array_split(np.arange(n_draws), len(posteriors))
    states = [
        [np.tile(layer, (len(share), 1)) for layer in latent.theta]
        for share, latent in zip(shares, latents, strict=True)
    ]
    for _ in range(horizon):
        rows = []
        for chain, each in enumerate(posteriors):
            states[chain] = each.step(states[chain], rng)
            rows.append(
                each.expected_rows(states[chain][0], np.array([latents[chain].delta]))
            )
        yield np.concatenate(rows)
