"""The columns that might follow some rows, and what their sequences say of them."""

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
from .settings import SETTINGS

_DECAYS = 1 - np.array([*SETTINGS.frequency_gains, *PANEL_GAINS.values()])
_N_FREQUENCIES = len(SETTINGS.frequency_gains)
_CANDIDATES_AT_ONCE = 2**17
_LEAST_EXPOSURE = 0.1  # to divide by; less would magnify the noise


@dataclass(frozen=True)
class Candidates:
    """For each of some rows, a run of cells: its sequence's columns, then others."""

    queries: slice  # which of the rows that were asked for
    starts: np.ndarray
    columns: np.ndarray
    frequencies: np.ndarray  # (n_decays, n_cells), as are the levels
    levels: np.ndarray
    model: np.ndarray  # the share of the next row that the model expects
    moves: np.ndarray  # and that the recent columns lead to

    @cached_property
    def owners(self) -> np.ndarray:
        """Return the run of each cell."""
        return sequence_of_row(self.starts)


@dataclass(frozen=True)
class Scoring:
    """How other columns are scored: src_cython/forecast/candidates.pxi."""

    mixes: np.ndarray  # (n_queries, K)
    components: np.ndarray  # (K, n_features), padded
    moves: Cells
    n_new: int


def candidates_after(
    rows: Rows, queries: np.ndarray, scoring: Scoring | None = None
) -> Iterator[Candidates]:
    """Yield them in parts, after increasing rows. Without scoring, only their own."""
    if scoring is None:
        none = (
            np.zeros(rows.n_features + 1, np.int64),
            np.empty(0, np.int32),
            np.empty(0),
        )
        mixes, moves = (
            np.empty((len(queries), 0), np.float32),
            Cells(*none, None, False),
        )
        scoring = Scoring(mixes, padded(0, rows.n_features), moves, 0)
    values, exposure = rows.values, rows.exposure
    if exposure is not None and exposure.table is not None:
        assert exposure.patterns is not None
        factors = exposure.table[exposure.patterns[rows.row_numbers()], rows.indices]
        values = values / np.maximum(factors, _LEAST_EXPOSURE)
    cells = Cells(rows.indptr, rows.indices, values, None, False)
    n_own = running_totals(np.diff(rows.indptr), rows.bounds)[queries]
    room = bounds_of(np.minimum(n_own, rows.n_features) + scoring.n_new + 1)
    for first, stop in runs_of(room, _CANDIDATES_AT_ONCE):
        size, starts = room[stop] - room[first], np.empty(stop - first + 1, np.int64)
        columns = np.empty(size, np.int32)
        facts = np.empty((len(_DECAYS) + 2, size), np.float32)
        _kernels.core.list_candidates(
            cells,
            rows.weights,
            rows.bounds,
            queries[first:stop],
            _DECAYS,
            _N_FREQUENCIES,
            SETTINGS.source,
            scoring.mixes[first:stop],
            scoring.components,
            scoring.moves,
            scoring.n_new,
            starts,
            columns,
            facts,
        )
        facts = facts[:, : starts[-1]]
        yield Candidates(
            queries=slice(first, stop),
            starts=starts,
            columns=columns[: starts[-1]],
            frequencies=facts[:_N_FREQUENCIES],
            levels=facts[_N_FREQUENCIES:-2],
            model=facts[-2],
            moves=facts[-1],
        )
