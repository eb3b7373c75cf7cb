"""The points in time that forecasts start from, and the model's view ahead of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._inference.posterior import Posterior
from .._input.series import Series
from .._model.dynamics import step
from .._model.state import Moment
from .averages import GAINS, Averages

# The slowest exponential average has forgotten its start after this many rows.
_MEMORY = 300


@dataclass(frozen=True)
class Origin:
    """All that a forecast needs to know of the rows before it."""

    moments: list[Moment]  # one per chain
    averages: Averages

    def as_batch(self) -> Origins:
        """Return a batch of one."""
        states = [np.concatenate([*m.theta, [m.delta]]) for m in self.moments]
        return Origins(np.array(states)[None], self.averages.levels[None])


@dataclass(frozen=True)
class Origins:
    """Many origins, one per row."""

    states: np.ndarray  # (n, n_chains, all layers' theta and then delta)
    levels: np.ndarray  # (n, n_averages, n_features)

    def theta(self, chain: int, widths: Sequence[int]) -> list[np.ndarray]:
        """Return one chain's layers."""
        return np.split(self.states[:, chain, :-1], np.cumsum(widths)[:-1], axis=1)


@dataclass(frozen=True)
class Stretch:
    """Some rows, the origins just before and just after each, and the last of these."""

    values: np.ndarray
    before: Origins
    after: Origins
    end: Origin


def usual_origin(posteriors: Sequence[Posterior], training: Series) -> Origin:
    """Return the origin before a new sequence."""
    return Origin(
        [each.average for each in posteriors], Averages.usual(training.summary)
    )


def final_origin(posteriors: Sequence[Posterior], training: Series) -> Origin:
    """Return the origin after the training rows."""
    averages = usual = Averages.usual(training.summary)
    tail = training.part(
        max(training.n_steps - _MEMORY, training.bounds[-2]), training.n_steps
    )
    for start, stop in tail.pieces():
        for row in tail.rows(start, stop).dense():
            averages = averages.after(row)
    return Origin([each.last for each in posteriors], averages.with_mean_of(usual))


def walk(
    posteriors: Sequence[Posterior], series: Series, origin: Origin, usual: Origin
) -> Iterator[Stretch]:
    """Move an origin through a series. Each later sequence starts from `usual`."""
    team = _kernels.core.Team()
    filters = [
        posterior.local_model(team).filter(series, moment)
        for posterior, moment in zip(posteriors, origin.moments, strict=True)
    ]
    for (start, _), *pieces in zip(series.pieces(), *filters, strict=True):
        rows, filtered = pieces[0][0], [states for _, states in pieces]
        if start and series.starts_sequence(start):
            origin = usual
        values, restarts = rows.dense(), set(rows.bounds[1:-1])
        levels = np.empty((len(rows) + 1, len(GAINS), rows.n_features))
        averages = origin.averages
        levels[0] = averages.levels
        for t, row in enumerate(values):
            averages = (usual.averages if t in restarts else averages).after(row)
            levels[t + 1] = averages.levels
        states = np.stack(
            [np.column_stack([*each.theta, each.next_delta]) for each in filtered],
            axis=1,
        )
        states = np.concatenate([origin.as_batch().states, states])
        before = Origins(states[:-1], levels[:-1])
        if restarts:
            before = Origins(states[:-1].copy(), levels[:-1].copy())
            before.states[list(restarts)] = usual.as_batch().states
            before.levels[list(restarts)] = usual.averages.levels
        origin = Origin([each.at(-1) for each in filtered], averages)
        yield Stretch(values, before, Origins(states[1:], levels[1:]), origin)


def look_ahead(
    posteriors: Sequence[Posterior],
    origins: Origins,
    horizons: Sequence[int],
    columns: np.ndarray | slice = slice(None),
) -> Iterator[np.ndarray]:
    """Yield the bare model's expected rows at increasing horizons, over all chains."""
    chains = [
        _look_ahead(posterior, origins, chain, horizons, columns)
        for chain, posterior in enumerate(posteriors)
    ]
    for means in zip(*chains, strict=True):
        yield sum(means[1:], means[0]) / len(means)


def _look_ahead(
    posterior: Posterior,
    origins: Origins,
    chain: int,
    horizons: Sequence[int],
    columns: np.ndarray | slice,
) -> Iterator[np.ndarray]:
    priors, likelihood = posterior.priors, posterior.likelihood
    theta, delta = origins.theta(chain, priors.widths), origins.states[:, chain, -1:]
    spread = posterior.average.delta / (priors.tau0 * priors.rates[0])
    components = likelihood.damped(posterior.components[:, columns], spread)
    reached = 0
    for horizon in horizons:
        for _ in range(horizon - reached):
            theta = step(priors, posterior.loadings, posterior.transitions, theta)
        reached = horizon
        yield likelihood.mean_at(_kernels.core.project(theta[0] * delta, components))
