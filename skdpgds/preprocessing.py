"""From dated documents or events to equally spaced rows."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ._input.frames import is_frame, is_pandas
from ._input.read import read_series
from ._optional import require

__all__ = ["aggregate_by_time"]

_DAY_AND_MONTH = re.compile(
    r"(?<![\d/.:-])(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d{2})(?![\d:])"
)
# pandas has one name for a period and others for its first and last days.
_PERIOD_NAMES = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y"}
_MAX_PERIODS = 10**7


def aggregate_by_time(X: Any, times: Any, freq: str) -> tuple[Any, Any]:
    """Add up dated rows into one row for each period. Needs pandas.

    Parameters
    ----------
    X : array-like, sparse matrix or dataframe of shape (n_events, n_features)
        One row per document or event, in any order. A NaN makes its period's cell
        NaN.
    times : array-like of shape (n_events,)
        Dates, timestamps, periods, unambiguous date strings, or years as integers.
        Times with a zone fall in their local day, but in UTC hours and minutes.
    freq : str
        A pandas period, such as "h", "D", "3D", "W", "M", "Q" or "Y". A multiple
        counts from the earliest time.

    Returns
    -------
    counts : ndarray, CSR matrix or pandas.DataFrame of shape (n_periods, n_features)
        Oldest first, with zeros for periods without events. A pandas frame gives a
        frame indexed by the periods, and a sparse matrix stays sparse.
    periods : pandas.PeriodIndex
        The period of each row.

    Examples
    --------
    >>> from skdpgds.preprocessing import aggregate_by_time
    >>> times = ["2020-03-05", "2020-01-31", "2020-03-20"]
    >>> counts, periods = aggregate_by_time([[1, 0], [0, 2], [3, 1]], times, "M")
    >>> counts.tolist(), periods.astype(str).tolist()
    ([[0, 2], [0, 0], [4, 1]], ['2020-01', '2020-02', '2020-03'])
    """
    pd = require("pandas", "pandas", "aggregate_by_time")
    series = read_series(X)
    if np.ndim(times) != 1 or len(times) != series.n_steps:
        raise ValueError(
            f"times has shape {np.shape(times)}, but X has {series.n_steps} rows. "
            "Give one time for each row."
        )
    places, periods = _place(pd, _read_times(pd, times), getattr(freq, "freqstr", freq))
    # Wide types, so that sums of small integers or booleans cannot wrap.
    dtype = np.float64 if series.matrix.dtype.kind == "f" else np.int64
    events = np.arange(series.n_steps)
    shape = len(periods), series.n_steps
    adder = sparse.csr_array(
        (np.ones(len(events), dtype), (places, events)), shape=shape
    )
    matrix = series.matrix.copy() if sparse.issparse(series.matrix) else series.matrix
    if sparse.issparse(matrix):
        matrix.data = matrix.data.astype(dtype)
    counts = adder @ (matrix if sparse.issparse(matrix) else matrix.astype(dtype))
    if is_frame(X) and sparse.issparse(counts):
        counts = counts.toarray()
    if is_pandas(X):
        counts = pd.DataFrame(counts, index=periods, columns=X.columns)
    return (
        sparse.csr_matrix(counts) if isinstance(X, sparse.spmatrix) else counts
    ), periods


def _read_times(pd: Any, times: Any) -> Any:
    index = pd.Index(
        times.to_list() if type(times).__module__.startswith("polars") else times
    )
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index))
    if index.dtype.kind in "iuf" and not index.hasnans:
        if not ((index % 1 == 0) & (index >= 1) & (index <= 9999)).all():
            raise ValueError(
                "Numbers in times are read as years, but these are not. Convert them "
                "with pandas.to_datetime(times, unit=...) or format=... first."
            )
        return pd.PeriodIndex.from_ordinals(index.astype(np.int64) - 1970, freq="Y")
    if not isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        index = _parse(pd, index)
    if index.hasnans:
        raise ValueError(
            f"times is missing at row {index.isna().argmax()}. Date it or drop it."
        )
    return index


def _parse(pd: Any, index: Any) -> Any:
    with suppress(ValueError, TypeError):
        return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
    _refuse_ambiguous(time for time in index if isinstance(time, str) and time)
    try:
        return pd.DatetimeIndex(pd.to_datetime(index, format="mixed"))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"times cannot be read as dates ({error}). Parse them with "
            "pandas.to_datetime first, with utc=True if their offsets differ."
        ) from error


def _refuse_ambiguous(texts: Iterable[str]) -> None:
    """Refuse any date that reads both ways, whatever the other dates suggest."""
    day_first = set()
    for text in texts:
        unclear = text.isdigit() or not re.search(r"\d{4}", text)
        if match := _DAY_AND_MONTH.search(text):
            first, second = int(match[1]), int(match[2])
            if first != second:
                day_first.add(first > 12)
                unclear = max(first, second) <= 12 or len(day_first) > 1
            unclear = unclear or len(match[3]) < 4
        if unclear:
            raise ValueError(
                f"The date {text!r} is ambiguous. Write YYYY-MM-DD, or parse the dates "
                "with pandas.to_datetime(times, format=...) first."
            )


def _place(pd: Any, times: Any, freq: str) -> tuple[np.ndarray, Any]:
    """Return each time's row, and the periods of all rows."""
    match = (
        re.fullmatch(r"([1-9]\d*)?([A-Za-z].*)", freq)
        if isinstance(freq, str)
        else None
    )
    try:
        if match is None:
            raise ValueError("not a frequency")
        multiple, unit = int(match[1] or 1), _PERIOD_NAMES.get(match[2], match[2])
        pd.PeriodDtype(unit)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"freq={freq!r} is not a pandas period. Use, say, 'D', 'W', 'M' or 'Y'."
        ) from error
    if isinstance(times, pd.PeriodIndex):
        periods = times.asfreq(unit, how="start")
        if not periods.equals(times.asfreq(unit, how="end")):
            raise ValueError(
                f"freq={freq!r} is finer than the periods in times, or cuts through "
                "them. Use a coarser freq, or give exact dates."
            )
    else:
        if times.tz is not None:
            # Local hours repeat and vanish when the clocks change.
            hourly = unit.lower() in ("h", "min", "s") or unit in ("ms", "us", "ns")
            times = times.tz_convert(None) if hourly else times.tz_localize(None)
        periods = times.to_period(unit)
    places = (periods.asi8 - periods.asi8.min()) // multiple
    if places.max() >= _MAX_PERIODS:
        raise ValueError(
            f"From {periods.min()} to {periods.max()} there are {places.max() + 1:,} "
            "periods. Use a coarser freq, or look for a mistyped date."
        )
    start = periods.min().asfreq(f"{multiple}{unit}", how="start")
    return places, pd.period_range(start, periods=int(places.max()) + 1)
