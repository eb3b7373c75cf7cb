"""How a layer's state follows from its past and from the layer above."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from .. import _kernels
from .counts import TINY
from .priors import Priors


class _Setting(NamedTuple):
    """Learned dynamics in which all upper layers are alike.

    A stiffness is a layer's concentration over the pull on the layer below: about the
    square of the rows that it remembers.
    """

    bottom_persistence: float
    upper_persistence: float
    stiffness: float

    def hastened(self, haste: float) -> _Setting:
        """Return it with upper layers that are so many times quicker."""
        renewal = min(haste * (1 - self.upper_persistence), _MOST_RENEWAL)
        return self._replace(
            upper_persistence=1 - renewal, stiffness=self.stiffness / haste
        )

    def coordinates(self, n_lower: int) -> Any:
        """Return it as `Dynamics.coordinates`, for so many layers below the top."""
        point = []
        for level in range(n_lower):
            share = self.bottom_persistence if level == 0 else self.upper_persistence
            point += [logit(share), np.log(self.stiffness)]
        return np.array(point)


# The prior of a learned persistence is uniform, and that of a stiffness log-uniform.
# These ends keep upper layers slow, which the likelihood hardly minds and features
# need, and keep a pull from falling to nothing.
_LOWEST = _Setting(bottom_persistence=0.01, upper_persistence=0.97, stiffness=100)
_HIGHEST = _Setting(bottom_persistence=0.99, upper_persistence=0.999, stiffness=1000)
_START = _Setting(bottom_persistence=0.9, upper_persistence=0.98, stiffness=150)
_MOST_RENEWAL = 0.5  # of an upper layer in one row, however short the series
# The bottom layer's concentration trades off exactly with delta, so it is fixed.
_BOTTOM_RATE = 2.0
# Under a fixed persistence, pull and inertia add up to this below the top layer.
_FIXED_WEIGHT = 2.0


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
            return cls.at(_START.hastened(priors.haste).coordinates(n_lower))
        shares = np.broadcast_to(priors.persistence, n_lower)
        lower_rate = _FIXED_WEIGHT if priors.dynamics == "balanced" else 1.0
        # The top layer has no pull, and an inertia and a rate of one.
        rate = np.append(np.full(n_lower, lower_rate), 1)
        return cls(
            pull=np.append(_FIXED_WEIGHT - _FIXED_WEIGHT * shares, 0),
            inertia=np.append(_FIXED_WEIGHT * shares, 1),
            rate=rate,
            first_rate=rate,
        )

    @classmethod
    def at(cls, point: Sequence[float]) -> Dynamics:
        """Return learned dynamics, from their `coordinates`."""
        rates = [_BOTTOM_RATE if len(point) else 1.0]
        pulls = []
        for log_odds, log_stiffness in zip(point[::2], point[1::2], strict=True):
            pulls.append(rates[-1] / (1 + math.exp(log_odds)))
            rates.append(pulls[-1] * math.exp(log_stiffness))
        pull = np.array([*pulls, 0.0])  # Nothing lies above the top layer.
        rate = np.array(rates)
        return cls(
            pull=pull, inertia=rate - pull, rate=rate, first_rate=np.ones(len(rate))
        )

    @property
    def coordinates(self) -> list[float]:
        """Return each lower layer's log-odds of persistence, and its log stiffness."""
        inertias, rates = self.inertia.tolist(), self.rate.tolist()
        point = []
        for level, pull in enumerate(self.pull.tolist()[:-1]):
            point.append(math.log(inertias[level] / pull))
            point.append(math.log(rates[level + 1] / pull))
        return point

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
        """Return the fields as the kernels read them: (n_layers, 4)."""
        return np.array([self.pull, self.inertia, self.rate, self.first_rate]).T.copy()


@cache
def prior_bounds(n_layers: int, haste: float) -> np.ndarray:
    """Return the two ends of each coordinate's prior: (n_coordinates, 2)."""
    ends = _LOWEST.hastened(haste), _HIGHEST.hastened(haste)
    return np.column_stack([end.coordinates(n_layers - 1) for end in ends])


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

    A factor is a row here: theta is (n_rows, K) and transitions are (K, K) for each
    layer, and loadings are (K above, K) for each below the top. With `top_total`, the
    top layer is rescaled to that sum.
    """
    following: list[np.ndarray] = []  # It fills from the top layer down.
    project = _kernels.core.project
    for level in reversed(range(len(theta))):
        is_top = level == len(theta) - 1
        shape = dynamics.inertia[level] * project(theta[level], transitions[level])
        if not is_top:
            shape += dynamics.pull[level] * project(following[0], loadings[level])
        if rng is not None:
            shape = rng.standard_gamma(tau0 * shape) / tau0
        if is_top and top_total is not None:
            shape = np.maximum(shape, TINY)
            shape = shape / shape.sum(axis=1, keepdims=True) * top_total
        following.insert(0, shape / dynamics.rate[level])
    return following
