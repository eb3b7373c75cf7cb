"""Samples that are rows. New rows may go on from the state that was reached."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_regressor

from .._effects.phase_check import check_phase
from .._fit.readout import read_out
from .._fit.row_plan import RowPlan
from .._fit.states import advance, filter_layers
from .._forecasting.forecast import Forecast
from .._forecasting.new_columns import ColumnsHad, only_new
from .._forecasting.ranking import Wanted, rank_chances
from .._forecasting.scores import Outcome
from .._forecasting.top_m import TopM
from .._input.frames import as_frame
from .._input.mistakes import warn_of_totals
from .._input.reader import read_table
from .._input.results import times_after, wide_table
from .._input.row_data import RowData, check_paired
from .._input.table import Table
from .._input.target import with_row_target
from .._model.state import State
from .._panel import Panel
from .._time.timeline import Timeline
from .._utils.memory import require_memory
from .._utils.warnings import warn
from .parameters import follows_training
from .results import (
    ForecastResult,
    bytes_per_cell,
    bytes_per_path,
    ranking_table,
    times_given,
)
from .samples import OneForecast, Samples

_BYTES_PER_STEP = 100.0  # of a forecast, beside its cells
# The paths behind a chance of activity. The most give it to within a hundredth. The
# more cells a path has, the less likely it is to be empty, and so the fewer will do.
_MAX_ACTIVITY_DRAWS = 10_000
_LEAST_ACTIVITY_DRAWS = 100
_ACTIVITY_CELLS = 2**23


class ByRow(Samples):
    """The methods are described in `Samples`."""

    plan = RowPlan()
    transforms_lazily = True

    @classmethod
    def read_first(cls, X: Any, data: RowData) -> Table:
        table = read_table(as_frame(X), data)
        warn_of_totals(table.series)
        return table

    @classmethod
    def with_target(cls, table: Table, X: Any, y: Any) -> Table:
        check_paired(as_frame(X), y, "y")
        return with_row_target(table, y)

    def as_samples(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        return X, data

    def read(self, X: Any, data: RowData) -> Table:
        return self.read_rows(X, data)

    def in_given_order(self, X: Any) -> Samples:
        return self

    def read_next(
        self,
        X: Any,
        data: RowData,
        *,
        if_seen: str | None,
        n_ahead: tuple[int, ...] = (0,),
    ) -> Table:
        table = self.read_rows(X, data, n_ahead=n_ahead)
        if table.sequences is not None:  # They start afresh, so may lie at any time.
            return self._placed(table, follows=False)
        return self._placed(table, follows=True, if_seen=if_seen)

    def placed_anywhere(self, table: Table) -> Table:
        model = self.model
        as_many = table.times is None and table.n_steps == model.conditions.n_steps
        if as_many and model.training_row_of(table.series) == 0:
            # Undated training rows go back to where they were.
            times = model.training_times()
            table = replace(table, times=times, timeline=model.end.timeline)
            return model.effects.applied(table)
        may_follow = is_regressor(self.estimator) or self._continues
        return self._placed(table, follows=may_follow and table.sequences is None)

    def _placed(
        self, table: Table, *, follows: bool, if_seen: str | None = None
    ) -> Table:
        """Place rows in time, as `Table.after` does, and give them their exposure."""
        model = self.model
        placed = model.effects.applied(
            table.after(self.state.timeline, follows=follows, if_seen=if_seen)
        )
        if table.n_steps and table.times is None and placed.periods:
            # Their place in the seasons is only assumed, so see whether it suits them.
            row = model.training_row_of(table.series)
            seen_at = {}
            if row is not None:
                for period, positions in model.conditions.positions.items():
                    seen_at[period] = positions[0] + row
            check_phase(table.series, placed.conditions, model.effects, seen_at)
        return placed

    @property
    def _continues(self) -> bool:
        """Tell whether rows without labels go on from the state."""
        was_moved_on = is_regressor(self.estimator) and self.state.updated
        return follows_training(self.estimator) or was_moved_on

    def start(self, table: Table) -> State:
        return self._start_if_next(table) if self._continues else self.model.start

    def _start_if_next(self, table: Table) -> State:
        """Return the state before rows that come next, whatever `initial_state` is."""
        return self.state if table.sequences is None else self.model.start

    def check_paired(self, X: Any, data: RowData, values: Any, name: str) -> None:
        check_paired(X, values, name)

    def row_weights(self, table: Table, sample_weight: Any) -> Any:
        return sample_weight

    def updated(self, X: Any, data: RowData, half_lives: tuple[float, ...]) -> State:
        table = self.read_next(X, data, if_seen="raise")
        if is_regressor(self.estimator):
            start = self.start(table)
        else:
            start = self._start_if_next(table)
        return advance(self.model, table, start, half_lives)

    def pooling(self, asked: Any) -> None:
        return None

    def predict_target(self, X: Any, data: RowData) -> np.ndarray:
        table, start = self.read_causal(X, data)
        layers = filter_layers(
            self.model, table.series, start, self.n_threads, with_volume=True
        )
        return read_out(self.model.readout, layers)

    def predict(self, X: Any, data: RowData, horizon: int) -> np.ndarray:
        n_rows, forecasts = self.next_rows(X, data, horizon)
        pieces = ((forecast.rows, forecast.expected()) for forecast in forecasts)
        means = self.collect(pieces, n_rows)
        return means[:, 0] if self.model.flat_output else means

    def next_rows(
        self, X: Any, data: RowData, horizon: int = 1
    ) -> tuple[int, Iterable[Forecast]]:
        model = self.model
        table = self._read_to_forecast(X, data, n_ahead=(0, horizon))
        model.warn_of_unseen(model.unseen_in(table.series), "Their forecasts are")
        start = self.start(table)
        forecasts = model.forecaster.predict(table, start, horizon, after=True)
        return table.n_steps, forecasts

    def _read_to_forecast(
        self, X: Any, data: RowData, *, n_ahead: tuple[int, ...]
    ) -> Table:
        if_seen = "warn" if self._continues else None
        return self.read_next(X, data, if_seen=if_seen, n_ahead=n_ahead)

    def forecast(
        self, horizon: int, X: Any, data: RowData, *, n_levels: int | None = None
    ) -> ForecastResult:
        model = self.model
        per_step = bytes_per_cell(n_levels) * model.n_features + _BYTES_PER_STEP
        require_memory(horizon * per_step, "Ask for a shorter horizon.")
        table = self._read_to_forecast(X, data, n_ahead=(horizon,))
        if isinstance(X, Panel) and len(X) > 1:
            warn(
                "This model was fitted on rows, so it answers for only the last of the "
                f"Panel's {len(X):,} sequences. For an answer for each, fit it on a "
                "Panel. For the last alone, pass panel[-1:]."
            )
        state = self.state
        if table.n_steps:
            state = advance(model, table, self.start(table))

        # A column that has since been observed is younger than it was in training.
        age_now = state.memory["age"][model.unseen]
        age_then = model.end.memory["age"][model.unseen]
        model.warn_of_unseen(model.unseen[age_now >= age_then], "Their forecasts are")
        forecast = model.forecaster.ahead(
            state, table.future(horizon), with_spread=n_levels is not None
        )
        return ForecastResult(model, table, state, state.flat(), forecast)

    def activity(self, horizon: int, X: Any, data: RowData) -> np.ndarray:
        # These cells move together in ways that only their paths show.
        result = self.forecast(horizon, X, data, n_levels=1)
        n_draws = int(_ACTIVITY_CELLS // result.forecast.means.size)
        n_draws = min(max(n_draws, _LEAST_ACTIVITY_DRAWS), _MAX_ACTIVITY_DRAWS)
        n_bytes = n_draws * bytes_per_path(self.model, horizon)
        require_memory(n_bytes, "Ask for a shorter horizon.")
        rng = np.random.default_rng(self.model.seed)
        paths = result.paths(self.term_shares(result.state), n_draws, rng)
        return np.logical_or.accumulate(paths.any(axis=-1), axis=-1).mean(axis=1)

    def n_origins(self, X: Any, data: RowData) -> int:
        return 1

    def term_shares(self, state: State) -> dict[str, float]:
        return self.model.forecaster.shares(state)

    def backtest(
        self,
        table: Table,
        horizon: int = 1,
        *,
        with_spread: bool = False,
        to_score: bool = False,
    ) -> Iterator[Outcome]:
        start = self._start_if_next(table)
        return self.model.forecaster.backtest(
            table, start, horizon, with_spread=with_spread
        )

    def top_m(self, X: Any, data: RowData, wanted: Wanted) -> Any:
        result = self.forecast(1, X, data, n_levels=0)
        forecast = result.forecast
        left_out = wanted.left_out(forecast.means.shape)
        if wanted.new_only:
            left_out[0, _occurred_before(result.state)] = True
        # The cells of the next row are taken to be independent.
        log_zeros = forecast.log_density(np.zeros(forecast.means.shape))
        log_zeros[forecast.closed] = 0
        ranking = rank_chances(log_zeros, forecast.expected(), left_out, wanted.m)
        return ranking_table(ranking, self._last_label(X, data), result.columns)

    def _last_label(self, X: Any, data: RowData) -> np.ndarray:
        if isinstance(X, Panel):
            return X.ids[-1:]
        _, data = self.labelled(X, data)
        return np.asarray([0] if data.sequence_ids is None else data.sequence_ids)[-1:]

    def top_m_backtest(self, table: Table, rule: TopM) -> Iterator[np.ndarray]:
        outcomes = self.backtest(table)
        pairs = ((values, forecast.means) for values, forecast in outcomes)
        if rule.new_only:
            occurred = _occurred_before(self._start_if_next(table))
            had = ColumnsHad(table.series.bounds, self.model.n_features, occurred)
            pairs = (
                only_new(values, means, had.before(values)) for values, means in pairs
            )
        return (rule.of_scores(values, means) for values, means in pairs)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values[0]

    def wide(self, result: ForecastResult, values: np.ndarray) -> Any:
        return wide_table(self.shaped(values), result.state.timeline, result.columns)

    def row_keys(self, result: ForecastResult) -> dict[str, Any]:
        times = times_given(result)
        if times is None:
            times = times_after(result.state.timeline, result.horizon)
        return {"time": times}

    def training_rows(self, sequence: Any) -> slice:
        self.model.require_states("Plot the result of transform")
        if sequence is not None:
            raise ValueError("sequence needs a model that was fitted on a Panel.")
        if not len(self.estimator.theta_[0]):
            raise ValueError(
                "The training rows' states stayed on the cluster, and were not saved. "
                "Plot the result of transform instead."
            )
        return slice(None)

    def training_steps(self, n_rows: int) -> tuple[np.ndarray, str]:
        return np.arange(n_rows), "row"

    def heaviest_factors(self, theta: np.ndarray) -> np.ndarray:
        return np.arange(theta.shape[1])  # The fit has ordered them by these rows.

    def one_forecast(
        self, history: Any, actual: Any, data: RowData, sequence: Any
    ) -> OneForecast:
        return OneForecast(X=None, data=data, history=history, actual=actual)

    def timeline_before(self, result: ForecastResult) -> Timeline:
        return result.state.timeline


def _occurred_before(state: State) -> np.ndarray:
    """Return the columns that a series has had, up to a state."""
    if state.occurred is None:
        raise ValueError(
            "This model was saved before skdpgds kept what a series has had. For "
            "new_only, fit it again, or pass all rows as X with sequence_ids."
        )
    return state.occurred
