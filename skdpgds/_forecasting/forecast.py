"""What a blend returns: the means of some rows, and perhaps their distribution."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._inference.posterior import Posterior
from .._model.likelihoods import Likelihood
from .._model.state import LatentState


@dataclass(frozen=True)
class PathStart:
    """Where one sequence's drawn paths set out from."""

    posteriors: list[Posterior]
    latents: list[LatentState]  # one for each chain
    term_shares: dict[str, float]


@dataclass(frozen=True)
class Forecast:
    """Each cell's mean. A subclass adds the distribution that the last methods need."""

    rows: np.ndarray  # (n,): the row of the caller's result that each belongs in
    means: np.ndarray  # (n, n_features), at least the likelihood's smallest
    closed: np.ndarray  # likewise: where the exposure is zero
    likelihood: Likelihood

    row_arrays: ClassVar[tuple[str, ...]] = ("rows", "means", "closed")

    @classmethod
    def joined(cls, parts: Sequence[Any]) -> Self:
        """Put forecasts of one kind after each other."""
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0].row_arrays
        }
        return replace(parts[0], **arrays)

    def __getitem__(self, part: slice) -> Self:
        arrays = {name: getattr(self, name)[part] for name in self.row_arrays}
        return replace(self, **arrays)

    def expected(self) -> np.ndarray:
        """Return the means, with zeros where nothing can happen."""
        if self.closed.any():
            return np.where(self.closed, 0, self.means)
        return self.means

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return (n_levels, n, n_features) quantiles, which never cross."""
        order = np.argsort(levels)
        rising = [self.quantile(level) for level in np.asarray(levels)[order]]
        return np.maximum.accumulate(rising, axis=0)[np.argsort(order)]

    def row_log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log probability of each row's observed cells."""
        return self.log_density(values).sum(axis=1)

    def quantile(self, level: float) -> np.ndarray:
        """Return the smallest value at which each cell reaches a level."""
        raise NotImplementedError

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return each cell's log probability, or density; zero where it is missing."""
        raise NotImplementedError

    def tails(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances of less and of more, each with half of the value's own."""
        raise NotImplementedError

    def draw_paths(
        self, start: PathStart, rng: np.random.Generator, out: np.ndarray
    ) -> None:
        """Write (n_draws, n, n_features) draws, if the rows follow each other."""
        raise NotImplementedError


class ForecastCollector:
    """Puts pieces of one kind, from any thread, where their `rows` say."""

    forecast: Forecast

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._lock = threading.Lock()

    def put(self, piece: Forecast) -> None:
        """Copy a piece. The first one shows which arrays there are."""
        arrays = {name: getattr(piece, name) for name in piece.row_arrays}
        with self._lock:
            if not hasattr(self, "forecast"):
                whole: dict[str, Any] = {
                    name: np.empty((self._n_rows, *array.shape[1:]), array.dtype)
                    for name, array in arrays.items()
                }
                self.forecast = replace(piece, **whole)
        for name, array in arrays.items():
            getattr(self.forecast, name)[piece.rows] = array
