"""How the estimators read a Panel, and what lies ahead of its sequences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._fit.model import Model
from .._input.conditions import Conditions
from .._input.frames import as_frame, is_frame
from .._input.gathering import empty_panel
from .._input.row_data import RowData
from .._input.sequences import bounds_of, sequence_of_row
from .._input.table import Table
from .._panel import Panel

_KNOWN = "exposure", "covariates"


def as_panel(X: Any, data: RowData, n_ahead: int = 0) -> tuple[Panel, RowData]:
    """Return rows as a Panel, which a plain matrix is one sequence of.

    What is returned beside it covers only the rows ahead.
    """
    if X is None:
        raise ValueError(
            "This model was fitted on a Panel, so it has no one place to go on from. "
            "Pass a Panel of the sequences so far, with their newest rows, to predict, "
            "forecast or top_m."
        )
    if isinstance(X, Panel):
        _refuse_beside(data, ("sequence_ids", "times", *(() if n_ahead else _KNOWN)))
        return X, data
    n_rows, ahead = np.shape(X)[0] if np.ndim(X) else 0, {}
    for name in _KNOWN:
        values = getattr(data, name)
        if n_ahead and values is not None and len(values) == n_rows + n_ahead:
            rows = getattr(values, "iloc", values)
            ahead[name] = (
                rows[n_rows:] if is_frame(values) else np.asarray(rows[n_rows:])[None]
            )
            data = replace(data, **{name: rows[:n_rows]})
    given = {"sequence_ids": np.zeros(n_rows, np.int64)} | data.given()
    return Panel(as_frame(X), **given), RowData(**ahead)


def _refuse_beside(data: RowData, names: tuple[str, ...]) -> None:
    for name in data.given():
        if name in names:
            raise ValueError(
                f"{name} was given beside a Panel, which holds all that goes with its "
                f"rows. Leave it out, or give it to Panel(..., {name}=)."
            )


def read_panel(
    panel: Panel, data: RowData, read: Callable[[Any, RowData], Table], as_samples: bool
) -> Table:
    """Read a Panel: each sequence as one sample, or else as rows with labels."""
    if not len(panel):
        raise empty_panel()
    own = RowData(
        sequence_of_row(bounds_of(panel.lengths)),
        panel.times,
        panel.exposure,
        panel.covariates,
    )
    _refuse_beside(data, (*own.given(), *(_KNOWN if as_samples else ())))
    table = read(panel.X, replace(own, **data.given()))
    if panel._boolean:
        table.series.summary = replace(table.series.summary, boolean=True)
    if panel._labels and table.exposure_names:
        panel._labels.check(table.exposure_names, "exposure")
    return replace(
        table,
        columns=panel._labels,
        sequences=(str(panel.ids[0]), str(panel.ids[-1])),
        ids=panel.ids if as_samples else None,
    )


def read_ahead(
    model: Model, data: RowData, n_sequences: int, horizon: int
) -> Conditions:
    """Return what is known of the rows ahead, for one sequence after another."""
    n_rows, flat = n_sequences * horizon, {}
    for name, fitted in zip(
        _KNOWN, (model.effects.usual_effort, model.effects.regression), strict=True
    ):
        values = getattr(data, name)
        if values is None and fitted is None:
            continue
        shape = np.shape(values)
        if not is_frame(values) and shape[:2] == (n_sequences, horizon):
            values = np.reshape(values, (n_rows, *shape[2:]))
        elif shape[:1] != (n_rows,) or (horizon > 1 and not is_frame(values)):
            raise ValueError(
                f"Beside a Panel, {name} covers only the rows ahead. Give {name}= with "
                f"shape ({n_sequences}, {horizon}, ...), for sequences and steps. Got "
                f"{'none' if values is None else shape}."
            )
        flat[name] = (
            values.reset_index(drop=True) if hasattr(values, "iloc") else values
        )
    table = model.read(None, RowData(**flat), model.start, (n_rows,))
    return Conditions(n_rows, exposure=table.exposure, covariates=table.covariates)
