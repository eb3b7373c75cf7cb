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
from .._input.sequences import runs_of, sequence_of_row
from .._input.series import Series
from .._kernels.threads import threads_for
from .chains import work_of
from .local import InferredRows
from .posterior import Posterior

# Large enough to hide Python's cost, and small enough to stay in cache.
_ROWS_IN_BLOCK = 4096
_CELLS_IN_BLOCK = 2**18

Result = TypeVar("Result")


@dataclass(frozen=True)
class SequenceBlock:
    """Whole sequences, and each chain's states at their rows."""

    sequences: slice  # among all
    first_row: int
    rows: Rows
    states: list[InferredRows]

    def sequence_numbers(self) -> np.ndarray:
        """Return each row's sequence, among all."""
        return self.sequences.start + sequence_of_row(self.rows.bounds)

    @cached_property
    def flat(self) -> np.ndarray:
        """Return the state after each row, as `State.flat` lays it out."""
        by_chain = [
            np.column_stack([*states.theta, states.next_delta])
            for states in self.states
        ]
        return np.stack(by_chain, axis=1)


def map_blocks(
    action: Callable[[SequenceBlock], Result],
    posteriors: list[Posterior],
    series: Series,
    n_threads: int | None,
    n_rounds: int | None = None,
) -> Iterator[Result]:
    """Yield an action's results in order. Every sequence starts from the average.

    The rounds are by default the model's. With none, the blocks have no states.
    """
    filtering = [] if n_rounds == 0 else posteriors
    models = [posterior.local_model(_kernels.core.Team()) for posterior in filtering]

    def process(sequences: slice) -> Result:
        start = int(series.bounds[sequences.start])
        stop = int(series.bounds[sequences.stop])
        rows = series.rows(start, stop)
        team = _kernels.core.Team()  # Threads cannot share a team's scratch memory.
        states = [
            replace(model, team=team).filter_rows(rows, model.average, n_rounds).states
            for model in models
        ]
        block = SequenceBlock(
            sequences=sequences, first_row=start, rows=rows, states=states
        )
        return action(block)

    rows_that_fit = _CELLS_IN_BLOCK * series.n_steps / max(series.summary.n_cells, 1)
    runs = runs_of(series.bounds, min(rows_that_fit, _ROWS_IN_BLOCK))
    blocks = [slice(first, stop) for first, stop in runs]
    work = work_of(series, posteriors[0].priors, series.n_steps)
    n_threads = min(threads_for(n_threads, work), len(blocks))
    if n_threads == 1:
        yield from map(process, blocks)
        return
    # joblib's Parallel does not serve here. It polls for results every 10 ms, which is
    # as long as a few blocks take, and after an error it leaves its threads running.
    pool = ThreadPoolExecutor(n_threads)
    try:
        yield from pool.map(process, blocks)
    finally:
        pool.shutdown(cancel_futures=True)
