"""The regression of a target on the filtered states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from .._kernels.threads import one_blas_thread
from .features import Trajectory, shares

# Neighbouring rows resemble each other, so whole blocks of time are held out.
_N_BLOCKS = 5
_PENALTIES = np.logspace(-8, 1, 19)  # as shares of the features' total scatter


@dataclass(frozen=True)
class Recipe:
    """Which features are made of the states."""

    half_lives: tuple[float, ...] = (0.0,)  # zero is the states themselves
    roots: bool = False
    shares: bool = False  # each block is also given as shares

    def features(self, states: list[Trajectory]) -> np.ndarray:
        """Return all layers side by side, for each half-life."""
        blocks = [layer.averaged(h) for h in self.half_lives for layer in states]
        features = np.hstack(blocks)
        if self.shares:
            usual = states[0].usual.sum()  # puts them on the states' scale
            features = np.hstack([features, *(usual * shares(b) for b in blocks)])
        return np.sqrt(features) if self.roots else features


_SPEEDS = 0.0, 4.0, 16.0
_RECIPES = (
    Recipe(),
    Recipe(half_lives=_SPEEDS),
    Recipe(half_lives=_SPEEDS, roots=True, shares=True),
)


@dataclass(frozen=True)
class Readout:
    """The default readout: a ridge regression, held as plain arrays."""

    recipe: Recipe
    coefficients: np.ndarray  # (n_features,) or (n_features, n_targets)
    intercept: np.ndarray
    lowest: np.ndarray  # zero for a target that was never negative


def check_readout(readout: Any) -> None:
    """Refuse a readout that could only fail after the long part of a fit."""
    methods = ("fit", "predict", "get_params")
    if readout is not None and (
        isinstance(readout, type) or not all(hasattr(readout, name) for name in methods)
    ):
        raise ValueError(
            "The 'readout' parameter must be None or a scikit-learn regressor, such "
            f"as Ridge(). Got {readout!r}."
        )


def half_lives_of(readout: Any) -> tuple[float, ...]:
    """Return those of the slow averages that a fitted readout reads."""
    return readout.recipe.half_lives[1:] if isinstance(readout, Readout) else ()


def read_out(readout: Any, states: list[Trajectory]) -> np.ndarray:
    """Return the targets. Unlike BLAS, einsum treats every row alike."""
    if not isinstance(readout, Readout):
        return readout.predict(Recipe().features(states))
    features = readout.recipe.features(states)
    linear = np.einsum("nk,k...->n...", features, readout.coefficients)
    return np.maximum(linear + readout.intercept, readout.lowest)


def fit_own_readout(readout: Any, features: np.ndarray, y: np.ndarray) -> Any:
    """Fit a copy of the user's regressor."""
    readout = clone(readout)
    if y.ndim == 2 and not get_tags(readout).target_tags.multi_output:
        readout = MultiOutputRegressor(readout)
    return readout.fit(features, y)


def fit_readout(readout: Any, states: list[Trajectory], y: np.ndarray) -> Any:
    """Fit a copy of the user's regressor, or the default."""
    if readout is not None:
        return fit_own_readout(readout, Recipe().features(states), y)
    targets = y.reshape(len(y), -1)
    with one_blas_thread():
        fits = {each: _ridge(each.features(states), targets) for each in _RECIPES}
    recipe = min(fits, key=lambda each: fits[each][0])
    _, coefficients, intercept = fits[recipe]
    return Readout(
        recipe=recipe,
        coefficients=coefficients.reshape(-1, *y.shape[1:]),
        intercept=intercept.reshape(y.shape[1:]),
        lowest=np.where(y.min(axis=0) >= 0, 0.0, -np.inf),
    )


def _ridge(features: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the least held-out error, and the coefficients and intercept with it.

    One eigendecomposition for each block serves all penalties, where RidgeCV would
    solve for each. Features share one scale: standardising would magnify unused ones.
    """
    X, Y = features - features.mean(axis=0), y - y.mean(axis=0)
    basis = np.eye(X.shape[1])
    if len(X) < len(basis):  # The coefficients lie in the span of the rows.
        basis = np.linalg.qr(X.T)[0]
        X = X @ basis
    gram, moments = X.T @ X, X.T @ Y
    penalties = _PENALTIES * max(np.trace(gram), 1e-10)
    errors, variances = np.zeros(len(penalties)), Y.var(axis=0) + 1e-100
    for x, held in zip(*(np.array_split(A, _N_BLOCKS) for A in (X, Y)), strict=True):
        n_others = max(len(X) - len(x), 1)
        x_mean, y_mean = -x.sum(axis=0) / n_others, -held.sum(axis=0) / n_others
        values, vectors = np.linalg.eigh(
            gram - x.T @ x - n_others * np.outer(x_mean, x_mean)
        )
        others = moments - x.T @ held - n_others * np.outer(x_mean, y_mean)
        rotated, others = (x - x_mean) @ vectors, vectors.T @ others
        for place, penalty in enumerate(penalties):
            guess = y_mean + rotated @ (others / (values + penalty)[:, None])
            errors[place] += ((held - guess) ** 2 / variances).sum()
    ridge = penalties[errors.argmin()] * np.eye(len(gram))
    coefficients = basis @ np.linalg.solve(gram + ridge, moments)
    intercept = y.mean(axis=0) - features.mean(axis=0) @ coefficients
    return float(errors.min()), coefficients, intercept
