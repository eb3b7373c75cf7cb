"""Tables that can be read, but are seldom meant as they read. Each draws a warning."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._time.indexes import is_dated
from .._utils.warnings import warn
from .gathering import numbered
from .labels import Columns
from .series import Series

# With fewer rows, or a smaller total, such coincidences come by chance.
_LEAST_ROWS, _LEAST_TOTAL = 8, 30


def check_labels(
    series: Series, sequence_ids: Any, times: Any, columns: Columns | None
) -> None:
    """Look for sequences that take turns, and for their labels among the columns."""
    if series.n_steps < _LEAST_ROWS or len(series.bounds) < 3:
        return
    labels = np.asarray(sequence_ids)
    runs = labels[series.bounds[:-1]]
    n_labels = len(set(runs.tolist()) if runs.dtype == object else np.unique(runs))
    if n_labels < len(runs) and _take_turns(runs, series.bounds, times):
        warn(
            "A new sequence starts wherever sequence_ids changes, but its labels come "
            f"back: {n_labels:,} of them make {len(runs):,} sequences. Sort the rows "
            "by label, or use a skdpgds.Panel, which gathers them."
        )
    if labels.dtype.kind in "iuf":
        sums = series.summary.sums
        for v in np.flatnonzero(
            np.isclose(sums, labels.sum(dtype=np.float64), 1e-12, 0)
        )[:3]:
            if np.array_equal(series.dense(np.array([v]))[:, 0], labels):
                warn(
                    f"Column {columns.labels[v] if columns else int(v)!r} of X equals "
                    "sequence_ids, but is counted as data. Drop it, or give its name "
                    "as sequence_ids, here or to a skdpgds.Panel."
                )


def _take_turns(runs: np.ndarray, bounds: np.ndarray, times: Any) -> bool:
    """Tell whether labels come back a row at a time, or along a shared calendar."""
    if np.mean(np.diff(bounds) == 1) > 0.5:
        return True
    if times is None:
        return False
    ticks = times.asi8 if is_dated(times) else times
    codes = numbered(runs)[0]
    order = np.argsort(codes, kind="stable")
    same = np.diff(codes[order]) == 0
    later = ticks[bounds[order[1:]]] > ticks[bounds[order[:-1] + 1] - 1]
    return bool(later[same].all() and len(np.unique(ticks)) < len(ticks))


def warn_of_totals(series: Series) -> None:
    """Look for a first or last row that adds up all the others."""
    summary = series.summary
    enough = np.count_nonzero(summary.fingerprints) >= _LEAST_ROWS
    if enough and summary.sums.sum() >= 2 * _LEAST_TOTAL:
        for row in (series.n_steps - 1, 0):
            values = np.nan_to_num(series.rows(row, row + 1).dense()[0])
            if np.allclose(2 * values, summary.sums, 1e-4, 0):
                warn(
                    f"Row {row} of X is the total of all the others, but is read as "
                    "one more step. Drop it."
                )
