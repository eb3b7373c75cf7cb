"""The base of both estimators. It holds parameters, a fitted model and a state."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .. import _kernels
from .._distributed.chunks import gathered
from .._distributed.cluster import OnCluster
from .._fit.fit import fit, partial_fit
from .._fit.forgetting import without_states
from .._fit.model import Model
from .._fit.reconstruction import imputed, smoothed_means, training_means
from .._fit.settings import Settings
from .._inference.diagnostics import still_climbing
from .._inference.posterior import Posterior
from .._input.by_period import refuse_beside_periods, to_learn_from
from .._input.frames import is_dask_collection
from .._input.gaps import filled, missing_cells
from .._input.row_data import ROW_KEYWORDS, RowData
from .._input.table import Table
from .._model.state import State
from .._saving import from_saved, to_saved
from .._utils.arguments import check_integer
from .._utils.warnings import warn
from .kinds import kind_for, kind_of, samples_of
from .panel_input import check_target, each_row_once, in_columns, rows_in
from .parameters import read_settings
from .relevance import most_relevant, overall_shares

# With metadata routing on, these reach the estimators without being asked for.
WANTS_ROW_DATA = dict.fromkeys(ROW_KEYWORDS, True)


def _can_stream(estimator: BaseDPGDS) -> bool:
    if estimator.solver != "sgmcmc":
        raise AttributeError("partial_fit needs solver='sgmcmc'.")
    return True


class BaseDPGDS(BaseEstimator):
    """A public method checks its arguments, and asks `samples_of(self)` for results."""

    __metadata_request__fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__partial_fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__score: ClassVar = WANTS_ROW_DATA
    _model: Model
    _state: State
    theta_ = OnCluster()
    delta_ = OnCluster()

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
            The factors are learned from each row once, however many of a Panel's
            `snapshots` hold it. A stretch of `Panel.by_period` is a Panel of its rows.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target: for a Panel, one for each sequence, in the order of
            its `ids`. The transformer only checks that order, for a Pipeline's sake.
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
        data = RowData(sequence_ids, times, exposure, covariates)
        self._fit(X, y, data, streaming=False)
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
        `sequence_ids` differs from its last. A Panel brings further sequences. Rows
        that its snapshots share count once, but those of an earlier call count again.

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
        data = RowData(sequence_ids, times, exposure, covariates)
        self._fit(X, y, data, streaming=True)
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
        self._state = samples_of(self).updated(X, data, self._half_lives())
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
            Optional. By default the training rows, which needs `store_states`.
        sequence_ids, times, exposure, covariates : array-like, optional
            What goes with the rows, as in `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        data = RowData(sequence_ids, times, exposure, covariates)
        samples = samples_of(self)
        model = samples.model
        if X is None:
            data.refuse(ROW_KEYWORDS, "Pass X too, or leave it out.")
            return samples.collect(training_means(model), model.conditions.n_steps)
        table = samples.placed_anywhere(samples.read(X, data))
        pieces = smoothed_means(model, table, samples.start(table), samples.n_threads)
        return samples.collect(pieces, table.n_steps)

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
        samples = samples_of(self).in_given_order(X)
        model = samples.model
        X, data = samples.in_memory(X, data)
        table = samples.read(X, data)
        matrix = rows_in(in_columns(X, model.columns))
        rows, columns = missing_cells(matrix)
        values = np.empty(0)
        if len(rows):
            table = samples.placed_anywhere(table)
            start = samples.start(table)
            values = imputed(model, table, start, rows, columns, samples.n_threads)
        return filled(matrix, rows, columns, values)

    @property
    def n_components_(self) -> tuple[int, ...]:
        """The number of factors in each layer, bottom first."""
        return self._fitted.widths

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
        profiles = self._fitted.effects.profiles.values()
        return [self._by_column(profile) for profile in profiles]

    @property
    def covariate_effects_(self) -> np.ndarray:
        """(p, n_features): the change in the log of the mean, per unit."""
        regression = self._fitted.effects.regression
        if regression is None:
            return np.empty((0, self.n_features_in_))
        return self._by_column(regression.effects)

    @property
    def covariate_names_(self) -> list[str]:
        """The rows of `covariate_effects_`. A category has one for each later level."""
        effects = self._fitted.effects
        if effects.covariate_names is None:
            covariates = list(effects.covariate_levels)
        else:
            covariates = [str(label) for label in effects.covariate_names.labels]
        if not covariates:
            return [f"x{number}" for number in range(len(self.covariate_effects_))]
        names = []
        for covariate in covariates:
            levels = effects.covariate_levels.get(covariate)
            if not levels:
                names.append(covariate)
                continue
            # The first level is the reference, unless it is the only one.
            names += [f"{covariate}={level}" for level in levels[1:] or levels]
        return names

    @property
    def dispersion_(self) -> np.ndarray:
        """(n_features,): variance over mean, under the negative binomial."""
        dispersion = self._fitted.best_posterior.likelihood.dispersion
        if dispersion is None:
            raise AttributeError("dispersion_ needs likelihood='negative_binomial'.")
        return dispersion

    @property
    def draws_(self) -> dict[str, np.ndarray]:
        """The kept draws, by name. Each array's first axes are chain and draw."""
        draws = self._fitted.draws
        if not draws:
            raise AttributeError("draws_ needs a fit with keep_draws above zero.")
        return dict(draws)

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
        self,
        layer: int = 0,
        n: int = 10,
        feature_names: Any = None,
        *,
        relevance: float = 1.0,
    ) -> list[list[str]]:
        """List each factor's top columns by name, the best first.

        Parameters
        ----------
        layer : int, default=0
            The layer, counted from the data.
        n : int, default=10
            Names per factor.
        feature_names : sequence of str or fitted vectoriser, optional
            By default the training frame's columns, or ``x0``, ``x1``, ...
        relevance : float, default=1.0
            From 0 to 1. Columns rank by ``relevance * log(weight) + (1 - relevance) *
            log(weight / share)``, after Sievert and Shirley (2014), where the overall
            shares are ``factor_weights_[0] @ components_``. So 1 ranks by weight, and
            0.6 holds back the columns that are common everywhere.

        Returns
        -------
        list of list of str
        """
        factors = self.project_components(layer)
        names = self._fitted.feature_names(feature_names)
        n = check_integer("n", n)
        top_columns = most_relevant(factors, overall_shares(self), n, relevance)
        return [[names[column] for column in columns] for columns in top_columns]

    # Fitting. Only a whole model is stored, so a failure changes nothing.

    def _settings(self) -> Settings:
        return read_settings(self)

    def _half_lives(self) -> tuple[float, ...]:
        """Return those of the slow averages that the state carries."""
        raise NotImplementedError

    def _fit(self, X: Any, y: Any, data: RowData, *, streaming: bool) -> None:
        settings = self._settings()
        previous = self._previous(streaming=streaming)
        labels = data.sequence_ids
        cure = "Only the transformer's fit can leave a Dask collection on its cluster."
        refuse_beside_periods(X, y, "y")
        X, data = gathered(to_learn_from(X), data, cure)
        rows, snapshots = each_row_once(X)
        if streaming and previous:
            kind = kind_of(previous)
            table = kind(self, previous, previous.end).read(rows, data)
        else:
            kind = kind_for(X)
            table = self._read_training(rows, data, previous)
        if table.ids is not None:  # After a fit on rows, a stream's samples stay rows.
            table = replace(table, snapshots=snapshots)
        if y is not None and is_regressor(self):
            table = kind.with_target(table, X, y)
        else:  # In a Pipeline, a later step will read this y by position.
            check_target(X, y)
        if table.targets is not None:
            settings = replace(settings, blend=False, for_features=True)
        learn = partial_fit if streaming else fit
        self._keep(learn(kind.plan, table, settings, previous), sequence_ids=labels)

    def _previous(self, *, streaming: bool) -> Model | None:
        """Return the model that a fit goes on from, if any."""
        goes_on = self.__sklearn_is_fitted__() and (streaming or self.warm_start)
        return self._model if goes_on else None

    def _read_training(self, X: Any, data: RowData, previous: Model | None) -> Table:
        """Read the rows of `fit`. A warm start must have the columns that it had."""
        kind = kind_for(X)
        if previous is None:
            return kind.read_first(X, data)
        return kind(self, previous, previous.start).read(X, data)

    def _keep(self, model: Model, sequence_ids: Any = None) -> None:
        """Store a model, and show it in the public attributes."""
        if isinstance(sequence_ids, str):  # Later frames will have that column too.
            model = replace(model, label_column=sequence_ids)
        if not self.store_states:
            model = without_states(model)
        self._model = model
        self._state = model.end
        means = model.best_posterior.in_data_units()
        self.components_ = means.components
        self._show_layers(means)
        self._show_states(means)
        self.likelihood_: str = means.likelihood.name
        self.trace_ = model.trace
        self.n_burn_in_ = model.n_burn_in
        self.n_iter_ = model.n_iter
        self.n_features_in_ = model.n_features
        self.__dict__.pop("feature_names_in_", None)
        if model.columns and model.columns.are_text:
            self.feature_names_in_ = np.array(model.columns.labels, dtype=object)

    def _show_layers(self, means: Posterior) -> None:
        self.loadings_ = list(means.loadings)
        self.transitions_ = list(means.transitions)

    def _show_states(self, means: Posterior) -> None:
        """Set theta and delta, as far as the model keeps them."""
        self.__dict__.pop("theta_", None)
        self.__dict__.pop("delta_", None)
        if self._model.stores_states:
            self.theta_ = list(means.theta)
        if not means.priors.per_step:
            self.delta_ = float(means.delta[0])
        elif self._model.stores_states:
            self.delta_ = means.delta

    @property
    def _fitted(self) -> Model:
        check_is_fitted(self)
        return self._model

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
        attributes = dict(self.__dict__)
        attributes.pop("_client", None)
        # States that stayed on a cluster are saved as arrays without rows.
        if "theta_" in attributes and is_dask_collection(attributes["theta_"][0]):
            attributes["theta_"] = list(self._model.best_posterior.theta)
        if is_dask_collection(attributes.get("delta_")):
            attributes["delta_"] = np.empty(0)
        if self._is_compact:
            for name in ("loadings_", "transitions_"):
                del attributes[name]
        return to_saved(attributes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_saved(state))
        if self._is_compact:
            self._show_layers(self._model.best_posterior.in_data_units())

    @property
    def _is_compact(self) -> bool:
        """Tell whether to save the layers' matrices once, not also in data units."""
        return self.__sklearn_is_fitted__() and not self._model.stores_states
