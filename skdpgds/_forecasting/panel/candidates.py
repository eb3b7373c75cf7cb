"""The columns that might follow some rows, and what their sequences say of them.

A query is a row after which columns are wanted. A column's *frequencies* average
whether it has occurred in the sequence so far, and its *levels* average its values.
The walk along each sequence is in src_cython/forecast/candidates.pxi.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ... import _kernels
from ..._input.rows import Cells, Rows
from ..._input.sequences import bounds_of, running_totals, runs_of, sequence_of_row
from ..._kernels import padded
from ..averages import PANEL_GAINS
from .settings import FREQUENCY_GAINS, SETTINGS

_FREQUENCY_NAMES = list(FREQUENCY_GAINS)
_LEVEL_NAMES = list(PANEL_GAINS)
# The kernel takes the share that each average keeps, with the frequencies first.
_DECAYS = 1 - np.array([*FREQUENCY_GAINS.values(), *PANEL_GAINS.values()])
_N_SCORES = 2  # After the averages, it writes the model's and the item transitions'.
_CANDIDATES_AT_ONCE = 2**17
_LEAST_EXPOSURE = 0.1  # to divide by; less would magnify the noise


@dataclass(frozen=True)
class Candidates:
    """For each of some queries, a run of cells: its sequence's columns, then others."""

    queries: slice  # which of those that were asked for
    starts: np.ndarray  # (n_queries + 1,): the bounds of the runs
    columns: np.ndarray  # (n_cells,)
    frequencies: np.ndarray  # (len(FREQUENCY_GAINS), n_cells)
    levels: np.ndarray  # (len(PANEL_GAINS), n_cells)
    model_scores: np.ndarray  # (n_cells,): the model's share of the next row
    transition_scores: np.ndarray  # (n_cells,): the share that recent columns lead to

    @cached_property
    def query_of_cell(self) -> np.ndarray:
        """Return the run that each cell is in."""
        return sequence_of_row(self.starts)

    @property
    def is_new(self) -> np.ndarray:
        """Mark the cells whose column the sequence has not had."""
        return self.frequency("overall") == 0

    def frequency(self, name: str) -> np.ndarray:
        """Return one of the averages in `FREQUENCY_GAINS`, for each cell."""
        return self.frequencies[_FREQUENCY_NAMES.index(name)]

    def level(self, name: str) -> np.ndarray:
        """Return one of the averages in `PANEL_GAINS`, for each cell."""
        return self.levels[_LEVEL_NAMES.index(name)]

    def read(
        self, factors: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Look cells up in factors that are (n_queries, n_features), or one column."""
        columns = self.columns[cells] % factors.shape[1]
        return factors[self.query_of_cell[cells], columns]


@dataclass(frozen=True)
class Scoring:
    """How to score the columns that a sequence has not had, and how many to list."""

    mixes: np.ndarray  # (n_queries, K)
    components: np.ndarray  # (K, n_features), padded
    item_transitions: Cells  # a line for each column
    n_new: int

    @classmethod
    def empty(cls, n_queries: int, n_features: int) -> Scoring:
        """Return one that lists no new columns."""
        no_transitions = Cells(
            indptr=np.zeros(n_features + 1, np.int64),
            indices=np.empty(0, np.int32),
            values=np.empty(0),
            exposure=None,
            by_column=False,
        )
        return cls(
            mixes=np.empty((n_queries, 0), np.float32),
            components=padded(0, n_features),
            item_transitions=no_transitions,
            n_new=0,
        )


def candidates_after(
    rows: Rows, queries: np.ndarray, scoring: Scoring | None = None
) -> Iterator[Candidates]:
    """Yield them in parts. The queries must increase. Only scoring adds new columns."""
    if scoring is None:
        scoring = Scoring.empty(len(queries), rows.n_features)
    cells = _cells_per_exposure(rows)
    # A sequence cannot have had more columns than it has stored cells.
    n_stored = running_totals(np.diff(rows.indptr), rows.bounds)[queries]
    room = bounds_of(np.minimum(n_stored, rows.n_features) + scoring.n_new + 1)
    for first, stop in runs_of(room, _CANDIDATES_AT_ONCE):
        capacity = room[stop] - room[first]
        starts = np.empty(stop - first + 1, np.int64)
        columns = np.empty(capacity, np.int32)
        facts = np.empty((len(_DECAYS) + _N_SCORES, capacity), np.float32)
        _kernels.core.list_candidates(
            cells=cells,
            row_weights=rows.weights,
            bounds=rows.bounds,
            queries=queries[first:stop],
            decays=_DECAYS,
            n_frequencies=len(FREQUENCY_GAINS),
            source=_FREQUENCY_NAMES.index(SETTINGS.source_frequency),
            mixes=scoring.mixes[first:stop],
            components=scoring.components,
            moves=scoring.item_transitions,
            n_new=scoring.n_new,
            starts=starts,
            columns=columns,
            facts=facts,
        )
        n_cells = starts[-1]
        averages = facts[:-_N_SCORES, :n_cells]
        model_scores, transition_scores = facts[-_N_SCORES:, :n_cells]
        yield Candidates(
            queries=slice(first, stop),
            starts=starts,
            columns=columns[:n_cells],
            frequencies=averages[: len(FREQUENCY_GAINS)],
            levels=averages[len(FREQUENCY_GAINS) :],
            model_scores=model_scores,
            transition_scores=transition_scores,
        )


def _cells_per_exposure(rows: Rows) -> Cells:
    """Divide values by their cells' exposure. The kernel divides by their rows'."""
    values = rows.values
    exposure = rows.exposure
    if exposure is not None and exposure.table is not None:
        assert exposure.patterns is not None
        factors = exposure.table[exposure.patterns[rows.row_of_cell()], rows.indices]
        values = values / np.maximum(factors, _LEAST_EXPOSURE)
    return Cells(rows.indptr, rows.indices, values, exposure=None, by_column=False)
