"""Read X and all that goes with its rows, and check them against each other."""

from __future__ import annotations

from collections.abc import Mapping, Set, Sized
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.indexes import as_index, is_dated
from .._time.order import given_times, index_readings, read_times, same_times
from .._time.timeline import Timeline
from .categories import Levels, encode
from .exposure import Exposure
from .frames import is_pandas
from .labels import Columns
from .matrices import read_series
from .mistakes import check_labels
from .row_data import (
    RowData,
    check_same_rows,
    pandas_index,
    read_covariates,
    read_exposure,
    starts_with_number,
)
from .series import Series
from .table import Table


def read_table(
    X: Any,
    data: RowData,
    known: Timeline | None = None,
    n_ahead: tuple[int, ...] = (0,),
    n_features: int = 0,
    levels: Levels | None = None,
) -> Table:
    """Read X and its keywords into a Table.

    Parameters
    ----------
    X : array-like, sparse matrix, dataframe or None
        It may be None only if there are rows to forecast.
    data : RowData
        The keywords, as they came.
    known : Timeline, optional
        A fitted model's timeline, by which dates are read.
    n_ahead : tuple of int, default=(0,)
        How many rows more than X the keywords may have.
    n_features : int, default=0
        The table's width if X is None.
    levels : dict, optional
        A fitted model's levels of the categorical covariates.
    """
    if X is not None or 0 in n_ahead:
        check_same_rows(X, data.sequence_ids, "sequence_ids")
        series = read_series(X, data.sequence_ids)
    else:
        data.refuse(["sequence_ids"], "Pass that sequence's latest rows as X.")
        series = Series(np.empty((0, n_features)))
    n_steps, n_features = series.matrix.shape
    times, later_times = _read_all_times(X, data, series, known, n_ahead)

    sequences = None
    if data.sequence_ids is not None:
        first, last = np.asarray(data.sequence_ids)[[0, -1]]
        sequences = (str(first), str(last))
        check_labels(series, data.sequence_ids, times, Columns.of(X))

    exposure = exposure_names = None
    if data.exposure is not None:
        exposure = read_exposure(data.exposure, n_features)
        if exposure.shape[1] > 1:
            exposure_names = _checked_exposure_names(data.exposure, X)
        series = _with_closures(series, exposure[:n_steps])

    covariates = None
    if data.covariates is not None:
        covariates, levels = encode(data.covariates, levels)
        covariates = read_covariates(covariates, n_features)

    return Table(
        series=series,
        times=times if n_steps else None,
        framed=is_pandas(X),
        whole_days=_holds_days(data.times),
        columns=Columns.of(X),
        sequences=sequences,
        exposure=exposure,
        covariates=covariates,
        covariate_names=Columns.of(data.covariates),
        covariate_levels=levels or {},
        exposure_names=exposure_names,
        later_times=later_times,
    )


def _read_all_times(
    X: Any,
    data: RowData,
    series: Series,
    known: Timeline | None,
    n_ahead: tuple[int, ...],
) -> tuple[Any, dict[str, list[Any]]]:
    """Check that the keywords line up with X, in their lengths and their indexes.

    Returns the times of X's rows, and each keyword's times for the rows after them.
    The latter are lists of readings, since text such as "01/02/2024" has several.
    """
    n_steps = series.n_steps
    keywords = data.as_keywords()
    keywords.pop("sequence_ids", None)
    for name, values in keywords.items():
        # The times ahead follow from the timeline, so they need not be given.
        n_extra = (0, *n_ahead) if name == "times" else n_ahead
        _check_length(values, name, n_steps, n_extra)

    readings_by_name = {}
    later_times = {}
    for name, values in keywords.items():
        readings = index_readings(pandas_index(values), known, series.bounds)
        if readings and name != "times":
            readings_by_name[name] = readings
            later_times[name] = [reading[n_steps:] for reading in readings]

    times = data.times
    if times is not None and len(times) > n_steps:
        later_times["times"] = [_times_from(times, n_steps, known)]
        times = times[:n_steps]
    if n_steps:
        times = read_times(pandas_index(X), times, series.bounds, known)

    for name, values in keywords.items():
        both_dated = name in readings_by_name and is_dated(times)
        if both_dated and n_steps:
            _check_dated_like(times, readings_by_name[name], name)
        # Dates alone do not identify the rows of an index with several levels.
        if not both_dated or pandas_index(values).nlevels > 1:
            check_same_rows(X, values, name, strict=True)
    return times, later_times


