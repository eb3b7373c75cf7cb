"""Move a Panel's values into a fitted model's columns, by name."""

from typing import Any

import numpy as np
from scipy import sparse

from .._utils.indices import with_narrow_indices
from .._utils.warnings import warn
from .labels import Columns
from .matrices import read_matrix

# Warn if more than this share of the counts is in columns that a model does not know.
_MOST_LOST = 0.1


def matched(
    X: Any, exposure: Any, covariates: Any, columns: Columns, fitted: Columns
) -> tuple[Any, Any, Any]:
    """Move X, exposure and covariates from their `columns` to the `fitted` ones."""
    destinations = fitted.positions_of(columns.labels)
    n_fitted = len(fitted.labels)
    X = _moved_counts(X, columns, destinations, n_fitted)
    # Values that all columns share need no moving.
    n_columns = len(destinations)
    if np.ndim(exposure) == 2 and np.shape(exposure)[1] == n_columns > 1:
        exposure = read_matrix(exposure, "exposure").astype(np.float64)
        exposure = _moved_conditions(exposure, destinations, n_fitted)
    if np.ndim(covariates) == 3 and np.shape(covariates)[1] == n_columns > 1:
        covariates = _moved_conditions(covariates, destinations, n_fitted)
    return X, exposure, covariates


def _moved_counts(
    X: Any, columns: Columns, destinations: np.ndarray, n_fitted: int
) -> Any:
    """Move column v to destinations[v], or drop it at -1. An absent column is zero."""
    cells = sparse.coo_array(X)
    counts = np.nan_to_num(cells.data.astype(np.float64))
    kept = destinations[cells.col] >= 0
    lost = counts[~kept].sum()
    if lost > _MOST_LOST * counts.sum():
        unknown = [columns.labels[v] for v in np.flatnonzero(destinations < 0)[:5]]
        warn(
            f"{lost / counts.sum():.0%} of the counts are in columns that were not "
            f"seen in fit, such as {unknown}, and are left out. Fit again to use them."
        )
    values = cells.data[kept]
    rows = cells.row[kept]
    new_columns = destinations[cells.col[kept]]
    del cells  # Free it before the result is built.
    moved = sparse.csr_array(
        (values, (rows, new_columns)), shape=(X.shape[0], n_fitted)
    )
    return with_narrow_indices(moved) if sparse.issparse(X) else moved.toarray()


def _moved_conditions(
    values: np.ndarray, destinations: np.ndarray, n_fitted: int
) -> np.ndarray:
    """Move along the second axis. An absent column takes each row's mean."""
    kept = np.flatnonzero(destinations >= 0)
    moved = np.repeat(values.mean(axis=1, keepdims=True), n_fitted, axis=1)
    moved[:, destinations[kept]] = values[:, kept]
    return moved
