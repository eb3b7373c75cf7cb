"""The regressor's methods that look beyond the rows."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._forecasting import scores
from .._forecasting.forecaster import Forecast, Forecaster
from .._forecasting.paths import sample_paths
from .._input.frames import as_frame
from .._input.labels import Columns
from .._input.results import long_table, wide_table
from .._input.row_data import RowData
from .._utils.arguments import (
    check_integer,
    check_levels,
    check_real,
    generator,
)
from .._utils.memory import require_memory
from .base import BaseDPGDS
from .parameters import follows_training


class Forecasts(BaseDPGDS):
    """`forecast` and its relatives."""

    _forecaster: Forecaster

    def forecast(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Return the expected rows after the training data, or after X.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from. Unlike `update`, this changes nothing.
        sequence_ids, times : array-like, optional
            Those of X, as in `fit`.
        exposure, covariates : array-like, optional
            As in `fit`: for each row of X, and then for each row to forecast.

        Returns
        -------
        ndarray or pandas.DataFrame of shape (horizon, n_features)
            A frame with the future dates, if the rows had a regular time index.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        forecaster, forecast = self._outlook(horizon, X, data, None)
        return wide_table(forecast.expected(), forecaster.timeline, self._columns(X))

    def forecast_quantiles(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        quantiles: Any = (0.1, 0.5, 0.9),
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return quantiles of each cell of `forecast`, whose arguments it takes.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from.
        quantiles : sequence of float, default=(0.1, 0.5, 0.9)
            Levels strictly between 0 and 1.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        ndarray of shape (n_quantiles, horizon, n_features)
            Quantiles of what `sample_forecast` draws. They never cross.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        levels = check_levels("quantiles", quantiles)
        forecaster, forecast = self._outlook(horizon, X, data, len(levels))
        return scores.quantiles_of(forecast, forecaster, levels)

    def forecast_interval(
        self,
        horizon: int = 1,
        X: Any = None,
        coverage: float = 0.9,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> tuple[Any, Any]:
        """Return the central interval of each cell of `forecast`.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from.
        coverage : float, default=0.9
            The chance that the interval holds the value.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        lower, upper : ndarray or pandas.DataFrame of shape (horizon, n_features)
            Quantiles of what `sample_forecast` draws. Both ends are included.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        forecaster, found = self._bands(horizon, X, data, coverage)
        labels = forecaster.timeline, self._columns(X)
        return wide_table(found["lower"], *labels), wide_table(found["upper"], *labels)

    def forecast_table(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        coverage: float = 0.9,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Return `forecast` and `forecast_interval` as one long table.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from.
        coverage : float, default=0.9
            The chance that the interval holds the value.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        dataframe with the columns time, feature, mean, lower and upper
            From the library of the training frame, and otherwise pandas. Without
            dates, `time` counts the steps ahead.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        forecaster, found = self._bands(horizon, X, data, coverage)
        return long_table(found, forecaster.timeline, self._columns(X))

    def sample_forecast(
        self,
        horizon: int = 1,
        X: Any = None,
        n_draws: int = 1000,
        random_state: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Draw future paths whose mean is `forecast`.

        Without a `random_state`, the fit's own seed is used, so calls agree.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from.
        n_draws : int, default=1000
            How many paths.
        random_state : int, Generator or RandomState, optional
            Seeds the draws.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        ndarray of shape (n_draws, horizon, n_features)
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        check_is_fitted(self)
        per_draw = (check_integer("horizon", horizon) + 10.0) * self.n_features_in_
        per_draw += 5 * sum(self._fitted.best_posterior.priors.widths)
        n_bytes = 8 * per_draw * check_integer("n_draws", n_draws)
        require_memory(n_bytes, "Ask for a shorter horizon or fewer draws.")
        rng = generator(self._fitted.seed if random_state is None else random_state)
        return sample_paths(*self._outlook(horizon, X, data, 1), n_draws, rng)

    def update(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Move the forecast origin past new rows, without refitting.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        self
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        placed = self._place(X, data, "raise")
        self._forecaster = self._forecaster.moved_past(placed, self._follows(data))
        return self

    def _follows(self, data: RowData) -> bool:
        return (
            follows_training(self) or self._forecaster.updated
        ) and self._comes_next(data)

    def _comes_next(self, data: RowData) -> bool:
        return data.sequence_ids is None

    def _get_forecaster(self) -> Forecaster:
        check_is_fitted(self)
        return self._forecaster

    def _columns(self, X: Any) -> Columns | None:
        return self._fitted.columns or Columns.of(as_frame(X))

    def _outlook(
        self, horizon: int, X: Any, data: RowData, n_levels: int | None
    ) -> tuple[Forecaster, Forecast]:
        """Forecast from the end of X: with a spread, if there are quantiles to find."""
        check_is_fitted(self)
        per_cell = 24 if n_levels is None else 120 + 24 * n_levels
        n_bytes = check_integer("horizon", horizon) * (
            per_cell * self.n_features_in_ + 100.0
        )
        require_memory(n_bytes, "Ask for a shorter horizon.")
        follows = self._follows(data)
        placed = self._place(X, data, "warn" if follows else None, (horizon,))
        forecaster = self._forecaster.moved_past(placed, follows)
        # A column that has since been observed is younger than it was in training.
        unseen = self._fitted.unseen
        ages = [
            each.memory["age"][unseen]
            for each in (forecaster.latest, forecaster.learned)
        ]
        self._warn_of_unseen(unseen[ages[0] >= ages[1]], "Their forecasts are")
        return forecaster, forecaster.forecast(
            placed.future(horizon), n_levels is not None
        )

    def _bands(
        self, horizon: int, X: Any, data: RowData, coverage: float
    ) -> tuple[Forecaster, dict[str, np.ndarray]]:
        tail = (1 - check_real("coverage", coverage, 0, 1, strict=True)) / 2
        forecaster, forecast = self._outlook(horizon, X, data, 2)
        lower, upper = scores.quantiles_of(forecast, forecaster, [tail, 1 - tail])
        return forecaster, {"mean": forecast.expected(), "lower": lower, "upper": upper}