def _times_from(times: Any, start: int, known: Timeline | None) -> Any:
    """Read the keyword's times from a row on, as one sequence."""
    times = np.asarray(times) if starts_with_number(times) else as_index(times)
    later = times[start:]
    return given_times(later, np.array([0, len(later)]), known)


def _holds_days(times: Any) -> bool:
    if not nw.dependencies.is_into_series(times):
        return False
    return nw.from_native(times, series_only=True).dtype == nw.Date


def _shape_of(values: Any) -> tuple[int, ...]:
    """Return an array's shape, or a list's length. What has no rows has no axes."""
    shape = getattr(values, "shape", None)
    if shape is not None:
        return shape
    is_list = isinstance(values, Sized) and np.iterable(values)
    if is_list and not isinstance(values, str | bytes | Set | Mapping):
        return (len(values),)
    return ()


def _check_length(
    values: Any, name: str, n_steps: int, n_ahead: tuple[int, ...]
) -> None:
    shape = _shape_of(values)
    has_right_axes = len(shape) == 1 if name == "times" else len(shape) >= 1
    if has_right_axes and shape[0] - n_steps in n_ahead:
        return
    fault = f"has shape {shape}" if shape else f"is a single {type(values).__name__}"
    horizon = max(n_ahead)
    parts = []
    if n_steps:
        parts.append(f"the {n_steps} rows of X")
    if horizon:
        parts.append(f"the {horizon} rows to forecast")
    raise ValueError(
        f"{name} {fault}, but needs {n_steps + horizon} rows. Give one "
        f"entry for each of {', and then '.join(parts)}."
    )


def _check_dated_like(times: Any, readings: list[Any], name: str) -> None:
    if not any(same_times(reading[: len(times)], times) for reading in readings):
        raise ValueError(
            f"The index of {name} disagrees with the rows' times. Select the same "
            f"dates, or pass {name}.to_numpy() to match rows by position."
        )


def _checked_exposure_names(exposure: Any, X: Any) -> Columns | None:
    """Return an exposure's column labels, which must be X's if both have some."""
    names = Columns.of(exposure)
    if names is None:
        return None
    columns = Columns.of(X)
    if columns is not None:
        columns.check(names, "exposure")
    return names


def _with_closures(series: Series, exposure: np.ndarray) -> Series:
    """Mark the cells of exposure zero as missing, after making sure they are empty."""
    closed = exposure == 0  # (n_steps, 1) or (n_steps, n_features)
    if not closed.any():
        return series
    _refuse_counts_in(closed, series)
    # A wholly closed row is marked by its exposure, so that a sparse X stays sparse.
    open_rows = ~closed.all(axis=1)
    holes = closed & open_rows[:, None]
    matrix = series.matrix
    if holes.any():
        if sparse.issparse(matrix):
            matrix = matrix.astype(np.float64) + sparse.csr_array(holes) * np.nan
        else:
            matrix = np.where(holes, np.nan, matrix)
    row_exposure = Exposure(rows=open_rows.astype(np.float64))
    marked = Series(matrix, series.bounds, exposure=row_exposure)
    marked.boolean = series.boolean
    return marked


def _refuse_counts_in(closed: np.ndarray, series: Series) -> None:
    for start, stop in series.sparse_pieces():
        piece = series.rows(start, stop)
        rows = start + piece.row_of_cell()
        # The remainder sends every column to 0 if one value stands for them all.
        bad = (piece.values > 0) & closed[rows, piece.indices % closed.shape[1]]
        if bad.any():
            cell = bad.argmax()
            raise ValueError(
                f"X holds {piece.values[cell]:g} at row {rows[cell]}, column "
                f"{piece.indices[cell]}, where exposure is 0. Correct the exposure, or "
                "mark the cell as missing with NaN."
            )
