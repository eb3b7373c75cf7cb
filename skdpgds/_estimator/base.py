"""The base of both estimators. It holds parameters, a fitted model and a state."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _kernels
from .._distributed.blocks import gathered, with_labels_apart
from .._distributed.cluster import OnCluster
from .._fit.fit import fit, fit_more, fit_stream
from .._fit.model import Model
from .._fit.sequence_plan import fit_panel, fit_panel_stream
from .._fit.reconstruction import imputed, reconstructions
from .._fit.settings import Settings
from .._forecasting.forecast import Forecast
from .._forecasting.panel.forecaster import PanelForecaster
from .._inference.diagnostics import still_climbing
from .._input.frames import as_frame, has_column, is_dask_collection
from .._input.gaps import filled, missing_cells
from .._input.labels import Columns
from .._input.mistakes import warn_of_totals
from .._input.reader import read_table
from .._input.row_data import ROW_KEYWORDS, RowData, check_paired
from .._input.table import Table
from .._input.target import with_target
from .._model.state import State
from .._panel import Panel
from .._saving import from_saved, to_saved
from .._utils.arguments import check_integer
from .._utils.memory import require_memory
from .._utils.warnings import warn
from .by_sequence import as_panel, read_panel
from .parameters import follows_training, read_n_threads, read_settings

# With metadata routing on, these reach the estimators without being asked for.
WANTS_ROW_DATA = dict.fromkeys(ROW_KEYWORDS, True)


def _can_stream(estimator: BaseDPGDS) -> bool:
    if estimator.solver != "sgmcmc":
        raise AttributeError("partial_fit needs solver='sgmcmc'.")
    return True


class BaseDPGDS(BaseEstimator):
    """Each public method reads its input, has the model compute, and wraps that."""

    __metadata_request__fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__partial_fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__score: ClassVar = WANTS_ROW_DATA
    _model: Model
    _state: State
    theta_, delta_ = OnCluster(), OnCluster()

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Learn the model. If this fails or is interrupted, an earlier fit remains.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Non-negative values in equally spaced rows, oldest first. NaN is missing.
            Or a `Panel`. Each sequence is then one sample, here and in later calls.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target: for a Panel, one for each sequence. The transformer
            ignores it.
        sequence_ids : array-like of shape (n_steps,), optional
            An independent sequence starts wherever the label changes. It may be the
            name of a column of X. With it, the transformer fits a Dask collection on
            the current client, and the rows stay on the workers.
        times : array-like of shape (n_steps,), optional
            Dates or step numbers, for rows without a pandas index that holds them.
        exposure : array-like of shape (n_steps,) or (n_steps, n_features), optional
            A known effort or size, by which each rate is multiplied.
        covariates : array-like of shape (n_steps, p) or (n_steps, n_features, p)
            Optional. What is known in advance, such as holidays or prices.

        Returns
        -------
        self
        """
        self._fit(X, y, RowData(sequence_ids, times, exposure, covariates), False)
        self._warn_if_climbing()
        return self

    @available_if(_can_stream)
    def partial_fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Learn from the next stretch of rows. Needs ``solver="sgmcmc"``.

        The rows follow those of the previous call, unless their first label in
        `sequence_ids` differs from its last. A Panel brings further sequences.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        self
        """
        self._fit(X, y, RowData(sequence_ids, times, exposure, covariates), True)
        return self

    def update(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Self:
        """Move the state past new rows, without refitting.

        Forecasts then start after them. So do the transformer's features, under
        ``initial_state="last"``.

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
        data = RowData(sequence_ids, times, exposure, covariates)
        table = self._next_rows(None if self._fitted.panel else X, data, "raise")
        start = self._start(table, as_asked=is_regressor(self))
        self._state = self._model.advance(table, start, self._half_lives())
        return self

    def reconstruct(
        self,
        X: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """Return the model's expected values of the training rows, or of X.

        Each row is inferred from all rows, later ones too. Missing cells get a value
        as well, but `impute` finds better ones.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Optional. By default the training rows.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        table, state = None, self._fitted.start
        if X is None:
            data.refuse(ROW_KEYWORDS, "Pass X too, or leave it out.")
        else:
            table = self._placed_anywhere(self._read(X, data))
            state = self._start(table)
        pieces = reconstructions(self._model, table, state, read_n_threads(self))
        return self._collect(pieces, (table or self._model.conditions).n_steps)

    def impute(
        self,
        X: Any,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> Any:
        """Replace each NaN by its expected value, given the rows on both sides.

        The model's reconstruction is mixed with each column's neighbouring rows. The
        weights are learned by hiding more cells of X, so give it all the rows you
        have.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Rows, as in `fit`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        array, sparse matrix or dataframe
            A copy of X in its own form. Observed cells are untouched.
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        X, data = gathered(*self._labelled(X, data), "Pass fewer sequences.")
        if self._fitted.panel and not isinstance(
            X, Panel
        ):  # Its rows keep their order.
            table = self._read(X, data, as_samples=False)
        else:
            table = self._read(X, data)
        X = X._matching(self._model.columns).X if isinstance(X, Panel) else X
        cells, values = missing_cells(X), np.empty(0)
        if len(cells[0]):
            table, start = self._placed_anywhere(table), self._start(table)
            values = imputed(self._model, table, start, cells, read_n_threads(self))
        return filled(X, *cells, values)

    @property
    def persistence_(self) -> np.ndarray:
        """(n_layers,): the share of each layer's mean that comes from its own past."""
        return self._fitted.best_posterior.dynamics.persistence

    @property
    def factor_weights_(self) -> list[np.ndarray]:
        """For each layer, (K,): each factor's share of it."""
        return self._fitted.best_posterior.factor_weights()

    @property
    def season_(self) -> tuple[int, ...]:
        """The periods in use, which may be none."""
        return self._fitted.effects.periods

    @property
    def seasonal_profiles_(self) -> list[np.ndarray]:
        """For each period, (period, n_features) factors with mean one."""
        return [
            self._by_column(each) for each in self._fitted.effects.profiles.values()
        ]

    @property
    def covariate_effects_(self) -> np.ndarray:
        """(p, n_features): the change in the log of the mean, per unit."""
        regression = self._fitted.effects.regression
        return self._by_column(regression.effects if regression else np.empty((0, 1)))

    @property
    def covariate_names_(self) -> list[str]:
        """The rows of `covariate_effects_`. A category has one for each later level."""
        n_covariates, effects = len(self.covariate_effects_), self._fitted.effects
        if effects.covariate_names is None:
            names = list(effects.covariate_levels)
        else:
            names = [str(label) for label in effects.covariate_names.labels]
        found = []
        for name in names:
            levels = effects.covariate_levels.get(name)
            found += (
                [f"{name}={each}" for each in levels[1:] or levels]
                if levels
                else [name]
            )
        return found or [f"x{place}" for place in range(n_covariates)]

    @property
    def dispersion_(self) -> np.ndarray:
        """(n_features,): variance over mean, under the negative binomial."""
        if (dispersion := self._fitted.best_posterior.likelihood.dispersion) is None:
            raise AttributeError("dispersion_ needs likelihood='negative_binomial'.")
        return dispersion

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(values), self.n_features_in_)).copy()

    def project_components(self, layer: int) -> np.ndarray:
        """Return a layer's factors in terms of the data's columns.

        Parameters
        ----------
        layer : int
            The layer, counted from the data.

        Returns
        -------
        ndarray of shape (K_layer, n_features)
            Rows sum to one.
        """
        check_integer("layer", layer, 0, len(self._fitted.best_posterior.loadings))
        components = np.array(self.components_)
        for loadings in self.loadings_[:layer]:
            components = _kernels.core.project(loadings, components)
        return components

    def top_features(
        self, layer: int = 0, n: int = 10, feature_names: Any = None
    ) -> list[list[str]]:
        """List each factor's heaviest columns by name, heaviest first.

        Parameters
        ----------
        layer : int, default=0
            The layer, counted from the data.
        n : int, default=10
            Names per factor.
        feature_names : sequence of str or fitted vectoriser, optional
            By default the training frame's columns, or ``x0``, ``x1``, ...

        Returns
        -------
        list of list of str
        """
        order = np.argsort(-self.project_components(layer), axis=1, kind="stable")
        names = self._fitted.feature_names(feature_names)
        return [[names[v] for v in row] for row in order[:, : check_integer("n", n)]]

    # Fitting. Only a whole model is stored, so a failure changes nothing.

    def _settings(self) -> Settings:
        return read_settings(self)

    def _half_lives(self) -> tuple[float, ...]:
        """Return those of the slow averages that the state carries."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, data: RowData, streaming: bool) -> None:
        settings, old = self._settings(), self._resumed(streaming)
        cure = "Only the transformer's fit can leave a Dask collection on its cluster."
        name, (X, data) = data.sequence_ids, gathered(X, data, cure)
        if streaming and old and old.panel:
            X, data = as_panel(X, data)
        table = self._read_training(X, data, streaming)
        if y is not None and is_regressor(self):
            check_paired(as_frame(X), y, "y")
            table = with_target(table, y)
            settings = replace(settings, blend=settings.blend and table.targets is None)
        if table.ids is not None:
            model = (fit_panel_stream if streaming else fit_panel)(old, table, settings)
        elif streaming:
            model = fit_stream(old, table, settings)
        else:
            model = fit_more(old, table, settings) if old else fit(table, settings)
        self._keep(replace(model, label_column=name if isinstance(name, str) else None))

    def _resumed(self, streaming: bool) -> Model | None:
        goes_on = self.__sklearn_is_fitted__() and (streaming or self.warm_start)
        return self._model if goes_on else None

    def _read_training(self, X: Any, data: RowData, streaming: bool = False) -> Table:
        old = self._resumed(streaming)
        if old and streaming:
            return self._read(X, data, old.end)
        if old:
            return self._read(X, data, old.start, as_samples=isinstance(X, Panel))
        if isinstance(X, Panel):
            return read_panel(X, data, read_table, as_samples=True)
        table = read_table(as_frame(X), data)
        warn_of_totals(table.series)
        return table

    def _keep(self, model: Model) -> None:
        """Store a model, and show it in the public attributes."""
        self._model, self._state = model, model.end
        means = model.best_posterior.in_data_units()
        self.components_, self.theta_ = means.components, list(means.theta)
        self.loadings_, self.transitions_ = [*means.loadings], [*means.transitions]
        self.delta_ = means.delta if means.priors.per_step else float(means.delta[0])
        self.likelihood_: str = means.likelihood.name
        self.trace_, self.n_burn_in_ = model.trace, model.n_burn_in
        self.n_iter_, self.n_features_in_ = (
            model.trace["delta"].shape[1],
            model.n_features,
        )
        self.__dict__.pop("feature_names_in_", None)
        if model.columns and model.columns.are_text:
            self.feature_names_in_ = np.array(model.columns.labels, dtype=object)

    # Reading rows, and choosing the state that they start from.

    @property
    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

    def _labelled(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Take the labels out of a frame: as asked, or from the column that fit did."""
        name = self._fitted.label_column
        if name is not None and data.sequence_ids is None and has_column(X, name):
            data = replace(data, sequence_ids=name)
        return with_labels_apart(X, data)

    def _read(
        self,
        X: Any,
        data: RowData,
        state: State | None = None,
        n_ahead: tuple[int, ...] = (0,),
        as_samples: bool | None = None,
    ) -> Table:
        """Read rows as the fit did: a Panel's sequences as samples, or else rows."""
        model = self._fitted
        X, data = gathered(*self._labelled(X, data), "Pass fewer sequences.")
        read = partial(model.read, state=state or self._state, n_ahead=n_ahead)
        as_samples = model.panel is not None if as_samples is None else as_samples
        if as_samples:
            X, data = as_panel(X, data)
        if not isinstance(X, Panel):
            table = read(X := as_frame(X), data)
            if table.n_steps:
                self._check_columns(X, table.columns)
            return table
        X = X._matching(model.columns)
        if X.shape[1] != model.n_features:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{model.n_features}. Give the same columns, or name them in both."
            )
        return read_panel(X, data, read, as_samples)

    def _check_columns(self, X: Any, new: Columns | None) -> None:
        """Leave names that are all strings to scikit-learn, which knows no others."""
        old = self._model.columns
        if old and new and not (old.are_text and new.are_text):
            old.check(new)
            return
        if new and not new.are_text:
            X = np.empty((0, len(new.labels)))
        validate_data(self, X, reset=False, skip_check_array=True)

    def _next_rows(
        self, X: Any, data: RowData, check: str | None, n_ahead: tuple[int, ...] = (0,)
    ) -> Table:
        """Read rows that come next in time, unless they have `sequence_ids`."""
        table = self._read(X, data, None, n_ahead)
        follows = table.sequences is None
        return self._model.place(
            table, self._state, follows, check if follows else None
        )

    def _placed_anywhere(self, table: Table) -> Table:
        """Place rows that may lie at any time, such as the training rows."""
        follows = table.sequences is None and (is_regressor(self) or self._follows())
        return self._model.place_anywhere(table, self._state, follows)

    def _follows(self) -> bool:
        """Tell whether rows without labels go on from the state."""
        if self._model.panel:
            return False
        return follows_training(self) or (is_regressor(self) and self._state.updated)

    def _start(self, table: Table, as_asked: bool = True) -> State:
        """Return the state before rows. Unless `as_asked`, they follow if they can."""
        if table.sequences is None and (not as_asked or self._follows()):
            return self._state
        return self._model.start

    def _causal_rows(self, X: Any, data: RowData) -> tuple[Table, State]:
        """Read rows, with a state that does not lie in their future."""
        table = self._read(X, data)
        seen = self._state.timeline.has_reached(table.times)
        start = self._model.start if seen else self._start(table)
        return self._placed_anywhere(table), start

    def _backtest(
        self,
        table: Table,
        horizon: int = 1,
        with_spread: bool = False,
        least_seen: int = 0,
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield pieces of the rows beside the forecasts that were made before them.

        In a Panel, those forecasts have seen at least so many rows of their sequence.
        """
        if table.ids is not None:
            return self._on_panel(table).backtest(horizon, with_spread, least_seen)
        start = self._start(table, as_asked=False)
        return self._model.forecaster.backtest(table, start, horizon, with_spread)

    def _on_panel(self, table: Table) -> PanelForecaster:
        return self._model.on_panel(table, read_n_threads(self))

    def _collect(self, pieces: Iterable[tuple[Any, np.ndarray]], n: int) -> np.ndarray:
        """Put pieces into one matrix, which is NaN where there are none."""
        require_memory(8.0 * n * self.n_features_in_, "Pass X in smaller parts.")
        out = np.full((n, self.n_features_in_), np.nan)
        for rows, values in pieces:
            out[rows] = values
        return out

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def _warn_if_climbing(self) -> None:
        kept = self.trace_["log_likelihood"][:, self.n_burn_in_ :]
        if any(map(still_climbing, kept)):
            warn(
                "The log-likelihood was still climbing after burn-in, so the means "
                f"include unsettled draws. Raise max_iter from {self.max_iter}, raise "
                "burn_in, or fit again with warm_start=True to continue the chain.",
                ConvergenceWarning,
            )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        state.pop("_client", None)
        if is_dask_collection(state.get("theta_", [None])[0]):
            state["theta_"] = list(
                self._fitted.best_posterior.theta
            )  # which has no rows
        if is_dask_collection(state.get("delta_")):
            state["delta_"] = np.empty(0)
        return to_saved(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_saved(state))
