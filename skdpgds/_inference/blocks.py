"""Filter many sequences in blocks, each of which a thread takes from start to end."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._input.sequences import runs_of
from .._input.series import Series
from .._kernels.threads import threads_for
from .chains import work_of
from .local import FILTER_ROUNDS, InferredRows
from .posterior import Posterior

# Large enough to hide Python's cost, and small enough to stay in cache.
_ROWS_IN_BLOCK, _CELLS_IN_BLOCK = 4096, 2**18
Result = TypeVar("Result")


@dataclass(frozen=True)
class SequenceBlock:
    """Whole sequences, and each chain's states at their rows."""

    sequences: slice  # among all
    first_row: int
    rows: Rows
    states: list[InferredRows]

    @cached_property
    def flat(self) -> np.ndarray:
        """Return the state after each row, as `State.flat` lays it out."""
        return np.stack(
            [np.column_stack([*f.theta, f.next_delta]) for f in self.states], axis=1
        )


def map_blocks(
    action: Callable[[SequenceBlock], Result],
    posteriors: list[Posterior],
    series: Series,
    n_threads: int | None,
    n_rounds: int = FILTER_ROUNDS,
) -> Iterator[Result]:
    """Yield an action's results in order. Every sequence starts from the average."""
    models = [each.local_model(_kernels.core.Team()) for each in posteriors]
    size = _CELLS_IN_BLOCK * series.n_steps / max(series.summary.n_cells, 1)

    def run(ends: tuple[int, int]) -> Result:
        start, stop = series.bounds[[*ends]].tolist()
        rows, team = series.rows(start, stop), _kernels.core.Team()
        states = [
            replace(each, team=team).filter_rows(rows, each.average, n_rounds)[1]
            for each in models
        ]
        return action(SequenceBlock(slice(*ends), start, rows, states))

    runs = runs_of(series.bounds, min(size, _ROWS_IN_BLOCK))
    work = work_of(series, posteriors[0].priors, series.n_steps)
    if (n_threads := min(threads_for(n_threads, work), len(runs))) == 1:
        yield from map(run, runs)
        return
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(run, runs)
    finally:
        pool.shutdown(cancel_futures=True)
