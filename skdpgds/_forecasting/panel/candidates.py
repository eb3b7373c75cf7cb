"""The columns that might follow some origins, and what their sequences say of them.

A column's *frequencies* average whether it has occurred in the sequence so far, and its
*levels* average its values. The walk along each sequence is in
src_cython/forecast/candidates.pxi.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ... import _kernels
from ..._input.rows import Cells, Rows
from ..._input.sequences import bounds_of, row_of_cell, running_totals, runs_of
from ..._kernels import padded
from ..averages import PANEL_GAINS
from .links import Links
from .origins import Origins
from .settings import FREQUENCY_GAINS, SETTINGS

_FREQUENCY_NAMES = list(FREQUENCY_GAINS)
_LEVEL_NAMES = list(PANEL_GAINS)
# The kernel takes the share that each average keeps, with the frequencies first.
_DECAYS = 1 - np.array([*FREQUENCY_GAINS.values(), *PANEL_GAINS.values()])
_N_SCORES = 4  # which it writes after the averages
_CANDIDATES_AT_ONCE = 2**17
_LEAST_EXPOSURE = 0.1  # to divide by; less would magnify the noise


@dataclass(frozen=True)
class Candidates:
    """For each of some origins, a run of cells: its sequence's columns, then others."""

    origins: slice  # which of those that were asked for
    starts: np.ndarray  # (n_origins + 1,): the bounds of the runs
    columns: np.ndarray  # (n_cells,)
    frequencies: np.ndarray  # (len(FREQUENCY_GAINS), n_cells)
    levels: np.ndarray  # (len(PANEL_GAINS), n_cells)
    # Shares of the next row, each (n_cells,): see Scoring.
    model_scores: np.ndarray
    follower_scores: np.ndarray
    neighbour_scores: np.ndarray
    scores: np.ndarray
    new_totals: np.ndarray  # (n_origins,): of the scores of all new columns
    new_scores: np.ndarray | None  # (n_origins, n_features), zero in the own columns

    @cached_property
    def origin_of_cell(self) -> np.ndarray:
        """Return the run that each cell is in."""
        return row_of_cell(self.starts)

    @cached_property
    def is_new(self) -> np.ndarray:
        """Mark the cells whose column the sequence has not had."""
        return self.frequency("overall") == 0

    @cached_property
    def new_ranks(self) -> np.ndarray:
        """Number each run's new columns from one, by falling score. Others get zero."""
        return running_totals(self.is_new.astype(np.int64), self.starts) * self.is_new

    @property
    def is_extra(self) -> np.ndarray:
        """Mark the new columns beyond the number that a ranker has learned from."""
        return self.new_ranks > SETTINGS.n_new

    @cached_property
    def is_usual_new(self) -> np.ndarray:
        """Mark the new columns that are not extra."""
        return self.is_new & ~self.is_extra

    def frequency(self, name: str) -> np.ndarray:
        """Return one of the averages in `FREQUENCY_GAINS`, for each cell."""
        return self.frequencies[_FREQUENCY_NAMES.index(name)]

    def level(self, name: str) -> np.ndarray:
        """Return one of the averages in `PANEL_GAINS`, for each cell."""
        return self.levels[_LEVEL_NAMES.index(name)]

    def read(self, factors: np.ndarray) -> np.ndarray:
        """Look the cells up in (n_origins, n_features) factors, or in one column."""
        if factors.shape[1] == 1:
            return self.spread(factors[:, 0])
        return factors[self.origin_of_cell, self.columns]

    def spread(self, by_origin: np.ndarray) -> np.ndarray:
        """Give each cell its origin's value."""
        return np.repeat(by_origin, np.diff(self.starts))

    def add_up(self, by_cell: np.ndarray) -> np.ndarray:
        """Return each run's total. No run is empty, if there was a scoring."""
        return np.add.reduceat(by_cell, self.starts[:-1], dtype=np.float32)


