"""All that the regressor knows about forecasting, as one value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._effects.placing import Placed
from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.series import spans
from .._model.likelihoods import Likelihood
from .._time.phases import positions
from .._time.timeline import Timeline
from .blends import FixedBlend
from .history import Query
from .packs import Packs
from .walker import Origin, Walker, look_ahead

_CELLS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Forecast:
    """Forecasts of some rows: each cell's mean, and its variance beyond the noise."""

    rows: np.ndarray  # from which row each was made, or how many steps ahead less one
    means: np.ndarray  # at least the likelihood's smallest
    excess: np.ndarray  # empty unless asked for
    closed: np.ndarray  # where the exposure is zero

    def expected(self) -> np.ndarray:
        """Return the means, with zeros where nothing can happen."""
        return np.where(self.closed, 0, self.means) if self.closed.any() else self.means


@dataclass(frozen=True)
class Forecaster(Walker):
    """Fitted chains, their blend, and where they stand in time."""

    learned: Origin  # after the last row that was learned from
    latest: Origin  # after the last update; before any, the same
    timeline: Timeline  # of `latest`
    updated: bool = False
    learned_on: int | None = None  # the checksum of the rows that taught the blend
    packs: Packs | None = None

    @classmethod
    def bare(
        cls, posteriors: list[Posterior], effects: Effects, timeline: Timeline
    ) -> Forecaster:
        """Return the model's own forecasts, without a learned spread."""
        blend = FixedBlend.bare(posteriors[0].components.shape[1])
        last = Origin(moments=[each.last for each in posteriors], memory=blend.memory())
        return cls(
            posteriors=posteriors,
            effects=effects,
            blend=blend,
            usual=replace(last, moments=[each.average for each in posteriors]),
            learned=last,
            latest=last,
            timeline=timeline,
        )

    @property
    def likelihood(self) -> Likelihood:
        """Return the likelihood whose distributions forecasts have."""
        return self.posteriors[0].likelihood

    def origin(self, follows: bool) -> Origin:
        """Return where rows start: after the latest row, or as a new sequence."""
        return self.latest if follows else self.usual

    def suits(self, training: Dataset) -> bool:
        """Tell whether the blend was learned from these rows, with the same seasons."""
        same_rows = self.learned_on == training.series.summary.checksum
        return same_rows and self.effects.periods == training.effects.periods

    def moved_past(self, placed: Placed, follows: bool) -> Forecaster:
        """Return the forecaster that stands after some more rows, if there are any."""
        if placed.table.series is None:
            return self
        origin = self.origin(follows)
        for stretch in self.walk(
            placed.series(self.effects), placed.conditions, origin
        ):
            origin = stretch.end
        return replace(self, latest=origin, timeline=placed.timeline, updated=True)

    def _queries(self, future: Conditions) -> Iterator[Query]:
        history = self.standing(self.latest)
        models = look_ahead(
            self.posteriors, self.latest.states(), range(1, future.n_steps + 1)
        )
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
        return Forecast(rows=rows, means=means, excess=excess, closed=closed)

    def forecast(self, future: Conditions, with_spread: bool = False) -> Forecast:
        """Forecast the rows that follow the latest origin."""
        parts = [
            vars(self._answer(query, query.horizons - 1, with_spread))
            for query in self._queries(future)
        ]
        return Forecast(
            **{name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        )

    def shares(self) -> dict[str, float]:
        """Return each term's weight in the next forecast, at the usual exposure."""
        periods = self.effects.periods
        times = self.timeline.around(0, 1) if periods and self.timeline.step else None
        found = {} if times is None else positions(self.timeline, times, periods)
        return self.blend.shares(
            next(self._queries(Conditions(n_steps=1, positions=found)))
        )

    def backtest(
        self,
        placed: Placed,
        follows: bool,
        horizon: int,
        *,
        after: bool,
        with_spread: bool = False,
    ) -> Iterator[Forecast]:
        """Forecast `horizon` steps on from just `after` each row, or just before it.

        Rows whose exposure or covariates to come are unknown are left out.
        """
        targets, known = placed.ahead(horizon - 1 + after)
        series, origin = placed.series(self.effects), self.origin(follows)
        for stretch in self.walk(series, placed.conditions, origin):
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

    def outcomes(
        self, placed: Placed, follows: bool, horizon: int = 1, with_spread: bool = False
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield rows beside their forecasts from `horizon` steps before."""
        series = placed.series(self.effects)
        for forecast in self.backtest(
            placed, follows, horizon, after=False, with_spread=with_spread
        ):
            stop = series.bounds[
                np.searchsorted(series.bounds, forecast.rows[0], side="right")
            ]
            n_rows = int(np.count_nonzero(forecast.rows + horizon <= stop))
            if n_rows:
                first = int(forecast.rows[0]) + horizon - 1
                kept = {name: each[:n_rows] for name, each in vars(forecast).items()}
                kept["rows"] = first + np.arange(n_rows)
                yield series.rows(first, first + n_rows).dense(), Forecast(**kept)
