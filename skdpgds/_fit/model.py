"""The fitted model: one frozen value, which reads, filters and smooths rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._effects.effects import Effects
from .._effects.phase_check import check_phase, find_among
from .._forecasting.panel.forecaster import PanelBlend, PanelForecaster
from .._forecasting.series.forecaster import Forecaster
from .._imputing.rates import Rates
from .._inference.blocks import SequenceBlock, map_blocks
from .._inference.chain import Chain
from .._inference.chains import work_of
from .._inference.gibbs import run_gibbs
from .._inference.local import SMOOTHER_SWEEPS, InferredRows, LocalModel
from .._inference.posterior import Posterior
from .._inference.run import Schedule
from .._input.conditions import Conditions
from .._input.labels import Columns
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.series import Series
from .._input.table import Table
from .._kernels.threads import team_of, threads_for
from .._model.state import State
from .._utils.memory import require_memory
from .._utils.warnings import warn
from .buffer import StreamBuffer
from .features import Trajectory

_SCORE_FOLDS = 4
_FAR_LONGER = 4  # than any training sequence: one new sequence hardly is
# After so many rows the filter, and an average, have forgotten where they started.
_LEAST_TAIL, _TAIL_IN_HALF_LIVES = 1000, 20


@dataclass(frozen=True)
class PanelFit:
    """The training sequences of a Panel, and the blend that they taught."""

    ids: np.ndarray  # as numbers, or else as text
    bounds: np.ndarray
    blend: PanelBlend


@dataclass(frozen=True)
class Model:
    """All that was learned. What moves on with new rows is a State."""

    chains: list[Chain]
    forecaster: Forecaster
    best: int  # the chain that the public attributes show
    seed: int
    trace: dict[str, np.ndarray]
    n_burn_in: int
    columns: Columns | None
    unseen: np.ndarray  # the columns that have never been observed
    buffer: StreamBuffer
    # Of the rows of the latest call:
    end: State
    conditions: Conditions
    last_sequence: str | None
    checksum: int | None
    fingerprints: np.ndarray | None  # as in Summary; None before format 3
    # Of a y:
    readout: Any = None
    target_columns: Columns | None = None
    panel: PanelFit | None = None  # if each sequence was one sample
    # How the rows came:
    longest: int | None = None  # of their sequences, if there were several
    label_column: str | None = None  # the column of X that held sequence_ids
    flat_output: bool = False  # y was the next values of one column, as a vector

    @property
    def posteriors(self) -> list[Posterior]:
        """Return each chain's means."""
        return self.forecaster.posteriors

    @property
    def best_posterior(self) -> Posterior:
        """Return the means that the public attributes show."""
        return self.posteriors[self.best]

    @property
    def effects(self) -> Effects:
        """Return the seasons and covariates."""
        return self.forecaster.effects

    @property
    def start(self) -> State:
        """Return the state before a new sequence."""
        return self.forecaster.usual

    @property
    def n_features(self) -> int:
        """Return the number of columns."""
        return self.best_posterior.components.shape[1]

    def feature_names(self, names: Any = None) -> list[str]:
        """Return the names given, or the training frame's, or x0, x1, ..."""
        if hasattr(names, "get_feature_names_out"):
            names = names.get_feature_names_out()
        if names is None:
            numbered = [f"x{v}" for v in range(self.n_features)]
            names = self.columns.labels if self.columns else numbered
        if isinstance(names, str | Mapping | Set) or len(names) != self.n_features:
            raise ValueError(
                f"feature_names must list one name for each of the "
                f"{self.n_features} columns, in their order, or be a vectoriser. "
                "A set or a vocabulary does not have that order."
            )
        return [str(name) for name in names]

    def warn_of_unseen(self, columns: np.ndarray, result: str) -> None:
        """Warn of any columns that have never been observed."""
        if len(columns):
            warn(
                f"{len(columns)} of the columns have never been observed, first "
                f"{self.feature_names()[columns[0]]!r}. {result} only a guess. "
                "Drop them."
            )

    def read(
        self, X: Any, data: RowData, state: State, n_ahead: tuple[int, ...] = (0,)
    ) -> Table:
        """Check rows against the fit. X may be None if some rows lie ahead."""
        width, levels = self.n_features, self.effects.covariate_levels
        table = read_table(X, data, state.timeline, n_ahead, width, levels)
        if self.columns and table.exposure_names:
            self.columns.check(table.exposure_names, "exposure")
        if table.n_steps:
            self.best_posterior.likelihood.check(table.series.summary)
        self.effects.check(table)
        unlabelled = table.sequences is None and table.times is None
        if unlabelled and self.longest and table.n_steps > _FAR_LONGER * self.longest:
            warn(
                f"X has {table.n_steps:,} rows and no sequence_ids, so it is read as "
                f"one sequence. But the longest in fit had {self.longest:,}. "
                "scikit-learn does not pass sequence_ids on to predict: use a "
                "skdpgds.Panel, which holds them."
            )
        return table

    def place(
        self, table: Table, state: State, follows: bool, check: str | None = None
    ) -> Table:
        """Place rows in time, as `Table.after` does, and give them their exposure."""
        found = self.effects.applied(table.after(state.timeline, follows, check))
        if (
            table.n_steps
            and table.times is None
            and table.ids is None
            and found.periods
        ):
            row, positions = self._seen_at(table.series), self.conditions.positions
            seen = {
                p: each[0] + row for p, each in positions.items() if row is not None
            }
            check_phase(table.series, found.conditions, self.effects, seen)
        return found

    def place_anywhere(self, table: Table, state: State, follows: bool) -> Table:
        """Do as `place` does, but put undated training rows where they were."""
        as_many = table.times is None and table.n_steps == self.conditions.n_steps
        if table.ids is not None or not (as_many and self._seen_at(table.series) == 0):
            return self.place(table, state, follows)
        table = replace(table, times=self.training_times(), timeline=self.end.timeline)
        return self.effects.applied(table)

    def recognises(self, series: Series) -> bool:
        """Tell whether these are the training rows."""
        if series.summary.checksum != self.checksum:
            return False
        own, found = self.fingerprints, series.summary.fingerprints
        return own is None or np.array_equal(np.isnan(own), np.isnan(found))

    def _seen_at(self, series: Series) -> int | None:
        """Return the training row at which these begin, though some may differ."""
        if self.recognises(series):
            return 0
        own, found = self.fingerprints, series.summary.fingerprints
        return None if own is None else find_among(found, own)

    def training_times(self) -> Any:
        """Return the training rows' times, if the timeline can retrace them."""
        timeline = self.end.timeline
        if timeline.step is None or not timeline.regular or self.last_sequence:
            return None
        return timeline.around(self.conditions.n_steps, 0)

    @contextmanager
    def _local_model(
        self, chain: int, series: Series, n_threads: int | None
    ) -> Iterator[LocalModel]:
        posterior = self.posteriors[chain]
        work = work_of(series, posterior.priors, series.n_steps)
        with team_of(threads_for(n_threads, work)) as team:
            yield posterior.local_model(team)

    def filter(
        self,
        series: Series,
        state: State,
        n_threads: int | None,
        *,
        smooth: bool = False,
        volume: bool = False,
    ) -> list[Trajectory]:
        """Return each layer's theta under the best chain, for rows after a state.

        A scale per step holds a row's `volume`. A readout needs that back in theta.
        """
        if not smooth and len(series.bounds) == 2:
            n_threads = 1  # The filter is serial within a sequence.
        before = state.latents[self.best]
        with self._local_model(self.best, series, n_threads) as model:
            if smooth:
                pieces = [model.smooth(series, before, self.seed)]
            else:
                pieces = [states for _, states in model.filter(series, before)]
        return self._trajectories(pieces, series.bounds, state, volume)

    def _trajectories(
        self, pieces: list[InferredRows], bounds: np.ndarray, state: State, volume: bool
    ) -> list[Trajectory]:
        before, posterior = state.latents[self.best], self.best_posterior
        layers = [
            Trajectory(
                theta=np.concatenate([each.theta[level] for each in pieces]) * units,
                bounds=bounds,
                first=before.theta[level] * units,
                usual=posterior.average.theta[level] * units,
                earlier={h: each[level] for h, each in state.averages.items()},
            )
            for level, units in enumerate(posterior.units())
        ]
        if volume or self.readout is not None:
            delta = np.concatenate([each.delta for each in pieces])[:, None]
            theta = layers[0].theta * (delta / posterior.average.delta)
            layers[0] = replace(layers[0], theta=theta)
        return layers

    def pool(
        self,
        series: Series,
        features: Callable[[list[Trajectory]], np.ndarray],
        n_threads: int | None,
        volume: bool = False,
    ) -> np.ndarray:
        """Filter a Panel in blocks, keeping a row of features for each sequence."""

        def of(block: SequenceBlock) -> tuple[slice, np.ndarray]:
            layers = self._trajectories(
                block.states, block.rows.bounds, self.start, volume
            )
            return block.sequences, features(layers)

        out = np.empty(0)
        for sequences, values in map_blocks(
            of, [self.best_posterior], series, n_threads
        ):
            if not sequences.start:
                shape = len(series.bounds) - 1, *values.shape[1:]
                require_memory(8.0 * math.prod(shape), "Pass fewer sequences at once.")
                out = np.empty(shape)
            out[sequences] = values
        return out

    def on_panel(self, table: Table, n_threads: int | None) -> PanelForecaster:
        """Return the forecaster of a Panel's sequences."""
        assert self.panel is not None
        return PanelForecaster(
            self.posteriors, self.effects, self.panel.blend, table, n_threads
        )

    def averages_after(
        self, series: Series, state: State, half_lives: tuple[float, ...]
    ) -> dict[float, list[np.ndarray]]:
        """Return the slow averages at the end of some rows, reading only their tail."""
        if not half_lives:
            return {}
        memory = max(_LEAST_TAIL, int(min(_TAIL_IN_HALF_LIVES * max(half_lives), 2e9)))
        if first := max(series.n_steps - memory, series.bounds[-2]):
            series, state = series.part(first, series.n_steps), self.start
        layers = self.filter(series, state, 1)
        return {h: [each.averaged(h)[-1].copy() for each in layers] for h in half_lives}

    def advance(
        self, table: Table, state: State, half_lives: tuple[float, ...] = ()
    ) -> State:
        """Return the state after some more rows."""
        end = self.forecaster.advance(table.series, table.conditions, state)
        averages = self.averages_after(table.series, state, half_lives)
        occurred = occurred_after(table.series, state)
        return replace(
            end,
            averages=averages,
            occurred=occurred,
            timeline=table.timeline,
            updated=True,
        )

    def smooth(self, series: Series, state: State, n_threads: int | None) -> Rates:
        """Return the rates of any rows, under the fitted matrices."""
        found = []
        for chain, start in enumerate(state.latents):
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

    def held_out_log_likelihood(self, table: Table, state: State) -> float:
        """Score each fold of the columns with states filtered from the other folds."""
        series, conditions = table.series, table.conditions
        folds = np.random.default_rng(0).permutation(series.n_features) % _SCORE_FOLDS
        total = 0.0
        with self._local_model(self.best, series, 1) as model:
            for fold in np.unique(folds):
                hidden, first = np.flatnonzero(folds == fold), 0
                for rows, states in model.filter(
                    series, state.latents[self.best], folds != fold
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


def occurred_after(series: Series, state: State) -> np.ndarray | None:
    """Return the columns that the last sequence has had, here or before."""
    if first := series.bounds[-2]:
        return np.flatnonzero(series.part(first, series.n_steps).summary.n_positive)
    own = np.flatnonzero(series.summary.n_positive)
    return None if state.occurred is None else np.union1d(state.occurred, own)
