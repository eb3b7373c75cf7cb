"""From dated documents or events to equally spaced rows, and plain features."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._input.amounts import negative_cells, netted, rounding_share
from ._input.events import Totals, fetch_totals
from ._input.frames import is_frame, is_pandas
from ._input.labels import Columns, warn_of_twins
from ._input.like import as_columns, columns_of
from ._input.matrices import read_matrix
from ._input.row_data import check_same_rows
from ._input.sequences import bounds_of
from ._panel import Panel, panel_of
from ._summarizer import ColumnSummarizer
from ._time.bins import Frequency, cut, cut_locally
from ._time.coverage import check_cover, check_cover_of_log
from ._time.cutoff import Cutoff
from ._time.indexes import pandas
from ._time.parse import event_dates
from ._utils.arguments import check_flag
from ._utils.indices import with_narrow_indices
from ._utils.memory import require_memory
from ._utils.optional import require
from ._utils.warnings import warn

__all__ = ["ColumnSummarizer", "aggregate_by_time", "count_events"]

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
        from the rest, if the dates are coarser than `freq`, or if a total is negative.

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
    bins = cut(dates, frequency)
    check_cover(bins)
    period_of_event = bins.row_of_time
    periods = bins.rows

    single_precision = matrix.dtype == np.float32
    # In a wide type, sums of small integers or booleans cannot wrap.
    dtype = np.float64 if matrix.dtype.kind == "f" else np.int64
    if sparse.issparse(matrix):
        matrix = matrix.copy()
        matrix.data = matrix.data.astype(dtype)
    else:
        matrix = matrix.astype(dtype)
    # Row i of this matrix has a one for each event of period i.
    n_events = len(period_of_event)
    membership = sparse.csr_array(
        (np.ones(n_events, dtype), (period_of_event, np.arange(n_events))),
        shape=(len(periods), n_events),
    )
    counts = membership @ matrix
    errors = None
    if dtype == np.float64:
        share = rounding_share(single_precision=single_precision)
        errors = share * (membership @ abs(matrix))
    counts = netted(counts, errors)
    negative = negative_cells(counts)
    if negative is not None:
        names = Columns.of(X)
        name = negative.column if names is None else names.labels[negative.column]
        negative.warn(
            f"column {name!r} in {periods[negative.row]}",
            cure="Raise them to zero, or use a coarser freq.",
        )

    if sparse.issparse(counts):
        counts = with_narrow_indices(counts)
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
        period's cell NaN. Negative values, such as refunds, are netted, and a total
        that is zero but for rounding is zero.
    freq : str
        A pandas period, such as "15min", "h", "D", "W", "M" or "Y". Days and longer
        periods are local ones. Shorter steps count from the first local midnight.
    sparse : bool, default=False
        Return sparse columns.
    like : fitted estimator, Panel, dataframe, or list of distinct labels, optional
        Count into its columns, in their order. Other labels are left out, with a
        warning that names them. The estimator may be a Pipeline, a search or an
        ensemble.
    by : str or list of str, optional
        A column of labels, such as customers. The result is then a sparse `Panel` with
        a sequence for each label, in sorted order. A sequence starts with its first
        event. All end with the log's last period, which may be partial. The
        Panel keeps `freq`, by which `Panel.until` knows when a period has ended.
    end : date, time or "last_event", optional
        The last day that counts, or with a time of day other than midnight, the last
        moment. It is in the log's zone, unless it has its own. Later events are left
        out, and a multiple such as "2W" counts back from its day. With "last_event",
        each sequence ends with its own.

    Returns
    -------
    pandas.DataFrame, or Panel
        A frame is indexed by the periods' starts in local time. The columns are in
        sorted order. Periods without events are zero.

    Warns
    -----
    UserWarning
        If the log or `end` stops before the last period is half over, if a stray date
        lies far from the rest, if the dates are coarser than `freq`, or if a total is
        negative. For a frame without `end`, also if its first or last period is
        only partly covered.

    Examples
    --------
    >>> import pandas as pd
    >>> from skdpgds.preprocessing import count_events
    >>> days = ["2024-03-03", "2024-03-01", "2024-03-01"]
    >>> log = pd.DataFrame({"day": days, "item": ["tea", "tea", "jam"]})
    >>> count_events(log, "day", "item", freq="D").to_numpy().tolist()
    [[1, 1], [0, 0], [0, 1]]
    """
    require("pandas", "pandas", "count_events")
    check_flag("sparse", sparse)
    frequency = Frequency.read(freq)
    column_names = _as_list(column)
    if not column_names:
        raise ValueError(
            "column must name at least one column of labels. For one total in each "
            "period, add a constant column."
        )
    by_names = _as_list(by)
    wanted = None if like is None else _wanted_columns(like)
    ends_at_last_event = str(end) == "last_event"
    cutoff = None if end is None or ends_at_last_event else Cutoff.read(end)
    totals = fetch_totals(
        table,
        time,
        columns=column_names,
        by=by_names,
        value=value,
        freq=frequency,
        cutoff=cutoff,
    )

    bins, starts = cut_locally(totals.times, frequency, totals.end)
    if hasattr(starts, "as_unit") and frequency.unit != "ns":
        starts = starts.as_unit("us")  # Engines differ in their units.
    starts = starts.rename(time)
    # For each total, `periods` indexes `starts`, and `column_codes` indexes `columns`.
    periods = bins.row_of_time
    column_codes, columns = _sorted_labels(totals.labels, column_names)
    if wanted is not None:
        column_codes = _positions_among(columns, wanted)[column_codes]
        columns = wanted.index

    if not by_names:
        check_cover_of_log(bins, starts, lags=totals.lags)
        shape = (len(starts), len(columns))
        counts = _added_up(totals, periods, column_codes, shape)
        negative = negative_cells(counts)
        if negative is not None:
            label = _named(column, columns, negative.column)
            negative.warn(
                f"{label} in the period from {starts[negative.row]}",
                cure=f"Raise them to zero with clip(lower=0). {_refund_cure(value)}",
            )
        return _as_frame(counts.tocsc(), starts, columns, keep_sparse=sparse)

    sequences, ids = _sorted_labels(totals.sequence_labels, by_names)
    check_cover_of_log(
        bins,
        starts,
        lags=totals.lags,
        sequences=sequences,
        shares_last_row=not ends_at_last_event,
    )
    layout = _lay_out_panel(
        sequences, periods, n_periods=len(starts), ends_at_last_event=ends_at_last_event
    )
    del bins, periods  # The rows take their place, and a log can be long.
    shape = (len(layout.period_of_row), len(columns))
    counts = _added_up(totals, layout.row_of_total, column_codes, shape)
    times = starts[layout.period_of_row]
    negative = negative_cells(counts)
    if negative is not None:
        sequence = np.searchsorted(layout.lengths.cumsum(), negative.row, side="right")
        label = _named(column, columns, negative.column)
        owner = _named(by, ids, sequence)
        negative.warn(
            f"{label} and {owner} in the period from {times[negative.row]}",
            cure=_refund_cure(value),
        )
    return panel_of(
        X=counts,
        ids=ids.to_flat_index().to_numpy(),
        lengths=layout.lengths,
        times=times,
        _labels=as_columns(columns),
        _step=frequency.step_from(starts[0]),
        _ends_at_last_event=ends_at_last_event,
    )


