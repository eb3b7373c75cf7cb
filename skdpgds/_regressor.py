"""DPGDSRegressor: forecasts, or a regression on the layers' states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ._arguments import check_flag, check_integer, check_real, generator
from ._base import WANTS_SEQUENCES, BaseDPGDS
from ._forecasting.blend import TERMS, deviance_explained
from ._forecasting.forecaster import Forecaster
from ._forecasting.learning import build_forecaster, follow_stream, learn_blend
from ._forecasting.origins import Origin
from ._inference.chains import Job
from ._input.calendar import Calendar
from ._input.frames import column_labels
from ._input.read import read_series
from ._input.series import Series
from ._input.target import read_target
from ._model.state import Moment
from ._parameters import document, follows_training, read_n_threads
from ._readout import check_readout, fit_readout


class DPGDSRegressor(RegressorMixin, BaseDPGDS):
    """Forecast counts with a Deep Poisson-Gamma Dynamical System.

    ``fit(X)`` learns to forecast the next row, and so does ``fit(X[:-1], X[1:])``.
    With any other `y`, it regresses `y` on the filtered states.

    Parameters
    ----------
    <parameters>
    blend : bool, default=True
        Mix the model's forecast with exponential averages of each column, by
        weights learned on rows that a pilot fit had not seen. False, or a `y` to
        regress, leaves the bare model.
    readout : scikit-learn regressor, default=None
        Maps the states to `y`. The default is a cross-validated ridge regression
        that never predicts below zero if `y` never was.

    Attributes
    ----------
    <attributes>
    target_ : {"next_step", "y"}
        What `predict` returns.
    blend_weights_ : dict of float
        The weight of ``"model"``, and of each average, one step ahead.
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

    __metadata_request__predict: ClassVar = WANTS_SEQUENCES
    _forecaster: Forecaster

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
    ) -> None:
        self._store(locals())

    def predict(self, X: Any, *, sequence_ids: Any = None) -> np.ndarray:
        """Return the expected row after each row of X, or each row's `y`.

        Row t of the result uses the rows up to t only.
        """
        series = self._read(X, sequence_ids)
        if self.target_ == "y":
            features = self._features(series, self._starts(sequence_ids))
            return self._readout.predict(features)
        self._require_dense(series.n_steps)
        return self._forecaster.one_step(
            self._origin(sequence_ids), series, next_row=True
        )

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        sequence_ids: Any = None,
    ) -> float:
        """Return the share of Poisson deviance explained, or R squared for a `y`.

        When forecasting without `y`, each row of X is scored against its forecast
        from the rows before it. Zero is the score of one mean for all cells.
        """
        check_is_fitted(self)
        if self.target_ == "y":
            if y is None:
                raise ValueError("This model was fitted to a target, so score needs y.")
            predicted = self.predict(X, sequence_ids=sequence_ids)
            return float(r2_score(y, predicted, sample_weight=sample_weight))
        if y is None:
            truth, predicted = self._forecast_each_row(X, sequence_ids)
        else:
            predicted = self.predict(X, sequence_ids=sequence_ids)
            truth = read_series(y, name="y")
        return deviance_explained(truth, predicted, sample_weight)

    def forecast(self, horizon: int = 1, X: Any = None) -> Any:
        """Return the expected rows after the training data, or after X.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : array-like, sparse matrix or dataframe, optional
            Newer rows to forecast from. Unlike `update`, this changes nothing.

        Returns
        -------
        ndarray or pandas.DataFrame of shape (horizon, n_features)
            A frame with the future dates, if the rows had a regular time index.
        """
        origin, calendar = self._forecast_from(X, horizon)
        return self._dated(self._forecaster.means(origin, horizon), calendar, X)

    def forecast_interval(
        self, horizon: int = 1, X: Any = None, coverage: float = 0.9
    ) -> tuple[Any, Any]:
        """Return the central interval of each cell of `forecast`.

        Returns
        -------
        lower, upper : ndarray or pandas.DataFrame of shape (horizon, n_features)
            Quantiles of what `sample_forecast` draws. Both ends are included.
        """
        check_real("coverage", coverage, 0, 1, strict=True)
        origin, calendar = self._forecast_from(X, horizon)
        lower, upper = self._forecaster.interval(origin, horizon, coverage)
        return self._dated(lower, calendar, X), self._dated(upper, calendar, X)

    def sample_forecast(
        self,
        horizon: int = 1,
        X: Any = None,
        n_draws: int = 1000,
        random_state: Any = None,
    ) -> np.ndarray:
        """Draw future paths whose mean is `forecast`.

        Without a `random_state`, the fit's own seed is used, so calls agree.

        Returns
        -------
        ndarray of shape (n_draws, horizon, n_features)
        """
        origin, _ = self._forecast_from(X, horizon, check_integer("n_draws", n_draws))
        rng = generator(self._fitted.seed if random_state is None else random_state)
        return self._forecaster.draws(origin, horizon, n_draws, rng)

    def update(self, X: Any) -> Self:
        """Move the forecast origin past new rows, without refitting.

        Returns
        -------
        self
        """
        series, calendar = self._read_dated(X, None)
        if self._calendar is not None:
            calendar = self._calendar.followed_by(series.n_steps, calendar)
        latest = self._forecaster.advanced(self._origin(None), series)
        self._forecaster = replace(self._forecaster, latest=latest)
        self._calendar: Calendar | None = calendar
        self._updated = True
        return self

    def _learn(self, job: Job, y: Any) -> None:
        check_readout(self.readout)
        target = read_target(y, job.series)
        kind = "next_step" if target is None else "y"
        blended = check_flag("blend", self.blend) and target is None
        streaming = job.schedule.streaming and job.chains is not None
        if streaming and kind != self.target_:
            raise ValueError(
                f"partial_fit was learning the target {self.target_!r}, and is now "
                f"given {kind!r}. Pass y in every call, or in none."
            )
        calibration = None
        if blended and not streaming:
            calibration = self._reusable_calibration(job) or learn_blend(
                job, 0 if job.chains is None else self.n_iter_
            )
        super()._learn(job, y)

        posteriors = self._fitted.posteriors
        if streaming:
            self._forecaster = follow_stream(self._forecaster, posteriors, job, blended)
        else:
            self._forecaster = build_forecaster(posteriors, job.series, calibration)
        weights = self._forecaster.calibration.weights_at(1)
        self.blend_weights_ = dict(zip(TERMS, weights.tolist(), strict=True))
        self._calendar, self._updated = job.labels.calendar, False
        self._blended_on = job.series.summary.checksum if calibration else None
        self.target_: str = kind
        self._readout: Any = None
        if target is not None:
            features = self._features(job.series, self._forecaster.usual.moments)
            self._readout = fit_readout(self.readout, features, target)
        self.readout_ = None if self.readout is None else self._readout

    def _reusable_calibration(self, job: Job) -> Any:
        """Spare a warm start on the same rows the pilot, once a long one has run."""
        if job.chains is None or self._blended_on != job.series.summary.checksum:
            return None
        return (
            self._forecaster.calibration
            if job.schedule.n_iter <= self.n_iter_
            else None
        )

    def _features(self, series: Series, starts: list[Moment]) -> np.ndarray:
        states = self._fitted.states(series, starts, False, read_n_threads(self))
        *layers, delta = states
        # A scale per step holds the row's volume, which theta then lacks.
        volume = delta / self._fitted.shown.average.delta
        return np.hstack([layers[0] * volume, *layers[1:]])

    def _origin(self, sequence_ids: Any) -> Origin:
        follows = (follows_training(self) or self._updated) and sequence_ids is None
        return self._forecaster.latest if follows else self._forecaster.usual

    def _starts(self, sequence_ids: Any) -> list[Moment]:
        return self._origin(sequence_ids).moments

    def _get_forecaster(self) -> Forecaster:
        return self._forecaster

    def _forecast_from(
        self, X: Any, horizon: int, n_draws: int = 1
    ) -> tuple[Origin, Calendar | None]:
        check_is_fitted(self)
        n_rows = (check_integer("horizon", horizon) + 3) * n_draws
        self._require_dense(n_rows, "Ask for a shorter horizon or fewer draws.")
        if X is None:
            return self._forecaster.latest, self._calendar
        series, calendar = self._read_dated(X, None)
        if self._calendar is not None:
            calendar = self._calendar.after(series.n_steps, calendar)
        return self._forecaster.advanced(self._origin(None), series), calendar

    def _dated(self, rows: np.ndarray, calendar: Calendar | None, X: Any) -> Any:
        if calendar is None or calendar.step is None:
            return rows
        import pandas as pd

        columns = self._fitted.labels.columns or column_labels(X)
        return pd.DataFrame(
            rows, calendar.around(0, len(rows)), columns and pd.Index(columns)
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output = True
        return tags


document(DPGDSRegressor, "last")
