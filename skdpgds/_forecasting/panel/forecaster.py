"""Forecasts and rankings for every sequence of a Panel, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ... import _kernels
from ..._effects.dataset import Dataset
from ..._effects.effects import Effects, Factors
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.sequences import position_in_sequence
from ..._input.series import Series, spans
from ..._input.table import Table
from ..._kernels import pad
from ..forecast import Forecast
from ..ranking import Ranking, rank_chances
from .candidates import Candidates
from .item_statistics import ItemStatistics, all_components, occurrences
from .ranker import Ranker
from .ranker_training import learn_ranker
from .settings import SETTINGS
from .weights import Origins, TermWeights, learn_term_weights

_CELLS_AT_ONCE = 2**20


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
    """Learn from pilots on sequences that are new to them. Then use all of them."""
    ranker = learn_ranker(
        ItemStatistics.of(holdout_fits, seen), holdout_fits, unseen, n_threads
    )
    ranker = replace(ranker, item_statistics=ItemStatistics.of(posteriors, whole))
    return PanelBlend(
        term_weights=learn_term_weights(holdout_fits, unseen, True), ranker=ranker
    )


@dataclass(frozen=True)
class PanelForecaster:
    """A fitted model at work on the sequences of one table."""

    posteriors: list[Posterior]
    effects: Effects
    blend: PanelBlend
    table: Table
    n_threads: int | None

    def _blocks(
        self, action: Callable[[SequenceBlock], Any], n_threads: int | None
    ) -> Iterator[Any]:
        n_rounds = self.blend.term_weights.filter_rounds
        return map_blocks(
            action, self.posteriors, self.table.series, n_threads, n_rounds
        )

    def _spans(self, n_rows: int) -> Iterator[slice]:
        size = _CELLS_AT_ONCE // self.table.series.n_features + 1
        return (slice(*ends) for ends in spans(0, n_rows, size))

    @cached_property
    def _conditions(self) -> Conditions:
        return self.table.conditions

    def _future(self, ahead: Conditions, horizon: int) -> Conditions:
        """Complete the conditions of each sequence's next rows with their seasons."""
        last, leads = self.table.series.bounds[1:, None] - 1, np.arange(1, horizon + 1)
        known = self._conditions.positions.items()
        return replace(
            ahead, positions={p: (x[last] + leads).ravel() for p, x in known}
        )

    def ahead(
        self, ahead: Conditions, leads: range, with_spread: bool
    ) -> tuple[Forecast, np.ndarray]:
        """Return (n_sequences * n_leads, n_features) forecasts, and the last states.

        `ahead` has, for one sequence after another, the rows up to the last lead.
        """
        series, future = self.table.series, self._future(ahead, leads[-1])
        shape = len(series.bounds) - 1, len(leads), series.n_features
        means, closed = np.empty(shape), np.empty(shape, bool)
        excess = np.empty(shape if with_spread else (0, 0, 0))

        def fill(block: SequenceBlock) -> np.ndarray:
            last, lengths = block.rows.bounds[1:] - 1, np.diff(block.rows.bounds)
            for part, (place, lead) in product(
                self._spans(len(last)), enumerate(leads)
            ):
                own = block.sequences.start + np.arange(len(last))[part]
                factors = self.effects.factors(future[own * leads[-1] + lead - 1])
                found = self.blend.term_weights.forecast(
                    self.posteriors,
                    Origins(block, last[part], lengths[part]),
                    lead,
                    factors,
                    with_spread,
                )
                means[own, place], closed[own, place] = found.means, found.closed
                if with_spread:
                    excess[own, place] = found.excess
            return block.flat[last]

        states = np.concatenate(list(self._blocks(fill, self.n_threads)))
        forecast = Forecast(
            rows=np.arange(shape[0] * shape[1]),
            means=means.reshape(-1, series.n_features),
            excess=excess.reshape(-1, series.n_features),
            closed=closed.reshape(-1, series.n_features),
            likelihood=self.posteriors[0].likelihood,
        )
        return forecast, states

    def backtest(
        self, horizon: int, with_spread: bool, least_seen: int
    ) -> Iterator[tuple[np.ndarray, Forecast]]:
        """Yield rows beside their forecasts, which have seen at least so many rows."""
        for block in self._blocks(lambda block: block, 1):
            n_seen, matrix = (
                position_in_sequence(block.rows.bounds) + 1 - horizon,
                block.rows.as_matrix(),
            )
            targets = np.flatnonzero(n_seen >= least_seen)
            for rows in (targets[part] for part in self._spans(len(targets))):
                origins = Origins(block, rows - horizon, n_seen[rows])
                factors = self.effects.factors(self._conditions[block.first_row + rows])
                found = self.blend.term_weights.forecast(
                    self.posteriors, origins, horizon, factors, with_spread
                )
                values = matrix[rows].toarray()
                values[block.rows.observed[rows] == 0] = np.nan
                yield values, replace(found, rows=block.first_row + rows)

    def top(self, ahead: Conditions, m: int, new_only: bool) -> Ranking:
        """Rank the columns of the row after each sequence."""
        future = self._future(ahead, 1)

        def rank(block: SequenceBlock) -> Ranking:
            last = block.rows.bounds[1:] - 1
            return self._rank(block, last, future[block.sequences], m, new_only)

        return Ranking.joined(list(self._blocks(rank, self.n_threads)))

    def each_top(
        self, judge: Callable[[Any, np.ndarray], Any], m: int
    ) -> Iterator[Any]:
        """Judge each later row that is not empty by the columns named before it."""

        def rank(block: SequenceBlock) -> Any:
            rows = block.rows
            full = np.diff(occurrences(rows).indptr) > 0
            later = np.flatnonzero(full & (position_in_sequence(rows.bounds) > 0))
            truth, named = rows.as_matrix()[later], np.empty((0, m), np.int64)
            n_holes = np.bincount(rows.row_numbers(), np.isnan(rows.values), 1).max()
            if len(later):  # A missing cell is in no ranking, so others take its place.
                conditions = self._conditions[block.first_row + later]
                named = self._rank(
                    block, later - 1, conditions, m + int(n_holes), False
                ).columns
            return judge(truth, named)

        return self._blocks(rank, self.n_threads)

    @cached_property
    def _components(self) -> np.ndarray:
        return pad(all_components(self.posteriors))

    def _rank(
        self,
        block: SequenceBlock,
        rows: np.ndarray,
        future: Conditions,
        m: int,
        new_only: bool,
    ) -> Ranking:
        n_seen, ranker = (
            position_in_sequence(block.rows.bounds)[rows] + 1,
            self.blend.ranker,
        )
        origins = Origins(block, rows, n_seen)
        if ranker is None:
            parts = self._spans(len(rows))
            return Ranking.joined(
                [self._rank_bare(origins[p], future[p], m, new_only) for p in parts]
            )

        def factors_of(part: slice) -> Factors:
            return self.effects.factors(future[part])

        given = self.posteriors, self._components, block, rows, m, factors_of
        best = Ranking.joined(
            [
                self._best(
                    origins[found.queries],
                    found,
                    chances,
                    factors_of(found.queries),
                    m,
                    new_only,
                )
                for found, chances in ranker.chances(*given)
            ]
        )
        return replace(best, chances=ranker.calibrated(best.chances))

    def _best(
        self,
        origins: Origins,
        found: Candidates,
        chances: np.ndarray,
        factors: Factors,
        m: int,
        new_only: bool,
    ) -> Ranking:
        keys = chances * (found.frequencies[0] == 0) if new_only else chances.copy()
        if len(sure := np.flatnonzero(keys >= np.float32(SETTINGS.surest))):
            t, v = found.owners[sure], found.columns[sure]
            total = factors.total[t, v % factors.total.shape[1]]
            means = total * self.blend.term_weights.at_cells(
                self.posteriors, origins, t, v, found.levels[:, sure]
            )
            keys[sure] = 1 + means / self.posteriors[0].likelihood.unit
        if not factors.effort.all():
            closed = (
                factors.effort[found.owners, found.columns % factors.effort.shape[1]]
                == 0
            )
            chances[closed], keys[closed] = 0, np.minimum(keys[closed], 1e-30)
        best = _kernels.core.select_in_rows(keys, found.starts, m)
        return Ranking(np.where(best < 0, -1, found.columns[best]), chances[best])

    def _rank_bare(
        self, origins: Origins, future: Conditions, m: int, new_only: bool
    ) -> Ranking:
        factors, likelihood = (
            self.effects.factors(future),
            self.posteriors[0].likelihood,
        )
        found = self.blend.term_weights.forecast(
            self.posteriors, origins, 1, factors, False
        )
        had = np.zeros(found.means.shape, bool)
        for t, v, _ in origins.levels() if new_only else ():
            had[t, v] = True
        return rank_chances(
            -likelihood.rate_for(found.expected()), found.expected(), had, m
        )
