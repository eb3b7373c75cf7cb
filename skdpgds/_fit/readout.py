"""The regression of a target for each row on the filtered states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from .._kernels.threads import one_blas_thread
from .features import Trajectory, shares
from .ridge import ridge_by_blocks


@dataclass(frozen=True)
class Recipe:
    """Which features are made of the states."""

    half_lives: tuple[float, ...] = (0.0,)  # the first is zero: the states themselves
    roots: bool = False
    shares: bool = False  # each block is also given as shares

    def features(self, layers: list[Trajectory]) -> np.ndarray:
        """Return all layers side by side, for each half-life."""
        blocks = [layer.averaged(h) for h in self.half_lives for layer in layers]
        if self.shares:
            usual_total = layers[0].usual.sum()  # puts them on the states' scale
            blocks += [usual_total * shares(block) for block in blocks]
        features = np.hstack(blocks)
        return np.sqrt(features) if self.roots else features


_HALF_LIVES = 0.0, 4.0, 16.0  # A label often changes more slowly than the counts.
_PLAIN = Recipe()
_RECIPES = (
    _PLAIN,
    Recipe(half_lives=_HALF_LIVES),
    Recipe(half_lives=_HALF_LIVES, roots=True, shares=True),
)


@dataclass(frozen=True)
class Readout:
    """The default readout: a ridge regression, held as plain arrays."""

    recipe: Recipe
    coefficients: np.ndarray  # (n_features,) or (n_features, n_targets)
    intercept: np.ndarray
    lowest: np.ndarray  # as from `lowest_of`


def half_lives_of(readout: Any) -> tuple[float, ...]:
    """Return those of the slow averages that a fitted readout reads."""
    if isinstance(readout, Readout):
        return readout.recipe.half_lives[1:]
    return ()


def lowest_of(y: np.ndarray) -> np.ndarray:
    """Return the floor of each target's predictions: zero if it was never negative."""
    return np.where(y.min(axis=0) >= 0, 0.0, -np.inf)


def rowwise_product(features: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Multiply so that no row's rounding depends on the others, as it does in BLAS."""
    return np.einsum("nk,k...->n...", features, coefficients)


def read_out(readout: Any, layers: list[Trajectory]) -> np.ndarray:
    """Return each row's target."""
    if not isinstance(readout, Readout):
        return readout.predict(_PLAIN.features(layers))
    linear = rowwise_product(readout.recipe.features(layers), readout.coefficients)
    return np.maximum(linear + readout.intercept, readout.lowest)


def fit_users_readout(readout: Any, features: np.ndarray, y: np.ndarray) -> Any:
    """Fit a copy of the user's regressor."""
    readout = clone(readout)
    if y.ndim == 2 and not get_tags(readout).target_tags.multi_output:
        readout = MultiOutputRegressor(readout)
    return readout.fit(features, y)


def fit_readout(readout: Any, layers: list[Trajectory], y: np.ndarray) -> Any:
    """Fit a copy of the user's regressor, or the default."""
    if readout is not None:
        return fit_users_readout(readout, _PLAIN.features(layers), y)
    targets = y.reshape(len(y), -1)
    with one_blas_thread():
        fits = [
            ridge_by_blocks(recipe.features(layers), targets) for recipe in _RECIPES
        ]
    best = int(np.argmin([fit.error for fit in fits]))
    target_shape = y.shape[1:]
    return Readout(
        recipe=_RECIPES[best],
        coefficients=fits[best].coefficients.reshape(-1, *target_shape),
        intercept=fits[best].intercept.reshape(target_shape),
        lowest=lowest_of(y),
    )
