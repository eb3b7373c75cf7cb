"""Tell a regression target from the next rows of X."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._utils.warnings import warn
from .frames import is_frame, unmasked
from .labels import Columns
from .matrices import read_matrix
from .series import Series
from .table import Table


def with_target(table: Table, y: Any) -> Table:
    """Add y to the table, unless it is only the next rows."""
    if (targets := read_target(y, table.series)) is None:
        return table
    return replace(table, targets=targets, target_columns=Columns.of(y))


def read_target(y: Any, series: Series) -> np.ndarray | None:
    """Return y as real numbers, or None if the job is to forecast."""
    if y is None:
        return None
    if not (sparse.issparse(y) or is_frame(y)):
        y = check_array(
            unmasked(y),
            ensure_2d=False,
            dtype=None,
            ensure_all_finite=False,
            input_name="y",
        )
    if y.shape[0] != series.n_steps:
        raise ValueError(
            f"y has {y.shape[0]} rows, but X has {series.n_steps}. Give one target "
            "for each row, or no y to learn to forecast."
        )
    is_vector = len(y.shape) == 1
    matrix = read_matrix(y.reshape(-1, 1) if is_vector else y, "y")
    if not is_vector and _is_shifted(series, Series(matrix)):
        return None
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    matrix = check_array(matrix, dtype=np.float64, input_name="y")
    return matrix[:, 0] if is_vector else matrix


def _is_shifted(series: Series, later: Series) -> bool:
    """Tell whether, within every sequence, each row of `later` is X's next row."""
    has_next = np.ones(series.n_steps, bool)
    has_next[series.bounds[1:] - 1] = False
    if later.n_features != series.n_features or not has_next.any():
        return False
    n_same, breaks = 0, []
    for start, stop in series.pieces():
        stop = min(stop, series.n_steps - 1)
        if (compared := has_next[start:stop]).any():
            a, b = (
                series.rows(start + 1, stop + 1).dense(),
                later.rows(start, stop).dense(),
            )
            # A cell of exposure zero is missing in X, and still a zero in y.
            same = ((a == b) | (np.isnan(a) & ~(b > 0))).all(axis=1)
            n_same += int((compared & same & (a > 0).any(axis=1)).sum())
            breaks += (start + np.flatnonzero(compared & ~same)).tolist()
    if 0 < len(breaks) < n_same:
        warn(
            f"y is the next row of X, except after row {breaks[0]} and "
            f"{len(breaks) - 1} more, so it is regressed as a target and not forecast. "
            "Shuffled or broken folds do this: use TimeSeriesSplit, or leave y out."
        )
    return not breaks
