"""SGMCMC's windows: where they fall, and the states and counts inside them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._input.series import Series
from .._model.state import LatentState, Path
from .chain import Chain
from .local import SPARSITY, LocalModel
from .partition import Partition
from .sweep import Sweeper

if TYPE_CHECKING:
    from .._kernels._portable import Team

_LEAD_IN = 8  # rows filtered before a window, which is not the start of time
_FILTER_ROUNDS = 4
_COLD_SWEEPS = 3
_WARM_SWEEPS = 1


def random_windows(
    n_steps: int, window: int, rng: np.random.Generator
) -> Iterator[tuple[int, int, int]]:
    """Yield windows without end, each with the number of windows that it stands for.

    Each round cuts the series at a random offset and visits the parts in random
    order, so every row is read equally often, those at the two ends included.
    """
    while True:
        offset = int(rng.integers(window)) if n_steps > window else 0
        starts = np.arange(-offset, n_steps, window)
        for start in rng.permutation(starts).tolist():
            yield max(start, 0), min(start + window, n_steps), len(starts)


def random_batches(
    bounds: np.ndarray, n_rows: int, rng: np.random.Generator
) -> Iterator[tuple[int, int, int]]:
    """Do as `random_windows` does, with whole sequences of about n_rows in all."""
    n_sequences = len(bounds) - 1
    size = max(n_rows * n_sequences // int(bounds[-1]), 1)
    for first, stop, weight in random_windows(n_sequences, size, rng):
        yield int(bounds[first]), int(bounds[stop]), weight


class Windows:
    """Starts each row from its latest draw, or from the filter on a first visit.

    Draws are remembered as theta * delta, which the data pins down, so they stay
    good while delta is learned. A scale per step is remembered beside theta instead.
    """

    def __init__(
        self, chain: Chain, series: Series, before: LatentState | None, team: Team
    ) -> None:
        self.chain, self.series, self.team = chain, series, team
        self.before = before
        self.visited = np.zeros(series.n_steps, bool)
        self.delta = np.ones(series.n_steps * chain.priors.per_step)
        self.rates = [
            np.zeros((series.n_steps, k), np.float32) for k in chain.priors.widths
        ]

    def settle(self, start: int, stop: int, rng: np.random.Generator) -> Sweeper:
        """Sample a window's counts under the chain's present matrices."""
        chain, rows = self.chain, self.series.rows(start, stop)
        model = chain.local_model(self.team)
        known, before = self.visited[start:stop], self._state_before(start, model)
        if known.all():
            path = model.path_over(rows, before)
        else:
            path, _ = model.filter_rows(rows, before, _FILTER_ROUNDS, SPARSITY)
        if chain.priors.per_step:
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
            rates[start:stop] = layer.theta * self._shared(path.delta[0])

    def _shared(self, delta: float) -> float:
        return 1.0 if self.chain.priors.per_step else float(delta)

    def _theta(self, rates: np.ndarray) -> np.ndarray:
        return np.maximum(rates / self._shared(self.chain.average.delta), 1e-18)

    def _state_before(self, start: int, model: LocalModel) -> LatentState:
        average, lead = self.chain.average, max(start - _LEAD_IN, 0)
        if start and self.series.starts_sequence(start):
            return average
        if start and self.visited[start - 1]:
            return LatentState(
                theta=[self._theta(r[start - 1]) for r in self.rates],
                delta=average.delta,
            )
        before = average
        if lead == 0 and self.before is not None:
            scale = self._shared(self.before.delta)
            theta = [self._theta(each * scale) for each in self.before.theta]
            before = LatentState(theta=theta, delta=average.delta)
        if start == 0:
            return before
        return model.filter_rows(self.series.rows(lead, start), before, 2)[1].at(-1)
