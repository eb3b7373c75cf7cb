"""Look ahead with the bare model, and read what was learned at only a few horizons."""

from collections.abc import Iterator, Sequence

import numpy as np

from .. import _kernels
from .._inference.posterior import Posterior

# A horizon with fewer observed rows than this keeps what the one before it learned.
MIN_ROWS_PER_HORIZON = 3


def at_horizons(
    table: np.ndarray, learned_at: Sequence[int], horizons: np.ndarray | int
) -> np.ndarray:
    """Interpolate a table in the log of the horizon, and hold it beyond the last.

    The table is (len(learned_at), ...). The result is (..., *horizons.shape).
    """
    log_horizons = np.log(horizons)
    knots = np.log(learned_at)
    entries = table.reshape(len(table), -1).T
    values = np.array([np.interp(log_horizons, knots, entry) for entry in entries])
    return values.reshape(*table.shape[1:], *np.shape(horizons))


def expected_at(
    posteriors: Sequence[Posterior],
    states: np.ndarray,
    horizon: int,
    columns: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Return what `look_ahead` yields for one horizon."""
    return next(look_ahead(posteriors, states, [horizon], columns))


def look_ahead(
    posteriors: Sequence[Posterior],
    states: np.ndarray,
    horizons: Sequence[int],
    columns: np.ndarray | slice = slice(None),
) -> Iterator[np.ndarray]:
    """Yield the bare model's expected rows at increasing horizons, over all chains.

    `states` is laid out as `State.flat` does, with a row for each origin. Each result
    is (n_origins, n_columns), at an exposure of one.
    """
    by_chain = [
        _chain_ahead(posterior, states[:, chain], horizons, columns)
        for chain, posterior in enumerate(posteriors)
    ]
    for first, *others in zip(*by_chain, strict=True):
        yield sum(others, first) / len(posteriors)


def _chain_ahead(
    posterior: Posterior,
    states: np.ndarray,
    horizons: Sequence[int],
    columns: np.ndarray | slice,
) -> Iterator[np.ndarray]:
    priors = posterior.priors
    likelihood = posterior.likelihood.of_columns(columns)
    *theta, delta = np.split(states, np.cumsum(priors.widths), axis=1)
    # A rate's variance over its mean. A likelihood that saturates must allow for it.
    rate_spread = posterior.average.delta / (priors.tau0 * posterior.dynamics.rate[0])
    components = likelihood.damped(posterior.components[:, columns], rate_spread)
    reached = 0
    for horizon in horizons:
        for _ in range(horizon - reached):
            theta = posterior.step(theta)
        reached = horizon
        yield likelihood.mean_at(_kernels.core.project(theta[0] * delta, components))
