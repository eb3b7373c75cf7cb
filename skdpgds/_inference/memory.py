"""What a fit will need. benchmarks/limits.py compares this with measured peaks."""

import numpy as np

from .._input.series import Series
from .._kernels import stride_of
from .._model.priors import Priors
from .run import Schedule, Thinning

_PIECE_CELLS = 2**21  # the most cells that are read at once, outside a Gibbs sweep

# All else is in bytes. An entry takes 4 for a draw, 8 for its count, and 8 for its
# mean and for its copy. These are kept of every chain:
_KEPT_PER_MATRIX_ENTRY = 12
_KEPT_PER_THETA = 10
_GIBBS_KEPT_PER_THETA = 2  # in addition
_KEPT_PER_ITERATION = 48
# These are needed by each chain while it runs:
_PER_MATRIX_ENTRY = 28
_PER_LAYER = 100_000
_PER_COLUMN = 400
_PER_ROW = 64
_PER_CELL = 64
_PER_EXPOSED_CELL = 104
_PER_SEEDING_CELL = 32  # The seeds copy a sample of the rows.
_GIBBS_PER_THETA = 20
_GIBBS_PER_ROW_AND_LAYER = 64
# A kept draw is held twice: by its chain, and in the array of all chains.
_PER_DRAWN_ENTRY = 8
_PER_DRAWN_DOUBLE = 12  # a row's delta, or a column's dispersion
_PER_DRAWN_LAYER = 2000  # for Python's objects


def memory_needed(
    series: Series, priors: Priors, schedule: Schedule, n_chains: int, n_at_once: int
) -> float:
    """Estimate a fit's peak memory in bytes, beyond the caller's data."""
    widths = np.array(priors.widths, np.float64)
    strides = stride_of(widths)
    # A layer's loadings have a row for each factor below, and its transitions for each
    # of its own.
    widths_below = np.append(series.n_features, widths[:-1])
    n_matrix_entries = ((widths_below + widths) * strides).sum()
    n_thetas = series.n_steps * strides.sum()
    n_piece_cells = min(series.summary.n_cells, _PIECE_CELLS)
    per_cell = _PER_CELL if series.exposure is None else _PER_EXPOSED_CELL

    kept = (
        _KEPT_PER_MATRIX_ENTRY * n_matrix_entries
        + _KEPT_PER_THETA * n_thetas
        + _KEPT_PER_ITERATION * schedule.n_iter
    )
    working = (
        _PER_MATRIX_ENTRY * n_matrix_entries
        + _PER_LAYER * len(widths)
        + _PER_COLUMN * series.n_features
        + _PER_ROW * series.n_steps
        + _PER_SEEDING_CELL * n_piece_cells
    )
    if schedule.solver == "gibbs" or schedule.sweeps_for_draws:
        kept += _GIBBS_KEPT_PER_THETA * n_thetas
        working += _GIBBS_PER_THETA * n_thetas
        working += _GIBBS_PER_ROW_AND_LAYER * series.n_steps * len(widths)
        working += per_cell * series.summary.n_cells
    else:  # Of all rows, SGMCMC keeps only the means.
        working += per_cell * n_piece_cells
    return float(n_chains * kept + n_at_once * working)


def memory_of_draws(series: Series, priors: Priors, thinning: Thinning) -> float:
    """Estimate the peak memory of one chain's kept draws, in bytes."""
    widths = np.array(priors.widths, np.float64)
    widths_below = np.append(series.n_features, widths[:-1])
    n_rows = series.n_steps if thinning.with_states else 0
    n_entries = ((widths_below + widths + n_rows) * widths).sum()
    n_doubles = series.n_features + (n_rows if priors.per_step else 1)
    per_draw = (
        _PER_DRAWN_ENTRY * n_entries
        + _PER_DRAWN_DOUBLE * n_doubles
        + _PER_DRAWN_LAYER * len(widths)
    )
    return float(thinning.n_draws * per_draw)
