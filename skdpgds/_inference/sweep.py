"""The steps of the Gibbs sweep, which both solvers and the smoother share.

docs/method.rst derives them, and says why their order matters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._kernels import new_key, padded
from .._model.likelihoods import Likelihood
from .._model.state import Layer, Path

if TYPE_CHECKING:
    from .._kernels._portable import Team


class Tally:
    """One layer's latent counts, as the backward pass leaves them, and prior counts."""

    def __init__(self, layer: Layer) -> None:
        n_steps, width = layer.theta.shape
        self.counts = padded(n_steps, width, np.int64)
        self.loading_counts = padded(len(layer.loadings), width, np.int64)
        self.transition_counts = padded(width, width, np.int64)
        self.initial_counts = np.zeros(width, np.int64)
        self.customers = np.zeros(n_steps)
        self.carried = np.zeros(n_steps)
        self.loading_prior = padded(1, width)
        self.transition_prior = padded(width, width)


@dataclass
class DirichletUpdate:
    """A matrix to redraw. See draw_dirichlets in src_cython/random/dirichlet.pxi."""

    matrix: np.ndarray
    counts: np.ndarray
    prior: np.ndarray
    mean_sum: np.ndarray | None = None
    count_weight: float = 1.0
    memory: np.ndarray | None = None


