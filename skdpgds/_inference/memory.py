"""What a fit will need. benchmarks/limits.py compares this with measured peaks."""

import numpy as np

from .._input.series import Series
from .._kernels import stride_of
from .._model.priors import Priors
from .run import Schedule

_LAYER_SCRATCH = 100_000
_PIECE_CELLS = 2**21


def memory_needed(
    series: Series, priors: Priors, schedule: Schedule, n_chains: int, n_at_once: int
) -> float:
    """Estimate a fit's peak memory in bytes, beyond the caller's data."""
    widths = np.array(priors.widths, np.float64)
    strides = stride_of(widths)
    matrices = ((np.append(series.n_features, widths[:-1]) + widths) * strides).sum()
    states = series.n_steps * strides.sum()
    n_cells = series.summary.n_cells
    # Bytes per entry: 4 for a draw, 8 for its count, 8 for its mean and for its copy.
    kept = 12 * matrices + 10 * states + 48 * schedule.n_iter
    working = 28 * matrices + _LAYER_SCRATCH * len(widths)
    working += 400 * series.n_features + 64 * series.n_steps
    piece = min(n_cells, _PIECE_CELLS)
    working += 32 * piece  # the seeds' copies of a sample of the rows
    if schedule.solver == "gibbs":
        kept += 2 * states
        working += 20 * states + 64 * series.n_steps * len(widths)
    else:  # Of all rows, SGMCMC keeps only the means.
        n_cells = piece
    working += (64 if series.exposure is None else 104) * n_cells
    return float(n_chains * kept + n_at_once * working)
