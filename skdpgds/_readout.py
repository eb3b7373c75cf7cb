"""The regression of a target on the filtered features."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags


@dataclass(frozen=True)
class Readout:
    """The default readout: a ridge regression, held as plain arrays."""

    coefficients: np.ndarray  # (n_features,) or (n_features, n_targets)
    intercept: np.ndarray
    lowest: np.ndarray  # zero for a target that was never negative

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Return the targets. Unlike BLAS, einsum treats every row alike."""
        linear = np.einsum("nk,k...->n...", features, self.coefficients)
        return np.maximum(linear + self.intercept, self.lowest)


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


def fit_readout(readout: Any, features: np.ndarray, y: np.ndarray) -> Any:
    """Fit a copy of the user's regressor, or the default."""
    if readout is not None:
        readout = clone(readout)
        if y.ndim == 2 and not get_tags(readout).target_tags.multi_output:
            readout = MultiOutputRegressor(readout)
        return readout.fit(features, y)
    lowest = np.where(y.min(axis=0) >= 0, 0.0, -np.inf)
    shape = (features.shape[1], *y.shape[1:])
    # One scale for all features: standardising would magnify unused factors.
    scatter = len(features) * features.var(axis=0).sum()
    if scatter < 1e-20:
        return Readout(
            coefficients=np.zeros(shape),
            intercept=np.asarray(y.mean(axis=0)),
            lowest=lowest,
        )
    ridge = RidgeCV(alphas=scatter * np.logspace(-8, 1, 19)).fit(features, y)
    intercept = np.reshape(ridge.intercept_, y.shape[1:])
    return Readout(
        coefficients=ridge.coef_.T.reshape(shape).copy(),
        intercept=intercept,
        lowest=lowest,
    )
