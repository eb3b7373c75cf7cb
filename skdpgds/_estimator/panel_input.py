"""Read a Panel, and what is known of the rows after its sequences."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fit.model import Model
from .._input.amounts import negative_cells
from .._input.by_period import PanelByPeriod, refuse_beside_periods, so_far
from .._input.conditions import Conditions
from .._input.frames import as_frame, is_frame
from .._input.gathering import empty_panel, gather
from .._input.labels import Columns
from .._input.matrices import refuse_sequences
from .._input.pairing import check_order, dates_in, lined_up
from .._input.row_data import ROW_KEYWORDS, RowData, pandas_index
from .._input.sequences import Prefixes, bounds_of, sequence_of_row
from .._input.snapshots import longest_snapshots, source_ids
from .._input.table import Table
from .._panel import Panel
from .._time.indexes import is_dated
from .._time.order import same_times
from .._utils.warnings import warn
from .fitted_input import read_against

NO_ORIGIN = (
    "This model was fitted on a Panel, so it has no one place to go on from. Pass a "
    "Panel of the sequences so far, with their newest rows, to predict, forecast or "
    "top_m."
)
_KNOWN_AHEAD = "exposure", "covariates"


def holds_sequences(X: Any) -> bool:
    """Tell whether X is a Panel, or a stretch of one's periods."""
    return isinstance(X, Panel | PanelByPeriod)


def in_columns(X: Any, columns: Columns | None) -> Any:
    """Match a Panel's columns to fitted ones by name. Other input stays as it is."""
    return X._matching(columns) if isinstance(X, Panel) else X


def rows_in(X: Any) -> Any:
    """Return a Panel's matrix, or any other input as it is."""
    return X.X if isinstance(X, Panel) else X


def check_target(X: Any, y: Any) -> None:
    """Refuse a y that is labelled by a Panel's ids, but in another order."""
    refuse_beside_periods(X, y, "y")
    if isinstance(X, Panel):
        check_order(y, "y", X.ids, X._origin, strict=False)


def as_panel(X: Any, data: RowData) -> Panel:
    """Return rows as a Panel. A matrix without `sequence_ids` is one sequence."""
    if X is None:
        raise ValueError(NO_ORIGIN)
    if holds_sequences(X):
        _refuse_beside(data, ROW_KEYWORDS)
        return so_far(X)
    if data.sequence_ids is not None:
        return Panel(X, **data.as_keywords())
    panel = Panel(X, **_as_one_sequence(X, data).as_keywords())
    return panel._with(_origin=replace(panel._origin, is_numbered=True))


def as_given(values: np.ndarray, X: Any, data: RowData) -> np.ndarray:
    """Return values for the rows of `as_panel(X, data)` in the order of X's rows."""
    if isinstance(X, Panel):
        return values
    if data.sequence_ids is None:
        data = _as_one_sequence(X, data)
    return gather(as_frame(X), data).as_given(values)


def _as_one_sequence(X: Any, data: RowData) -> RowData:
    return replace(data, sequence_ids=np.zeros(_n_rows(X), np.int64))


def with_keys(table: Table, panel: Panel) -> Table:
    """Make a Panel's sequences the samples of its table."""
    return replace(
        table, ids=panel.ids, origin=panel._origin, key_types=panel._key_types
    )


def each_row_once(X: Any) -> tuple[Any, Prefixes | None]:
    """Return snapshots as the sequences that they show, and as prefixes of those.

    Other input stays as it is, and has no prefixes.
    """
    if not isinstance(X, Panel) or X._sources is None or not len(X):
        return X, None
    longest = X[longest_snapshots(X._sources, X.lengths)]
    _, sequences = np.unique(X._sources, return_inverse=True)
    panel = longest._with(ids=source_ids(longest.ids), _sources=None)
    return panel, Prefixes(sequences, X.lengths)


def with_rows_of(panel: Panel, other: Panel, mask: np.ndarray) -> Panel:
    """Return a Panel with some of its rows taken from another of the same shape."""
    both = [sparse.csr_array(part.X) for part in (panel, other)]
    rows = np.arange(len(mask)) + len(mask) * mask
    return panel._with(X=sparse.vstack(both, format="csr")[rows])


def warn_if_learned(model: Model, table: Table) -> None:
    """Warn of periods to be judged that do not lie after those of the fit."""
    if table.judged is None or table.times is None or not table.judged.any():
        return
    timeline = model.end.timeline
    times = table.times[table.judged]
    first = times[[times.argmin()]]
    if timeline.kind == "rows" or not timeline.has_reached(first):
        return
    fitted_until = timeline.index_of([timeline.last])[0]
    ends_with_fit = timeline.aligned(times[[times.argmax()]])[0] == fitted_until
    is_training_score = ends_with_fit and len(times) == model.conditions.n_steps
    if not is_training_score:
        warn(
            f"The periods to score begin at {first[0]}, but the model has learned from "
            f"rows up to {fitted_until}, so the score is no test of a forecast. Fit on "
            "earlier periods only, as cv=TimeSeriesSplit(...) does."
        )


def split_ahead(X: Any, data: RowData, horizon: int) -> tuple[RowData, RowData]:
    """Return what goes with the rows of X, and what with the rows ahead of them."""
    if isinstance(X, Panel):
        ahead = RowData(exposure=data.exposure, covariates=data.covariates)
        return replace(data, exposure=None, covariates=None), ahead
    n_rows = _n_rows(X)
    earlier = {}
    later = {}
    for name in _KNOWN_AHEAD:
        values = getattr(data, name)
        if _n_rows(values) == n_rows + horizon:
            by_position = getattr(values, "iloc", values)
            earlier[name] = by_position[:n_rows]
            later[name] = of_one_sequence(by_position[n_rows:])
    return replace(data, **earlier), RowData(**later)


