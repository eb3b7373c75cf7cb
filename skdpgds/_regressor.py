"""DPGDSRegressor: forecasts, or a regression on the layers' states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ._estimator.base import WANTS_ROW_DATA
from ._estimator.blending import forecaster_after, job_for_blend
from ._estimator.forecasts import Forecasts
from ._estimator.parameters import document, read_n_threads
from ._estimator.planning import plan_fit
from ._fit.features import Trajectory
from ._fit.model import Model
from ._fit.readout import check_readout, fit_readout, read_out
from ._forecasting import scores
from ._forecasting.forecaster import Forecast
from ._input.frames import unmasked
from ._input.labels import Columns
from ._input.matrices import read_series
from ._input.row_data import RowData, check_paired
from ._input.series import Series
from ._input.table import Table
from ._input.target import read_target
from ._model.state import Moment
from ._utils.arguments import (
    check_flag,
    check_integer,
)


class DPGDSRegressor(RegressorMixin, Forecasts):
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

    See Also
    --------
    DPGDSTransformer : The layers' states as features for a Pipeline.

    References
    ----------
    Guo, Chen, Zhang and Zhou (2018), "Deep Poisson Gamma Dynamical Systems", NeurIPS.

    Examples
    --------
    >>> from skdpgds import DPGDSRegressor
    >>> from skdpgds.datasets import make_dpgds
    >>> X, _ = make_dpgds(n_steps=100, n_features=30, random_state=0)
    >>> DPGDSRegressor((8, 4), random_state=0).fit(X).forecast(horizon=5).shape
    (5, 30)
    """

    __metadata_request__predict: ClassVar = WANTS_ROW_DATA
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
        self.n_components = n_components
        self.solver = solver
        self.likelihood = likelihood
        self.dynamics = dynamics
        self.scale = scale
        self.steady_state = steady_state
        self.tau0 = tau0
        self.gamma0 = gamma0
        self.eta0 = eta0
        self.epsilon0 = epsilon0
        self.max_iter = max_iter
        self.burn_in = burn_in
        self.window = window
        self.learning_decay = learning_decay
        self.learning_offset = learning_offset
        self.initial_state = initial_state
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.n_threads = n_threads
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state
        self.blend = blend
        self.readout = readout
        self.season = season
        self.persistence = persistence
        self.early_stopping = early_stopping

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

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        horizon : int, default=1
            Steps ahead.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features), or shaped like `y`
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        check_is_fitted(self)
        if self.target_ == "y":
            check_integer("horizon", horizon, 1, 1)
            series = self._place_anywhere(X, data).series(self._fitted.effects)
            return read_out(self._readout, self._states(series, self._starts(data)))
        n_rows, forecasts = self._backtest(X, data, check_integer("horizon", horizon))
        return self._collect(
            ((each.rows, each.expected()) for each in forecasts), n_rows
        )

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

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
        sample_weight : array-like of shape (n_steps,), optional
            The weight of each row.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        float
            Higher is better.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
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
            n_rows, forecasts = self._backtest(X, data, 1)
            pieces = scores.beside(
                read_series(y, name="y"), forecasts, (n_rows, self.n_features_in_)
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

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps,)
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        n_rows, pieces = self._outcomes(X, data, with_spread=True)
        out, likelihood = np.empty(n_rows), self._forecaster.likelihood
        for values, forecast in pieces:
            out[forecast.rows] = scores.log_chances(values, forecast, likelihood).sum(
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

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        window : int, default=1
            Rows in a run.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
            Positive for more than expected, and NaN where the cell is missing.
        """
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        placed, forecaster, found = self._place(X, data, "warn"), self._forecaster, []
        n_rows, follows = placed.table.n_steps, data.sequence_ids is None
        for horizon in range(1, check_integer("window", window, 1, n_rows) + 1):
            pieces = (
                (
                    forecast.rows,
                    scores.normal_scores(x, forecast, forecaster.likelihood),
                )
                for x, forecast in forecaster.outcomes(placed, follows, horizon, True)
            )
            found.append(self._collect(pieces, n_rows))
        assert placed.table.series is not None
        bounds = placed.table.series.bounds
        return found[0] if window == 1 else scores.shift_scores(found, bounds)

    @property
    def blend_weights_(self) -> dict[str, float]:
        """The weight of the model, and of each other term, in the next forecast."""
        shares = self._get_forecaster().shares()
        shares["model"] += shares.pop("corrected_model", 0)  # of format 2
        return shares

    def _learn(self, old: Model | None, table: Table, y: Any, streaming: bool) -> None:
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
        volume = delta[:, None] / fitted.best_posterior.average.delta
        return [replace(bottom, theta=bottom.theta * volume), *upper]

    def _backtest(
        self, X: Any, data: RowData, horizon: int
    ) -> tuple[int, Iterator[Forecast]]:
        follows = self._follows(data)
        placed = self._place(X, data, "warn" if follows else None, (0, horizon))
        assert placed.table.series is not None
        unseen, n_observed = self._fitted.unseen, placed.table.series.summary.n_observed
        self._warn_of_unseen(unseen[n_observed[unseen] == 0], "Their forecasts are")
        return placed.table.n_steps, self._forecaster.backtest(
            placed, follows, horizon, after=True
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output = True
        return tags


document(DPGDSRegressor, "last")
