"""All that the regressor knows about forecasting, as one value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._effects.dataset import Dataset
from ..._effects.effects import Effects
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.series import spans
from ..._input.table import Table
from ..._model.state import State
from ..._time.phases import positions
from ..cell_forecast import CellForecast
from ..forecast import Forecast
from ..horizons import expected_at, look_ahead
from ..packs import Packs
from .blends import FixedBlend
from .history import Query
from .walker import Walker

_CELLS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Forecaster(Walker):
    """Fitted chains and their blend. Each method is told the state to start from."""

    learned_on: int | None = None  # the checksum of the rows that taught the blend
    packs: Packs | None = None

    @classmethod
    def bare(cls, posteriors: list[Posterior], effects: Effects) -> Forecaster:
        """Return the model's own forecasts, without a learned spread."""
        blend = FixedBlend.bare(posteriors[0].components.shape[1])
        latents = [posterior.average for posterior in posteriors]
        usual = State(latents=latents, memory=blend.memory())
        return cls(posteriors=posteriors, effects=effects, blend=blend, usual=usual)

    def suits(self, training: Dataset) -> bool:
        """Tell whether the blend was learned from these rows, with the same seasons."""
        same_rows = self.learned_on == training.series.summary.checksum
        return same_rows and self.effects.periods == training.effects.periods

    def _queries(self, state: State, future: Conditions) -> Iterator[Query]:
        """Yield the rows that follow a state, a few at a time."""
        history = self.standing(state)
        models = look_ahead(self.posteriors, state.flat(), range(1, future.n_steps + 1))
        rows_at_once = _CELLS_AT_ONCE // history.ages.size + 1
        for start, stop in spans(0, future.n_steps, rows_at_once):
            yield Query(
                history=history,
                origins=np.zeros(stop - start, np.int64),
                horizons=np.arange(start, stop) + 1,
                model=np.concatenate([next(models) for _ in range(start, stop)]),
                target=self.effects.factors(future[start:stop]),
                likelihood=self.likelihood,
            )

    def _answer(self, query: Query, rows: np.ndarray, *, with_spread: bool) -> Forecast:
        means, excess = self.blend.forecast(query, with_spread=with_spread)
        closed = np.broadcast_to(query.target.effort == 0, means.shape)
        if with_spread:
            return CellForecast(
                rows, means, closed, self.likelihood, excess, self.packs
            )
        return Forecast(rows, means, closed, self.likelihood)

    def ahead(
        self, state: State, future: Conditions, *, with_spread: bool = False
    ) -> Forecast:
        """Forecast the rows that follow a state."""
        parts = [
            self._answer(query, rows=query.horizons - 1, with_spread=with_spread)
            for query in self._queries(state, future)
        ]
        return Forecast.joined(parts)

    def shares(self, state: State) -> dict[str, float]:
        """Return each term's weight in the next forecast, at the usual exposure."""
        periods = self.effects.periods
        next_time = None
        if periods and state.timeline.step:
            next_time = state.timeline.around(0, 1)
        next_positions = {}
        if next_time is not None:
            next_positions = positions(state.timeline, next_time, periods)
        next_row = Conditions(n_steps=1, positions=next_positions)
        return self.blend.shares(next(self._queries(state, next_row)))

    def predict(
        self,
        table: Table,
        state: State,
        horizon: int,
        *,
        after: bool,
        with_spread: bool = False,
    ) -> Iterator[Forecast]:
        """Forecast `horizon` steps on from just `after` each row, or just before it.

        Rows whose exposure or covariates to come are unknown are left out.
        """
        shift = 1 if after else 0  # from a row to its origin
        targets, known = table.ahead(shift + horizon - 1)
        for segment in self.walk(table.series, table.conditions, state):
            stop = segment.start + len(segment.values)
            in_segment = np.flatnonzero(known[segment.start : stop])
            if not len(in_segment):
                continue
            rows = segment.start + in_segment
            origins = in_segment + shift
            query = Query(
                history=segment.history,
                origins=origins,
                horizons=np.full(len(origins), horizon),
                model=expected_at(self.posteriors, segment.states[origins], horizon),
                target=self.effects.factors(targets[rows]),
                likelihood=self.likelihood,
            )
            yield self._answer(query, rows, with_spread=with_spread)

    def backtest(
        self, table: Table, state: State, horizon: int = 1, *, with_spread: bool = False
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield rows beside their forecasts from `horizon` steps before."""
        series = table.series
        forecasts = self.predict(
            table, state, horizon, after=False, with_spread=with_spread
        )
        for forecast in forecasts:
            # A forecast lies within one sequence, but may aim beyond its end.
            first_row = int(forecast.rows[0])
            next_sequence = np.searchsorted(series.bounds, first_row, side="right")
            has_outcome = forecast.rows + horizon <= series.bounds[next_sequence]
            n_rows = int(np.count_nonzero(has_outcome))
            if n_rows:
                start = first_row + horizon - 1
                judged = replace(forecast[:n_rows], rows=start + np.arange(n_rows))
                yield series.rows(start, start + n_rows).dense(), judged
