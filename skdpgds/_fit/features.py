"""Features that are made from the layers' states: slower averages, and shares."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.signal import lfilter

from .._utils.arguments import is_real, refusal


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
        gain = -np.expm1(-np.log(2) / half_life)
        out = np.empty_like(self.theta)
        for start, stop in pairwise(self.bounds):
            before = self.usual if start else self.earlier.get(half_life, self.first)
            carried = (1 - gain) * before
            out[start:stop] = lfilter(
                [gain], [1, gain - 1], self.theta[start:stop], axis=0, zi=carried[None]
            )[0]
        return out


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
