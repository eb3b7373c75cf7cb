"""From dated documents or events to equally spaced rows."""

from collections.abc import Set
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ._input.events import fetch_totals
from ._input.frames import is_frame, is_pandas
from ._input.labels import Columns, warn_of_twins
from ._input.matrices import read_matrix
from ._input.row_data import check_same_rows
from ._input.sequences import bounds_of
from ._panel import panel_of
from ._time.bins import Frequency, cut, cut_locally
from ._time.parse import event_dates
from ._utils.arguments import check_flag, is_real, refusal
from ._utils.memory import require_memory
from ._utils.optional import require
from ._utils.warnings import warn

__all__ = ["aggregate_by_time", "count_events"]

_BYTES_PER_ROW = 48.0  # of a Panel, while it is built


def aggregate_by_time(X: Any, times: Any, freq: str) -> tuple[Any, Any]:
    """Add up dated rows into one row for each period. Needs pandas.

    Parameters
    ----------
    X : array-like, sparse matrix or dataframe of shape (n_events, n_features)
        One row per document or event, in any order. A NaN makes its period's cell
        NaN. Negative values, such as returns, are netted.
    times : array-like of shape (n_events,)
        Dates, timestamps, periods, unambiguous date strings, or years as integers.
        Times with a zone fall in their local day, but in UTC hours and minutes.
    freq : str
        A pandas period, such as "h", "D", "3D", "1h30min", "W", "M", "Q" or "Y".
        A multiple counts from the earliest time.

    Returns
    -------
    counts : ndarray, CSR matrix or pandas.DataFrame of shape (n_periods, n_features)
        Oldest first, with zeros for periods without events. A pandas frame gives a
        frame indexed by the periods, and a sparse matrix stays sparse.
    periods : pandas.PeriodIndex
        The period of each row.

    Warns
    -----
    UserWarning
        If the first or last period is only partly covered, if a stray date lies far
        from the rest, or if the dates are coarser than `freq`.

    Examples
    --------
    >>> from skdpgds.preprocessing import aggregate_by_time
    >>> times = ["2020-03-05", "2020-01-31", "2020-03-20"]
    >>> counts, periods = aggregate_by_time([[1, 0], [0, 2], [3, 1]], times, "M")
    >>> counts.tolist(), periods.astype(str).tolist()
    ([[0, 2], [0, 0], [4, 1]], ['2020-01', '2020-02', '2020-03'])
    """
    pd = require("pandas", "pandas", "aggregate_by_time")
    matrix = read_matrix(X)
    if np.ndim(times) != 1 or len(times) != matrix.shape[0]:
        raise ValueError(
            f"times has shape {np.shape(times)}, but X has {matrix.shape[0]} rows. "
            "Give one time for each row."
        )
    check_same_rows(X, times, "times")
    frequency = Frequency.read(freq)
    dates = event_dates(times, by_day=not frequency.within_day)
    places, periods = cut(dates, frequency)
    # Wide types, so that sums of small integers or booleans cannot wrap.
    dtype = np.float64 if matrix.dtype.kind == "f" else np.int64
    ones, events = np.ones(len(places), dtype), np.arange(len(places))
    adder = sparse.csr_array((ones, (places, events)), (len(periods), len(places)))
    matrix = matrix.copy() if sparse.issparse(matrix) else matrix.astype(dtype)
    if sparse.issparse(matrix):
        matrix.data = matrix.data.astype(dtype)
    counts = adder @ matrix
    _check_totals(counts)
    if is_frame(X) and sparse.issparse(counts):
        counts = counts.toarray()
    if is_pandas(X):
        counts = pd.DataFrame(counts, index=periods, columns=X.columns)
    if isinstance(X, sparse.spmatrix):
        counts = sparse.csr_matrix(counts)
    return counts, periods


