"""Rows that a part of the blend learns from, each as forecast from some rows before."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._effects.dataset import Dataset
from ..._inference.blocks import SequenceBlock
from ..._input.sequences import position_in_sequence, rows_of
from .origins import Origins
from .settings import LONGEST_LEAD
from .visits import successive_visits


@dataclass(frozen=True)
class Lesson:
    """Whole sequences, of which some rows are to be forecast."""

    data: Dataset
    is_unseen: np.ndarray  # (n_steps,): those rows. The others are only history.
    share: float = 1.0  # of all cases that should come from it
    first_period: int | None = None  # if they are all rows from a period on

    @classmethod
    def of_all(cls, data: Dataset) -> Lesson:
        """Return the lesson of every row."""
        return cls(data, np.ones(data.series.n_steps, bool))

    @property
    def n_visits(self) -> int:
        """Return how many of those rows are visits, and at least one."""
        is_visit = self.data.series.summary.fingerprints > 0
        return max(int((is_visit & self.is_unseen).sum()), 1)

    def thinned(self, n_visits: int) -> Lesson:
        """Return as many of the sequences as hold about so many of those visits."""
        series = self.data.series
        n_rows = series.n_steps * n_visits / self.n_visits
        chosen = np.sort(series.some_sequences(n_rows, n_cells=np.inf))
        rows, _ = rows_of(series.bounds, chosen)
        data = self.data.sequences(chosen)
        return replace(self, data=data, is_unseen=self.is_unseen[rows])

    def some_visits(
        self, block: SequenceBlock, share: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a share of a block's visits to forecast that follow another."""
        _, visits = successive_visits(block.rows)
        visits = visits[self.is_unseen[block.first_row + visits]]
        return visits[rng.random(len(visits)) < share]

    def origins(
        self,
        block: SequenceBlock,
        targets: np.ndarray,
        next_row_share: float,
        rng: np.random.Generator,
    ) -> tuple[Origins, np.ndarray]:
        """Choose a lead for each of some rows. Return the origins, in order, and those.

        A share of the leads are one. The others are about even in their logarithm.
        """
        leads = np.floor(2 * (LONGEST_LEAD / 2) ** rng.random(len(targets)) ** 2)
        leads[rng.random(len(targets)) < next_row_share] = 1
        # An origin may lie just before its sequence, but no earlier.
        longest = position_in_sequence(block.rows.bounds)[targets] + 1
        leads = np.where(leads > longest, 1, leads).astype(np.int64)
        is_first = leads == longest
        order = np.lexsort((is_first, targets - leads))
        data = self.data
        origins = Origins.before(
            block,
            targets[order],
            leads[order],
            data.effects,
            data.conditions,
            data.period_numbers,
        )
        return origins, leads[order]