class Sums:
    """Running sums of conditional means, which vary less than the draws do."""

    def __init__(self, path: Path, *, matrices: bool, theta: bool) -> None:
        def zeros(like: np.ndarray, wanted: bool) -> np.ndarray | None:
            return np.zeros(like.shape) if wanted else None

        layers = path.layers
        self.theta = [zeros(layer.theta, theta) for layer in layers]
        self.loadings = [zeros(layer.loadings, matrices) for layer in layers]
        self.transitions = [zeros(layer.transitions, matrices) for layer in layers]
        self.delta = np.zeros_like(path.delta)
        self.link_parameters = np.zeros_like(path.likelihood.link_parameters)
        self.n_draws = 0

    def add_scales(self, delta: np.ndarray | float, likelihood: Likelihood) -> None:
        """Close one draw. The kernels have added its arrays."""
        self.delta += delta
        self.link_parameters += likelihood.link_parameters
        self.n_draws += 1

    def means(self, sums: Sequence[np.ndarray | None]) -> list[np.ndarray]:
        """Turn one of the lists of sums into means, in place."""
        return [np.divide(s, self.n_draws, out=s) for s in sums if s is not None]

    def states(self, observed: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the means of theta, in place, and one mean delta for each row.

        Delta and theta move against each other, so the product of their plain means
        would overstate the rates. The bottom layer's is weighted by delta instead.
        """
        theta, seen = self.means(self.theta), np.flatnonzero(observed)
        delta = np.broadcast_to(self.delta / self.n_draws, observed.shape)
        theta[0] /= np.where(observed, delta, 1)[:, None]
        if not len(seen):
            return theta, delta.copy()
        # A missing row takes its neighbours' delta, not a draw from the prior.
        return theta, np.interp(np.arange(len(observed)), seen, delta[seen])


class Sweeper:
    """Redraws a path in place, given its rows."""

    def __init__(
        self, path: Path, rows: Rows, rng: np.random.Generator, team: Team
    ) -> None:
        self.path, self.rng, self.team = path, rng, team
        self.cells, self.uneven = rows.cells(either_axis=True), rows.uneven()
        self.observed, self.row_weights = rows.observed, rows.weights
        self.weights = self.row_weights  # with phantoms, once they are drawn
        self.log_constant = path.likelihood.log_constant(self.cells.values)
        self.tallies = [Tally(layer) for layer in path.layers]
        self.no_sums = Sums(path, matrices=False, theta=False)
        self.log_likelihood = math.nan
        # Each column's total value and count, if the likelihood has parameters.
        self.totals: np.ndarray = np.empty(0)
        self.latent: np.ndarray = np.empty(0)
        if len(path.likelihood.link_parameters):
            values = np.nan_to_num(rows.values)
            self.totals = np.bincount(rows.indices, values, rows.n_features)

    @property
    def exposure(self) -> np.ndarray:
        """Return the rate at which each row's theta yields counts."""
        return self.path.delta * self.weights

    def sweep(self, sums: Sums | None = None) -> None:
        """Redraw everything once."""
        self._share_data()
        self._top_up_loadings()
        bottom = self._loading_update(0, sums)
        _kernels.core.start_dirichlets([bottom], new_key(self.rng), self.team)
        # Under an even exposure only the next sweep reads the bottom loadings, so
        # they can take their time.
        if self.uneven is not None:
            self.team.finish_background()
        self._top_up_theta()
        self._pass_counts()
        # The next three condition on counts with theta integrated out, so theta
        # must be redrawn after them.
        initial_rate = self.move_scale()
        self.draw_strengths(initial_rate)
        self.draw_matrices(self._prior_updates(sums))
        self.draw_theta(sums)
        self.draw_delta()
        self.draw_likelihood()
        self.team.finish_background()

    def sweep_locally(self, sums: Sums | None = None) -> None:
        """Redraw only what belongs to single rows."""
        self._share_data()
        self._top_up_theta()
        self._pass_counts()
        self.draw_theta(sums)
        if self.path.priors.per_step:
            self.draw_delta()

    def propagate_counts(self) -> None:
        """Find all the counts that the matrices' conditionals need."""
        self._share_data()
        self._top_up_loadings()
        self._top_up_theta()
        self._pass_counts()

    def _share_data(self) -> None:
        """Also find the log-likelihood of the state before the sweep."""
        likelihood, tally = self.path.likelihood, self.tallies[0]
        self.weights = self.row_weights
        self.log_likelihood = self.log_constant + _kernels.core.allocate(
            self.cells,
            likelihood,
            self.exposure,
            self.path.layers[0],
            tally,
            new_key(self.rng),
            self.team,
        )
        if len(self.totals):
            self.latent = tally.loading_counts.sum(axis=1)
            self.log_likelihood += likelihood.log_weight(self.totals)

    def _top_up_loadings(self) -> None:
        """Add the phantom counts under which every column is exposed alike."""
        if self.uneven is not None:
            self.log_likelihood -= self._top_up(_kernels.core.top_up_loadings)

    def _top_up_theta(self) -> None:
        """Add the phantom counts under which a row's factors are exposed alike."""
        if self.uneven is not None:
            self.weights = self.row_weights * self._top_up(_kernels.core.top_up_theta)

    def _top_up(self, kernel: Callable[..., Any]) -> Any:
        bottom = self.path.layers[0], self.tallies[0]
        return kernel(self.uneven, self.exposure, *bottom, new_key(self.rng), self.team)

    def _pass_counts(self) -> None:
        _kernels.core.backward(self.path, self.tallies, new_key(self.rng), self.team)

    def move_scale(self) -> float:
        """Multiply delta by a factor drawn with theta integrated out.

        Given theta, delta is pinned to the ratio of two large totals and crawls.
        Given only the counts it is far freer, and the new theta then follows it.
        Returns the rate at which the top layer's nu yields counts at first rows.
        """
        path = self.path
        factor, initial_rate = _kernels.core.draw_scale_factor(
            path, self.tallies, self.exposure, new_key(self.rng), self.team
        )
        path.delta = factor * path.delta
        return initial_rate

    def draw_strengths(self, initial_rate: float) -> None:
        """Redraw nu, xi and beta, with the transitions integrated out."""
        path = self.path
        for layer, tally in zip(path.layers, self.tallies, strict=True):
            rate = initial_rate if layer is path.layers[-1] else 0.0
            layer.stickiness, layer.strength_rate = _kernels.core.draw_strengths(
                layer, tally, path.priors, rate, new_key(self.rng), self.team
            )

    def matrix_updates(self, sums: Sums | None) -> list[DirichletUpdate]:
        """Describe the conditionals of each layer's loadings and transitions."""
        return [self._loading_update(0, sums), *self._prior_updates(sums)]

    def _prior_updates(self, sums: Sums | None) -> list[DirichletUpdate]:
        """Describe those that theta's prior depends on: all but the bottom loadings."""
        updates = [self._transition_update(0, sums)]
        for level in range(1, len(self.tallies)):
            updates.append(self._loading_update(level, sums))
            updates.append(self._transition_update(level, sums))
        return updates

    def _loading_update(self, level: int, sums: Sums | None) -> DirichletUpdate:
        layer, tally = self.path.layers[level], self.tallies[level]
        tally.loading_prior.fill(self.path.priors.eta0)
        mean_sum = (sums or self.no_sums).loadings[level]
        return DirichletUpdate(
            matrix=layer.loadings,
            counts=tally.loading_counts,
            prior=tally.loading_prior,
            mean_sum=mean_sum,
        )

    def _transition_update(self, level: int, sums: Sums | None) -> DirichletUpdate:
        layer, tally = self.path.layers[level], self.tallies[level]
        _kernels.core.write_transition_prior(layer, tally.transition_prior)
        mean_sum = (sums or self.no_sums).transitions[level]
        return DirichletUpdate(
            matrix=layer.transitions,
            counts=tally.transition_counts,
            prior=tally.transition_prior,
            mean_sum=mean_sum,
        )

    def draw_matrices(self, updates: list[DirichletUpdate]) -> None:
        """Redraw the loadings and transitions."""
        _kernels.core.draw_dirichlets(updates, new_key(self.rng), self.team)

    def draw_theta(self, sums: Sums | None = None) -> None:
        """Redraw theta, forward in time and down the layers."""
        _kernels.core.forward(
            self.path,
            self.tallies,
            self.exposure,
            np.where(self.observed, self.path.delta, 1.0),
            (sums or self.no_sums).theta,
            new_key(self.rng),
            self.team,
        )
        if sums is not None:
            sums.add_scales(self.path.delta, self.path.likelihood)

    def draw_delta(self) -> None:
        """Redraw delta given theta."""
        self.path.delta = _kernels.core.draw_delta(
            self.path, self.tallies[0], self.weights, new_key(self.rng)
        )

    def draw_likelihood(self) -> None:
        """Redraw the likelihood's own parameters."""
        self.path.likelihood = self.path.likelihood.redrawn(
            self.latent, self.totals, self.path.priors.epsilon0, self.rng
        )

    def mean_delta(self) -> float:
        """Return delta, or its mean over the observed rows."""
        delta = self.path.delta
        if len(delta) > 1 and self.observed.any():
            delta = delta[self.observed > 0]
        return float(delta.mean())
