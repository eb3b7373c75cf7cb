"""The points in a Panel's sequences from which rows are forecast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._inference.blocks import SequenceBlock
from ..._inference.posterior import Posterior
from ..._input.series import spans
from ..._model.state import State
from .candidates import candidates_after

_CELLS_AT_ONCE = 2**20


class CellLevels(NamedTuple):
    """Some cells of the forecast rows, and their sequences' averages of them."""

    rows: np.ndarray  # (n_cells,): which of the origins
    columns: np.ndarray  # (n_cells,)
    levels: np.ndarray  # (len(PANEL_GAINS), n_cells)


@dataclass(frozen=True)
class Origins:
    """Points in a block's sequences, in order, and what is known there."""

    block: SequenceBlock
    rows: np.ndarray  # the latest that was seen, or the one before a sequence
    n_seen: np.ndarray  # of the sequence's rows

    def __getitem__(self, part: slice) -> Origins:
        return Origins(self.block, self.rows[part], self.n_seen[part])

    def states(self, posteriors: list[Posterior]) -> np.ndarray:
        """Return them as `State.flat` does. A sequence starts from the average."""
        average = State([posterior.average for posterior in posteriors], {}).flat()
        has_begun = self.n_seen[:, None, None] > 0
        return np.where(has_begun, self.block.flat[self.rows], average)

    def past_cells(self) -> Iterator[CellLevels]:
        """Yield, in parts, the columns that each origin's sequence has had."""
        begun = np.flatnonzero(self.n_seen)
        for candidates in candidates_after(self.block.rows, self.rows[begun]):
            rows = begun[candidates.queries][candidates.query_of_cell]
            yield CellLevels(rows, candidates.columns, candidates.levels)


def dense_parts(n_origins: int, n_features: int) -> Iterator[slice]:
    """Cut origins into parts whose dense forecasts are small."""
    size = _CELLS_AT_ONCE // n_features + 1
    return (slice(start, stop) for start, stop in spans(0, n_origins, size))
