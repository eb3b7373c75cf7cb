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
from ..._model.likelihoods import Likelihood
from ..._model.state import State
from ..._time.phases import positions
from ..forecast import Forecast
from ..horizons import look_ahead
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
        usual = State([each.average for each in posteriors], blend.memory())
        return cls(posteriors=posteriors, effects=effects, blend=blend, usual=usual)

    @property
    def likelihood(self) -> Likelihood:
        """Return the likelihood whose distributions forecasts have."""
        return self.posteriors[0].likelihood

    def suits(self, training: Dataset) -> bool:
        """Tell whether the blend was learned from these rows, with the same seasons."""
        same_rows = self.learned_on == training.series.summary.checksum
        return same_rows and self.effects.periods == training.effects.periods

    def _queries(self, state: State, future: Conditions) -> Iterator[Query]:
        history = self.standing(state)
        models = look_ahead(self.posteriors, state.flat(), range(1, future.n_steps + 1))
        for start, stop in spans(
            0, future.n_steps, _CELLS_AT_ONCE // history.ages.size + 1
        ):
            yield Query(
                history=history,
                origins=np.zeros(stop - start, np.int64),
                horizons=np.arange(start, stop) + 1,
                model=np.concatenate([next(models) for _ in range(start, stop)]),
                target=self.effects.factors(future[start:stop]),
                likelihood=self.likelihood,
            )

    def _answer(self, query: Query, rows: np.ndarray, with_spread: bool) -> Forecast:
        means, excess = self.blend.forecast(query, with_spread)
        closed = np.broadcast_to(query.target.effort == 0, means.shape)
        return Forecast(
            rows=rows,
            means=means,
            excess=excess,
            closed=closed,
            likelihood=self.likelihood,
            packs=self.packs,
        )

    def ahead(
        self, state: State, future: Conditions, with_spread: bool = False
    ) -> Forecast:
        """Forecast the rows that follow a state."""
        parts = [
            self._answer(query, query.horizons - 1, with_spread)
            for query in self._queries(state, future)
        ]
        return Forecast.joined(parts)

    def shares(self, state: State) -> dict[str, float]:
        """Return each term's weight in the next forecast, at the usual exposure."""
        periods, timeline = self.effects.periods, state.timeline
        times = timeline.around(0, 1) if periods and timeline.step else None
        found = {} if times is None else positions(timeline, times, periods)
        return self.blend.shares(
            next(self._queries(state, Conditions(n_steps=1, positions=found)))
        )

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
        targets, known = table.ahead(horizon - 1 + after)
        for stretch in self.walk(table.series, table.conditions, state):
            own = np.flatnonzero(known[stretch.start :][: len(stretch.values)])
            if len(own):
                query = Query(
                    history=stretch.history,
                    origins=own + after,
                    horizons=np.full(len(own), horizon),
                    model=next(
                        look_ahead(
                            self.posteriors, stretch.states[own + after], [horizon]
                        )
                    ),
                    target=self.effects.factors(targets[stretch.start + own]),
                    likelihood=self.likelihood,
                )
                yield self._answer(query, stretch.start + own, with_spread)

    def backtest(
        self, table: Table, state: State, horizon: int = 1, with_spread: bool = False
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield rows beside their forecasts from `horizon` steps before."""
        series = table.series
        for forecast in self.predict(
            table, state, horizon, after=False, with_spread=with_spread
        ):
            stop = series.bounds[
                np.searchsorted(series.bounds, forecast.rows[0], side="right")
            ]
            n_rows = int(np.count_nonzero(forecast.rows + horizon <= stop))
            if n_rows:
                first = int(forecast.rows[0]) + horizon - 1
                kept = replace(forecast[:n_rows], rows=first + np.arange(n_rows))
                yield series.rows(first, first + n_rows).dense(), kept
