"""SGMCMC's windows: where they fall, and the states and counts inside them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._input.series import Series
from .._kernels import FLOOR
from .._model.state import LatentState, Path
from .chain import Chain
from .local import SPARSITY, LocalModel
from .partition import Partition
from .sweep import Sweeper

if TYPE_CHECKING:
    from .._kernels._portable import Team

_LEAD_IN = 8  # rows filtered before a window, which is not the start of time
_LEAD_IN_ROUNDS = 2  # of the filter
_FILTER_ROUNDS = 4
_COLD_SWEEPS = 3  # of a window that has rows which were never visited
_WARM_SWEEPS = 1


class Window(NamedTuple):
    """The rows that one step reads."""

    start: int
    stop: int
    weight: int  # the number of windows that it stands for


def random_windows(
    n_steps: int, window: int, rng: np.random.Generator
) -> Iterator[Window]:
    """Yield windows without end.

    Each round cuts the series at a random offset and visits the parts in random
    order, so every row is read equally often, those at the two ends included.
    """
    while True:
        offset = int(rng.integers(window)) if n_steps > window else 0
        starts = np.arange(-offset, n_steps, window)
        for start in rng.permutation(starts).tolist():
            stop = min(start + window, n_steps)
            yield Window(start=max(start, 0), stop=stop, weight=len(starts))


def random_batches(
    bounds: np.ndarray, n_rows: int, rng: np.random.Generator
) -> Iterator[Window]:
    """Do as `random_windows` does, with whole sequences of about n_rows in all."""
    n_sequences = len(bounds) - 1
    sequences_per_batch = max(n_rows * n_sequences // int(bounds[-1]), 1)
    for first, stop, weight in random_windows(n_sequences, sequences_per_batch, rng):
        yield Window(start=int(bounds[first]), stop=int(bounds[stop]), weight=weight)


class Windows:
    """Starts each row from its latest draw, or from the filter on a first visit.

    Draws are remembered as theta * delta, which the data pins down, so they stay
    good while delta is learned. A scale per step is remembered beside theta instead.
    """

    def __init__(
        self, chain: Chain, series: Series, before: LatentState | None, team: Team
    ) -> None:
        self.chain = chain
        self.series = series
        self.before = before
        self.team = team
        self.visited = np.zeros(series.n_steps, bool)
        self.delta = np.ones(series.n_steps if chain.priors.per_step else 0)
        self.rates = [
            np.zeros((series.n_steps, width), np.float32)
            for width in chain.priors.widths
        ]

    def settle(self, start: int, stop: int, rng: np.random.Generator) -> Sweeper:
        """Sample a window's counts under the chain's present matrices."""
        rows = self.series.rows(start, stop)
        model = self.chain.local_model(self.team)
        known = self.visited[start:stop]
        before = self._state_before(start, model)
        if known.all():
            path = model.path_over(rows, before)
        else:
            path = model.filter_rows(rows, before, _FILTER_ROUNDS, SPARSITY).path
        if self.chain.priors.per_step:
            path.delta = np.where(known, self.delta[start:stop], path.delta)
        for layer, rates in zip(path.layers, self.rates, strict=True):
            layer.theta[known] = self._theta(rates[start:stop][known])
        sweeper = Sweeper(Partition(path, rows, self.team), rng)
        for _ in range(_WARM_SWEEPS if known.all() else _COLD_SWEEPS):
            sweeper.sweep_locally()
        sweeper.propagate_counts()
        return sweeper

    def remember(self, start: int, stop: int, path: Path) -> None:
        """Keep a window's draw for the next visit."""
        self.visited[start:stop] = True
        if path.priors.per_step:
            self.delta[start:stop] = path.delta
        for layer, rates in zip(path.layers, self.rates, strict=True):
            rates[start:stop] = layer.theta * self._rate_per_theta(path.delta[0])

    def _rate_per_theta(self, delta: float) -> float:
        return 1.0 if self.chain.priors.per_step else float(delta)

    def _theta(self, rates: np.ndarray) -> np.ndarray:
        """Return the theta that gives these rates under the chain's present delta."""
        return np.maximum(rates / self._rate_per_theta(self.chain.average.delta), FLOOR)

    def _state_before(self, start: int, model: LocalModel) -> LatentState:
        """Return the latest draw of the row before a window, or filter a few rows."""
        average = self.chain.average
        if start > 0 and self.series.starts_sequence(start):
            return average
        if start > 0 and self.visited[start - 1]:
            theta = [self._theta(rates[start - 1]) for rates in self.rates]
            return LatentState(theta=theta, delta=average.delta)
        lead_in_start = max(start - _LEAD_IN, 0)
        before = average
        if lead_in_start == 0 and self.before is not None:
            scale = self._rate_per_theta(self.before.delta)
            theta = [self._theta(layer * scale) for layer in self.before.theta]
            before = LatentState(theta=theta, delta=average.delta)
        if start == 0:
            return before
        lead_in = self.series.rows(lead_in_start, start)
        return model.filter_rows(lead_in, before, _LEAD_IN_ROUNDS).states.at(-1)