def _as_list(names: Any) -> list[Any]:
    """Return no name, one name or a list of names as a list."""
    if names is None:
        return []
    return names if isinstance(names, list) else [names]


def _named(name: Any, labels: Any, position: Any) -> str:
    """Return one of a column's labels, as in item='tea'."""
    return f"{name}={labels[[position]].tolist()[0]!r}"


def _refund_cure(value: Any) -> str:
    return (
        f"In the table, leave out the rows where {value!r} is negative, or give each "
        "the date of the row that it cancels, and count again."
    )


def _sorted_labels(labels: Any, names: list[Any]) -> tuple[np.ndarray, Any]:
    """Return each label's position among the distinct ones, and those."""
    codes, distinct = labels.factorize(sort=True)
    if distinct.dtype.kind not in "iuf":
        distinct = pandas().Index(list(distinct))
        warn_of_twins(distinct.to_flat_index(), f"The labels in {names}")
    return codes, distinct.set_names(names)


class _PanelLayout(NamedTuple):
    """Where the totals go in a Panel, whose sequences have a row for every period."""

    row_of_total: np.ndarray  # (n_totals,)
    period_of_row: np.ndarray  # (n_rows,)
    lengths: np.ndarray  # (n_sequences,)


def _lay_out_panel(
    sequences: np.ndarray,
    periods: np.ndarray,
    *,
    n_periods: int,
    ends_at_last_event: bool,
) -> _PanelLayout:
    """Stack the sequences, given each total's sequence and period."""
    n_sequences = sequences.max() + 1
    first_periods = np.full(n_sequences, n_periods)
    np.minimum.at(first_periods, sequences, periods)
    if ends_at_last_event:
        last_periods = first_periods.copy()
        np.maximum.at(last_periods, sequences, periods)
    else:
        last_periods = np.full(n_sequences, n_periods - 1)
    lengths = last_periods - first_periods + 1
    bounds = bounds_of(lengths)
    n_rows = bounds[-1]
    require_memory(
        _BYTES_PER_ROW * n_rows,
        f"The {n_sequences:,} sequences have {n_rows:,} periods in all. Use a "
        "coarser freq or end='last_event', or look for a mistyped date.",
    )
    # Within a sequence, a row's number is its period plus a constant.
    offsets = bounds[:-1] - first_periods
    period_of_row = np.arange(n_rows) - np.repeat(offsets, lengths)
    return _PanelLayout(
        row_of_total=offsets[sequences] + periods,
        period_of_row=period_of_row,
        lengths=lengths,
    )


