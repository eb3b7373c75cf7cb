"""How a layer's state follows from its past and from the layer above."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import logit

from .. import _kernels
from .priors import Priors

# The bottom layer's concentration trades off exactly with delta, so it is fixed.
_BOTTOM_RATE = 2.0
# The prior of a learned persistence is uniform, and that of a stiffness log-uniform.
# A stiffness is a layer's concentration over the pull on the layer below: about the
# square of the rows that it remembers. These ranges keep upper layers slow, which the
# likelihood hardly minds and features need, and keep a pull from falling to nothing.
_BOTTOM_RANGE, _UPPER_RANGE, _STIFFNESS_RANGE = (0.01, 0.99), (0.97, 0.999), (100, 1000)
_BOTTOM_START, _UPPER_START, _STIFFNESS_START = 0.9, 0.98, 150


@dataclass(frozen=True)
class Dynamics:
    """theta ~ Gamma(tau0 (pull * from above + inertia * from before), tau0 * rate).

    Each field has a value for each layer. At a sequence's first row the pull is one.
    """

    pull: np.ndarray
    inertia: np.ndarray
    rate: np.ndarray
    first_rate: np.ndarray

    @classmethod
    def starting(cls, priors: Priors) -> Dynamics:
        """Return the dynamics that the priors fix, or where learning them starts."""
        n_lower = len(priors.widths) - 1
        if priors.persistence is None:
            return cls.at(
                _coordinates(n_lower, _BOTTOM_START, _UPPER_START, _STIFFNESS_START)
            )
        shares = np.broadcast_to(priors.persistence, n_lower)
        rate = np.append(np.full(n_lower, 1.0 + (priors.dynamics == "balanced")), 1)
        return cls(
            pull=np.append(2 - 2 * shares, 0),
            inertia=np.append(2 * shares, 1),
            rate=rate,
            first_rate=rate,
        )

    @classmethod
    def at(cls, point: Sequence[float]) -> Dynamics:
        """Return learned dynamics, from their `coordinates`."""
        rate, layers = _BOTTOM_RATE if len(point) else 1.0, []
        for odds, stiffness in zip(point[::2], point[1::2], strict=True):
            pull = rate / (1 + math.exp(odds))
            layers.append((pull, rate - pull, rate, 1.0))
            rate = pull * math.exp(stiffness)
        return cls(*np.array([*layers, (0.0, rate, rate, 1.0)]).T)

    @property
    def coordinates(self) -> list[float]:
        """Return each lower layer's log-odds of persistence, and its log stiffness."""
        return [
            math.log(each / pull)
            for (pull, inertia, *_), (_, _, rate, _) in pairwise(self.weights.tolist())
            for each in (inertia, rate)
        ]

    @property
    def persistence(self) -> np.ndarray:
        """Return the share of each layer's mean that comes from its own past."""
        return self.inertia / (self.inertia + self.pull)

    def toward(self, other: Dynamics, weight: float) -> Dynamics:
        """Return an average of learned dynamics, with `weight` on the other."""
        if other is self:
            return self
        pairs = zip(self.coordinates, other.coordinates, strict=True)
        return Dynamics.at([a + weight * (b - a) for a, b in pairs])

    def bottom_alone(self) -> Dynamics:
        """Return the dynamics of the bottom layer with nothing above it."""
        rate = self.rate[:1]
        return Dynamics(
            pull=0 * rate, inertia=rate, rate=rate, first_rate=self.first_rate[:1]
        )

    @cached_property
    def weights(self) -> np.ndarray:
        """Return the fields as the kernels read them."""
        return np.array([self.pull, self.inertia, self.rate, self.first_rate]).T.copy()


def _coordinates(n_lower: int, bottom: float, upper: float, stiffness: float) -> Any:
    shares = [upper if level else bottom for level in range(n_lower)]
    return np.ravel([(logit(share), np.log(stiffness)) for share in shares])


@cache
def prior_bounds(n_layers: int) -> np.ndarray:
    """Return the two ends of each coordinate's prior: (n_coordinates, 2)."""
    ends = zip(_BOTTOM_RANGE, _UPPER_RANGE, _STIFFNESS_RANGE, strict=True)
    return np.column_stack([_coordinates(n_layers - 1, *end) for end in ends])


def step(
    dynamics: Dynamics,
    tau0: float,
    loadings: Sequence[np.ndarray],
    transitions: Sequence[np.ndarray],
    theta: Sequence[np.ndarray],
    rng: np.random.Generator | None = None,
    top_total: float | None = None,
) -> list[np.ndarray]:
    """Return the next state of each row of theta: its mean, or a draw if given rng.

    A factor is a row here. With `top_total`, the top layer is rescaled to that sum.
    """
    following: list[np.ndarray] = []
    project = _kernels.core.project
    for level in reversed(range(len(theta))):
        shape = dynamics.inertia[level] * project(theta[level], transitions[level])
        if following:
            shape += dynamics.pull[level] * project(following[0], loadings[level])
        if rng is not None:
            shape = rng.standard_gamma(tau0 * shape) / tau0
        if top_total is not None and not following:
            shape = np.maximum(shape, 1e-300)
            shape = shape / shape.sum(axis=1, keepdims=True) * top_total
        following.insert(0, shape / dynamics.rate[level])
    return following
