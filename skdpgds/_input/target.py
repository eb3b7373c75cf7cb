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
from .pairing import check_order
from .series import Series
from .table import Table


def with_row_target(table: Table, y: Any) -> Table:
    """Add a target for each row to the table, unless y is only the next rows."""
    y = _with_shape(y)
    if y.shape[0] != table.n_steps:
        raise ValueError(
            f"y has {y.shape[0]} rows, but X has {table.n_steps}. Give one target "
            "for each row, or no y to learn to forecast."
        )
    matrix = _as_matrix(y)
    if is_shifted(table.series, Series(matrix)):
        return replace(table, flat_output=len(y.shape) == 1)
    return _with_targets(table, y, matrix)


def with_sequence_target(table: Table, y: Any) -> Table:
    """Add a target for each sequence to the table of a Panel."""
    check_by_sequence(table, y, "y")
    y = _with_shape(y)
    return _with_targets(table, y, _as_matrix(y))


def check_by_sequence(table: Table, values: Any, name: str) -> None:
    """Refuse values that are not one for each sequence of a Panel, in its order."""
    assert table.ids is not None and table.origin is not None
    shape = np.shape(values)
    if shape[:1] != table.ids.shape:
        raise ValueError(
            f"{name} has shape {shape}, but the Panel has {len(table.ids)} sequences, "
            f"in {table.n_steps} rows. Give one entry for each sequence. For one for "
            "each row, pass panel.X with sequence_ids=panel.sequence_ids."
        )
    check_order(values, name, table.ids, table.origin, strict=True)


def _with_shape(y: Any) -> Any:
    """Return y as an array, unless it is a frame or a sparse matrix."""
    if sparse.issparse(y) or is_frame(y):
        return y
    return check_array(
        unmasked(y),
        ensure_2d=False,
        dtype=None,
        ensure_all_finite=False,
        input_name="y",
    )


def _as_matrix(y: Any) -> Any:
    return read_matrix(y.reshape(-1, 1) if len(y.shape) == 1 else y, "y")


def _with_targets(table: Table, y: Any, matrix: Any) -> Table:
    if sparse.issparse(matrix):
        matrix = matrix.toarray()
    matrix = check_array(matrix, dtype=np.float64, input_name="y")
    targets = matrix[:, 0] if len(y.shape) == 1 else matrix
    return replace(table, targets=targets, target_columns=Columns.of(y))


def is_shifted(series: Series, later: Series) -> bool:
    """Tell whether, within every sequence, each row of `later` is X's next row."""
    has_next = np.ones(series.n_steps, bool)
    has_next[series.bounds[1:] - 1] = False
    if later.n_features != series.n_features or not has_next.any():
        return False
    n_matches = 0  # Empty rows would match by chance, so they are not counted.
    breaks = []
    for start, stop in series.pieces():
        stop = min(stop, series.n_steps - 1)
        compared = has_next[start:stop]
        if not compared.any():
            continue
        expected = series.rows(start + 1, stop + 1).dense()
        actual = later.rows(start, stop).dense()
        # A cell of exposure zero is missing in X, and still a zero in y.
        same = ((expected == actual) | (np.isnan(expected) & ~(actual > 0))).all(axis=1)
        not_empty = (expected > 0).any(axis=1)
        n_matches += int((compared & same & not_empty).sum())
        breaks += (start + np.flatnonzero(compared & ~same)).tolist()
    if 0 < len(breaks) < n_matches:
        warn(
            f"y is the next row of X, except after row {breaks[0]} and "
            f"{len(breaks) - 1} more, so it is regressed as a target and not forecast. "
            "Shuffled or broken folds do this: use TimeSeriesSplit, or leave y out."
        )
    return not breaks
