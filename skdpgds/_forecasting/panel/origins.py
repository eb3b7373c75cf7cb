"""The points in a Panel's sequences from which rows are forecast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._effects.effects import Effects, Factors
from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.sequences import position_in_sequence
from ..._input.series import spans
from ..._model.state import State

_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Origins:
    """Points in a block's sequences, in order, and what is known of the rows ahead.

    A *lead* counts the rows ahead from one. It is one number, or one for each origin.
    """

    block: SequenceBlock
    rows: np.ndarray  # the latest that was seen, or the one before a sequence
    n_seen: np.ndarray  # of the sequence's rows
    effects: Effects
    future: Conditions
    next_rows: np.ndarray  # in `future`, the row at lead one. Later leads follow it.
    next_periods: np.ndarray | None  # that row's place on the calendar, if there is one

    @classmethod
    def before(
        cls,
        block: SequenceBlock,
        targets: np.ndarray,
        lead: np.ndarray | int,
        effects: Effects,
        conditions: Conditions,
        periods: np.ndarray | None,
    ) -> Origins:
        """Look at some of a block's rows from a lead before.

        The conditions and the periods are those of the rows of all blocks.
        """
        next_rows = block.first_row + targets + 1 - lead
        return cls(
            block=block,
            rows=targets - lead,
            n_seen=position_in_sequence(block.rows.bounds)[targets] + 1 - lead,
            effects=effects,
            future=conditions,
            next_rows=next_rows,
            next_periods=None if periods is None else periods[next_rows],
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | np.ndarray) -> Origins:
        return replace(
            self,
            rows=self.rows[part],
            n_seen=self.n_seen[part],
            next_rows=self.next_rows[part],
            next_periods=None if self.next_periods is None else self.next_periods[part],
        )

    @property
    def n_features(self) -> int:
        """Return the number of columns."""
        return self.block.rows.n_features

    def dense_parts(self) -> Iterator[slice]:
        """Cut the origins into parts whose dense forecasts are small."""
        size = _CELLS_AT_ONCE // self.n_features + 1
        return (slice(start, stop) for start, stop in spans(0, len(self), size))

    def factors(self, lead: np.ndarray | int) -> Factors:
        """Return the exposure of the row at a lead. It may be dense."""
        return self.effects.factors(self.future[self.next_rows + lead - 1])

    def states(self, posteriors: list[Posterior]) -> np.ndarray:
        """Return them as `State.flat` does. A sequence starts from the average."""
        average = State([posterior.average for posterior in posteriors], {}).flat()
        has_begun = self.n_seen[:, None, None] > 0
        return np.where(has_begun, self.block.flat[self.rows], average)
