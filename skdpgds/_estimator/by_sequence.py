"""Samples that are the sequences of a Panel. Every one of them starts afresh."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._fit.features import FeatureChoice
from .._fit.panel_readout import read_out_panel
from .._fit.sequence_plan import SequencePlan
from .._fit.states import pool_layers
from .._forecasting.forecast import Forecast
from .._forecasting.panel.forecaster import PanelForecaster
from .._forecasting.ranking import Wanted
from .._forecasting.scores import Outcome
from .._forecasting.top_m import TopM
from .._input.by_period import judged_rows, refuse_beside_periods, so_far
from .._input.conditions import Conditions
from .._input.ids import object_array, positions_in
from .._input.reader import read_table
from .._input.results import times_after
from .._input.row_data import RowData, check_paired
from .._input.sequences import position_in_sequence
from .._input.table import Table
from .._input.target import check_by_sequence, with_sequence_target
from .._model.state import State
from .._panel import Panel
from .._time.indexes import is_dated
from .._time.timeline import START, Timeline
from .._utils.memory import require_memory
from .by_row import ByRow
from .panel_input import (
    NO_ORIGIN,
    as_given,
    as_panel,
    holds_sequences,
    of_one_sequence,
    read_ahead,
    read_panel,
    split_ahead,
    warn_if_learned,
    with_keys,
)
from .parameters import read_pooling
from .results import ForecastResult, bytes_per_cell, ranking_table, times_given
from .samples import OneForecast, Samples

_BYTES_PER_MEAN = 10  # and its flag for a closed cell; blocks keep the rest small
_BYTES_PER_CHANCE = 48.0  # of a visit: in each standing, and in the result


class _FreshRows(ByRow):
    """Rows under the model of a Panel, which has no state for them to go on from."""

    _continues = False


class BySequence(Samples):
    """The methods are described in `Samples`. A plain matrix is one sequence."""

    plan = SequencePlan()
    transforms_lazily = False

    @classmethod
    def read_first(cls, X: Any, data: RowData) -> Table:
        panel = as_panel(X, data)
        return with_keys(read_panel(panel, RowData(), read_table), panel)

    @classmethod
    def with_target(cls, table: Table, X: Any, y: Any) -> Table:
        if table.snapshots is None:
            return with_sequence_target(table, y)
        by_snapshot = with_sequence_target(with_keys(table, X), y)
        return replace(by_snapshot, ids=table.ids, origin=table.origin)

    def labelled(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        return super().labelled(so_far(X), data)

    def as_samples(self, X: Any, data: RowData) -> tuple[Panel, RowData]:
        return as_panel(X, data), RowData()

    def read(self, X: Any, data: RowData) -> Table:
        judged = judged_rows(X)
        X, data = self.in_memory(X, data)
        panel = as_panel(X, data)
        table = with_keys(self.read_rows(panel, RowData()), panel)
        return replace(table, judged=judged)

    def in_given_order(self, X: Any) -> Samples:
        if holds_sequences(X):
            return self
        return _FreshRows(self.estimator, self.model, self.state)

    def read_next(self, X: Any, data: RowData, *, if_seen: str | None) -> Table:
        return self.placed_anywhere(self.read(X, data))

    def placed_anywhere(self, table: Table) -> Table:
        return self.model.effects.applied(table.anywhere_on(self.state.timeline))

    def start(self, table: Table) -> State:
        return self.model.start

    def check_paired(self, X: Any, data: RowData, values: Any, name: str) -> None:
        refuse_beside_periods(X, values, name)
        check_by_sequence(self.read(X, data), values, name)
        check_paired(X, values, name)

    def row_weights(self, table: Table, sample_weight: Any) -> Any:
        return np.repeat(sample_weight, np.diff(table.series.bounds))

    def updated(self, X: Any, data: RowData, half_lives: tuple[float, ...]) -> State:
        raise ValueError(NO_ORIGIN)

    def pooling(self, asked: Any) -> tuple[str, ...] | None:
        return read_pooling(asked)

    def features(self, X: Any, data: RowData, choice: FeatureChoice) -> np.ndarray:
        if choice.pooling is None:
            X, data = self.in_memory(X, data)
            return as_given(super().features(X, data, choice), X, data)
        if choice.smooth:
            return super().features(X, data, choice)
        table, _ = self.read_causal(X, data)
        return pool_layers(self.model, table.series, choice.features, self.n_threads)

    def predict_target(self, X: Any, data: RowData) -> np.ndarray:
        table, _ = self.read_causal(X, data)
        return read_out_panel(self.model, table.series, self.n_threads)

    def predict(self, X: Any, data: RowData, horizon: int) -> np.ndarray:
        last_lead = range(horizon, horizon + 1)
        return self._forecast(last_lead, X, data, n_levels=None).forecast.expected()

    def next_rows(self, X: Any, data: RowData) -> tuple[int, Iterable[Forecast]]:
        result = self.forecast(1, X, data)
        return result.n_sequences, [result.forecast]

    def forecast(
        self, horizon: int, X: Any, data: RowData, *, n_levels: int | None = None
    ) -> ForecastResult:
        return self._forecast(range(1, horizon + 1), X, data, n_levels=n_levels)

    def _forecast(
        self, leads: range, X: Any, data: RowData, *, n_levels: int | None
    ) -> ForecastResult:
        model = self.model
        table, ahead = self._read_with_future(X, data, horizon=leads[-1])
        with_spread = n_levels is not None
        per_cell = bytes_per_cell(n_levels) if with_spread else _BYTES_PER_MEAN
        n_rows = (len(table.series.bounds) - 1) * len(leads)
        require_memory(
            float(per_cell) * n_rows * model.n_features,
            "Pass fewer sequences, ask for a shorter horizon, or use top_m.",
        )
        forecaster = self._forecaster(table)
        forecast, last_states = forecaster.ahead(ahead, leads, with_spread=with_spread)
        return ForecastResult(model, table, model.end, last_states, forecast)

    def _read_with_future(
        self, X: Any, data: RowData, horizon: int
    ) -> tuple[Table, Conditions]:
        """Read a Panel, and what is known of the rows after each of its sequences."""
        X, data = self.in_memory(X, data)
        data, ahead = split_ahead(X, data, horizon)
        panel = as_panel(X, data)
        table = self.read_next(panel, RowData(), if_seen=None)
        times_ahead = partial(self._times_after, table, horizon)
        return table, read_ahead(self.model, ahead, panel, horizon, times_ahead)

    def _forecaster(self, table: Table) -> PanelForecaster:
        model = self.model
        blend = model.sequences.blend
        return PanelForecaster(
            model.posteriors, model.effects, blend, table, self.n_threads
        )

    def activity(self, horizon: int, X: Any, data: RowData) -> np.ndarray:
        n_chances = self.n_origins(X, data) * horizon
        require_memory(_BYTES_PER_CHANCE * n_chances, "Ask for a shorter horizon.")
        table, ahead = self._read_with_future(X, data, horizon)
        return self._forecaster(table).activity(ahead, horizon)

    def n_origins(self, X: Any, data: RowData) -> int:
        if holds_sequences(X):
            return len(so_far(X))
        X, data = self.in_memory(X, data)
        return len(as_panel(X, RowData(sequence_ids=data.sequence_ids)))

    def term_shares(self, state: State) -> dict[str, float]:
        return self.model.sequences.blend.shares()

    def backtest(
        self,
        table: Table,
        horizon: int = 1,
        *,
        with_spread: bool = False,
        to_score: bool = False,
    ) -> Iterator[Outcome]:
        if to_score:
            warn_if_learned(self.model, table)
        else:
            table = replace(table, judged=None)
        return self._forecaster(table).backtest(
            horizon, with_spread=with_spread, least_seen=1 if to_score else 0
        )

    def top_m(self, X: Any, data: RowData, wanted: Wanted) -> Any:
        table, ahead = self._read_with_future(X, data, horizon=1)
        assert table.ids is not None
        ranking = self._forecaster(table).top(ahead, wanted)
        columns = self.model.columns or table.columns
        return ranking_table(
            ranking, table.ids, columns, table.key_types.get("sequence")
        )

    def top_m_backtest(self, table: Table, rule: TopM) -> Iterator[np.ndarray]:
        rule.check_width(table.series.n_features)
        warn_if_learned(self.model, table)
        return self._forecaster(table).backtest_top(rule)

    def shaped(self, values: np.ndarray) -> np.ndarray:
        return values

    def row_keys(self, result: ForecastResult) -> dict[str, Any]:
        table = result.table
        assert table.ids is not None
        times = times_given(result)
        if times is None:
            times = self._times_after(table, result.horizon)
        return {"sequence": table.ids.repeat(result.horizon), "time": times}

    def _times_after(self, table: Table, horizon: int) -> Any:
        """Return the times ahead of one sequence after another, or else count them."""
        timeline = self.model.end.timeline
        last_rows = table.series.bounds[1:] - 1
        has_steps = timeline.kind != "rows" and bool(timeline.step or table.step)
        if has_steps and self._lies_on_timeline(table):
            timeline = timeline.stepping_as(
                table.times, table.series.bounds, table.step
            )
            return times_after(timeline, horizon, table.times[last_rows])
        return np.tile(times_after(START, horizon), len(last_rows))

    def _lies_on_timeline(self, table: Table) -> bool:
        is_fit_dated = self.model.end.timeline.dated
        return table.times is not None and is_dated(table.times) == is_fit_dated

    def training_rows(self, sequence: Any) -> slice:
        self.model.require_states("Plot the result of transform")
        fitted = self.model.sequences
        position = _position_of(sequence, fitted.ids)
        start, stop = fitted.bounds[position : position + 2]
        return slice(start, stop)

    def training_steps(self, n_rows: int) -> tuple[np.ndarray, str]:
        steps = position_in_sequence(self.model.sequences.bounds)
        return steps, "steps since a sequence began"

    def heaviest_factors(self, theta: np.ndarray) -> np.ndarray:
        return np.argsort(-theta.sum(axis=0), kind="stable")

    def one_forecast(
        self, history: Any, actual: Any, data: RowData, sequence: Any
    ) -> OneForecast:
        if history is None and isinstance(actual, Panel):
            history = actual
            actual = None
        if history is None:
            raise ValueError(
                "This model was fitted on a Panel, so the plot needs the rows to go on "
                "from. Pass history=panel, and choose one with sequence=."
            )
        panel = as_panel(history, RowData())
        history = panel[_position_of(sequence, panel.ids)]
        if isinstance(actual, Panel):
            actual = actual[_position_of(history.ids[0], actual.ids)]
        ahead = {
            name: of_one_sequence(values) for name, values in data.as_keywords().items()
        }
        return OneForecast(
            X=history, data=RowData(**ahead), history=history, actual=actual
        )

    def timeline_before(self, result: ForecastResult) -> Timeline:
        if self._lies_on_timeline(result.table):
            times = result.table.times
            bounds = result.table.series.bounds
            timeline = self.model.end.timeline
            return timeline.stepping_as(times, bounds, result.table.step).at(times)
        return START


def _position_of(sequence: Any, ids: np.ndarray) -> int:
    """Find a sequence by its label. By default, take the first."""
    if sequence is None:
        return 0
    # Earlier releases saved NumPy's spelling of the ids, which is that of str.
    label = tuple(sequence) if isinstance(sequence, list) else sequence
    positions = positions_in(ids, object_array([label, str(label)]))
    positions = positions[positions >= 0]
    if not len(positions):
        raise ValueError(
            f"No sequence is labelled {sequence!r}. Choose one of the Panel's ids, "
            f"such as {ids[:3].tolist()}."
        )
    return int(positions[0])
