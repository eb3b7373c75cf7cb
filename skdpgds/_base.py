"""What the two estimators have in common: fitting, input, and reading the factors."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _kernels
from ._arguments import check_integer, generator
from ._fitted import Fitted
from ._forecasting.forecaster import Forecaster
from ._inference.chains import Job, run_chains
from ._inference.diagnostics import still_climbing
from ._inference.memory import require_memory
from ._input.calendar import Calendar, read_calendar
from ._input.frames import check_column_order, column_labels
from ._input.labels import Labels
from ._input.read import read_series
from ._input.series import Series
from ._model.likelihoods import choose_likelihood
from ._model.priors import Priors
from ._model.state import Moment
from ._parameters import follows_training, read_n_threads, read_priors, read_schedule
from ._saving import from_saved, to_saved

# With metadata routing on, sequence_ids reaches the estimators without being asked for.
WANTS_SEQUENCES = {"sequence_ids": True}


def _can_stream(estimator: BaseDPGDS) -> bool:
    if estimator.solver != "sgmcmc":
        raise AttributeError("partial_fit needs solver='sgmcmc'.")
    return True


class BaseDPGDS(BaseEstimator):
    """Subclasses set the parameters, and extend `_learn`."""

    __metadata_request__fit: ClassVar = WANTS_SEQUENCES
    __metadata_request__partial_fit: ClassVar = WANTS_SEQUENCES
    __metadata_request__score: ClassVar = WANTS_SEQUENCES
    _fitted: Fitted

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep a constructor's arguments as they came, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn the model. If this fails or is interrupted, an earlier fit remains.

        Parameters
        ----------
        X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
            Non-negative values in equally spaced rows, oldest first. NaN is missing.
        y : array-like of shape (n_steps,) or (n_steps, n_targets), optional
            The regressor's target. The transformer ignores it.
        sequence_ids : array-like of shape (n_steps,), optional
            An independent sequence starts wherever the label changes.

        Returns
        -------
        self
        """
        self._fit(X, y, sequence_ids, streaming=False)
        self._warn_if_climbing()
        return self

    @available_if(_can_stream)
    def partial_fit(self, X: Any, y: Any = None, *, sequence_ids: Any = None) -> Self:
        """Learn from the next stretch of rows. Needs ``solver="sgmcmc"``.

        The rows follow those of the previous call, unless their first label in
        `sequence_ids` differs from its last. The arguments are those of `fit`.
        """
        self._fit(X, y, sequence_ids, streaming=True)
        return self

    def reconstruct(self, X: Any = None, *, sequence_ids: Any = None) -> np.ndarray:
        """Return the expected values of the training rows, or of X.

        Each row is inferred from all rows, later ones too. Missing cells are filled.

        Returns
        -------
        ndarray of shape (n_steps, n_features)
        """
        check_is_fitted(self)
        series = None if X is None else self._read(X, sequence_ids)
        self._require_dense(len(self.theta_[0]) if series is None else series.n_steps)
        starts = self._starts(sequence_ids)
        return self._fitted.reconstruction(series, starts, read_n_threads(self))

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
            names = self._fitted.labels.columns or [
                f"x{v}" for v in range(self.n_features_in_)
            ]
        if isinstance(names, str | dict) or len(names) != self.n_features_in_:
            raise ValueError(
                f"feature_names must list one name for each of the "
                f"{self.n_features_in_} columns, in their order, or be a vectoriser."
            )
        return [str(name) for name in names]

    def _fit(self, X: Any, y: Any, sequence_ids: Any, streaming: bool) -> None:
        with self._all_or_nothing():
            self._learn(self._plan(X, sequence_ids, streaming), y)

    def _plan(self, X: Any, sequence_ids: Any, streaming: bool) -> Job:
        """Check the parameters and the data, and settle what the fit will do."""
        priors, schedule = read_priors(self), read_schedule(self)
        n_threads = read_n_threads(self)
        follows_training(self)  # Refuse a bad initial_state before the fit, not after.
        resuming = self.__sklearn_is_fitted__() and (streaming or self.warm_start)
        series, calendar = self._read_dated(X, sequence_ids, reset=not resuming)
        first, last = None, None
        if sequence_ids is not None:
            first, last = map(str, np.asarray(sequence_ids)[[0, -1]])
        if streaming:
            schedule = read_schedule(self, series.n_steps)
        if resuming:
            old = self._fitted
            self._check_resumable(old, priors)
            seed, columns = old.seed, old.labels.columns
            likelihood = old.shown.likelihood
            if streaming and first in (None, old.labels.last_sequence):
                schedule = replace(schedule, continues=True)
                if old.labels.calendar is not None:
                    calendar = old.labels.calendar.followed_by(series.n_steps, calendar)
        else:
            seed = int(generator(self.random_state).integers(2**63))
            columns = column_labels(X)
            likelihood = choose_likelihood(self.likelihood, series)
        return Job(
            series,
            priors,
            likelihood,
            schedule,
            self._fitted.chains if resuming else None,
            self.n_chains,
            self.n_jobs,
            n_threads,
            seed,
            Labels(columns, calendar, last),
        )

    def _learn(self, job: Job, y: Any) -> None:
        runs, schedule = run_chains(job), job.schedule
        trace = {
            name: np.array([run.trace[name] for run in runs]) for name in runs[0].trace
        }
        kept = trace["log_likelihood"][:, schedule.n_burn_in :]
        best = int(kept.mean(axis=1).argmax())
        chains = [run.chain for run in runs]
        posteriors = [run.posterior for run in runs]
        self._fitted = Fitted(chains, posteriors, best, job.seed, job.labels)
        shown = posteriors[best]
        self.components_, self.theta_ = shown.components, list(shown.theta)
        self.loadings_ = list(shown.loadings)
        self.transitions_ = list(shown.transitions)
        self.delta_ = shown.delta if shown.priors.per_step else float(shown.delta[0])
        self.likelihood_: str = shown.likelihood.name
        if job.chains is not None:
            trace = {
                name: np.hstack([self.trace_[name], trace[name]]) for name in trace
            }
        self.trace_: dict[str, np.ndarray] = trace
        self.n_iter_ = trace["delta"].shape[1]
        self.n_burn_in_ = self.n_iter_ - schedule.n_iter + schedule.n_burn_in

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_resumable(self, old: Fitted, priors: Priors) -> None:
        wanted = self.likelihood_ if self.likelihood == "auto" else self.likelihood
        for name, was, now in (
            ("n_components", old.shown.priors.widths, priors.widths),
            ("n_chains", len(old.chains), self.n_chains),
            ("likelihood", self.likelihood_, wanted),
        ):
            if was != now:
                raise ValueError(
                    f"The fit cannot be continued: {name} was {was!r} and is now "
                    f"{now!r}. Set it back, or fit with warm_start=False."
                )

    def _warn_if_climbing(self) -> None:
        kept = self.trace_["log_likelihood"][:, self.n_burn_in_ :]
        if any(map(still_climbing, kept)):
            warnings.warn(
                "The log-likelihood was still climbing after burn-in, so the means "
                f"include unsettled draws. Raise max_iter from {self.max_iter}, raise "
                "burn_in, or fit again with warm_start=True to continue the chain.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _read_dated(
        self, X: Any, sequence_ids: Any, reset: bool = False
    ) -> tuple[Series, Calendar | None]:
        if not reset:
            check_is_fitted(self)
            check_column_order(X, self._fitted.labels.columns)
        series = read_series(X, sequence_ids)
        validate_data(self, X, reset=reset, skip_check_array=True)
        if not reset:
            self._fitted.shown.likelihood.check(series.summary)
        return series, read_calendar(X, series.bounds)

    def _read(self, X: Any, sequence_ids: Any) -> Series:
        return self._read_dated(X, sequence_ids)[0]

    def _require_dense(
        self, n_rows: int, cure: str = "Pass X in smaller parts."
    ) -> None:
        require_memory(16 * n_rows * self.n_features_in_, cure)

    def _starts(self, sequence_ids: Any) -> list[Moment]:
        """Return each chain's state before new rows."""
        last = follows_training(self) and sequence_ids is None
        return [each.last if last else each.average for each in self._fitted.posteriors]

    def _forecast_each_row(
        self, X: Any, sequence_ids: Any
    ) -> tuple[Series, np.ndarray]:
        """Forecast each row from those before it, which begin with the training."""
        series = self._read(X, sequence_ids)
        self._require_dense(series.n_steps)
        forecaster = self._get_forecaster()
        origin = forecaster.latest if sequence_ids is None else forecaster.usual
        return series, forecaster.one_step(origin, series, next_row=False)

    def _get_forecaster(self) -> Forecaster:
        return Forecaster.bare(self._fitted.posteriors)

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return to_saved(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_saved(state))
