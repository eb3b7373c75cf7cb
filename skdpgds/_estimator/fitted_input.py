"""Check new rows against those that a model was fitted on."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from .._fit.model import Model
from .._input.labels import Columns
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.table import Table
from .._model.state import State
from .._utils.warnings import warn

_FAR_LONGER = 4  # times the longest training sequence: one new sequence hardly is


def read_against(
    model: Model, X: Any, data: RowData, state: State, *, n_ahead: tuple[int, ...]
) -> Table:
    """Read rows as `read_table` does. X may be None if some rows lie ahead."""
    table = read_table(
        X,
        data,
        known=state.timeline,
        n_ahead=n_ahead,
        n_features=model.n_features,
        levels=model.effects.covariate_levels,
    )
    if model.columns and table.exposure_names:
        model.columns.check(table.exposure_names, "exposure")
    if table.n_steps:
        model.best_posterior.likelihood.check(table.series.summary)
    model.effects.check(table)
    is_unlabelled = table.sequences is None and table.times is None
    if is_unlabelled and model.longest and table.n_steps > _FAR_LONGER * model.longest:
        warn(
            f"X has {table.n_steps:,} rows and no sequence_ids, so it is read as "
            f"one sequence. But the longest in fit had {model.longest:,}. "
            "scikit-learn does not pass sequence_ids on to predict: use a "
            "skdpgds.Panel, which holds them."
        )
    return table


def check_columns(
    estimator: Any, X: Any, fitted: Columns | None, new: Columns | None
) -> None:
    """Leave names that are all strings to scikit-learn, which knows no others."""
    if fitted and new and not (fitted.are_text and new.are_text):
        fitted.check(new)
        return
    if new and not new.are_text:
        X = np.empty((0, len(new.labels)))
    validate_data(estimator, X, reset=False, skip_check_array=True)
