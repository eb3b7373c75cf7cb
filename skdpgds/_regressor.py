"""DPGDSRegressor: forecasts, or a regression on the layers' states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ._estimator.base import WANTS_ROW_DATA, BaseDPGDS
from ._estimator.docstrings import document
from ._estimator.kinds import samples_of
from ._estimator.panel_input import holds_sequences
from ._estimator.parameters import check_readout
from ._estimator.results import bytes_per_path
from ._estimator.samples import Samples
from ._fit.model import Model
from ._fit.readout import half_lives_of
from ._fit.settings import Settings
from ._forecasting import scores
from ._forecasting.ranking import Wanted
from ._input.among import read_among
from ._input.by_period import so_far
from ._input.frames import unmasked
from ._input.labels import Columns
from ._input.matrices import read_series
from ._input.row_data import RowData
from ._utils.arguments import check_flag, check_integer, check_levels, generator
from ._utils.memory import require_memory

_BYTES_PER_RANK = 120.0  # of top_m: in the ranking, the table's columns and the table


class DPGDSRegressor(RegressorMixin, BaseDPGDS):
    """Forecast counts with a Deep Poisson-Gamma Dynamical System.

    ``fit(X)`` learns to forecast the next row, and so does ``fit(X[:-1], X[1:])``.
    With any other `y`, it regresses `y` on the filtered states.

    Parameters
    ----------
    <parameters>
    blend : bool, default=True
        Mix the model's forecast with each column's own averages, by weights that
        follow their recent errors. On a Panel, learn from each sequence's own past
        whether it comes, and with what. False, or a `y` to regress, leaves the bare
        model.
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
        The weight of ``"model"``, and of each other term, in the next forecast. On
        a Panel, these are the weights of the mix that comes closest to its forecasts.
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

    def __init__(
        self,
        n_components: str | int | tuple[int, ...] = (32, 16, 8),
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
        store_states: bool = True,
        keep_draws: int = 0,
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
        self.store_states = store_states
        self.keep_draws = keep_draws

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
            After a fit on a Panel, only the row after each sequence.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        if self.target_ == "y":
            check_integer("horizon", horizon, 1, 1)
            return samples.predict_target(X, data)
        return samples.predict(X, data, check_integer("horizon", horizon))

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
        from the rows before it. Zero is the score of one mean for all cells. In a
        Panel, each sequence's first row is only read.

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        model = samples.model
        if y is not None:
            samples.check_paired(X, data, y, "y")
            _check_names(
                y, model.target_columns if self.target_ == "y" else model.columns
            )
        if sample_weight is not None:
            samples.check_paired(X, data, sample_weight, "sample_weight")

        if self.target_ == "y":
            if y is None:
                raise ValueError("This model was fitted to a target, so score needs y.")
            predicted = self.predict(X, **data.as_keywords())
            y = y.toarray() if sparse.issparse(y) else unmasked(y)
            return float(r2_score(y, predicted, sample_weight=sample_weight))
        if y is None:
            return _score_of_backtest(samples, X, data, sample_weight)
        return _score_against(y, samples, X, data, sample_weight)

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
        After a fit on a Panel, an empty row counts once, as staying away.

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        table = samples.read_next(X, data, if_seen="warn")
        log_chances = np.empty(table.n_steps)
        for values, forecast in samples.backtest(table, with_spread=True):
            log_chances[forecast.rows] = forecast.row_log_density(values)
        return log_chances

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        table = samples.read_next(X, data, if_seen="warn")
        window = check_integer("window", window, 1, table.n_steps)
        by_horizon = []
        for horizon in range(1, window + 1):
            outcomes = samples.backtest(table, horizon, with_spread=True)
            pieces = (
                (forecast.rows, scores.normal_scores(values, forecast))
                for values, forecast in outcomes
            )
            by_horizon.append(samples.collect(pieces, table.n_steps))
        if window == 1:
            return by_horizon[0]
        return scores.shift_scores(by_horizon, table.series.bounds)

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
            As in `fit`: for each row of X, and then for each row to forecast. Beside a
            Panel, only the latter, as ``(n_sequences, horizon, ...)``.

        Returns
        -------
        ndarray or pandas.DataFrame of shape (horizon, n_features)
            A frame with the future dates, if the rows had a regular time index. After a
            fit on a Panel, this and its relatives lead with an axis of sequences.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        result = samples.forecast(horizon, X, data)
        return samples.wide(result, result.means())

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        levels = check_levels("quantiles", quantiles)
        result = samples.forecast(horizon, X, data, n_levels=len(levels))
        return samples.shaped(result.quantiles(levels))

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        result = samples.forecast(horizon, X, data, n_levels=2)
        lower, upper = result.interval(coverage)
        return samples.wide(result, lower), samples.wide(result, upper)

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
            dates, `time` counts the steps ahead. A Panel adds the column `sequence`.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        result = samples.forecast(horizon, X, data, n_levels=2)
        lower, upper = result.interval(coverage)
        values = {"mean": result.means(), "lower": lower, "upper": upper}
        return result.long_table(samples.row_keys(result), values)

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
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        n_paths = check_integer("n_draws", n_draws) * samples.n_origins(X, data)
        require_memory(
            n_paths * bytes_per_path(samples.model, horizon),
            "Ask for a shorter horizon or fewer draws.",
        )
        rng = generator(samples.model.seed if random_state is None else random_state)
        result = samples.forecast(horizon, X, data, n_levels=1)
        term_shares = samples.term_shares(result.state)
        return samples.shaped(result.paths(term_shares, n_draws, rng))

    def forecast_activity(
        self,
        horizon: int = 1,
        X: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return the chance of any count within the next 1, 2, ... rows.

        One less that is the chance of churn. It agrees with `sample_forecast`. For a
        Panel it is exact, and needs no matrix of sequences by columns. For one series
        it is the share of up to 10,000 drawn paths.

        Parameters
        ----------
        horizon : int, default=1
            How many rows.
        X : Panel, array-like, sparse matrix or dataframe, optional
            The rows so far.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        ndarray of shape (n_sequences, horizon), or (horizon,) for one series
            It never falls along the last axis.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        horizon = check_integer("horizon", horizon)
        return samples.shaped(samples.activity(horizon, X, data))

    def top_m(
        self,
        X: Any = None,
        m: int = 10,
        *,
        new_only: bool = False,
        among: Any = None,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Name the m columns that are likeliest to be in each sequence's next row.

        Parameters
        ----------
        X : Panel, array-like, sparse matrix or dataframe, optional
            The rows so far. A model that was not fitted on a Panel ranks for the one
            row that `forecast` would give.
        m : int, default=10
            Columns for each sequence, or as many as there are.
        new_only : bool, default=False
            Leave out the columns that the sequence has had already.
        among : list-like, optional
            Rank only these columns, such as what is in stock. Their probabilities are
            unchanged. Give labels, positions or a mask. Where the labels are numbers,
            a number is a label.
        sequence_ids, times, exposure, covariates : array-like, optional
            As in `forecast`.

        Returns
        -------
        dataframe with the columns sequence, rank, feature and probability
            Ranks count from 1. `probability` is the chance that the column is not zero
            in the next row, if that row is not empty. Equal chances go by the expected
            value. `feature` is the column's label, or its position if it has none.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        m = min(check_integer("m", m), self.n_features_in_)
        check_flag("new_only", new_only)
        if self.target_ == "y":
            raise ValueError(
                "top_m ranks the next row, but this model was fitted to a target. Fit "
                "it without y."
            )
        if among is not None:
            columns = samples.model.columns or _columns_of(samples, X, data)
            among = read_among(among, columns, self.n_features_in_)
            m = min(m, max(int(among.sum()), 1))
        require_memory(
            _BYTES_PER_RANK * samples.n_origins(X, data) * m,
            "Pass fewer sequences at once, or ask for a smaller m.",
        )
        return samples.top_m(X, data, Wanted(m, new_only=new_only, among=among))

    @property
    def blend_weights_(self) -> dict[str, float]:
        """The weight of the model, and of each other term, in the next forecast."""
        shares = samples_of(self).term_shares(self._state)
        shares["model"] += shares.pop("corrected_model", 0)  # of format 2
        return shares

    def _settings(self) -> Settings:
        settings = super()._settings()
        blend = check_flag("blend", self.blend)
        check_readout(self.readout)
        return replace(
            settings,
            for_features=False,
            forecasts=True,
            blend=blend,
            readout=self.readout,
        )

    def _half_lives(self) -> tuple[float, ...]:
        return half_lives_of(self._fitted.readout)

    def _keep(self, model: Model, sequence_ids: Any = None) -> None:
        super()._keep(model, sequence_ids)
        self.target_: str = "next_step" if model.readout is None else "y"
        self.readout_ = None if self.readout is None else model.readout

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = False
        tags.target_tags.multi_output = True
        return tags


def _columns_of(samples: Samples, X: Any, data: RowData) -> Columns | None:
    """Return the labels of the columns of X that hold counts."""
    if holds_sequences(X):
        return so_far(X)._labels
    X, _ = samples.labelled(X, data)
    return Columns.of(X)


def _check_names(y: Any, fitted: Columns | None) -> None:
    names = Columns.of(y)
    if fitted and names:
        fitted.check(names, "y")


def _score_of_backtest(
    samples: Samples, X: Any, data: RowData, sample_weight: Any
) -> float:
    """Score each row of X against the forecast from the rows before it."""
    table = samples.read_next(X, data, if_seen="warn")
    if sample_weight is not None:
        sample_weight = samples.row_weights(table, sample_weight)
    outcomes = samples.backtest(table, to_score=True)
    return scores.deviance_explained(outcomes, table.n_steps, sample_weight)


def _score_against(
    y: Any, samples: Samples, X: Any, data: RowData, sample_weight: Any
) -> float:
    """Score the forecast after each sample of X against that sample's row of y."""
    n_samples, forecasts = samples.next_rows(X, data)
    if np.ndim(y) == 1:
        y = np.asanyarray(y).reshape(-1, 1)
    shape = n_samples, samples.model.n_features
    outcomes = scores.beside(read_series(y, name="y"), forecasts, shape)
    return scores.deviance_explained(outcomes, n_samples, sample_weight)


document(DPGDSRegressor, initial_state="last")
