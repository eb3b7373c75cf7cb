"""Leave out of a ranking the columns that a sequence has had."""

from __future__ import annotations

import numpy as np


class ColumnsHad:
    """Follows the rows of some sequences, in order, a dense piece at a time.

    `occurred` lists the columns that the first sequence has had before its rows.
    """

    def __init__(
        self, bounds: np.ndarray, n_features: int, occurred: np.ndarray | None = None
    ) -> None:
        self._bounds = bounds
        self._n_read = 0
        self._latest = np.full(n_features, -1)  # the row in which each column occurred
        if occurred is not None:
            self._latest[occurred] = 0

    def before(self, values: np.ndarray) -> np.ndarray:
        """Mark, for each of the next rows, what its sequence has had before it."""
        latest, first_rows = self._read(values)
        return latest[:-1] >= first_rows

    def through(self, values: np.ndarray) -> np.ndarray:
        """Do likewise, but count each row itself too."""
        latest, first_rows = self._read(values)
        return latest[1:] >= first_rows

    def _read(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `_latest` before the rows and after each, and their first rows."""
        rows = self._n_read + np.arange(len(values))[:, None]
        occurrences = np.vstack([self._latest, np.where(values > 0, rows, -1)])
        latest = np.maximum.accumulate(occurrences, axis=0)
        self._latest = latest[-1]
        self._n_read += len(values)
        sequences = np.searchsorted(self._bounds, rows, side="right") - 1
        return latest, self._bounds[sequences]


def only_new(
    truth: np.ndarray, scores: np.ndarray, had: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows and their scores, in which the marked cells can be no hit."""
    return np.where(had & (truth > 0), 0, truth), np.where(had, -np.inf, scores)
