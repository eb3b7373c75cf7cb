"""The steps of the Gibbs sweep, which both solvers and the smoother share.

docs/method.rst derives them, and says why their order matters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._kernels import new_key
from .partition import Partition
from .scale_move import move_scales
from .sums import Sums


@dataclass
class DirichletUpdate:
    """A matrix to redraw. See draw_dirichlets in src_cython/random/dirichlet.pxi."""

    matrix: np.ndarray
    counts: np.ndarray
    prior: np.ndarray
    mean_sum: np.ndarray | None = None
    count_weight: float = 1.0
    memory: np.ndarray | None = None


class Sweeper:
    """Redraws a path in place. It sees the rows only through their partition."""

    def __init__(self, partition: Partition, rng: np.random.Generator) -> None:
        self.partition = partition
        self.rng = rng
        self.path = partition.path
        self.team = partition.team
        self.tallies = partition.tallies[: len(self.path.layers)]
        self.no_sums = Sums(self.path, matrices=False, theta=False)
        self.log_likelihood = math.nan  # of the state before the latest sweep
        self.latent: np.ndarray = np.empty(0)  # each column's count, where it is hidden

    def sweep(self, sums: Sums | None = None) -> None:
        """Redraw everything once."""
        partition = self.partition
        rng = self.rng
        self._share_data()
        self.log_likelihood -= partition.top_up_loadings(rng)
        bottom = self._loading_update(0, sums)
        _kernels.core.start_dirichlets([bottom], new_key(rng), self.team)
        # Under an even exposure only the next sweep reads the bottom loadings, so
        # they can take their time.
        if partition.uneven is not None:
            self.team.finish_background()
        partition.top_up_theta(rng)
        partition.pass_counts(rng)
        # The next three condition on counts with theta integrated out, so theta
        # must be redrawn after them.
        initial_rate = self.move_scale()
        self.draw_strengths(initial_rate)
        self.draw_matrices(self._prior_updates(sums))
        self.draw_theta(sums)
        partition.draw_delta(rng)
        self.draw_likelihood()
        self.team.finish_background()

    def sweep_locally(self, sums: Sums | None = None) -> None:
        """Redraw only what belongs to single rows."""
        self._share_data()
        self.partition.top_up_theta(self.rng)
        self.partition.pass_counts(self.rng)
        self.draw_theta(sums)
        if self.path.priors.per_step:
            self.partition.draw_delta(self.rng)

    def propagate_counts(self) -> None:
        """Find all the counts that the matrices' conditionals need."""
        self._share_data()
        self.log_likelihood -= self.partition.top_up_loadings(self.rng)
        self.partition.top_up_theta(self.rng)
        self.partition.pass_counts(self.rng)

    def _share_data(self) -> None:
        self.log_likelihood = self.partition.share_data(self.rng)
        totals = self.partition.totals
        if len(totals):  # The likelihood has parameters of its own.
            self.latent = self.tallies[0].loading_counts.sum(axis=1)
            self.log_likelihood += self.path.likelihood.log_weight(totals)

    def move_scale(self) -> float:
        """Redraw delta's size and any learned dynamics, with theta integrated out.

        Given theta, delta is pinned to the ratio of two large totals and crawls.
        Given only the counts it is far freer, and the new theta then follows it.
        Returns the rate at which the top layer's nu yields counts at first rows.
        """
        density = self.partition.scale_density()
        return move_scales(self.path, density, self.tallies, self.rng)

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
        tally.loading_prior.fill(self.path.priors.loading_prior(level))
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
        self.partition.draw_theta(sums, self.rng)
        if sums is not None:
            sums.add_scales(self.path.delta, self.path.likelihood, self.path.dynamics)

    def draw_likelihood(self) -> None:
        """Redraw the likelihood's own parameters."""
        self.path.likelihood = self.path.likelihood.redrawn(
            self.latent, self.partition.totals, self.path.priors.epsilon0, self.rng
        )
