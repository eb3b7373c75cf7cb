"""Choose a ridge penalty by held-out error, for the two default readouts.

RidgeCV gives the same choices. On blocks of time it solves once for each penalty and
block, and takes 40 to 100 times as long. Leaving one out, it cannot reuse the products
of the rows for several mixes of the features, and takes up to 10 times as long.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._input.series import spans

# Neighbouring rows resemble each other, so whole blocks of time are held out.
_N_BLOCKS = 5
RELATIVE_PENALTIES = np.logspace(-8, 1, 19)  # as shares of the features' total scatter
_UNIT_PENALTIES = np.logspace(-2, 5, 22)  # on features of total variance one
_COLUMNS_AT_ONCE = 2000
# These keep constant features, a constant target and a lone row from dividing by zero.
_LEAST_SCATTER = 1e-10
_TINY = 1e-100
_LEAST_RESIDUAL_SHARE = 1e-9


@dataclass(frozen=True)
class RidgeFit:
    """A regression at the penalty whose held-out error was least."""

    error: float
    coefficients: np.ndarray  # (n_features, n_targets)
    intercept: np.ndarray  # (n_targets,)


def ridge_by_blocks(features: np.ndarray, targets: np.ndarray) -> RidgeFit:
    """Regress (n, n_targets) on (n, n_features) rows in time order.

    Features share one scale: standardising them would magnify the unused ones.
    """
    X = features - features.mean(axis=0)
    Y = targets - targets.mean(axis=0)
    basis = np.eye(X.shape[1])
    if len(X) < len(basis):  # The coefficients lie in the span of the rows.
        basis, _ = np.linalg.qr(X.T)
        X = X @ basis
    gram = X.T @ X
    moments = X.T @ Y
    penalties = RELATIVE_PENALTIES * max(np.trace(gram), _LEAST_SCATTER)
    errors = _block_errors(X, Y, gram, moments, penalties)

    ridge = penalties[errors.argmin()] * np.eye(len(gram))
    coefficients = basis @ np.linalg.solve(gram + ridge, moments)
    intercept = targets.mean(axis=0) - features.mean(axis=0) @ coefficients
    return RidgeFit(float(errors.min()), coefficients, intercept)


def _block_errors(
    X: np.ndarray,
    Y: np.ndarray,
    gram: np.ndarray,
    moments: np.ndarray,
    penalties: np.ndarray,
) -> np.ndarray:
    """Return each penalty's squared error on held-out blocks of centred X and Y."""
    errors = np.zeros(len(penalties))
    variances = Y.var(axis=0) + _TINY
    blocks = zip(
        np.array_split(X, _N_BLOCKS), np.array_split(Y, _N_BLOCKS), strict=True
    )
    for X_test, Y_test in blocks:
        # All rows add up to zero, so the other blocks' sums follow from this one's.
        n_train = max(len(X) - len(X_test), 1)
        x_mean = -X_test.sum(axis=0) / n_train
        y_mean = -Y_test.sum(axis=0) / n_train
        train_gram = gram - X_test.T @ X_test - n_train * np.outer(x_mean, x_mean)
        train_moments = moments - X_test.T @ Y_test - n_train * np.outer(x_mean, y_mean)

        # One eigendecomposition serves all penalties.
        eigenvalues, eigenvectors = np.linalg.eigh(train_gram)
        rotated_test = (X_test - x_mean) @ eigenvectors
        rotated_moments = eigenvectors.T @ train_moments
        for index, penalty in enumerate(penalties):
            coefficients = rotated_moments / (eigenvalues + penalty)[:, None]
            predicted = y_mean + rotated_test @ coefficients
            errors[index] += ((Y_test - predicted) ** 2 / variances).sum()
    return errors


def centred_kernel(features: sparse.csr_array) -> np.ndarray:
    """Return the products of all pairs of rows, after centring each column."""
    n_rows = features.shape[0]
    used = sparse.csc_array(features)[:, np.unique(features.indices)]
    kernel = np.zeros((n_rows, n_rows))
    for start, stop in spans(0, used.shape[1], _COLUMNS_AT_ONCE):
        columns = used[:, start:stop].toarray()
        columns -= columns.mean(axis=0)
        kernel += columns @ columns.T
    return kernel


def leave_one_out(kernel: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
    """Return the least leave-one-out error under a centred kernel, and its penalty."""
    Y = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + _TINY)
    eigenvalues, eigenvectors = np.linalg.eigh(kernel)
    eigenvalues = eigenvalues.clip(0)[:, None]
    # Both are (n, n_penalties): what a fit keeps of a direction, and of a row's y.
    shrinkage = eigenvalues / (eigenvalues + _UNIT_PENALTIES)
    leverages = eigenvectors**2 @ shrinkage + 1 / len(Y)
    rotated = eigenvectors.T @ Y

    errors = np.empty(len(_UNIT_PENALTIES))
    for index in range(len(errors)):
        fitted = eigenvectors @ (shrinkage[:, [index]] * rotated)
        residual_share = np.maximum(1 - leverages[:, [index]], _LEAST_RESIDUAL_SHARE)
        errors[index] = (((Y - fitted) / residual_share) ** 2).sum()
    return float(errors.min()), float(_UNIT_PENALTIES[errors.argmin()])
