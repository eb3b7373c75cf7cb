"""Filter rows under a fitted model: each layer's states, and the state after them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._inference.blocks import SequenceBlock, map_blocks
from .._inference.chains import work_of
from .._inference.local import InferredRows, LocalModel
from .._inference.posterior import Posterior
from .._input.series import Series
from .._input.table import Table
from .._kernels.threads import team_of, threads_for
from .._model.state import State
from .._utils.memory import require_memory
from .features import Trajectory
from .model import Model

# After so many rows the filter, and an average, have forgotten where they started.
_LEAST_TAIL = 1000
_TAIL_IN_HALF_LIVES = 20


@contextmanager
def local_model(
    posterior: Posterior, series: Series, n_threads: int | None
) -> Iterator[LocalModel]:
    """Yield a chain's means to filter with, and as many threads as the rows can use."""
    work = work_of(series, posterior.priors, series.n_steps)
    with team_of(threads_for(n_threads, work)) as team:
        yield posterior.local_model(team)


def filter_layers(
    model: Model,
    series: Series,
    state: State,
    n_threads: int | None,
    *,
    smooth: bool = False,
    with_volume: bool = False,
) -> list[Trajectory]:
    """Return each layer's theta under the best chain, for rows after a state.

    A scale per step holds a row's volume. A readout needs that back in theta.
    """
    is_one_sequence = len(series.bounds) == 2
    if is_one_sequence and not smooth:
        n_threads = 1  # The filter is serial within a sequence.
    before = state.latents[model.best]
    with local_model(model.best_posterior, series, n_threads) as local:
        if smooth:
            pieces = [local.smooth(series, before, model.seed)]
        else:
            pieces = [inferred for _, inferred in local.filter(series, before)]
    return _trajectories(model, pieces, series.bounds, state, with_volume=with_volume)


def pool_layers(
    model: Model,
    series: Series,
    features_of: Callable[[list[Trajectory]], np.ndarray],
    n_threads: int | None,
    *,
    with_volume: bool = False,
) -> np.ndarray:
    """Filter sequences in blocks, keeping only a row of features for each."""

    def pool_block(block: SequenceBlock) -> tuple[slice, np.ndarray]:
        layers = _trajectories(
            model, block.states, block.rows.bounds, model.start, with_volume=with_volume
        )
        return block.sequences, features_of(layers)

    n_sequences = len(series.bounds) - 1
    pooled = np.empty(0)
    blocks = map_blocks(pool_block, [model.best_posterior], series, n_threads)
    for sequences, features in blocks:
        if sequences.start == 0:  # The first block shows how wide the result is.
            width = features.shape[1]
            require_memory(8.0 * n_sequences * width, "Pass fewer sequences at once.")
            pooled = np.empty((n_sequences, width))
        pooled[sequences] = features
    return pooled


def _trajectories(
    model: Model,
    pieces: list[InferredRows],
    bounds: np.ndarray,
    state: State,
    *,
    with_volume: bool,
) -> list[Trajectory]:
    posterior = model.best_posterior
    before = state.latents[model.best]
    layers = []
    for level, units in enumerate(posterior.units()):
        theta = np.concatenate([piece.theta[level] for piece in pieces]) * units
        if with_volume and level == 0:
            delta = np.concatenate([piece.delta for piece in pieces])
            theta *= delta[:, None] / posterior.average.delta
        averages_before = {
            half_life: by_layer[level] for half_life, by_layer in state.averages.items()
        }
        layers.append(
            Trajectory(
                theta=theta,
                bounds=bounds,
                first=before.theta[level] * units,
                usual=posterior.average.theta[level] * units,
                earlier=averages_before,
            )
        )
    return layers


def advance(
    model: Model, table: Table, state: State, half_lives: tuple[float, ...] = ()
) -> State:
    """Return the state after some more rows."""
    return replace(
        model.forecaster.advance(table.series, table.conditions, state),
        averages=averages_after(model, table.series, state, half_lives),
        occurred=occurred_after(table.series, state),
        timeline=table.timeline,
        updated=True,
    )


def averages_after(
    model: Model, series: Series, state: State, half_lives: tuple[float, ...]
) -> dict[float, list[np.ndarray]]:
    """Return the slow averages at the end of some rows, reading only their tail."""
    if not half_lives:
        return {}
    n_remembered = int(min(_TAIL_IN_HALF_LIVES * max(half_lives), series.n_steps))
    first = max(series.n_steps - max(n_remembered, _LEAST_TAIL), series.bounds[-2])
    if first:
        series = series.part(first, series.n_steps)
        state = model.start
    with_volume = model.readout is not None
    layers = filter_layers(model, series, state, n_threads=1, with_volume=with_volume)
    return {
        half_life: [layer.averaged(half_life)[-1].copy() for layer in layers]
        for half_life in half_lives
    }


def occurred_after(series: Series, state: State) -> np.ndarray | None:
    """Return the columns that the last sequence has had, here or before."""
    last_start = series.bounds[-2]
    if last_start:
        last_sequence = series.part(last_start, series.n_steps)
        return np.flatnonzero(last_sequence.summary.n_positive)
    if state.occurred is None:
        return None
    return np.union1d(state.occurred, np.flatnonzero(series.summary.n_positive))
