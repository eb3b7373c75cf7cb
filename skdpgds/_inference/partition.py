"""The steps of a sweep that read rows. Given the globals, partitions are independent.

On one machine all rows are one partition. `_distributed.partitions` offers the same
steps for many, and adds up what they return.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._kernels import new_key, padded
from .._model.state import Layer, Path
from .sums import Sums

if TYPE_CHECKING:
    from .._kernels._portable import Team

# Data without a single count say nothing about delta, and its prior is very wide.
MIN_DELTA = 1e-30
MAX_DELTA = 1e15
# From a point and the lowest layer that has changed, as ScaleDensity in scale.pxi.
Density = Callable[[list[float], int], tuple[float, float]]


class Tally:
    """One layer's latent counts, as the backward pass leaves them, and prior counts."""

    def __init__(self, layer: Layer) -> None:
        n_steps, width = layer.theta.shape
        self.counts = padded(n_steps, width, np.int64)
        self.loading_counts = padded(len(layer.loadings), width, np.int64)
        self.transition_counts = padded(width, width, np.int64)
        self.initial_counts = np.zeros(width, np.int64)
        self.customers = np.zeros(n_steps)  # each row's counts, with those carried back
        self.carried = np.zeros(n_steps)  # those that came from the following row
        self.loading_prior = padded(1, width)
        self.transition_prior = padded(width, width)


def redrawn_delta(
    counts: np.ndarray, masses: np.ndarray, epsilon0: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw each delta, given its counts and the mass of theta that it multiplies."""
    drawn = rng.standard_gamma(epsilon0 + counts) / (epsilon0 + masses)
    return np.minimum(np.maximum(drawn, MIN_DELTA), MAX_DELTA)


class Partition:
    """Whole sequences, with their path and their latent counts."""

    share_of_prior = 1.0  # of a delta that all partitions have in common

    def __init__(self, path: Path, rows: Rows, team: Team) -> None:
        self.path = path
        self.rows = rows
        self.team = team
        # Lines run along the longer axis, so that the shorter one stays in cache.
        self.cells = rows.cells(by_column=len(rows) < rows.n_features)
        self.uneven = rows.uneven()
        self.row_weights = rows.weights
        self.weights = self.row_weights  # with phantoms, once they are drawn
        self.log_constant = path.likelihood.log_constant(self.cells.values)
        self.tallies = [Tally(layer) for layer in path.layers]
        # Each column's total value, if the likelihood has parameters.
        self.totals: np.ndarray = np.empty(0)
        if len(path.likelihood.link_parameters):
            values = np.nan_to_num(rows.values)
            self.totals = np.bincount(
                rows.indices, weights=values, minlength=rows.n_features
            )
        self.scratch: dict[str, Any] = {}  # what one step leaves for a later one

    @property
    def exposure(self) -> np.ndarray:
        """Return the rate at which each row's theta yields counts."""
        return self.path.delta * self.weights

    def apply(self, action: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``action(partition, *arguments)`` for each partition."""
        return [action(self, *arguments)]

    def share_data(self, rng: np.random.Generator) -> float:
        """Share the counts among the bottom factors, and return the log-likelihood."""
        self.weights = self.row_weights
        return self.log_constant + _kernels.core.allocate(
            self.cells,
            self.path.likelihood,
            self.exposure,
            self.path.layers[0],
            self.tallies[0],
            new_key(rng),
            self.team,
        )

    def top_up_loadings(self, rng: np.random.Generator) -> float:
        """Add the phantom counts under which every column is exposed alike.

        Returns the part of the expected total that `share_data` could not see.
        """
        if self.uneven is None:
            return 0.0
        return self._top_up(_kernels.core.top_up_loadings, rng)

    def top_up_theta(self, rng: np.random.Generator) -> None:
        """Add the phantom counts under which a row's factors are exposed alike."""
        if self.uneven is not None:
            largest = self._top_up(_kernels.core.top_up_theta, rng)
            self.weights = self.row_weights * largest

    def _top_up(self, kernel: Callable[..., Any], rng: np.random.Generator) -> Any:
        layer, tally = self.path.layers[0], self.tallies[0]
        return kernel(self.uneven, self.exposure, layer, tally, new_key(rng), self.team)

    def pass_counts(self, rng: np.random.Generator) -> None:
        """Send the counts back in time and up the layers."""
        _kernels.core.backward(self.path, self.tallies, new_key(rng), self.team)

    def scale_density(self) -> Density:
        """Return the log density of the scales, which holds until the next step."""
        share = 1.0 if self.path.priors.per_step else self.share_of_prior
        return _kernels.core.ScaleDensity(
            self.path, self.tallies, self.exposure, share, self.team
        )

    def draw_theta(self, sums: Sums | None, rng: np.random.Generator) -> None:
        """Redraw theta, forward in time and down the layers."""
        path = self.path
        # The bottom layer's sums are weighted by delta: see `Sums.states`.
        sum_weights = np.where(self.rows.observed, path.delta, 1.0)
        theta_sums = [None] * len(path.layers) if sums is None else sums.theta
        _kernels.core.forward(
            path,
            self.tallies,
            self.exposure,
            sum_weights,
            theta_sums,
            new_key(rng),
            self.team,
        )

    def count_and_mass(self) -> np.ndarray:
        """Return what the draw of each delta depends on: (2, n_deltas)."""
        theta = self.path.layers[0].theta
        by_row = _kernels.core.count_and_mass(theta, self.tallies[0], self.weights)
        if self.path.priors.per_step:
            return by_row
        return by_row.sum(axis=1, keepdims=True)

    def draw_delta(self, rng: np.random.Generator) -> None:
        """Redraw delta given theta."""
        counts, masses = self.count_and_mass()
        self.path.delta = redrawn_delta(counts, masses, self.path.priors.epsilon0, rng)

    def mean_delta(self) -> float:
        """Return delta, or its mean over the observed rows."""
        delta = self.path.delta
        observed = self.rows.observed
        if len(delta) > 1 and observed.any():
            delta = delta[observed > 0]
        return float(delta.mean())
