"""Theta's course in time, where several rows may share a time."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_ORDERED_KINDS = "biufM"  # of dtypes: numbers and dates. Any others are labels.


class Moments(NamedTuple):
    """The distinct times of some rows, and how to average the rows at each."""

    times: np.ndarray  # (n_times,)
    weights: sparse.csr_array  # (n_times, n_rows); each line sums to one

    def means(self, values: np.ndarray) -> np.ndarray:
        """Turn (n_rows, K) values into (n_times, K) means."""
        return self.weights @ values

    def merged(self, n_in_each: int) -> "Moments":
        """Average each run of so many times, and name it by its first."""
        runs = _mean_weights(np.arange(len(self.times)) // n_in_each)
        return Moments(self.times[::n_in_each], runs @ self.weights)


def moments_of(positions: np.ndarray) -> Moments:
    """Group rows by time. Numbers and dates are sorted, and labels keep their order."""
    if positions.dtype.kind not in _ORDERED_KINDS:
        number_of: dict[str, int] = {}
        labels = map(str, positions)
        groups = [number_of.setdefault(label, len(number_of)) for label in labels]
        _, first_rows = np.unique(groups, return_index=True)
        return Moments(positions[first_rows], _mean_weights(np.array(groups)))
    times, numbers = np.unique(positions, return_inverse=True)
    is_known = np.isfinite(times)  # A row without a time has no place on the axis.
    if not is_known.any():
        raise ValueError("times are all missing. Give the rows' times, or none.")
    return Moments(times[is_known], _mean_weights(numbers)[np.flatnonzero(is_known)])


def _mean_weights(groups: np.ndarray) -> sparse.csr_array:
    """Return the matrix that averages rows by their groups, which count from zero."""
    sizes = np.bincount(groups)
    return sparse.csr_array((1 / sizes[groups], (groups, np.arange(len(groups)))))
