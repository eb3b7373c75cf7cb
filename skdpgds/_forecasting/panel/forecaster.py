"""Run a fitted blend over every sequence of a Panel, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._effects.dataset import Dataset
from ..._effects.effects import Effects
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.rows import Rows
from ..._input.sequences import position_in_sequence
from ..._input.series import Series
from ..._input.table import Table
from ..forecast import Forecast
from ..ranking import Ranking
from .item_statistics import ItemStatistics
from .origins import Origins, dense_parts
from .ranker import Ranker
from .ranker_training import learn_ranker
from .top_columns import TopColumns
from .visits import mark_visits
from .weights import TermWeights, learn_term_weights


@dataclass(frozen=True)
class PanelBlend:
    """What is learned beside the model. The bare model has no ranker."""

    term_weights: TermWeights
    ranker: Ranker | None = None


def learn_panel_blend(
    posteriors: list[Posterior],
    whole: Series,
    holdout_fits: list[Posterior],
    seen: Series,
    unseen: Dataset,
    n_threads: int | None,
) -> PanelBlend:
    """Learn on sequences that are new to the holdout fits, for use with the whole fit.

    The `posteriors` were fitted to the `whole` Panel, and the `holdout_fits` to `seen`.
    """
    holdout_statistics = ItemStatistics.of(holdout_fits, seen)
    ranker = learn_ranker(holdout_statistics, holdout_fits, unseen, n_threads)
    ranker = replace(ranker, item_statistics=ItemStatistics.of(posteriors, whole))
    term_weights = learn_term_weights(holdout_fits, unseen, blended=True)
    return PanelBlend(term_weights, ranker)


@dataclass(frozen=True)
class PanelForecaster:
    """A fitted model at work on the sequences of one table."""

    posteriors: list[Posterior]
    effects: Effects
    blend: PanelBlend
    table: Table
    n_threads: int | None

    def ahead(
        self, ahead: Conditions, leads: range, *, with_spread: bool
    ) -> tuple[Forecast, np.ndarray]:
        """Return (n_sequences * n_leads, n_features) forecasts, and the last states.

        `ahead` has, for one sequence after another, the rows up to the last lead.
        """
        n_sequences = len(self.table.series.bounds) - 1
        n_features = self.table.series.n_features
        horizon = leads[-1]
        future = self._with_seasons(ahead, horizon)
        shape = (n_sequences, len(leads), n_features)
        means = np.empty(shape)
        closed = np.empty(shape, bool)
        excess = np.empty(shape if with_spread else (0, 0, 0))

        def fill(block: SequenceBlock) -> np.ndarray:
            bounds = block.rows.bounds
            ends = Origins(block, rows=bounds[1:] - 1, n_seen=np.diff(bounds))
            for part in dense_parts(len(ends.rows), n_features):
                sequences = block.sequences.start + np.arange(part.start, part.stop)
                for index, lead in enumerate(leads):
                    conditions = future[sequences * horizon + lead - 1]
                    forecast = self._forecast(ends[part], lead, conditions, with_spread)
                    means[sequences, index] = forecast.means
                    closed[sequences, index] = forecast.closed
                    if with_spread:
                        excess[sequences, index] = forecast.excess
            return block.flat[ends.rows]

        last_states = np.concatenate(list(self._map_blocks(fill, self.n_threads)))
        forecast = Forecast(
            rows=np.arange(n_sequences * len(leads)),
            means=means.reshape(-1, n_features),
            excess=excess.reshape(-1, n_features),
            closed=closed.reshape(-1, n_features),
            likelihood=self.posteriors[0].likelihood,
        )
        return forecast, last_states

    def backtest(
        self, horizon: int, *, with_spread: bool, least_seen: int
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield rows beside their forecasts, which have seen at least so many rows."""
        for block in self._map_blocks(lambda block: block, n_threads=1):
            matrix = block.rows.as_matrix()
            n_seen = position_in_sequence(block.rows.bounds) + 1 - horizon
            targets = np.flatnonzero(n_seen >= least_seen)
            for part in dense_parts(len(targets), block.rows.n_features):
                rows = targets[part]
                table_rows = block.first_row + rows
                origins = Origins(block, rows - horizon, n_seen[rows])
                conditions = self._conditions[table_rows]
                forecast = self._forecast(origins, horizon, conditions, with_spread)
                values = matrix[rows].toarray()
                values[block.rows.observed[rows] == 0] = np.nan
                yield values, replace(forecast, rows=table_rows)

    def top(self, ahead: Conditions, m: int, *, new_only: bool) -> Ranking:
        """Rank the columns of the row after each sequence."""
        future = self._with_seasons(ahead, horizon=1)

        def rank(block: SequenceBlock) -> Ranking:
            last_rows = block.rows.bounds[1:] - 1
            return self._top_columns.after(
                block, last_rows, future[block.sequences], m, new_only=new_only
            )

        return Ranking.joined(list(self._map_blocks(rank, self.n_threads)))

    def backtest_top(
        self, judge: Callable[[Any, np.ndarray], Any], m: int
    ) -> Iterator[Any]:
        """Yield `judge(rows, columns)` for each block.

        The rows are sparse: all that are neither empty nor a sequence's first. The
        columns are, in order, the m or more that were likeliest one row before.
        """

        def rank(block: SequenceBlock) -> Any:
            has_past = position_in_sequence(block.rows.bounds) > 0
            targets = np.flatnonzero(mark_visits(block.rows) & has_past)
            truth = block.rows.as_matrix()[targets]
            if not len(targets):
                return judge(truth, np.empty((0, m), np.int64))
            # A missing cell is in no ranking, so others must take its place.
            n_columns = m + _most_missing_in_a_row(block.rows)
            conditions = self._conditions[block.first_row + targets]
            ranking = self._top_columns.after(
                block, targets - 1, conditions, n_columns, new_only=False
            )
            return judge(truth, ranking.columns)

        return self._map_blocks(rank, self.n_threads)

    @cached_property
    def _conditions(self) -> Conditions:
        return self.table.conditions

    @cached_property
    def _top_columns(self) -> TopColumns:
        return TopColumns(
            self.posteriors, self.effects, self.blend.term_weights, self.blend.ranker
        )

    def _map_blocks(
        self, action: Callable[[SequenceBlock], Any], n_threads: int | None
    ) -> Iterator[Any]:
        n_rounds = self.blend.term_weights.filter_rounds
        return map_blocks(
            action, self.posteriors, self.table.series, n_threads, n_rounds
        )

    def _with_seasons(self, ahead: Conditions, horizon: int) -> Conditions:
        """Complete the conditions of each sequence's next rows with their seasons."""
        last_rows = self.table.series.bounds[1:, None] - 1
        leads = np.arange(1, horizon + 1)
        positions = {
            period: (known[last_rows] + leads).ravel()
            for period, known in self._conditions.positions.items()
        }
        return replace(ahead, positions=positions)

    def _forecast(
        self, origins: Origins, horizon: int, conditions: Conditions, with_spread: bool
    ) -> Forecast:
        factors = self.effects.factors(conditions)
        return self.blend.term_weights.forecast(
            self.posteriors, origins, horizon, factors, with_spread=with_spread
        )


def _most_missing_in_a_row(rows: Rows) -> int:
    n_missing = np.bincount(rows.row_of_cell(), np.isnan(rows.values), minlength=1)
    return int(n_missing.max())
