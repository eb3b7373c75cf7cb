"""Features that are made from the layers' states: slower averages, and shares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._forecasting.averages import exponential_average, gain_for
from .._utils.arguments import is_real, refusal

POOLINGS = "mean", "share", "last"


@dataclass(frozen=True)
class Trajectory:
    """One layer's states over some rows, and those before each sequence."""

    theta: np.ndarray  # (n_steps, K)
    bounds: np.ndarray
    first: np.ndarray  # (K,), before the first sequence
    usual: np.ndarray  # before each later one
    earlier: dict[float, np.ndarray]  # the averages before the first, by half-life

    def averaged(self, half_life: float) -> np.ndarray:
        """Return exponential averages of the rows so far. Zero is theta itself."""
        if not half_life:
            return self.theta
        gain = gain_for(half_life)
        first = np.tile(self.usual, (len(self.bounds) - 1, 1))
        first[0] = self.earlier.get(half_life, self.first)
        return exponential_average(self.theta, self.bounds, gain=gain, start=first)

    def pooled(self, summary: str | float) -> np.ndarray:
        """Return a row for each sequence: one of POOLINGS, or an average at its end."""
        if summary == "last" or not isinstance(summary, str):
            half_life = 0.0 if isinstance(summary, str) else summary
            return self.averaged(half_life)[self.bounds[1:] - 1]
        if summary == "share":  # On the scale of the others, so that it is not lost.
            return self.usual.sum() * shares(self._means)
        return self._means

    @cached_property
    def _means(self) -> np.ndarray:
        sums = np.add.reduceat(self.theta, self.bounds[:-1])
        return sums / np.diff(self.bounds)[:, None]


def shares(theta: np.ndarray) -> np.ndarray:
    """Make each row sum to one."""
    return theta / theta.sum(axis=1, keepdims=True)


def read_half_lives(value: Any) -> tuple[float, ...]:
    """Check the parameter. A bare number is one half-life."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    items = () if items is None else [items] if is_real(items) else items
    if not (
        isinstance(items, list | tuple | range)
        and all(is_real(item) and 0 < item < np.inf for item in items)
        and len({f"{item:g}" for item in items}) == len(items)
    ):
        raise refusal("half_lives", "None, or distinct positive numbers of rows", value)
    return tuple(map(float, items))


def read_pooling(value: Any) -> tuple[str, ...] | None:
    """Check the parameter. A bare name is one summary."""
    items = (value,) if isinstance(value, str) else value
    if items is not None and not (
        isinstance(items, list | tuple)
        and all(isinstance(item, str) and item in POOLINGS for item in items)
        and 0 < len(set(items)) == len(items)
    ):
        raise refusal("pooling", f"None, or distinct names from {POOLINGS}", value)
    return None if items is None else tuple(items)
