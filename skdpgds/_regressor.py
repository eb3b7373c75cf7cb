"""DPGDSRegressor: forecasts, or a regression on the layers' states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ._estimator.base import WANTS_ROW_DATA, BaseDPGDS
from ._estimator.parameters import document, follows_training, read_n_threads
from ._estimator.planning import forecaster_after, job_for_blend, plan_fit
from ._fit.features import Trajectory
from ._fit.fitted import Fitted
from ._fit.readout import check_readout, fit_readout, read_out
from ._forecasting import scores
from ._forecasting.forecaster import Forecaster, Outlook
from ._forecasting.paths import sample_paths
from ._input.frames import as_frame, unmasked
from ._input.labels import Columns
from ._input.read import read_series
from ._input.results import long_table, wide_table
from ._input.row_data import RowData, check_paired
from ._input.series import Series
from ._input.table import Table
from ._input.target import read_target
from ._model.state import Moment
from ._utils.arguments import (
    check_flag,
    check_integer,
    check_levels,
    check_real,
    generator,
)
from ._utils.memory import require_memory


class DPGDSRegressor(RegressorMixin, BaseDPGDS):
    """Forecast counts with a Deep Poisson-Gamma Dynamical System.

    ``fit(X)`` learns to forecast the next row, and so does ``fit(X[:-1], X[1:])``.
    With any other `y`, it regresses `y` on the filtered states.

    Parameters
    ----------
    <parameters>
    blend : bool, default=True
        Mix the model's forecast with each column's own averages, by weights that
        follow their recent errors. False, or a `y` to regress, leaves the bare model.
    readout : scikit-learn regressor, default=None
        Maps the states to `y`. The default is a ridge regression on the states, or
        on roots of their averages and shares, whichever does best on held-out blocks
        of time. It never predicts below zero if `y` never was.
    season : None, "auto", int or tuple of int, default="auto"
        Periods, in rows. "auto" tries the day, the week and the year, and keeps
        those that help on held-out cycles. It acts only on dated rows, and only when
        forecasting with the blend.

    Attributes
    ----------
    <attributes>
    target_ : {"next_step", "y"}
        What `predict` returns.
    blend_weights_ : dict of float
        The weight of ``"model"``, and of each other term, in the next forecast.
    readout_ : regressor or None
        The fitted copy of `readout`, if one was given and used.

    Examples
    --------
    >>> from skdpgds import DPGDSRegressor
    >>> from skdpgds.datasets import make_dpgds
    >>> X, _ = make_dpgds(n_steps=100, n_features=30, random_state=0)
    >>> DPGDSRegressor((8, 4), random_state=0).fit(X).forecast(horizon=5).shape
    (5, 30)
    """

    __metadata_request__predict: ClassVar = WANTS_ROW_DATA
    _forecaster: Forecaster
    _target_columns: Columns | None

    def __init__(
        self,
        n_components: int | tuple[int, ...] = (32, 16, 8),
        *,
        solver: str = "gibbs",
        likelihood: str = "auto",
        dynamics: str = "balanced",
        scale: str = "constant",
        steady_state: bool = False,
        tau0: float = 1.0,
        gamma0: float = 100.0,
        eta0: float = 0.1,
        epsilon0: float = 0.1,
        max_iter: int = 1000,
        burn_in: float = 0.5,
        window: int = 60,
        learning_decay: float = 0.5,
        learning_offset: float = 50.0,
        initial_state: str = "last",
        n_chains: int = 1,
        n_jobs: int | None = None,
        n_threads: int | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Any = None,
        blend: bool = True,
        readout: Any = None,
        season: Any = "auto",
        persistence: Any = "auto",
        early_stopping: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def predict(
        self,
        X: Any,
        *,
        horizon: int = 1,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return the expected row `horizon` steps after each row of X, or its `y`.

        Row t of the result uses the rows up to t only, so this is a backtest in one
        pass. `exposure` and `covariates` run on for `horizon` rows after X. If they
        stop with X, the rows that would need them are NaN.
        """
        data = RowData.among(locals())
        check_is_fitted(self)
        if self.target_ == "y":
            check_integer("horizon", horizon, 1, 1)
            series = self._place_anywhere(X, data).series(self._fitted.effects)
            return read_out(self._readout, self._states(series, self._starts(data)))
        n_rows, outlooks = self._backtest(X, data, check_integer("horizon", horizon))
        return self._collect(((each.rows, each.shown()) for each in outlooks), n_rows)

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> float:
        """Return the share of Poisson deviance explained, or R squared for a `y`.

        When forecasting without `y`, each row of X is scored against its forecast
        from the rows before it. Zero is the score of one mean for all cells.
        """
        data = RowData.among(locals())
        check_is_fitted(self)
        check_paired(X, y, "y")
        check_paired(X, sample_weight, "sample_weight")
        known = self._target_columns if self.target_ == "y" else self._fitted.columns
        if known and (found := Columns.of(y)):
            known.check(found, "y")
        if self.target_ == "y":
            if y is None:
                raise ValueError("This model was fitted to a target, so score needs y.")
            predicted = self.predict(X, **data.given())
            return float(r2_score(unmasked(y), predicted, sample_weight=sample_weight))
        if y is None:
            n_rows, pieces = self._outcomes(X, data)
        else:
            n_rows, outlooks = self._backtest(X, data, 1)
            pieces = scores.beside(
                read_series(y, name="y"), outlooks, (n_rows, self.n_features_in_)
            )
        return scores.deviance_explained(pieces, n_rows, sample_weight)

    def score_samples(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return each row's log probability under the forecast made before it.

        This is the sum over the row's observed cells, so a missing row scores zero.

        Returns
        -------
        ndarray of shape (n_steps,)
        """
        n_rows, pieces = self._outcomes(X, RowData.among(locals()), with_spread=True)
        out, likelihood = np.empty(n_rows), self._forecaster.likelihood
        for values, outlook in pieces:
            out[outlook.rows] = scores.log_chances(values, outlook, likelihood).sum(
                axis=1
            )
        return out

    def surprise(
        self,
        X: Any,
        *,
        window: int = 1,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return each cell's signed normal score under the forecast made before it.

        Beyond 3, a value is as rare as one that is three standard deviations out.
        A forecast follows a shift in level at once, so only its start stands out. To
        find shifts, set `window` to the rows that one lasts at least. Each run of so
        many rows is then scored by its median under the forecasts made before it, and
        a cell gets the strongest run that it agrees with. That also reads later rows.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
            Positive for more than expected, and NaN where the cell is missing.
        """
        data = RowData.among(locals())
        placed, forecaster, found = self._place(X, data, "warn"), self._forecaster, []
        n_rows, follows = placed.table.n_steps, data.sequence_ids is None
        for horizon in range(1, check_integer("window", window, 1, n_rows) + 1):
            pieces = (
                (outlook.rows, scores.normal_scores(x, outlook, forecaster.likelihood))
                for x, outlook in forecaster.outcomes(placed, follows, horizon, True)
            )
            found.append(self._collect(pieces, n_rows))
        assert placed.table.series is not None
        bounds = placed.table.series.bounds
        return found[0] if window == 1 else scores.shift_scores(found, bounds)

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
        forecaster, outlook = self._outlook(horizon, X, RowData.among(locals()), None)
        return wide_table(outlook.shown(), forecaster.timeline, self._columns(X))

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

        Returns
        -------
        ndarray of shape (n_quantiles, horizon, n_features)
            Quantiles of what `sample_forecast` draws. They never cross.
        """
        data, levels = RowData.among(locals()), check_levels("quantiles", quantiles)
        forecaster, outlook = self._outlook(horizon, X, data, len(levels))
        return scores.quantiles_of(outlook, forecaster, levels)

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

        Returns
        -------
        lower, upper : ndarray or pandas.DataFrame of shape (horizon, n_features)
            Quantiles of what `sample_forecast` draws. Both ends are included.
        """
        forecaster, found = self._bands(horizon, X, RowData.among(locals()), coverage)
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

        Returns
        -------
        dataframe with the columns time, feature, mean, lower and upper
            From the library of the training frame, and otherwise pandas. Without
            dates, `time` counts the steps ahead.
        """
        forecaster, found = self._bands(horizon, X, RowData.among(locals()), coverage)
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

        Returns
        -------
        ndarray of shape (n_draws, horizon, n_features)
        """
        data = RowData.among(locals())
        check_is_fitted(self)
        per_draw = (check_integer("horizon", horizon) + 10.0) * self.n_features_in_
        per_draw += 5 * sum(self._fitted.shown.priors.widths)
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

        The keywords are those of `fit`.

        Returns
        -------
        self
        """
        data = RowData.among(locals())
        placed = self._place(X, data, "raise")
        self._forecaster = self._forecaster.moved_past(placed, self._follows(data))
        return self

    @property
    def blend_weights_(self) -> dict[str, float]:
        """The weight of the model, and of each other term, in the next forecast."""
        shares = self._get_forecaster().shares()
        shares["model"] += shares.pop("corrected_model", 0)
        return shares

    def _learn(self, old: Fitted | None, table: Table, y: Any, streaming: bool) -> None:
        assert table.series is not None
        check_readout(self.readout)
        targets = read_target(y, table.series)
        kind = "next_step" if targets is None else "y"
        blended = check_flag("blend", self.blend) and targets is None
        if streaming and old is not None and kind != self.target_:
            raise ValueError(
                f"partial_fit was learning the target {self.target_!r}, and is now "
                f"given {kind!r}. Pass y in every call, or in none."
            )
        columns = None if targets is None else Columns.of(y)
        if streaming and old is not None and self._target_columns and columns:
            self._target_columns.check(columns, "y")
        self._target_columns = columns
        plan = plan_fit(
            self, old, table, targets, streaming=streaming, forecasts=blended
        )
        earlier = None if old is None else self._forecaster
        runs = self._run(plan, job_for_blend(plan) if blended else plan.job)
        self._forecaster = forecaster_after(plan, runs, earlier, blended, self.n_iter_)
        self.target_: str = kind
        self._readout: Any = None
        if plan.targets is not None:
            states = self._states(plan.recent.series, self._forecaster.usual.moments)
            self._readout = fit_readout(self.readout, states, plan.targets)
        self.readout_ = None if self.readout is None else self._readout

    def _states(self, series: Series, starts: list[Moment]) -> list[Trajectory]:
        fitted, n_threads = self._fitted, read_n_threads(self)
        (bottom, *upper), delta = fitted.trajectories(series, starts, False, n_threads)
        # A scale per step holds the row's volume, which theta then lacks.
        volume = delta[:, None] / fitted.shown.average.delta
        return [replace(bottom, theta=bottom.theta * volume), *upper]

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

    def _backtest(
        self, X: Any, data: RowData, horizon: int
    ) -> tuple[int, Iterator[Outlook]]:
        follows = self._follows(data)
        placed = self._place(X, data, "warn" if follows else None, (0, horizon))
        assert placed.table.series is not None
        unseen, n_observed = self._fitted.unseen, placed.table.series.summary.n_observed
        self._warn_of_unseen(unseen[n_observed[unseen] == 0], "Their forecasts are")
        return placed.table.n_steps, self._forecaster.backtest(
            placed, follows, horizon, after=True
        )

    def _outlook(
        self, horizon: int, X: Any, data: RowData, n_levels: int | None
    ) -> tuple[Forecaster, Outlook]:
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
        return forecaster, forecaster.outlook(
            placed.future(horizon), n_levels is not None
        )

    def _bands(
        self, horizon: int, X: Any, data: RowData, coverage: float
    ) -> tuple[Forecaster, dict[str, np.ndarray]]:
        tail = (1 - check_real("coverage", coverage, 0, 1, strict=True)) / 2
        forecaster, outlook = self._outlook(horizon, X, data, 2)
        lower, upper = scores.quantiles_of(outlook, forecaster, [tail, 1 - tail])
        return forecaster, {"mean": outlook.shown(), "lower": lower, "upper": upper}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output = True
        return tags


document(DPGDSRegressor, "last")