@dataclass(frozen=True)
class ScoreWeights:
    """The weights of the shares in a score."""

    model: float
    followers: float
    neighbours: float
    popularity: float


@dataclass(frozen=True)
class Scoring:
    """How to score the columns that a sequence has not had, and how many to list.

    A score is ``popular + trends * (model + followers + neighbours)``, with weights.
    All matrices but the mixes are padded.
    """

    mixes: np.ndarray  # (n_origins, K)
    components: np.ndarray  # (K, n_features)
    followers: Cells  # a line for each column
    neighbours: Cells
    weights: ScoreWeights
    trends: np.ndarray  # (n_tables, n_features)
    popular: np.ndarray  # likewise, with its weight in it
    table_of_query: np.ndarray  # (n_origins,)
    n_new: int
    n_extra: int  # more, among the columns that are
    allowed: np.ndarray  # (1, n_features): one or zero

    follower_source = _FREQUENCY_NAMES.index(SETTINGS.follower_source)
    neighbour_source = _FREQUENCY_NAMES.index(SETTINGS.neighbour_source)

    @classmethod
    def empty(cls, n_origins: int, n_features: int) -> Scoring:
        """Return one that lists no new columns."""
        no_links = Links.empty(n_features).cells
        zeros = padded(1, n_features)
        return cls(
            mixes=np.empty((n_origins, 0), np.float32),
            components=padded(0, n_features),
            followers=no_links,
            neighbours=no_links,
            weights=ScoreWeights(model=0, followers=0, neighbours=0, popularity=0),
            trends=zeros,
            popular=zeros,
            table_of_query=np.zeros(n_origins, np.int64),
            n_new=0,
            n_extra=0,
            allowed=zeros,
        )


def candidates_after(
    origins: Origins, scoring: Scoring | None = None, *, with_new_scores: bool = False
) -> Iterator[Candidates]:
    """Yield them in parts. Only a scoring adds new columns."""
    rows = origins.block.rows
    if scoring is None:
        scoring = Scoring.empty(len(origins), rows.n_features)
    cells = _cells_per_exposure(rows)
    # A sequence cannot have had more columns than it has stored cells.
    n_stored = running_totals(np.diff(rows.indptr), rows.bounds)[origins.rows]
    n_others = scoring.n_new + scoring.n_extra
    room = bounds_of(np.minimum(n_stored, rows.n_features) + n_others + 1)
    for first, stop in runs_of(room, _CANDIDATES_AT_ONCE):
        part = slice(first, stop)
        capacity = room[stop] - room[first]
        starts = np.empty(stop - first + 1, np.int64)
        columns = np.empty(capacity, np.int32)
        facts = np.empty((len(_DECAYS) + _N_SCORES, capacity), np.float32)
        new_totals = np.zeros(stop - first)
        new_scores = None
        if with_new_scores:
            new_scores = np.empty((stop - first, rows.n_features), np.float32)
        _kernels.core.list_candidates(
            cells=cells,
            row_weights=rows.weights,
            bounds=rows.bounds,
            queries=origins.rows[part],
            n_seen=origins.n_seen[part],
            decays=_DECAYS,
            n_frequencies=len(FREQUENCY_GAINS),
            scoring=replace(
                scoring,
                mixes=scoring.mixes[part],
                table_of_query=scoring.table_of_query[part],
            ),
            starts=starts,
            columns=columns,
            facts=facts,
            totals=new_totals,
            all_scores=new_scores,
        )
        n_cells = starts[-1]
        averages = facts[:-_N_SCORES, :n_cells]
        model, followers, neighbours, scores = facts[-_N_SCORES:, :n_cells]
        yield Candidates(
            origins=part,
            starts=starts,
            columns=columns[:n_cells],
            frequencies=averages[: len(FREQUENCY_GAINS)],
            levels=averages[len(FREQUENCY_GAINS) :],
            model_scores=model,
            follower_scores=followers,
            neighbour_scores=neighbours,
            scores=scores,
            new_totals=new_totals,
            new_scores=new_scores,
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