def count_events(
    table: Any,
    time: Any,
    column: Any,
    *,
    value: Any = None,
    freq: str,
    sparse: bool = False,
    like: Any = None,
    by: Any = None,
    end: Any = None,
) -> Any:
    """Turn a long table of events into one row for each period. Needs pandas.

    The grouping runs in the table's own engine, and only the totals are fetched.

    Parameters
    ----------
    table : pandas, Polars (eager or lazy), Dask or DuckDB table
        One row per event, in any order.
    time : str
        The column of dates, in any form that `aggregate_by_time` takes. DuckDB
        reads zoned times in the connection's ``TimeZone``.
    column : str or list of str
        The column whose labels become the columns of the result. Several give a
        MultiIndex of the combinations that occur.
    value : str, optional
        A column to add up. By default, rows are counted. A missing value makes its
        period's cell NaN.
    freq : str
        A pandas period, such as "15min", "h", "D", "W", "M" or "Y". Days and longer
        periods are local ones. Shorter steps count from the first local midnight.
    sparse : bool, default=False
        Return sparse columns.
    like : fitted estimator or Pipeline, dataframe, or list of labels, optional
        Count into its columns, in their order. Other labels are left out, with a
        warning that names them.
    by : str or list of str, optional
        A column of labels, such as customers. The result is then a sparse `Panel` with
        a sequence for each label, in sorted order. A sequence starts with its first
        event. All end with the log's last period, which may be partial.
    end : date or "last_event", optional
        The last day that counts. Later events are left out, and a multiple such as
        "2W" counts back from it. With "last_event", each sequence ends with its own.

    Returns
    -------
    pandas.DataFrame, or Panel
        A frame is indexed by the periods' starts in local time. The columns are in
        sorted order. Periods without events are zero.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdpgds.preprocessing import count_events
    >>> days = ["2024-03-03", "2024-03-01", "2024-03-01"]
    >>> log = pd.DataFrame({"day": days, "item": ["tea", "tea", "jam"]})
    >>> count_events(log, "day", "item", freq="D").to_numpy().tolist()
    [[1, 1], [0, 0], [0, 1]]
    """
    pd = require("pandas", "pandas", "count_events")
    check_flag("sparse", sparse)
    frequency = Frequency.read(freq)
    names = column if isinstance(column, list) else [column]
    if not names or column is None:
        raise ValueError(
            "column must name at least one column of labels. For one total in each "
            "period, add a constant column."
        )
    owners = [] if by is None else by if isinstance(by, list) else [by]
    totals = fetch_totals(table, time, names, owners, value, frequency)
    last_day = None if end is None or str(end) == "last_event" else _last_day(end)
    totals = totals if last_day is None else totals.until(last_day)
    places, starts = cut_locally(totals.times, frequency, last_day, quiet=bool(owners))
    if hasattr(starts, "as_unit") and frequency.unit != "ns":
        starts = starts.as_unit("us")  # Engines differ in their units.
    codes, columns = _sorted_labels(totals.labels, names)
    if like is not None:
        wanted = _columns_of(like)
        codes, columns = _matched(columns, wanted)[codes], wanted.index
    if owners:
        sequences, ids = _sorted_labels(totals.owners, owners)
        times, own_end = starts.rename(time), last_day is None and end is not None
        places, bounds, periods = _stacked(sequences, places, len(starts), own_end)
        starts = periods
    values, places, codes = (
        each[codes >= 0] for each in (totals.values, places, codes)
    )
    counts = _added_up(values, places, codes, (len(starts), len(columns)))
    if owners:
        return panel_of(
            X=counts,
            ids=ids.to_flat_index().to_numpy(),
            lengths=np.diff(bounds),
            times=times[periods],
            _labels=Columns.of(pd.DataFrame(columns=columns)),
        )
    index, counts = starts.rename(time), counts.tocsc()
    if not sparse:
        return pd.DataFrame(counts.toarray(), index, columns)
    if counts.dtype.kind == "i":
        return pd.DataFrame.sparse.from_spmatrix(counts, index, columns)
    # from_spmatrix would take the zeros of real values for missing ones.
    arrays = {
        place: pd.arrays.SparseArray(counts[:, [place]].toarray()[:, 0], fill_value=0)
        for place in range(len(columns))
    }
    return pd.DataFrame(arrays, index).set_axis(columns, axis=1)


