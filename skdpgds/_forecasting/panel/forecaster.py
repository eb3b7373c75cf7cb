"""Run a fitted blend over every sequence of a Panel, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._effects.effects import Effects
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.rows import Rows
from ..._input.sequences import position_in_sequence
from ..._input.table import Table
from ..forecast import Forecast, ForecastCollector
from ..ranking import Ranking, Wanted
from ..scores import Outcome
from ..top_m import TopM
from .blend import PanelBlend, Prepared
from .distribution import chance_of_any_visit
from .origins import Origins
from .visits import first_occurrences, mark_visits


@dataclass(frozen=True)
class PanelForecaster:
    """A fitted model at work on the sequences of one table.

    Where a method takes `ahead`, that has for one sequence after another the rows up to
    the last lead.
    """

    posteriors: list[Posterior]
    effects: Effects
    blend: PanelBlend
    table: Table
    n_threads: int | None

    def ahead(
        self, ahead: Conditions, leads: range, *, with_spread: bool
    ) -> tuple[Forecast, np.ndarray]:
        """Return (n_sequences * n_leads, n_features) forecasts, and the last states."""
        n_sequences = len(self.table.series.bounds) - 1
        future = self._with_seasons(ahead, horizon=leads[-1])
        collector = ForecastCollector(n_sequences * len(leads))

        def fill(block: SequenceBlock) -> np.ndarray:
            ends = self._ends(block, future, horizon=leads[-1])
            for part in ends.dense_parts():
                sequences = block.sequences.start + np.arange(part.start, part.stop)
                forecasts = self.blend.forecasts(
                    self._fit, ends[part], leads, with_spread=with_spread
                )
                for index, forecast in enumerate(forecasts):
                    collector.put(
                        replace(forecast, rows=sequences * len(leads) + index)
                    )
            return block.flat[ends.rows]

        last_states = np.concatenate(list(self._map_blocks(fill, self.n_threads)))
        return collector.forecast, last_states

    def activity(self, ahead: Conditions, horizon: int) -> np.ndarray:
        """Return (n_sequences, horizon): the chance of a visit within so many rows."""
        future = self._with_seasons(ahead, horizon)

        def any_visit(block: SequenceBlock) -> np.ndarray:
            ends = self._ends(block, future, horizon)
            return chance_of_any_visit(
                self.blend.visit_chances(self._fit, ends, horizon)
            )

        blocks = map_blocks(
            any_visit,
            self.posteriors,
            self.table.series,
            self.n_threads,
            self.blend.activity_rounds,
        )
        return np.concatenate(list(blocks))

    def top(self, ahead: Conditions, wanted: Wanted) -> Ranking:
        """Rank the columns of the row after each sequence."""
        future = self._with_seasons(ahead, horizon=1)

        def rank(block: SequenceBlock) -> Ranking:
            ends = self._ends(block, future, horizon=1)
            return self.blend.ranking(self._fit, ends, wanted)

        return Ranking.joined(list(self._map_blocks(rank, self.n_threads)))

    def backtest(
        self, horizon: int, *, with_spread: bool, least_seen: int
    ) -> Iterator[Outcome]:
        """Yield rows beside their forecasts, which have seen at least so many rows."""
        lead = range(horizon, horizon + 1)
        for block in self._map_blocks(lambda block: block, n_threads=1):
            matrix = block.rows.as_matrix()
            n_seen = position_in_sequence(block.rows.bounds) + 1 - horizon
            targets = np.flatnonzero((n_seen >= least_seen) & self._is_judged(block))
            origins = self._before(block, targets, horizon)
            for part in origins.dense_parts():
                rows = targets[part]
                (forecast,) = self.blend.forecasts(
                    self._fit, origins[part], lead, with_spread=with_spread
                )
                values = matrix[rows].toarray()
                values[block.rows.observed[rows] == 0] = np.nan
                yield values, replace(forecast, rows=block.first_row + rows)

    def backtest_top(self, rule: TopM) -> Iterator[np.ndarray]:
        """Yield the scores of the visits that are not a sequence's first row."""

        def judge(block: SequenceBlock) -> np.ndarray:
            rows = first_occurrences(block.rows) if rule.new_only else block.rows
            has_past = position_in_sequence(rows.bounds) > 0
            targets = np.flatnonzero(
                mark_visits(rows) & has_past & self._is_judged(block)
            )
            if not len(targets):
                return np.empty(0)
            # A missing cell is in no ranking, so others must take its place.
            n_columns = min(rule.m + _most_missing_in_a_row(rows), rows.n_features)
            wanted = Wanted(n_columns, new_only=rule.new_only)
            origins = self._before(block, targets, lead=1)
            ranking = self.blend.ranking(self._fit, origins, wanted)
            return rule.of_columns(rows.as_matrix()[targets], ranking.columns)

        return self._map_blocks(judge, self.n_threads)

    @cached_property
    def _fit(self) -> Prepared:
        return self.blend.prepared(self.posteriors)

    @cached_property
    def _conditions(self) -> Conditions:
        return self.table.conditions

    @cached_property
    def _periods(self) -> np.ndarray | None:
        return self.table.period_numbers()

    def _is_judged(self, block: SequenceBlock) -> np.ndarray | bool:
        if self.table.judged is None:
            return True
        return self.table.judged[block.first_row :][: len(block.rows)]

    def _before(self, block: SequenceBlock, targets: np.ndarray, lead: int) -> Origins:
        return Origins.before(
            block, targets, lead, self.effects, self._conditions, self._periods
        )

    def _ends(self, block: SequenceBlock, future: Conditions, horizon: int) -> Origins:
        bounds = block.rows.bounds
        last_rows = bounds[1:] - 1
        next_periods = None
        if self._periods is not None:
            next_periods = self._periods[block.first_row + last_rows] + 1
        elif self.blend.last_period is not None:  # Undated rows are taken to end now.
            next_periods = np.full(len(last_rows), self.blend.last_period + 1)
        return Origins(
            block=block,
            rows=last_rows,
            n_seen=np.diff(bounds),
            effects=self.effects,
            future=future,
            next_rows=np.arange(block.sequences.start, block.sequences.stop) * horizon,
            next_periods=next_periods,
        )

    def _map_blocks(
        self, action: Callable[[SequenceBlock], Any], n_threads: int | None
    ) -> Iterator[Any]:
        n_rounds = self.blend.filter_rounds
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


def _most_missing_in_a_row(rows: Rows) -> int:
    n_missing = np.bincount(rows.row_of_cell(), np.isnan(rows.values), minlength=1)
    return int(n_missing.max())