def _as_frame(
    counts: sparse.csc_array, index: Any, columns: Any, *, keep_sparse: bool
) -> Any:
    pd = pandas()
    if not keep_sparse:
        return pd.DataFrame(counts.toarray(), index=index, columns=columns)
    if counts.dtype.kind == "i":
        return pd.DataFrame.sparse.from_spmatrix(counts, index=index, columns=columns)
    # from_spmatrix would take the zeros of real values for missing ones.
    arrays = {
        i: pd.arrays.SparseArray(counts[:, [i]].toarray()[:, 0], fill_value=0)
        for i in range(len(columns))
    }
    return pd.DataFrame(arrays, index=index).set_axis(columns, axis=1)


def _wanted_columns(like: Any) -> Columns:
    if not isinstance(like, Panel):
        return columns_of(like)
    if like.columns is None:
        raise ValueError(
            "like is a Panel whose columns have no labels. Give a list of the labels."
        )
    return columns_of(like.columns)


def _positions_among(labels: Any, wanted: Columns) -> np.ndarray:
    """Return each label's position among the wanted ones, or -1 with a warning."""
    positions = wanted.positions_of(labels)
    left_out = labels[positions < 0]
    if len(left_out):
        warn(
            f"{len(left_out):,} of the {len(labels):,} labels are not among those "
            f"columns, and are left out: {list(left_out[:10])}. Fit again to use them."
        )
    return positions


def _added_up(
    totals: Totals, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Add each total to its cell. A column of -1 leaves it out."""
    is_wanted = columns >= 0
    # A slice copies nothing.
    kept = slice(None) if is_wanted.all() else is_wanted
    cells = (rows[kept], columns[kept])
    counts = sparse.csr_array((totals.values[kept], cells), shape=shape)
    errors = None
    if totals.errors is not None:
        errors = sparse.csr_array((totals.errors[kept], cells), shape=shape)
    return with_narrow_indices(netted(counts, errors))
