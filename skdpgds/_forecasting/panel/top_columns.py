"""Choose the likeliest columns of the next row, with a ranker or the bare model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import _kernels
from ..._effects.effects import Effects, Factors
from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.sequences import position_in_sequence
from ..._kernels import pad
from ..ranking import Ranking, rank_chances
from .candidates import Candidates
from .next_mix import all_components
from .origins import CellLevels, Origins, dense_parts
from .ranker import Ranker
from .ranker_inputs import Queries
from .settings import SETTINGS
from .weights import TermWeights

# Columns are ordered by a key, and listed only if it is positive. A closed column has
# this one, so it comes last.
_CLOSED_KEY = 1e-30


@dataclass(frozen=True)
class TopColumns:
    """The parts of a fitted model that rank columns."""

    posteriors: list[Posterior]
    effects: Effects
    term_weights: TermWeights
    ranker: Ranker | None

    def after(
        self,
        block: SequenceBlock,
        rows: np.ndarray,
        future: Conditions,
        m: int,
        *,
        new_only: bool,
    ) -> Ranking:
        """Rank m columns after each of some rows. `future` describes the next rows."""
        n_seen = position_in_sequence(block.rows.bounds)[rows] + 1
        origins = Origins(block, rows, n_seen)

        def next_factors(part: slice) -> Factors:
            return self.effects.factors(future[part])

        if self.ranker is None:
            rankings = [
                self._by_bare_model(
                    origins[part], next_factors(part), m, new_only=new_only
                )
                for part in dense_parts(len(rows), block.rows.n_features)
            ]
            return Ranking.joined(rankings)

        queries = Queries(
            posteriors=self.posteriors,
            components=self._components,
            block=block,
            rows=rows,
            n_new=max(m, SETTINGS.n_new),
            next_factors=next_factors,
        )
        rankings = []
        for candidates, chances in self.ranker.chances(queries):
            part = candidates.queries
            best = self._best_candidates(
                origins[part],
                candidates,
                chances,
                next_factors(part),
                m,
                new_only=new_only,
            )
            rankings.append(best)
        ranking = Ranking.joined(rankings)
        return replace(ranking, chances=self.ranker.calibrated(ranking.chances))

    @cached_property
    def _components(self) -> np.ndarray:
        return pad(all_components(self.posteriors))

    def _best_candidates(
        self,
        origins: Origins,
        candidates: Candidates,
        chances: np.ndarray,
        factors: Factors,
        m: int,
        *,
        new_only: bool,
    ) -> Ranking:
        """Take each origin's m likeliest candidates. `chances` is (n_cells,)."""
        keys = chances.copy()
        if new_only:
            keys[~candidates.is_new] = 0
        # Columns that are all but sure come first, in the order of their means.
        sure = np.flatnonzero(keys >= np.float32(SETTINGS.max_chance))
        if len(sure):
            cells = CellLevels(
                rows=candidates.query_of_cell[sure],
                columns=candidates.columns[sure],
                levels=candidates.levels[:, sure],
            )
            exposure = candidates.read(factors.total, sure)
            means = self.term_weights.next_means(self.posteriors, origins, cells)
            keys[sure] = 1 + exposure * means / self.posteriors[0].likelihood.unit
        if not factors.effort.all():
            closed = candidates.read(factors.effort) == 0
            chances[closed] = 0
            keys[closed] = np.minimum(keys[closed], _CLOSED_KEY)
        best = _kernels.core.select_in_rows(keys, candidates.starts, m)
        columns = np.where(best < 0, -1, candidates.columns[best])
        return Ranking(columns, chances[best])

    def _by_bare_model(
        self, origins: Origins, factors: Factors, m: int, *, new_only: bool
    ) -> Ranking:
        """Rank all columns by their dense forecast."""
        forecast = self.term_weights.forecast(
            self.posteriors, origins, horizon=1, factors=factors, with_spread=False
        )
        means = forecast.expected()
        left_out = np.zeros(means.shape, bool)
        if new_only:
            for cells in origins.past_cells():
                left_out[cells.rows, cells.columns] = True
        log_zeros = -forecast.likelihood.rate_for(means)
        return rank_chances(log_zeros, means, left_out, m)
