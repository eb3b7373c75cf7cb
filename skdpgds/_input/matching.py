"""Move a Panel's values into a fitted model's columns, by name."""

from typing import Any

import numpy as np
from scipy import sparse

from .._utils.warnings import warn
from .labels import Columns
from .matrices import read_matrix

_MOST_LOST = 0.1  # of the counts, in columns that a model does not know


def matched(
    X: Any, exposure: Any, covariates: Any, own: Columns, known: Columns
) -> tuple[Any, Any, Any]:
    """Move values to the known columns by name. An absent column is zero."""
    places, width = known.positions_of(own.labels), len(known.labels)
    kept = np.flatnonzero(places >= 0)
    cells = sparse.coo_array(X)
    values, inside = (
        np.nan_to_num(cells.data.astype(np.float64)),
        places[cells.col] >= 0,
    )
    if (lost := values[~inside].sum()) > _MOST_LOST * values.sum():
        unknown = [own.labels[v] for v in np.flatnonzero(places < 0)[:5]]
        warn(
            f"{lost / values.sum():.0%} of the counts are in columns that were not "
            f"seen in fit, such as {unknown}, and are left out. Fit again to use them."
        )
    cells = cells.data[inside], (cells.row[inside], places[cells.col[inside]])
    moved = sparse.csr_array(cells, shape=(X.shape[0], width))

    def by_column(given: Any) -> np.ndarray:  # An absent column takes each row's mean.
        out = np.repeat(given.mean(axis=1, keepdims=True), width, axis=1)
        out[:, places[kept]] = given[:, kept]
        return out

    if np.ndim(exposure) == 2 and np.shape(exposure)[1] == len(places) > 1:
        exposure = by_column(read_matrix(exposure, "exposure").astype(np.float64))
    if np.ndim(covariates) == 3 and np.shape(covariates)[1] == len(places) > 1:
        covariates = by_column(covariates)
    return moved if sparse.issparse(X) else moved.toarray(), exposure, covariates
