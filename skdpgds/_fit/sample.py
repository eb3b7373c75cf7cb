"""Learn wide factors from a sample of a Panel's rows, then find all rows' states."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inference.chains import Job
from .._inference.run import Run
from .._input.sequences import rows_of_runs
from .._input.series import Series
from .._utils.memory import require_memory
from .sizing import CELLS_PER_WIDE_FACTOR, Size
from .states import local_model

# Wide factors are learned from so many rows, or from fewer that have so many cells.
_SAMPLE_ROWS = 5000
_SAMPLE_CELLS = 200_000
# Many columns mean many loadings to learn, and so a larger sample.
_SAMPLE_ROWS_PER_COLUMN = 4
_SAMPLE_CELLS_PER_COLUMN = 800
# Rarer kinds of sequence would get no factor if the rows came from fewer of them.
_SAMPLE_SEQUENCES = 600
_SHORTEST_RUN = 2  # of rows, from which to learn transitions

_SWEEPS_FOR_STATES = 3  # Short sequences settle at once.
_BYTES_PER_THETA = 8


def _n_sample_rows(size: Size, width: int) -> float:
    most_rows = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * size.n_features)
    most_cells = max(_SAMPLE_CELLS, _SAMPLE_CELLS_PER_COLUMN * size.n_features)
    rows_per_cell = size.n_rows / max(size.n_cells, 1)
    n_affordable = min(most_rows, most_cells * rows_per_cell)
    n_to_fill = CELLS_PER_WIDE_FACTOR * width * rows_per_cell
    return max(n_affordable, n_to_fill)


def learning_sample(series: Series, width: int) -> Series:
    """Return a run of rows from each of some sequences, or all rows if they are few."""
    n_rows = _n_sample_rows(Size.of(series.summary), width)
    if n_rows >= series.n_steps:
        return series
    rng = np.random.default_rng(0)
    order = rng.permutation(len(series.bounds) - 1)
    lengths = np.diff(series.bounds)[order]
    run_lengths = np.minimum(lengths, _longest_run(lengths[:_SAMPLE_SEQUENCES], n_rows))
    starts = series.bounds[order] + rng.integers(lengths - run_lengths + 1)
    n_runs = np.searchsorted(run_lengths.cumsum(), n_rows) + 1
    sample = series.take(*rows_of_runs(starts[:n_runs], run_lengths[:n_runs]))
    return sample if sample.summary.n_positive.any() else series


def _longest_run(lengths: np.ndarray, n_rows: float) -> int:
    """Return the length to cut some sequences to, so that they give so many rows."""
    longest = max(int(n_rows / len(lengths)), _SHORTEST_RUN)
    while longest < lengths.max() and np.minimum(lengths, longest).sum() < n_rows:
        longest += longest // 8 + 1
    return longest


def require_room_for_states(series: Series, job: Job) -> None:
    """Refuse a fit whose chains would run, but whose states could not be stored."""
    n_thetas = series.n_steps * sum(job.priors.widths)
    n_copies = job.n_chains + 1  # The attributes have theirs, in the data's units.
    require_memory(
        float(_BYTES_PER_THETA * n_thetas * n_copies),
        "Set store_states=False: the features are the same.",
    )


def with_states_of(series: Series, run: Run, job: Job) -> Run:
    """Infer the states of all rows, after a chain has run on a sample of them."""
    means = run.posterior
    with local_model(means, series, job.n_threads) as local:
        states = local.smooth(series, means.average, job.seed, _SWEEPS_FOR_STATES)
    means = replace(means, theta=states.theta, delta=states.delta)
    return replace(run, posterior=means)
