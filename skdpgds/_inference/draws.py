"""Single draws of a chain. Each is held as a `Posterior`, in single precision."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._input.series import Series
from .._kernels import FLOOR
from .._model.state import LatentState, Path
from .local import LOOKAHEAD, LocalModel
from .partition import Partition
from .posterior import Posterior
from .sweep import Sweeper

# Local sweeps that take theta from the filter's means to a draw, and from the matrices
# of one draw to those of the next.
_FIRST_SWEEPS = 20
_SWEEPS_PER_DRAW = 4


def draw_of(path: Path, *, with_states: bool) -> Posterior:
    """Copy a path. Without states it has no theta, and no delta for each row."""
    n_rows = None if with_states else 0
    n_deltas = n_rows if path.priors.per_step else 1
    loadings = [layer.loadings.T.copy() for layer in path.layers]
    # Nothing goes on from a draw, so any state will do for its average and its last.
    ones = LatentState([np.ones(width) for width in path.priors.widths], delta=1.0)
    return Posterior(
        priors=path.priors,
        likelihood=path.likelihood,
        dynamics=path.dynamics,
        components=loadings[0],
        loadings=loadings[1:],
        transitions=[layer.transitions.T.copy() for layer in path.layers],
        theta=[layer.theta[:n_rows].copy() for layer in path.layers],
        delta=path.delta[:n_deltas].copy(),
        average=ones,
        last=ones,
    )


def with_drawn_states(
    draws: list[Posterior],
    means: LocalModel,
    series: Series,
    before: LatentState,
    rng: np.random.Generator,
) -> list[Posterior]:
    """Draw the states of all rows under the matrices of each of a chain's draws.

    The rows are read in the smoother's pieces, and start from the filter under `means`.
    """
    per_step = means.priors.per_step
    draws = [_with_room_for(series.n_steps, draw) for draw in draws]
    for start, stop in series.sparse_pieces():
        if start and series.starts_sequence(start):
            before = means.average
        rows = series.rows(start, min(stop + LOOKAHEAD, series.n_steps))
        path, filtered = means.filter_rows(rows, before)
        before = filtered.at(stop - start - 1)
        sweeper = Sweeper(Partition(path, rows, means.team), rng)
        for _ in range(_FIRST_SWEEPS):
            sweeper.sweep_locally()

        for draw in draws:
            _put_under(draw, sweeper)
            for _ in range(_SWEEPS_PER_DRAW):
                sweeper.sweep_locally()
            for theta, layer in zip(draw.theta, path.layers, strict=True):
                theta[start:stop] = layer.theta[: stop - start]
            if per_step:
                draw.delta[start:stop] = path.delta[: stop - start]
    return draws


def _with_room_for(n_steps: int, draw: Posterior) -> Posterior:
    theta = [np.empty((n_steps, width), np.float32) for width in draw.priors.widths]
    delta = np.empty(n_steps) if draw.priors.per_step else draw.delta
    return replace(draw, theta=theta, delta=delta)


def _put_under(draw: Posterior, sweeper: Sweeper) -> None:
    """Give a path a draw's globals. Its theta changes so that its rates stay."""
    path = sweeper.path
    path.likelihood = draw.likelihood
    path.dynamics = draw.dynamics
    drawn_layers = draw.local_model(sweeper.team).layers
    for layer, drawn in zip(path.layers, drawn_layers, strict=True):
        layer.loadings = drawn.loadings
        layer.transitions = drawn.transitions
    if not path.priors.per_step:
        change = path.delta[0] / draw.delta[0]
        for layer in path.layers:
            layer.theta[...] = np.maximum(change * layer.theta, FLOOR)
        path.delta = draw.delta.copy()