def _last_day(end: Any) -> Any:
    pd = require("pandas", "pandas", "count_events")
    with suppress(ValueError, TypeError):
        if not is_real(end) and (found := event_dates([end], "end")[0]) is not pd.NaT:
            day = found.end_time if isinstance(found, pd.Period) else found
            return day.tz_localize(None).normalize()
    raise refusal("end", "None, 'last_event' or a date such as '2024-12-31'", end)


def _sorted_labels(labels: Any, names: list[Any]) -> tuple[np.ndarray, Any]:
    """Return each label's place among the distinct ones, and those."""
    codes, distinct = labels.factorize(sort=True)
    if distinct.dtype.kind not in "iuf":
        distinct = require("pandas", "pandas", "count_events").Index(list(distinct))
        warn_of_twins(distinct.to_flat_index(), f"The labels in {names}")
    return codes, distinct.set_names(names)


def _stacked(
    sequences: np.ndarray, periods: np.ndarray, n_periods: int, own_end: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out a Panel. Returns each total's row, the bounds, and each row's period."""
    n_sequences = sequences.max() + 1
    first, last = np.full(n_sequences, n_periods), np.full(n_sequences, n_periods - 1)
    np.minimum.at(first, sequences, periods)
    if own_end:
        np.maximum.at(last := first.copy(), sequences, periods)
    bounds = bounds_of(last - first + 1)
    require_memory(
        _BYTES_PER_ROW * bounds[-1],
        f"The {n_sequences:,} sequences have {bounds[-1]:,} periods in all. Use a "
        "coarser freq or end='last_event', or look for a mistyped date.",
    )
    offsets = bounds[:-1] - first
    rows = np.arange(bounds[-1]) - np.repeat(offsets, np.diff(bounds))
    return offsets[sequences] + periods, bounds, rows


def _columns_of(like: Any) -> Columns:
    pd = require("pandas", "pandas", "count_events")
    while hasattr(like, "steps") or hasattr(like, "best_estimator_"):
        like = like[0] if hasattr(like, "steps") else like.best_estimator_
    found = getattr(getattr(like, "_model", None), "columns", None) or Columns.of(like)
    labels = getattr(like, "feature_names_in_", like)
    if found is None and np.iterable(labels) and not isinstance(labels, str | Set):
        found = Columns.of(pd.DataFrame(columns=pd.Index(labels)))
    if found is None:
        raise ValueError(
            "like must be a model that was fitted on a frame, a frame, or a list of "
            f"labels. Got {type(like).__name__}."
        )
    return found


def _matched(labels: Any, wanted: Columns) -> np.ndarray:
    """Return each label's place among the wanted ones, or -1."""
    places = wanted.positions_of(labels)
    if len(left_out := labels[places < 0]):
        warn(
            f"{len(left_out):,} of the {len(labels):,} labels are not among those "
            f"columns, and are left out: {list(left_out[:10])}. Fit again to use them."
        )
    return places


def _added_up(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    counts = sparse.csr_array((values, (rows, columns)), shape=shape)
    _check_totals(counts)
    return counts


def _check_totals(counts: Any) -> None:
    values = counts.data if sparse.issparse(counts) else counts
    if np.isinf(values).any():
        raise ValueError("The values contain infinity. Mark unknown ones with NaN.")
    if n_negative := np.count_nonzero(values < 0):
        warn(
            f"{n_negative:,} of the totals are negative, which the estimators refuse. "
            "Raise them to zero, or use a coarser freq."
        )
