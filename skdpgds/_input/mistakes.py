"""Tables that can be read, but are seldom meant as they read. Each draws a warning."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._time.indexes import is_dated
from .._utils.warnings import warn
from .gathering import Gathered, factorize
from .ids import label_array, parts_of
from .labels import Columns
from .series import Series

# With fewer rows, or a smaller total, such coincidences come by chance.
_LEAST_ROWS = 8
_LEAST_TOTAL = 30
# A column's sum is the labels' if they differ by no more than rounding.
_SUM_RTOL = 1e-12
# At most this many columns with the labels' sum are read and compared in full.
_MOST_SUSPECTS = 3
# A row within this relative distance of the others' sum counts as their total.
_TOTAL_RTOL = 1e-4


def check_labels(
    series: Series, sequence_ids: Any, times: Any, columns: Columns | None
) -> None:
    """Look for sequences that take turns, and for their labels among the columns."""
    n_sequences = len(series.bounds) - 1
    if series.n_steps < _LEAST_ROWS or n_sequences < 2:
        return
    labels = label_array(sequence_ids)
    _warn_of_turns(labels, series.bounds, times)
    if labels.dtype.kind in "iuf":
        _warn_of_key_column(series, labels, "sequence_ids", columns)


def check_keys(series: Series, gathered: Gathered, columns: Columns | None) -> None:
    """Look for a Panel's labels and step numbers among the columns of its rows."""
    if series.n_steps < _LEAST_ROWS:
        return
    keys = []
    for part in parts_of(gathered.ids) or [gathered.ids]:
        numbers = _as_numbers(part)
        if numbers is not None:
            keys.append(("sequence_ids", numbers.repeat(gathered.lengths)))
    if gathered.times is not None and not is_dated(gathered.times):
        keys.append(("times", gathered.times))
    for keyword, values in keys:
        if np.ptp(values) > 0:  # A constant would match by chance.
            _warn_of_key_column(series, gathered.as_given(values), keyword, columns)


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    """Return the numbers that labels are, or spell."""
    if labels.dtype.kind not in "iufOU":
        return None
    try:
        numbers = labels.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def _warn_of_turns(labels: np.ndarray, bounds: np.ndarray, times: Any) -> None:
    run_labels = labels[bounds[:-1]]
    if run_labels.dtype == object:  # These may not be comparable.
        n_labels = len(set(run_labels.tolist()))
    else:
        n_labels = len(np.unique(run_labels))
    n_runs = len(run_labels)
    if n_labels < n_runs and _take_turns(run_labels, bounds, times):
        warn(
            "A new sequence starts wherever sequence_ids changes, but its labels come "
            f"back: {n_labels:,} of them make {n_runs:,} sequences. Sort the rows "
            "by label, or use a skdpgds.Panel, which gathers them."
        )


def _take_turns(run_labels: np.ndarray, bounds: np.ndarray, times: Any) -> bool:
    """Tell whether labels come back a row at a time, or along a shared calendar."""
    mostly_single_rows = np.mean(np.diff(bounds) == 1) > 0.5
    if mostly_single_rows:
        return True
    if times is None:
        return False
    ticks = times.asi8 if is_dated(times) else times
    # In this order, each run is followed by the next run of its label, if there is one.
    codes, _ = factorize(run_labels)
    order = np.argsort(codes, kind="stable")
    same_label = np.diff(codes[order]) == 0
    last_ticks = ticks[bounds[order[:-1] + 1] - 1]
    next_ticks = ticks[bounds[order[1:]]]
    labels_move_forward = (next_ticks > last_ticks)[same_label].all()
    return bool(labels_move_forward and len(np.unique(ticks)) < len(ticks))


def _warn_of_key_column(
    series: Series, keys: np.ndarray, keyword: str, columns: Columns | None
) -> None:
    same_sum = np.isclose(
        series.summary.sums, keys.sum(dtype=np.float64), rtol=_SUM_RTOL, atol=0
    )
    for column in np.flatnonzero(same_sum)[:_MOST_SUSPECTS]:
        if np.array_equal(series.dense(np.array([column]))[:, 0], keys):
            name = columns.labels[column] if columns else int(column)
            warn(
                f"Column {name!r} of X equals {keyword}, but is counted as data. "
                f"Drop it, or give its name as {keyword}, here or to a skdpgds.Panel."
            )


def warn_of_totals(series: Series) -> None:
    """Look for a first or last row that adds up all the others."""
    summary = series.summary
    # Such a row is half of each column's sum, since that includes the row itself.
    enough_rows = np.count_nonzero(summary.fingerprints) >= _LEAST_ROWS
    if not enough_rows or summary.sums.sum() < 2 * _LEAST_TOTAL:
        return
    for row in (series.n_steps - 1, 0):
        values = np.nan_to_num(series.rows(row, row + 1).dense()[0])
        if np.allclose(2 * values, summary.sums, rtol=_TOTAL_RTOL, atol=0):
            warn(
                f"Row {row} of X is the total of all the others, but is read as "
                "one more step. Drop it."
            )
