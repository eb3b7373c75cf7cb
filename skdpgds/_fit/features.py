"""Features that are made from the layers' states: slower averages, and shares."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._forecasting.averages import exponential_average, gain_for
from .._inference.posterior import Posterior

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
        start = np.tile(self.usual, (len(self.bounds) - 1, 1))
        start[0] = self.earlier.get(half_life, self.first)
        gain = gain_for(half_life)
        return exponential_average(self.theta, self.bounds, gain=gain, start=start)

    def last(self, half_life: float = 0.0) -> np.ndarray:
        """Return `averaged` at the last row of each sequence."""
        return self.averaged(half_life)[self.bounds[1:] - 1]

    def pooled(self, pooling: str) -> np.ndarray:
        """Return a row for each sequence, by one of POOLINGS."""
        if pooling == "last":
            return self.last()
        if pooling == "share":
            # Shares take the scale of the states, so that they are not lost among them.
            return self.usual.sum() * shares(self._means)
        return self._means

    @cached_property
    def _means(self) -> np.ndarray:
        sums = np.add.reduceat(self.theta, self.bounds[:-1])
        return sums / np.diff(self.bounds)[:, None]


def shares(theta: np.ndarray) -> np.ndarray:
    """Make each row sum to one."""
    return theta / theta.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class FeatureChoice:
    """What a transformer outputs: for each summary, a block for each chosen layer."""

    layers: tuple[int, ...]
    pooling: tuple[str, ...] | None  # None gives a row for each row
    half_lives: tuple[float, ...]
    normalize: bool
    smooth: bool

    def features(self, trajectories: list[Trajectory]) -> np.ndarray:
        """Return the blocks side by side."""
        chosen = [trajectories[layer] for layer in self.layers]
        if self.pooling is None:
            half_lives = (0.0, *self.half_lives)
            blocks = [layer.averaged(h) for h in half_lives for layer in chosen]
        else:
            blocks = [layer.pooled(name) for name in self.pooling for layer in chosen]
            blocks += [layer.last(h) for h in self.half_lives for layer in chosen]
        if self.normalize:
            blocks = [shares(block) for block in blocks]
        return np.hstack(blocks)

    @property
    def suffixes(self) -> list[str]:
        """Return the ending of each summary's names."""
        first = [""] if self.pooling is None else [f"_{name}" for name in self.pooling]
        return first + [f"_half_life{half_life:g}" for half_life in self.half_lives]

    def names(self, widths: tuple[int, ...]) -> list[str]:
        """Name the columns of `features`."""
        return [
            f"layer{layer}_factor{factor}{suffix}"
            for suffix in self.suffixes
            for layer in self.layers
            for factor in range(widths[layer])
        ]

    def expected_rows(self, features: np.ndarray, posterior: Posterior) -> np.ndarray:
        """Return the data that the first summary of the lowest layer stands for."""
        widths = posterior.priors.widths
        lowest = min(self.layers)
        layers_before = self.layers[: self.layers.index(lowest)]
        start = sum(widths[layer] for layer in layers_before)
        theta = features[:, start : start + widths[lowest]]

        # Give theta the bottom layer's usual total, and then its factors.
        units = posterior.units()
        usual = posterior.average.theta
        bottom_total = (usual[0] * units[0]).sum()
        if self.normalize:
            theta = theta * bottom_total
        elif lowest:
            theta = theta * (bottom_total / (usual[lowest] * units[lowest]).sum())
        if lowest:
            for loadings in reversed(posterior.in_data_units().loadings[:lowest]):
                theta = theta @ loadings
        delta = np.array([posterior.average.delta])
        return posterior.expected_rows(theta / units[0], delta)
