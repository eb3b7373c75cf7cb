"""Read X and all that goes with its rows, and check them against each other."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.indexes import as_index, is_dated
from .._time.order import all_times, given_times, read_times, same_times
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
    own_index,
    read_covariates,
    read_exposure,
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
    """Read X, or None. `n_ahead` lists how many more rows keywords may have."""
    series, times, sequences = Series(np.empty((0, n_features))), data.times, None
    if X is not None or 0 in n_ahead:
        check_same_rows(X, data.sequence_ids, "sequence_ids")
        series = read_series(X, data.sequence_ids)
    else:
        data.refuse(["sequence_ids"], "Pass that sequence's latest rows as X.")
    if data.sequence_ids is not None:
        first, last = map(str, np.asarray(data.sequence_ids)[[0, -1]])
        sequences = first, last
    n_steps, n_features = series.matrix.shape
    given = {name: v for name, v in data.given().items() if name != "sequence_ids"}
    for name, values in given.items():
        _check_length(
            values, name, n_steps, (0, *n_ahead) if name == "times" else n_ahead
        )
    dated = {name: all_times(own_index(given[name]), known) for name in given}
    dated = {name: each for name, each in dated.items() if each and name != "times"}
    later = {name: [each[n_steps:] for each in dated[name]] for name in dated}
    if times is not None and len(times) > n_steps:
        future = (
            np.asarray(times)[n_steps:]
            if _is_numeric(times)
            else as_index(times)[n_steps:]
        )
        later["times"] = [given_times(future, np.array([0, len(future)]), known)]
        times = times[:n_steps]
    if n_steps:
        times = read_times(own_index(X), times, series.bounds, known)
    for name, values in given.items():
        if name in dated and is_dated(times) and n_steps:
            _check_dated_like(times, dated[name], name)
        if name not in dated or not is_dated(times) or own_index(values).nlevels > 1:
            check_same_rows(X, values, name, strict=True)
    if sequences:
        check_labels(series, data.sequence_ids, times, Columns.of(X))
    exposure = covariates = exposure_names = None
    if data.exposure is not None:
        exposure = read_exposure(data.exposure, n_features)
        exposure_names = Columns.of(data.exposure) if exposure.shape[1] > 1 else None
        if exposure_names and (columns := Columns.of(X)):
            columns.check(exposure_names, "exposure")
        series = _with_closures(series, exposure[:n_steps])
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
        later_times=later,
    )


def _holds_days(times: Any) -> bool:
    typed = nw.dependencies.is_into_series(times)
    return typed and nw.from_native(times, series_only=True).dtype == nw.Date


def _is_numeric(values: Any) -> bool:
    return np.asarray(values[:1]).dtype.kind in "iuf"


def _check_length(
    values: Any, name: str, n_steps: int, n_ahead: tuple[int, ...]
) -> None:
    shape = getattr(values, "shape", None) or (
        len(values) if isinstance(values, Sized) and np.iterable(values) else 0,
    )
    if shape[0] - n_steps in n_ahead and (name != "times" or len(shape) == 1):
        return
    parts = [f"the {n_steps} rows of X"] * bool(n_steps)
    parts += [f"the {max(n_ahead)} rows to forecast"] * bool(max(n_ahead))
    raise ValueError(
        f"{name} has shape {shape}, but needs {n_steps + max(n_ahead)} rows. Give one "
        f"entry for each of {', and then '.join(parts)}."
    )


def _check_dated_like(times: Any, found: list[Any], name: str) -> None:
    if not any(same_times(each[: len(times)], times) for each in found):
        raise ValueError(
            f"The index of {name} disagrees with the rows' times. Select the same "
            f"dates, or pass {name}.to_numpy() to match rows by position."
        )


def _with_closures(series: Series, exposure: np.ndarray) -> Series:
    """Mark the cells of exposure zero as missing, after making sure they are empty."""
    closed = exposure == 0
    if not closed.any():
        return series
    for start, stop in series.sparse_pieces():
        rows = series.rows(start, stop)
        t = start + rows.row_numbers()
        bad = (rows.values > 0) & closed[t, rows.indices % closed.shape[1]]
        if bad.any():
            cell = bad.argmax()
            raise ValueError(
                f"X holds {rows.values[cell]:g} at row {t[cell]}, column "
                f"{rows.indices[cell]}, where exposure is 0. Correct the exposure, or "
                "mark the cell as missing with NaN."
            )
    matrix, open_rows = series.matrix, ~closed.all(axis=1)
    holes = closed & open_rows[:, None]
    if holes.any() and sparse.issparse(matrix):
        matrix = matrix.astype(np.float64) + sparse.csr_array(holes) * np.nan
    elif holes.any():
        matrix = np.where(holes, np.nan, matrix)
    marked = Series(matrix, series.bounds, exposure=Exposure(rows=1.0 * open_rows))
    marked.boolean = series.boolean
    return marked
