"""Infer the states of rows under fixed matrices: the filter and the smoother."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._input.series import Series
from .._kernels import pad, padded
from .._model.dynamics import Dynamics
from .._model.likelihoods import Likelihood
from .._model.priors import FILTER_ROUNDS, Priors
from .._model.state import LatentState, Layer, Path, over_rows
from .partition import Partition
from .sums import Sums
from .sweep import Sweeper

if TYPE_CHECKING:
    from .._kernels._portable import Team

SMOOTHER_SWEEPS = 100
_BURN_IN_DIVISOR = 5  # The smoother leaves the first fifth of its sweeps out.
# The filter spreads counts over more factors than a draw does, and sweeps are slow
# to gather them again. This switches off factors that expect under a count or two.
SPARSITY = 1.5
# The smoother reads a long series in pieces, each with this many later rows.
LOOKAHEAD = 32
# The filter has forgotten its start after this many rows, or with slow layers nearly.
_MEMORY = 100
_SLOW_MEMORY = 1000


@dataclass(frozen=True)
class InferredRows:
    """The expected states of consecutive rows."""

    theta: list[np.ndarray]  # per layer, (n_steps, K)
    delta: np.ndarray  # each row's scale
    next_delta: np.ndarray  # the scale expected after each row

    def at(self, row: int) -> LatentState:
        """Return the state that the following row starts from."""
        theta = [layer[row].astype(np.float64) for layer in self.theta]
        return LatentState(theta=theta, delta=float(self.next_delta[row]))


class Filtered(NamedTuple):
    """What the filter finds. The two share their theta."""

    path: Path  # from which a sampler can start
    states: InferredRows


@dataclass(frozen=True)
class LocalModel:
    """Fixed matrices in the kernels' layout, and the state before a new sequence."""

    priors: Priors
    likelihood: Likelihood
    dynamics: Dynamics
    layers: list[Layer]
    average: LatentState
    team: Team

    def path_over(self, rows: Rows, before: LatentState) -> Path:
        """Return a path for rows that follow `before`, with its theta yet to be set."""
        n_sequences = len(rows.bounds) - 1
        # The first sequence goes on from `before`, and the others from the average.
        anchors = [pad(np.tile(mean, (n_sequences, 1))) for mean in self.average.theta]
        for anchor, theta in zip(anchors, before.theta, strict=True):
            anchor[0] = theta
        return Path(
            priors=self.priors,
            likelihood=self.likelihood,
            dynamics=self.dynamics,
            layers=over_rows(self.layers, len(rows)),
            delta=np.array([before.delta]),
            bounds=rows.bounds,
            anchors=anchors,
        )

    def coverage(self, rows: Rows) -> np.ndarray:
        """Return each row's exposure, summed over each bottom factor's columns."""
        out = padded(len(rows), self.priors.widths[0])
        uneven = rows.uneven()
        if uneven is None:
            out[...] = rows.weights[:, None]
        else:
            _kernels.core.cover(uneven, self.layers[0].loadings, out, self.team)
        return out

    def filter_rows(
        self,
        rows: Rows,
        before: LatentState,
        n_rounds: int | None = None,
        sparsity: float = 0.0,
    ) -> Filtered:
        """Filter rows that follow `before`, by default in the model's own rounds."""
        path = self.path_over(rows, before)
        scales = np.full(len(rows.bounds) - 1, self.average.delta)
        scales[0] = before.delta
        delta, next_delta = _kernels.core.filter_rows(
            path,
            rows.cells(),
            rows.weights,
            self.coverage(rows),
            scales,
            n_rounds or self.priors.filter_rounds,
            sparsity,
            self.team,
        )
        if self.priors.per_step:
            path.delta = delta
        theta = [layer.theta for layer in path.layers]
        states = InferredRows(theta=theta, delta=delta, next_delta=next_delta)
        return Filtered(path=path, states=states)

    def filter(
        self, series: Series, before: LatentState, columns: np.ndarray | None = None
    ) -> Iterator[tuple[Rows, InferredRows]]:
        """Yield each piece of a series, with its states given the rows up to each.

        Given a mask of columns, the states are found from those alone.
        """
        for start, stop in series.sparse_pieces():
            if start and series.starts_sequence(start):
                before = self.average
            rows = series.rows(start, stop)
            shown = rows if columns is None else rows.of_columns(columns)
            states = self.filter_rows(shown, before).states
            before = states.at(-1)
            yield rows, states

    def state_after(self, series: Series, before: LatentState) -> LatentState:
        """Return the filter's state at the end of a series, reading only its tail."""
        memory = _SLOW_MEMORY if self.priors.learns_dynamics else _MEMORY
        last_sequence_start = series.bounds[-2]
        start = max(series.n_steps - memory, last_sequence_start)
        if start > 0:
            before = self.average
        for _, states in self.filter(series.part(start, series.n_steps), before):
            before = states.at(-1)
        return before

    def smooth(
        self,
        series: Series,
        before: LatentState,
        seed: int,
        n_sweeps: int = SMOOTHER_SWEEPS,
    ) -> InferredRows:
        """Average local Gibbs sweeps that start from the filter's states."""
        rng = np.random.default_rng(seed)
        theta = [np.empty((series.n_steps, width)) for width in self.priors.widths]
        delta = np.empty(series.n_steps)
        # Where few sweeps are affordable, more of them help more than a finer start.
        n_rounds = self.priors.filter_rounds
        if n_sweeps < SMOOTHER_SWEEPS:
            n_rounds = min(n_rounds, FILTER_ROUNDS // 2)
        n_burn_in = n_sweeps // _BURN_IN_DIVISOR
        # Each sweep of a piece clears a count for every loading, so pieces are long.
        for start, stop in series.sparse_pieces():
            if start and series.starts_sequence(start):
                before = self.average
            rows = series.rows(start, min(stop + LOOKAHEAD, series.n_steps))
            path, filtered = self.filter_rows(rows, before, n_rounds)
            before = filtered.at(stop - start - 1)
            sweeper = Sweeper(Partition(path, rows, self.team), rng)
            sums = Sums(path, matrices=False, theta=True)
            for sweep in range(n_sweeps):
                sweeper.sweep_locally(sums if sweep >= n_burn_in else None)
            means, scales = sums.states(rows.observed)
            for out, mean in zip(theta, means, strict=True):
                out[start:stop] = mean[: stop - start]
            delta[start:stop] = scales[: stop - start]
        return InferredRows(theta=theta, delta=delta, next_delta=delta)
