"""What both estimators keep from a fit, and what can be asked of it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._effects.effects import Effects
from .._effects.phase_check import check_phase, find_among
from .._effects.placing import Placed
from .._imputing.rates import Rates
from .._inference.chain import Chain
from .._inference.chains import work_of
from .._inference.gibbs import run_gibbs
from .._inference.local import SMOOTHER_SWEEPS, LocalModel
from .._inference.posterior import Posterior
from .._inference.run import Schedule
from .._input.conditions import Conditions
from .._input.labels import Columns
from .._input.series import Series
from .._input.table import Table
from .._kernels.threads import team_of, threads_for
from .._model.state import Moment
from .._time.timeline import Timeline
from .features import Trajectory
from .stream import Backlog

_SCORE_FOLDS = 4


@dataclass(frozen=True)
class Model:
    """The chains, their posteriors, and what is known of the training rows."""

    chains: list[Chain]
    posteriors: list[Posterior]
    best: int  # the chain that the public attributes show
    seed: int
    effects: Effects
    columns: Columns | None
    unseen: np.ndarray  # the columns that have never been observed
    backlog: Backlog
    # Of the rows of the latest call:
    timeline: Timeline
    conditions: Conditions
    last_sequence: str | None
    checksum: int | None
    fingerprints: np.ndarray | None  # as in Summary; None before format 3

    @property
    def best_posterior(self) -> Posterior:
        """Return the best chain's posterior."""
        return self.posteriors[self.best]

    def recognises(self, series: Series | None) -> bool:
        """Tell whether these are the training rows."""
        if series is None or series.summary.checksum != self.checksum:
            return False
        own, found = self.fingerprints, series.summary.fingerprints
        return own is None or np.array_equal(np.isnan(own), np.isnan(found))

    def seen_at(self, series: Series) -> int | None:
        """Return the training row at which these begin, though some may differ."""
        if self.recognises(series):
            return 0
        own, found = self.fingerprints, series.summary.fingerprints
        return None if own is None else find_among(found, own)

    def check_phase(self, placed: Placed) -> None:
        """Warn of undated rows that do not fit the place that they were given."""
        series = placed.table.series
        if series is None or placed.table.times is not None or not placed.periods:
            return
        row, positions = self.seen_at(series), self.conditions.positions
        seen = (
            {} if row is None else {p: each[0] + row for p, each in positions.items()}
        )
        check_phase(series, placed.conditions, self.effects, seen)

    def training_times(self) -> Any:
        """Return the training rows' times, if the timeline can retrace them."""
        timeline = self.timeline
        if timeline.step is None or not timeline.regular or self.last_sequence:
            return None
        return timeline.around(self.conditions.n_steps, 0)

    def as_training(self, table: Table) -> Placed:
        """Place the training rows where they were, though they come without times."""
        return Placed(
            table=table,
            times=self.training_times(),
            timeline=self.timeline,
            periods=self.effects.periods,
        )

    @contextmanager
    def _local_model(
        self, chain: int, series: Series, n_threads: int | None
    ) -> Iterator[LocalModel]:
        posterior = self.posteriors[chain]
        work = work_of(series, posterior.priors, series.n_steps)
        with team_of(threads_for(n_threads, work)) as team:
            yield posterior.local_model(team)

    def trajectories(
        self, series: Series, starts: list[Moment], smooth: bool, n_threads: int | None
    ) -> tuple[list[Trajectory], np.ndarray]:
        """Return the best chain's theta for each layer, and each row's delta."""
        if not smooth and len(series.bounds) == 2:
            n_threads = 1  # The filter is serial within a sequence.
        start, usual = starts[self.best], self.best_posterior.average
        with self._local_model(self.best, series, n_threads) as model:
            if smooth:
                pieces = [model.smooth(series, start, self.seed)]
            else:
                pieces = [states for _, states in model.filter(series, start)]
        layers = [
            Trajectory(
                theta=np.concatenate([each.theta[level] for each in pieces]) * units,
                bounds=series.bounds,
                first=start.theta[level] * units,
                usual=usual.theta[level] * units,
            )
            for level, units in enumerate(self.best_posterior.units())
        ]
        return layers, np.concatenate([each.delta for each in pieces])

    def training_rates(self) -> Rates:
        """Return the training rows' rates, as the fit found them."""
        return Rates.of(self.posteriors)

    def smoothed_rates(
        self, series: Series, starts: list[Moment], n_threads: int | None
    ) -> Rates:
        """Return the rates of any rows, under the fitted matrices."""
        found = []
        for chain, start in enumerate(starts):
            with self._local_model(chain, series, n_threads) as model:
                states = model.smooth(series, start, self.seed)
            found.append(states.theta[0] * states.delta[:, None])
        return Rates(posteriors=self.posteriors, states=found)

    def refitted_rates(self, series: Series, n_threads: int | None) -> Rates:
        """Return rates from a copy of a chain that goes on with these rows alone."""
        chain = self.chains[self.best].resumed(self.best_posterior.priors)
        sweeps = Schedule(
            solver="gibbs", n_iter=SMOOTHER_SWEEPS, n_burn_in=SMOOTHER_SWEEPS // 3
        )
        with self._local_model(self.best, series, n_threads) as model:
            return Rates.of([run_gibbs(chain, series, sweeps, model.team).posterior])

    def held_out_log_likelihood(self, placed: Placed, starts: list[Moment]) -> float:
        """Score each fold of the columns with states filtered from the other folds."""
        series, conditions = placed.series(self.effects), placed.conditions
        folds = np.random.default_rng(0).permutation(series.n_features) % _SCORE_FOLDS
        total = 0.0
        with self._local_model(self.best, series, 1) as model:
            for fold in np.unique(folds):
                hidden, first = np.flatnonzero(folds == fold), 0
                for rows, states in model.filter(
                    series, starts[self.best], folds != fold
                ):
                    part = slice(first, first := first + len(rows))
                    found = states.theta[0] * states.delta[:, None]
                    total += self._log_likelihood(
                        series.part(part.start, part.stop),
                        conditions[part],
                        found,
                        hidden,
                    )
        return total / series.n_steps

    def _log_likelihood(
        self,
        series: Series,
        conditions: Conditions,
        states: np.ndarray,
        columns: np.ndarray,
    ) -> float:
        rates = Rates(posteriors=[self.best_posterior], states=[states])
        likelihood, total = self.best_posterior.likelihood.of_columns(columns), 0.0
        for start, stop in series.pieces(2):
            exposure = self.effects.factors(conditions[start:stop], columns).total
            means = rates.means(slice(start, stop), columns, exposure)
            values = series.rows(start, stop).dense(columns)
            logs = likelihood.log_density(
                np.nan_to_num(values), np.maximum(means, likelihood.smallest)
            )
            total += float(logs[~np.isnan(values)].sum())
        return total
