"""Exponential averages. Each is named by its gain: the weight of the newest row.

A gain of one keeps only the last row. A gain of zero stands for the plain mean of all
rows so far, which is the limit of an average that is divided by its total weight.
"""

import numpy as np
from scipy.signal import lfilter

# The averages that each blend mixes. Saved blends have learned to weigh just these.
SERIES_GAINS = {
    "last_row": 1.0,
    "fast_average": 0.5,
    "medium_average": 0.15,
    "slow_average": 0.04,
    "running_mean": 0.0,
}
# A Panel's sequences are short, so 0.04 would hardly differ from their running mean.
PANEL_GAINS = {
    "last_row": 1.0,
    "fast_average": 0.4,
    "slow_average": 0.1,
    "running_mean": 0.0,
}


def gain_for(half_life: float) -> float:
    """Return the gain under which a row's weight halves in so many rows."""
    return -np.expm1(-np.log(2) / half_life)


def discounted_sums(
    values: np.ndarray, bounds: np.ndarray, *, gain: float, start: np.ndarray
) -> np.ndarray:
    """Return each row plus the sum before it, which has faded by the gain.

    `values` is (n_rows, K), and `start` (n_sequences, K): the sums before each.
    """
    return _recursion(values, bounds, newest=1.0, kept=1 - gain, start=start)


def exponential_average(
    values: np.ndarray, bounds: np.ndarray, *, gain: float, start: np.ndarray
) -> np.ndarray:
    """Return the average after each row. The shapes are as in `discounted_sums`."""
    return _recursion(values, bounds, newest=gain, kept=1 - gain, start=start)


def _recursion(
    values: np.ndarray,
    bounds: np.ndarray,
    *,
    newest: float,
    kept: float,
    start: np.ndarray,
) -> np.ndarray:
    """Compute out[t] = newest * values[t] + kept * out[t - 1] in every sequence."""
    out = np.empty(values.shape)
    lengths = np.diff(bounds)
    # Sequences of one length are filtered together, so Python never loops over them.
    for length in np.unique(lengths):
        sequences = np.flatnonzero(lengths == length)
        rows = bounds[sequences, None] + np.arange(length)
        carried = kept * start[sequences, None]
        out[rows], _ = lfilter([newest], [1, -kept], values[rows], axis=1, zi=carried)
    return out
