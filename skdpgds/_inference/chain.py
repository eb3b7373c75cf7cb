"""A chain between runs, and the place it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._input.series import Series
from .._kernels import pad, padded
from .._model.likelihoods import Likelihood
from .._model.priors import Priors
from .._model.state import Layer, Moment

# The total theta of a row at the start. Posteriors on real data lie near it.
_START_MASS = 10.0


@dataclass
class Chain:
    """All that a solver needs to go on. A run changes only its own copy."""

    priors: Priors
    likelihood: Likelihood
    layers: list[Layer]
    delta: np.ndarray
    average: Moment
    last: Moment
    rng_state: dict[str, Any]
    # Gibbs only: the checksum of the series that the layers' theta belongs to.
    checksum: int | None = None
    # SGMCMC only:
    n_steps_taken: int = 0
    n_rows_seen: int = 0
    largest_step: float = 1.0
    information: list[np.ndarray] | None = None  # per matrix, one per column
    momenta: list[np.ndarray] | None = None  # per layer; the thermostat comes last

    def resumed(self, priors: Priors) -> Chain:
        """Return a chain that shares nothing that a solver writes to."""
        return replace(
            self,
            priors=priors,
            layers=[layer.copy() for layer in self.layers],
            checksum=self.checksum if priors.per_step == self.priors.per_step else None,
        )

    def generator(self) -> np.random.Generator:
        """Return the random generator where it was left."""
        bits = np.random.PCG64(0)
        bits.state = self.rng_state  # type: ignore[assignment]
        return np.random.Generator(bits)


def start_chain(
    series: Series, priors: Priors, likelihood: Likelihood, seed: int, number: int
) -> Chain:
    """Seed the factors with rows spread over time, each parent with its neighbours.

    Chains after the first start with delta up to ten times higher or lower, so
    that their agreement means something.
    """
    rng = np.random.Generator(np.random.PCG64([seed, number]))
    usual = likelihood.rate_for(series.summary.means)
    spread = 10 ** ((-1) ** (number + 1) / ((number + 1) // 2)) if number else 1.0
    delta = spread * max(float(usual.sum()), 0.1) / _START_MASS
    layers, theta = [], []
    mass = _START_MASS / spread
    for level, width in enumerate(priors.widths):
        if level == 0:
            loadings = _seeded_components(series, usual, width, rng)
        else:
            loadings = _banded(priors.widths[level - 1], width, rng)
        transitions = pad(0.5 * np.eye(width) + 0.5 / width)
        strengths = np.full(width, _START_MASS / width)
        rate = priors.gamma0 / _START_MASS
        layers.append(Layer(padded(0, width), loadings, transitions, strengths, 1, rate))
        theta.append(np.full(width, mass / width))
    average = Moment(theta, delta)
    state = dict(rng.bit_generator.state)
    return Chain(priors, likelihood, layers, np.array([delta]), average, average, state)


def _seeded_components(
    series: Series, usual: np.ndarray, width: int, rng: np.random.Generator
) -> np.ndarray:
    components = padded(series.n_features, width)
    background = _shares(_shares(usual) + 0.01 / series.n_features)
    for k in range(width):
        row = int((k + rng.random()) * series.n_steps / width)
        seed = _shares(np.nan_to_num(series.rows(row, row + 1).dense()[0]))
        noise = rng.standard_gamma(2.0, series.n_features)
        components[:, k] = _shares((seed + background) * noise)
    return components


def _banded(n_children: int, width: int, rng: np.random.Generator) -> np.ndarray:
    gap = (np.arange(n_children)[:, None] + 0.5) * width / n_children
    gap = gap - (np.arange(width) + 0.5)
    weights = (np.exp(-(gap**2)) + 1 / width) * rng.standard_gamma(2.0, gap.shape)
    return pad(weights / weights.sum(axis=0))


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1.0)
