"""The steps of the Gibbs sweep, which both solvers and the smoother share.

docs/method.rst derives them, and says why their order matters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._input.series import Rows
from .._kernels import new_key, pad, padded
from .._model.priors import transition_prior
from .._model.state import Layer, Path
from .slicing import slice_from_zero

if TYPE_CHECKING:
    from .._kernels._portable import Team

# Data without a single count say nothing about delta, and its prior is very wide.
_MIN_DELTA, _MAX_DELTA = 1e-30, 1e15


class Tally:
    """One layer's latent counts, as the backward pass leaves them."""

    def __init__(self, layer: Layer) -> None:
        n_steps, width = layer.theta.shape
        self.counts = padded(n_steps, width, np.int64)
        self.loading_counts = padded(len(layer.loadings), width, np.int64)
        self.transition_counts = padded(width, width, np.int64)
        self.initial_counts = np.zeros(width, np.int64)
        self.customers = np.zeros(n_steps)
        self.carried = np.zeros(n_steps)


@dataclass
class DirichletUpdate:
    """A matrix to redraw. See draw_dirichlets in src_cython/dirichlet.pxi."""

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
        self.gamma_rate = 0.0
        self.n_draws = 0

    def add_scales(self, delta: np.ndarray | float, gamma_rate: float) -> None:
        """Close one draw. The kernels have added its arrays."""
        self.delta += delta
        self.gamma_rate += gamma_rate
        self.n_draws += 1

    def means(self, sums: Sequence[np.ndarray | None]) -> list[np.ndarray]:
        """Turn one of the lists of sums into means, in place."""
        return [np.divide(s, self.n_draws, out=s) for s in sums if s is not None]


