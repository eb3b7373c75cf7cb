"""Read a Panel, and what is known of the rows after its sequences."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.model import Model
from .._input.conditions import Conditions
from .._input.frames import as_frame, is_frame
from .._input.gathering import empty_panel
from .._input.labels import Columns
from .._input.row_data import ROW_KEYWORDS, RowData
from .._input.sequences import bounds_of, sequence_of_row
from .._input.table import Table
from .._panel import Panel
from .fitted_input import read_against

NO_ORIGIN = (
    "This model was fitted on a Panel, so it has no one place to go on from. Pass a "
    "Panel of the sequences so far, with their newest rows, to predict, forecast or "
    "top_m."
)
_KNOWN_AHEAD = "exposure", "covariates"


def in_columns(X: Any, columns: Columns | None) -> Any:
    """Match a Panel's columns to fitted ones by name. Other input stays as it is."""
    return X._matching(columns) if isinstance(X, Panel) else X


def rows_in(X: Any) -> Any:
    """Return a Panel's matrix, or any other input as it is."""
    return X.X if isinstance(X, Panel) else X


def as_panel(X: Any, data: RowData) -> Panel:
    """Return rows as a Panel. A matrix without `sequence_ids` is one sequence."""
    if X is None:
        raise ValueError(NO_ORIGIN)
    if isinstance(X, Panel):
        _refuse_beside(data, ROW_KEYWORDS)
        return X
    if data.sequence_ids is None:
        data = replace(data, sequence_ids=np.zeros(_n_rows(X), np.int64))
    return Panel(as_frame(X), **data.as_keywords())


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
        if values is not None and len(values) == n_rows + horizon:
            by_position = getattr(values, "iloc", values)
            earlier[name] = by_position[:n_rows]
            later[name] = of_one_sequence(by_position[n_rows:])
    return replace(data, **earlier), RowData(**later)


def of_one_sequence(values: Any) -> Any:
    """Give one sequence's values for the rows ahead the axis of sequences."""
    return values if is_frame(values) else np.asarray(values)[None]


def _n_rows(X: Any) -> int:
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
    return replace(table, columns=panel._labels, sequences=first_and_last)


def read_ahead(
    model: Model, data: RowData, n_sequences: int, horizon: int
) -> Conditions:
    """Return what is known of the rows ahead, for one sequence after another."""
    was_fitted_with = {
        "exposure": model.effects.usual_effort is not None,
        "covariates": model.effects.regression is not None,
    }
    flat = {
        name: _flattened(getattr(data, name), name, n_sequences, horizon)
        for name in _KNOWN_AHEAD
        if was_fitted_with[name] or name in data.as_keywords()
    }
    n_rows = n_sequences * horizon
    table = read_against(model, None, RowData(**flat), model.start, n_ahead=(n_rows,))
    return Conditions(n_rows, exposure=table.exposure, covariates=table.covariates)


def _flattened(values: Any, name: str, n_sequences: int, horizon: int) -> Any:
    """Return values with a row for each sequence and step, and no index."""
    n_rows = n_sequences * horizon
    shape = np.shape(values)
    if not is_frame(values) and shape[:2] == (n_sequences, horizon):
        values = np.reshape(values, (n_rows, *shape[2:]))
    elif shape[:1] != (n_rows,) or (horizon > 1 and not is_frame(values)):
        raise ValueError(
            f"Beside a Panel, {name} covers only the rows ahead. Give {name}= with "
            f"shape ({n_sequences}, {horizon}, ...), for sequences and steps. Got "
            f"{'none' if values is None else shape}."
        )
    return values.reset_index(drop=True) if hasattr(values, "iloc") else values
