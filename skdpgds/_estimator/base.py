"""What the two estimators have in common: fitting, and saving."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_regressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if

from .._distributed.blocks import gathered
from .._fit.model import Model
from .._inference.chains import Job, run_chains
from .._inference.diagnostics import still_climbing
from .._inference.run import Run
from .._input.frames import as_frame, is_dask_collection
from .._input.row_data import ROW_KEYWORDS, RowData, check_paired
from .._input.table import Table, read_table
from .._saving import from_saved, to_saved
from .._utils.warnings import warn
from .factors import FactorViews
from .parameters import follows_training, read_priors, read_schedule
from .planning import Plan, plan_fit
from .reconstructing import Reconstructor

# With metadata routing on, these reach the estimators without being asked for.
WANTS_ROW_DATA = dict.fromkeys(ROW_KEYWORDS, True)


def _can_stream(estimator: BaseDPGDS) -> bool:
    if estimator.solver != "sgmcmc":
        raise AttributeError("partial_fit needs solver='sgmcmc'.")
    return True


class BaseDPGDS(FactorViews, Reconstructor):
    """Subclasses set the parameters, and extend `_learn`."""

    __metadata_request__fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__partial_fit: ClassVar = WANTS_ROW_DATA
    __metadata_request__score: ClassVar = WANTS_ROW_DATA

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
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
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
        `sequence_ids` differs from its last.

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
        data = RowData(
            sequence_ids=sequence_ids,
            times=times,
            exposure=exposure,
            covariates=covariates,
        )
        self._fit(X, y, data, streaming=True)
        return self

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

    def _resumed(self, streaming: bool) -> Model | None:
        """Return the fit that this call goes on with, if any."""
        goes_on = self.__sklearn_is_fitted__() and (streaming or self.warm_start)
        return self._fitted if goes_on else None

    def _read_training(self, X: Any, data: RowData, streaming: bool) -> Table:
        if old := self._resumed(streaming):
            return self._read(X, data, old.timeline if streaming else None)
        table = read_table(X, data)
        self._check_columns(X, table, reset=True)
        return table

    def _learn(self, old: Model | None, table: Table, y: Any, streaming: bool) -> None:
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
        self._fitted = Model(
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
        shown = self._fitted.best_posterior.in_data_units()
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
        if is_dask_collection(state.get("theta_", [None])[0]):
            state["theta_"] = list(
                self._fitted.best_posterior.theta
            )  # which has no rows
        if is_dask_collection(state.get("delta_")):
            state["delta_"] = np.empty(0)
        return to_saved(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(from_saved(state))