class Sweeper:
    """Redraws a path in place, given its rows."""

    def __init__(
        self, path: Path, rows: Rows, rng: np.random.Generator, team: Team
    ) -> None:
        self.path, self.rng, self.team = path, rng, team
        self.cells, self.observed = rows.along_longer_axis(), rows.observed
        self.data_total = float(np.nansum(rows.values))
        self.log_constant = path.likelihood.log_constant(rows.values)
        self.tallies = [Tally(layer) for layer in path.layers]
        self.zeta = np.zeros((len(path.layers) + 1, len(rows)))
        self.no_sums = Sums(path, matrices=False, theta=False)
        self.log_likelihood = math.nan
        self.n_latent = 0
        self.masses = self._masses()

    def sweep(self, sums: Sums | None = None) -> None:
        """Redraw everything once."""
        self.propagate_counts()
        self.move_scale()
        # These condition on counts with theta integrated out, so theta must follow.
        self.draw_strengths()
        self.draw_matrices(self.matrix_updates(sums))
        self.draw_theta(sums)
        self.draw_delta()
        self.draw_likelihood()
        if sums is not None:
            sums.add_scales(self.path.delta, self.path.likelihood.gamma_rate)

    def sweep_locally(self, sums: Sums | None = None) -> None:
        """Redraw only what belongs to single rows."""
        self.propagate_counts()
        self.draw_theta(sums)
        if self.path.priors.per_step:
            self.draw_delta()
        if sums is not None:
            sums.add_scales(self.path.delta, self.path.likelihood.gamma_rate)

    def propagate_counts(self) -> None:
        """Share the data among the factors, and pass the counts back and up.

        This also finds the log-likelihood of the state before the sweep.
        """
        path, core = self.path, _kernels.core
        exposure = path.delta * self.observed
        evidence, self.n_latent = core.allocate(
            self.cells,
            path.likelihood,
            exposure,
            path.layers[0],
            self.tallies[0],
            new_key(self.rng),
            self.team,
        )
        total_rate = float((exposure * self.masses).sum())
        self.log_likelihood = evidence + self.log_constant - total_rate
        end_zeta = path.priors.end_zeta(path.delta[0])
        core.backward(path, self.tallies, end_zeta, new_key(self.rng), self.team)
        self._run_zeta(path.delta)

    def move_scale(self) -> None:
        """Multiply delta by a factor drawn with theta integrated out.

        Given theta, delta is pinned to the ratio of two large totals and crawls.
        Given only the counts it is far freer, and the new theta then follows it.
        """
        path, priors, bottom = self.path, self.path.priors, self.tallies[0]
        delta, tau0, epsilon0 = path.delta, priors.tau0, priors.epsilon0
        firsts, lasts = path.bounds[:-1], path.bounds[1:] - 1
        power = (bottom.customers - bottom.carried).sum() + epsilon0 * len(delta)
        prior_rate, highest = epsilon0 * delta.sum(), delta.max()
        end_counts = [tally.carried[lasts].sum() for tally in self.tallies]
        start_masses = self._start_masses()

        def log_density(log_factor: float) -> float:
            factor = math.exp(min(log_factor, 200))
            if not _MIN_DELTA <= factor * highest <= _MAX_DELTA:
                return -math.inf
            total = power * log_factor - prior_rate * factor
            total -= self._run_zeta(factor * delta)
            total -= tau0 * (start_masses * self.zeta[1:, firsts]).sum()
            if priors.steady_state:
                total += np.dot(end_counts, np.log(priors.end_zeta(factor * delta[0])))
            return total

        width = 10 / math.sqrt(1 + bottom.carried.sum())
        path.delta = delta * math.exp(slice_from_zero(log_density, width, self.rng))
        self._run_zeta(path.delta)

    def draw_strengths(self) -> None:
        """Redraw nu, xi and beta, with the transitions integrated out."""
        path = self.path
        at_start = path.priors.tau0 * self.zeta[-1, path.bounds[:-1]].sum()
        for layer, tally in zip(path.layers, self.tallies, strict=True):
            rate = at_start if layer is path.layers[-1] else 0.0
            layer.stickiness, layer.strength_rate = _kernels.core.draw_strengths(
                layer, tally, path.priors, rate, new_key(self.rng), self.team
            )

    def matrix_updates(self, sums: Sums | None) -> list[DirichletUpdate]:
        """Describe the conditionals of each layer's loadings and transitions."""
        sums = sums or self.no_sums
        updates = []
        for level, layer in enumerate(self.path.layers):
            tally, strengths = self.tallies[level], layer.strengths.astype(np.float32)
            eta = pad(np.full((1, len(strengths)), self.path.priors.eta0))
            alpha = pad(transition_prior(strengths, layer.stickiness))
            updates += [
                DirichletUpdate(
                    layer.loadings, tally.loading_counts, eta, sums.loadings[level]
                ),
                DirichletUpdate(
                    layer.transitions,
                    tally.transition_counts,
                    alpha,
                    sums.transitions[level],
                ),
            ]
        return updates

    def draw_matrices(self, updates: list[DirichletUpdate]) -> None:
        """Redraw the loadings and transitions."""
        _kernels.core.draw_dirichlets(updates, new_key(self.rng), self.team)

    def draw_theta(self, sums: Sums | None = None) -> None:
        """Redraw theta, forward in time and down the layers."""
        _kernels.core.forward(
            self.path,
            self.tallies,
            self.zeta,
            self.path.priors.end_zeta(self.path.delta[0]),
            (sums or self.no_sums).theta,
            new_key(self.rng),
            self.team,
        )
        self.masses = self._masses()

    def draw_delta(self) -> None:
        """Redraw delta given theta."""
        priors, bottom = self.path.priors, self.tallies[0]
        counts, masses = bottom.customers - bottom.carried, self.masses * self.observed
        if not priors.per_step:
            counts, masses = counts.sum(keepdims=True), masses.sum(keepdims=True)
        delta = self.rng.standard_gamma(priors.epsilon0 + counts)
        self.path.delta = (delta / (priors.epsilon0 + masses)).clip(
            _MIN_DELTA, _MAX_DELTA
        )

    def draw_likelihood(self) -> None:
        """Redraw the likelihood's own parameters."""
        self.path.likelihood = self.path.likelihood.redrawn(
            self.n_latent, self.data_total, self.path.priors.epsilon0, self.rng
        )

    def mean_delta(self) -> float:
        """Return delta, or its mean over the observed rows."""
        delta = self.path.delta
        if len(delta) > 1 and self.observed.any():
            delta = delta[self.observed > 0]
        return float(delta.mean())

    def _masses(self) -> np.ndarray:
        return np.einsum("tk->t", self.path.layers[0].theta).astype(np.float64)

    def _start_masses(self) -> np.ndarray:
        """Return the mass that each layer inherits at each sequence's first row."""
        path = self.path
        if path.anchors is not None:
            return np.array([anchor.sum(axis=1) for anchor in path.anchors])
        masses = np.zeros((len(path.layers), 1))
        masses[-1] = path.layers[-1].strengths.sum()
        return masses

    def _run_zeta(self, delta: np.ndarray) -> float:
        return _kernels.core.run_zeta(
            delta * self.observed,
            self.path.bounds,
            self.path.priors,
            self.path.priors.end_zeta(delta[0]),
            [tally.customers for tally in self.tallies],
            self.zeta,
        )