def of_one_sequence(values: Any) -> Any:
    """Give one sequence's values for the rows ahead the axis of sequences."""
    return values if is_frame(values) else np.asarray(values)[None]


def _n_rows(X: Any) -> int:
    refuse_sequences(X)
    return np.shape(X)[0] if np.ndim(X) else 0


def _refuse_beside(data: RowData, names: Collection[str]) -> None:
    for name in data.as_keywords():
        if name in names:
            raise ValueError(
                f"{name} was given beside a Panel, which holds all that goes with its "
                f"rows. Leave it out, or give it to Panel(..., {name}=)."
            )


def read_panel(
    panel: Panel, data: RowData, read: Callable[[Any, RowData], Table]
) -> Table:
    """Read a Panel as labelled rows. `data` may add what it does not hold."""
    if not len(panel):
        raise empty_panel()
    _refuse_negative(panel)
    held = RowData(
        sequence_ids=sequence_of_row(bounds_of(panel.lengths)),
        times=panel.times,
        exposure=panel.exposure,
        covariates=panel.covariates,
    )
    _refuse_beside(data, held.as_keywords())
    table = read(panel.X, replace(held, **data.as_keywords()))
    if panel._boolean:
        table.series.summary = replace(table.series.summary, boolean=True)
    if panel._labels and table.exposure_names:
        panel._labels.check(table.exposure_names, "exposure")
    first_and_last = str(panel.ids[0]), str(panel.ids[-1])
    return replace(
        table, columns=panel._labels, sequences=first_and_last, step=panel._step
    )


def _refuse_negative(panel: Panel) -> None:
    """Name a negative total in the terms of the log that it was counted from."""
    # Only count_events, whose Panels are sparse, lets such a value in.
    negative = negative_cells(panel.X) if sparse.issparse(panel.X) else None
    if negative is None:
        return
    sequence = np.searchsorted(panel.lengths.cumsum(), negative.row, side="right")
    raise ValueError(
        f"Negative values in data: {negative.value:g} for the sequence "
        f"{panel.ids[[sequence]].tolist()[0]!r}, in the column "
        f"{panel.columns[[negative.column]].tolist()[0]!r} and the period from "
        f"{panel.times[negative.row]}. In the log, leave out the rows whose value is "
        "negative, or give each the date of the row that it cancels, and call "
        "count_events again."
    )


def read_ahead(
    model: Model,
    data: RowData,
    panel: Panel,
    horizon: int,
    times_ahead: Callable[[], Any],
) -> Conditions:
    """Return what is known of the rows ahead, for one sequence after another.

    `times_ahead` gives those rows' times, which only values with dates need.
    """
    was_fitted_with = {
        "exposure": model.effects.usual_effort is not None,
        "covariates": model.effects.regression is not None,
    }
    flat = {}
    for name in _KNOWN_AHEAD:
        if was_fitted_with[name] or name in data.as_keywords():
            values = _flattened(getattr(data, name), name, panel, horizon)
            if pandas_index(values) is not None:
                _check_dates(values.index, name, times_ahead)
                values = values.reset_index(drop=True)
            flat[name] = values
    n_rows = len(panel) * horizon
    table = read_against(model, None, RowData(**flat), model.start, n_ahead=(n_rows,))
    return Conditions(n_rows, exposure=table.exposure, covariates=table.covariates)


def _flattened(given: Any, name: str, panel: Panel, horizon: int) -> Any:
    """Return values with a row for each sequence and step."""
    n_sequences = len(panel)
    n_rows = n_sequences * horizon
    values = given
    is_wide = horizon > 1 and np.shape(given)[:1] == (n_sequences,)
    if not is_wide:
        values = lined_up(given, name, panel.ids, panel._origin, n_each=horizon)
    # A long vector may go by sequence or by step, so it must have been labelled.
    is_table = is_frame(values) or values is not given
    shape = np.shape(values)
    if not is_table and shape[:2] == (n_sequences, horizon):
        return np.reshape(values, (n_rows, *shape[2:]))
    if shape[:1] != (n_rows,) or (horizon > 1 and not is_table):
        raise ValueError(
            f"Beside a Panel, {name} covers only the rows ahead. Give {name}= with "
            f"shape ({n_sequences}, {horizon}, ...), for sequences and steps, or as "
            f"a frame with {n_rows} rows that is indexed by the ids. Got "
            f"{'none' if values is None else shape}."
        )
    return values


def _check_dates(index: Any, name: str, times_ahead: Callable[[], Any]) -> None:
    """Warn if values are dated, but not as the rows that they are used for."""
    dates = dates_in(index)
    if dates is None:
        return
    expected = times_ahead()
    if not is_dated(expected):
        return
    are_spans = dates.dtype.kind == "m"
    if are_spans != (expected.dtype.kind == "m"):  # They cannot be compared.
        return
    if not same_times(dates, expected):
        warn(
            f"The dates in the index of {name} are not those of the rows to forecast, "
            f"which begin at {expected[0]} and go sequence by sequence. Index it by "
            "the ids and those dates, or pass an array if these values are meant."
        )
