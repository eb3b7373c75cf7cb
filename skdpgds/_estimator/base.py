"""What the two estimators have in common: fitting, input, and reading the factors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import _kernels
from .._distributed.blocks import gathered
from .._effects.placing import Placed, place
from .._fit.fitted import Fitted
from .._forecasting.forecaster import Forecaster, Outlook
from .._forecasting.learning import Training
from .._imputing.imputer import MAX_LESSON_ROWS, Imputer, learn_network
from .._inference.chains import Job, run_chains
from .._inference.diagnostics import still_climbing
from .._inference.run import Run
from .._input.filling import filled, missing_cells
from .._input.frames import as_frame, is_dask_collection
from .._input.row_data import ROW_KEYWORDS, RowData, check_paired
from .._input.series import spans
from .._input.table import Table, read_table
from .._model.state import Moment
from .._saving import from_saved, to_saved
from .._time.timeline import Timeline
from .._utils.arguments import check_integer
from .._utils.memory import require_memory
from .._utils.warnings import warn
from .parameters import follows_training, read_n_threads, read_priors, read_schedule
from .planning import Plan, plan_fit

# With metadata routing on, these reach the estimators without being asked for.
WANTS_ROW_DATA = dict.fromkeys(ROW_KEYWORDS, True)
_CELLS_AT_ONCE = 2**16


def _can_stream(estimator: BaseDPGDS) -> bool:
    if estimator.solver != "sgmcmc":
        raise AttributeError("partial_fit needs solver='sgmcmc'.")
    return True


class BaseDPGDS(BaseEstimator):
    """Subclasses set the parameters, and extend `_learn`."""

    __metadata_request__fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__partial_fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__score: ClassVar = WANTS_ROW_DATA
    _fitted: Fitted

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments as they came, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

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
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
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
        self._fit(X, y, RowData.among(locals()), streaming=False)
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
        `sequence_ids` differs from its last. The arguments are those of `fit`.
        """
        self._fit(X, y, RowData.among(locals()), streaming=True)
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
        as well, but `impute` finds better ones. The keywords are those of `fit`.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        X, data = gathered(X, RowData.among(locals()), "Pass fewer sequences.")
        pieces = self._reconstructions(X, data)
        n_rows = self._fitted.conditions.n_steps if X is None else np.shape(X)[0]
        return self._collect(pieces, n_rows)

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
        have. The keywords are those of `fit`.

        Returns
        -------
        array, sparse matrix or dataframe
            A copy of X in its own form. Observed cells are untouched.
        """
        X, data = gathered(X, RowData.among(locals()), "Pass fewer sequences.")
        placed, fitted = self._place_anywhere(X, data), self._fitted
        rows, columns = missing_cells(X)
        if not len(rows):
            return filled(X, rows, columns, np.empty(0))
        series, n_threads = placed.series(fitted.effects), read_n_threads(self)
        given = Training(
            series=series, conditions=placed.conditions, effects=fitted.effects
        )
        rates_for = partial(
            fitted.smoothed_rates, starts=self._starts(data), n_threads=n_threads
        )
        known = fitted.recognises(series)
        imputer = Imputer(
            rows=given, rates=fitted.training_rates() if known else rates_for(series)
        )
        if known and series.n_steps <= MAX_LESSON_ROWS and not fitted.backlog.n_new:
            # The fitted matrices have seen the cells to hide, and would flatter them.
            rates_for = partial(fitted.refitted_rates, n_threads=n_threads)
        values = imputer.estimates(learn_network(given, rates_for), rows, columns)
        unseen = fitted.unseen[series.summary.n_observed[fitted.unseen] == 0]
        if (guessed := np.isin(columns, unseen) & (values > 0)).any():
            self._warn_of_unseen(unseen, "Their filling, the other columns' mean, is")
            values[guessed] = imputer.typical(rows[guessed], unseen)
        return filled(X, rows, columns, values)

    @property
    def persistence_(self) -> np.ndarray:
        """(n_layers,): the share of each layer's mean that comes from its own past."""
        check_is_fitted(self)
        return self._fitted.shown.dynamics.persistence

    @property
    def factor_weights_(self) -> list[np.ndarray]:
        """For each layer, (K,): each factor's share of it."""
        check_is_fitted(self)
        return self._fitted.shown.factor_weights()

    @property
    def season_(self) -> tuple[int, ...]:
        """The periods in use, which may be none."""
        check_is_fitted(self)
        return self._fitted.effects.periods

    @property
    def seasonal_profiles_(self) -> list[np.ndarray]:
        """For each period, (period, n_features) factors with mean one."""
        check_is_fitted(self)
        return [
            self._by_column(each) for each in self._fitted.effects.profiles.values()
        ]

    @property
    def covariate_effects_(self) -> np.ndarray:
        """(p, n_features): the change in the log of the mean, per unit."""
        check_is_fitted(self)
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
        check_is_fitted(self)
        if (dispersion := self._fitted.shown.likelihood.dispersion) is None:
            raise AttributeError("dispersion_ needs likelihood='negative_binomial'.")
        return dispersion

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(values), self.n_features_in_)).copy()

    def project_components(self, layer: int) -> np.ndarray:
        """Return a layer's factors in terms of the data's columns.

        Returns
        -------
        ndarray of shape (K_layer, n_features)
            Rows sum to one.
        """
        check_is_fitted(self)
        check_integer("layer", layer, 0, len(self.loadings_))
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
        names = self._feature_names(feature_names)
        return [[names[v] for v in row] for row in order[:, : check_integer("n", n)]]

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

    def _fit(self, X: Any, y: Any, data: RowData, streaming: bool) -> None:
        # Refuse bad parameters before reading what may be a large table.
        read_priors(self), read_schedule(self), follows_training(self)
        cure = "Only the transformer's fit can leave a Dask collection on its cluster."
        X, data = gathered(X, data, cure)
        X = as_frame(X)
        with self._all_or_nothing():
            table = self._read_training(X, data, streaming)
            if y is not None and is_regressor(self):
                check_paired(X, y, "y")
            self._learn(self._resumed(streaming), table, y, streaming)

    def _resumed(self, streaming: bool) -> Fitted | None:
        """Return the fit that this call goes on with, if any."""
        goes_on = self.__sklearn_is_fitted__() and (streaming or self.warm_start)
        return self._fitted if goes_on else None

    def _read_training(self, X: Any, data: RowData, streaming: bool) -> Table:
        if old := self._resumed(streaming):
            return self._read(X, data, old.timeline if streaming else None)
        table = read_table(X, data)
        self._check_columns(X, table, reset=True)
        return table

    def _learn(self, old: Fitted | None, table: Table, y: Any, streaming: bool) -> None:
        plan = plan_fit(self, old, table, None, streaming=streaming, forecasts=None)
        self._run(plan, plan.job)

    def _run(self, plan: Plan, job: Job) -> list[Run]:
        """Run the chains, and set what both estimators have."""
        runs, summary = run_chains(job), job.series.summary
        trace = {
            name: np.array([run.trace[name] for run in runs]) for name in runs[0].trace
        }
        kept = trace["log_likelihood"][:, runs[0].n_burn_in :]
        unseen = np.flatnonzero(summary.n_observed == 0)
        best = int(kept.mean(axis=1).argmax())
        if job.chains is not None:
            best = self._fitted.best  # Another chain's factors would be other columns.
            unseen = np.intersect1d(unseen, self._fitted.unseen)
            trace = {
                name: np.hstack([self.trace_[name], trace[name]]) for name in trace
            }
        self._fitted = Fitted(
            chains=[run.chain for run in runs],
            posteriors=[run.posterior for run in runs],
            best=best,
            seed=job.seed,
            effects=plan.given.effects,
            columns=plan.columns,
            unseen=unseen,
            backlog=plan.next_backlog,
            timeline=plan.timeline,
            conditions=plan.given.conditions,
            last_sequence=plan.last_sequence,
            checksum=summary.checksum,
            fingerprints=summary.fingerprints,
        )
        shown = self._fitted.shown.in_data_units()
        self.components_, self.theta_ = shown.components, list(shown.theta)
        self.loadings_ = list(shown.loadings)
        self.transitions_ = list(shown.transitions)
        self.delta_ = shown.delta if shown.priors.per_step else float(shown.delta[0])
        self.likelihood_: str = shown.likelihood.name
        self.trace_: dict[str, np.ndarray] = trace
        self.n_iter_ = trace["delta"].shape[1]
        self.n_burn_in_ = self.n_iter_ - kept.shape[1]
        return runs

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _warn_of_unseen(self, columns: np.ndarray, result: str) -> None:
        if len(columns):
            warn(
                f"{len(columns)} of the columns have never been observed, first "
                f"{self._feature_names(None)[columns[0]]!r}. {result} only a guess. "
                "Drop them."
            )

    def _warn_if_climbing(self) -> None:
        kept = self.trace_["log_likelihood"][:, self.n_burn_in_ :]
        if any(map(still_climbing, kept)):
            warn(
                "The log-likelihood was still climbing after burn-in, so the means "
                f"include unsettled draws. Raise max_iter from {self.max_iter}, raise "
                "burn_in, or fit again with warm_start=True to continue the chain.",
                ConvergenceWarning,
            )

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
            self._fitted.shown.likelihood.check(table.series.summary)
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
    ) -> tuple[int, Iterator[tuple[np.ndarray, Outlook]]]:
        """Return the number of rows, and their pieces beside forecasts of them."""
        placed, follows = self._place(X, data, "warn"), data.sequence_ids is None
        forecaster = self._get_forecaster()
        return placed.table.n_steps, forecaster.outcomes(
            placed, follows, horizon, with_spread
        )

    def _reconstructions(
        self, X: Any, data: RowData, comes_next: bool = False
    ) -> Iterator[tuple[slice, np.ndarray]]:
        check_is_fitted(self)
        fitted = self._fitted
        if X is None:
            data.refuse(ROW_KEYWORDS, "Pass X too, or leave it out.")
            if not fitted.conditions.n_steps:
                raise ValueError(
                    "The training rows stayed on the cluster. Pass some as X."
                )
            rates, conditions = fitted.training_rates(), fitted.conditions
        else:
            placed = (
                self._place(X, data, None)
                if comes_next
                else self._place_anywhere(X, data)
            )
            series, conditions = placed.series(fitted.effects), placed.conditions
            rates = fitted.smoothed_rates(
                series, self._starts(data), read_n_threads(self)
            )

        def means(start: int, stop: int) -> tuple[slice, np.ndarray]:
            rows = slice(start, stop)
            exposure = fitted.effects.factors(conditions[rows]).total
            return rows, rates.means(rows, slice(None), exposure)

        size = _CELLS_AT_ONCE // self.n_features_in_ + 1
        return (means(*ends) for ends in spans(0, conditions.n_steps, size))

    def _collect(
        self, pieces: Iterator[tuple[Any, np.ndarray]], n_rows: int
    ) -> np.ndarray:
        """Put pieces into one matrix, which is NaN where there are none."""
        require_memory(8.0 * n_rows * self.n_features_in_, "Pass X in smaller parts.")
        out = np.full((n_rows, self.n_features_in_), np.nan)
        for rows, values in pieces:
            out[rows] = values
        return out

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        if is_dask_collection(state.get("theta_", [None])[0]):
            state["theta_"] = list(self._fitted.shown.theta)  # which has no rows
        if is_dask_collection(state.get("delta_")):
            state["delta_"] = np.empty(0)
        return to_saved(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_saved(state))
