"""How a fitted estimator reads rows, and where in time it places them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._distributed.blocks import gathered
from .._effects.placing import Placed, place
from .._fit.model import Model
from .._forecasting.forecaster import Forecast, Forecaster
from .._input.frames import as_frame
from .._input.row_data import RowData
from .._input.table import Table, read_table
from .._model.state import Moment
from .._time.timeline import Timeline
from .._utils.memory import require_memory
from .._utils.warnings import warn
from .parameters import follows_training


class RowReader(BaseEstimator):
    """The lowest floor of both estimators."""

    _fitted: Model

    def _read(
        self,
        X: Any,
        data: RowData,
        known: Timeline | None,
        n_ahead: tuple[int, ...] = (0,),
    ) -> Table:
        """Read rows for a fitted model. X may be None if some rows lie ahead."""
        X, data = gathered(X, data, "Pass fewer sequences.")
        X, fitted = as_frame(X), self._fitted
        levels = fitted.effects.covariate_levels
        table = read_table(X, data, known, n_ahead, self.n_features_in_, levels)
        if fitted.columns and table.exposure_names:
            fitted.columns.check(table.exposure_names, "exposure")
        if table.series is not None:
            self._check_columns(X, table, reset=False)
            self._fitted.best_posterior.likelihood.check(table.series.summary)
        self._fitted.effects.check(table)
        return table

    def _check_columns(self, X: Any, table: Table, reset: bool) -> None:
        """Leave names that are all strings to scikit-learn, which knows no others."""
        old, new = None if reset else self._fitted.columns, table.columns
        if old and new and not (old.are_text and new.are_text):
            old.check(new)
            return
        if new and not new.are_text:
            X = np.empty((0, len(new.labels)))
        validate_data(self, X, reset=reset, skip_check_array=True)

    def _place(
        self, X: Any, data: RowData, check: str | None, n_ahead: tuple[int, ...] = (0,)
    ) -> Placed:
        """Read rows that come next in time, unless they have `sequence_ids`."""
        forecaster, follows = self._get_forecaster(), data.sequence_ids is None
        table = self._read(X, data, forecaster.timeline, n_ahead)
        periods, check = forecaster.effects.periods, check if follows else None
        placed = place(
            table, forecaster.timeline, periods, follows=follows, check=check
        )
        self._fitted.check_phase(placed)
        return placed

    def _place_anywhere(self, X: Any, data: RowData) -> Placed:
        """Read rows that may lie at any time, such as the training rows."""
        timeline, fitted = self._get_forecaster().timeline, self._fitted
        table = self._read(X, data, timeline)
        as_many = table.times is None and table.n_steps == fitted.conditions.n_steps
        if as_many and table.series is not None and fitted.seen_at(table.series) == 0:
            return fitted.as_training(table)
        follows = self._comes_next(data)
        placed = place(table, timeline, fitted.effects.periods, follows=follows)
        fitted.check_phase(placed)
        return placed

    def _follows(self, data: RowData) -> bool:
        """Tell whether rows start from the latest state, and not from the average."""
        return follows_training(self) and data.sequence_ids is None

    def _comes_next(self, data: RowData) -> bool:
        """Tell whether rows without times are placed after the latest row."""
        return self._follows(data)

    def _starts(self, data: RowData) -> list[Moment]:
        """Return each chain's state before new rows."""
        return self._get_forecaster().origin(self._follows(data)).moments

    def _get_forecaster(self) -> Forecaster:
        check_is_fitted(self)
        fitted = self._fitted
        return Forecaster.bare(fitted.posteriors, fitted.effects, fitted.timeline)

    def _outcomes(
        self, X: Any, data: RowData, horizon: int = 1, with_spread: bool = False
    ) -> tuple[int, Iterator[tuple[np.ndarray, Forecast]]]:
        """Return the number of rows, and their pieces beside forecasts of them."""
        placed, follows = self._place(X, data, "warn"), data.sequence_ids is None
        forecaster = self._get_forecaster()
        return placed.table.n_steps, forecaster.outcomes(
            placed, follows, horizon, with_spread
        )

    def _collect(
        self, pieces: Iterator[tuple[Any, np.ndarray]], n_rows: int
    ) -> np.ndarray:
        """Put pieces into one matrix, which is NaN where there are none."""
        require_memory(8.0 * n_rows * self.n_features_in_, "Pass X in smaller parts.")
        out = np.full((n_rows, self.n_features_in_), np.nan)
        for rows, values in pieces:
            out[rows] = values
        return out

    def _feature_names(self, names: Any) -> list[str]:
        if hasattr(names, "get_feature_names_out"):
            names = names.get_feature_names_out()
        if names is None:
            columns = self._fitted.columns
            names = (
                columns.labels
                if columns
                else [f"x{v}" for v in range(self.n_features_in_)]
            )
        if isinstance(names, str | Mapping | Set) or len(names) != self.n_features_in_:
            raise ValueError(
                f"feature_names must list one name for each of the "
                f"{self.n_features_in_} columns, in their order, or be a vectoriser. "
                "A set or a vocabulary does not have that order."
            )
        return [str(name) for name in names]

    def _warn_of_unseen(self, columns: np.ndarray, result: str) -> None:
        if len(columns):
            warn(
                f"{len(columns)} of the columns have never been observed, first "
                f"{self._feature_names(None)[columns[0]]!r}. {result} only a guess. "
                "Drop them."
            )

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)
