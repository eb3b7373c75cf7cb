"""The model's variables as the kernels hold them, and the state between two rows.

Matrices are padded, in single precision, and in the paper's orientation: a factor
is a column, and columns sum to one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._kernels import pad, padded
from .._time.timeline import START, Timeline
from .dynamics import Dynamics
from .likelihoods import Likelihood
from .priors import Priors


@dataclass
class Layer:
    """One layer's variables."""

    theta: np.ndarray  # (n_steps, K)
    loadings: np.ndarray  # Phi: (K of the layer below, or n_features; K)
    transitions: np.ndarray  # Pi: (K, K), [to, from]
    strengths: np.ndarray  # nu: (K,)
    stickiness: float = 1.0  # xi
    strength_rate: float = 1.0  # beta

    def copy(self) -> Layer:
        """Return a padded copy, also of a layer that lost its padding in a pickle."""
        return replace(
            self,
            theta=pad(self.theta),
            loadings=pad(self.loadings),
            transitions=pad(self.transitions),
            strengths=np.array(self.strengths),
        )


@dataclass
class Path:
    """All variables over one stretch of rows."""

    priors: Priors
    likelihood: Likelihood
    dynamics: Dynamics
    layers: list[Layer]
    delta: np.ndarray  # (1,), or (n_steps,) with a scale per step
    bounds: np.ndarray  # sequence i is rows bounds[i] to bounds[i + 1]
    # Per layer, (n_sequences, K): a known state before each sequence. With None,
    # sequences begin as the model's first row does.
    anchors: list[np.ndarray] | None = None


@dataclass(frozen=True)
class LatentState:
    """The expected state at one row: all that the next row depends on."""

    theta: list[np.ndarray]  # per layer, (K,)
    delta: float

    def toward(self, other: LatentState, weight: float) -> LatentState:
        """Return a weighted average, with `weight` on the other."""
        theta = [
            a + weight * (b - a) for a, b in zip(self.theta, other.theta, strict=True)
        ]
        return LatentState(
            theta=theta, delta=self.delta + weight * (other.delta - self.delta)
        )


@dataclass(frozen=True)
class State:
    """Everything that carries from one row to the next. It is never changed in place.

    Reading two stretches in turn, with the state passed on, is reading both at once.
    """

    latents: list[LatentState]  # one per chain
    memory: dict[str, np.ndarray]  # the blend's
    # For each half-life, each layer's slow average. An absent one equals theta.
    averages: dict[float, list[np.ndarray]] = field(default_factory=dict)
    # The columns that the sequence has had. Formats before the fourth did not say.
    occurred: np.ndarray | None = field(default_factory=lambda: np.empty(0, np.int64))
    timeline: Timeline = START
    updated: bool = False  # it lies beyond the rows that were learned from

    def flat(self) -> np.ndarray:
        """Return (1, n_chains, all layers' theta and then delta)."""
        by_chain = [
            np.concatenate([*latent.theta, [latent.delta]]) for latent in self.latents
        ]
        return np.array([by_chain])


def over_rows(layers: list[Layer], n_steps: int) -> list[Layer]:
    """Return layers that share these matrices, with an empty theta of a new length."""
    return [
        replace(layer, theta=padded(n_steps, len(layer.strengths))) for layer in layers
    ]
