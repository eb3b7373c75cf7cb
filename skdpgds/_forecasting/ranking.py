"""The columns that are likeliest to be in the next row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_TINY = 1e-300  # to divide by, where a row is sure to be empty


@dataclass(frozen=True)
class Wanted:
    """How many columns to rank, and which may be named."""

    m: int
    new_only: bool = False
    among: np.ndarray | None = None  # (n_features,): a mask

    def left_out(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a new mask of the cells that `among` rules out."""
        left_out = np.zeros(shape, bool)
        if self.among is not None:
            left_out[:] = ~self.among
        return left_out


@dataclass(frozen=True)
class Ranking:
    """For each of some rows, m columns and their chances."""

    columns: np.ndarray  # (n_rows, m), the likeliest first; -1 where they run out
    chances: np.ndarray  # (n_rows, m)

    @classmethod
    def joined(cls, parts: list[Ranking]) -> Ranking:
        """Put rankings after each other."""
        return cls(
            columns=np.vstack([part.columns for part in parts]),
            chances=np.vstack([part.chances for part in parts]),
        )


def rank_chances(
    log_zeros: np.ndarray, means: np.ndarray, left_out: np.ndarray, m: int
) -> Ranking:
    """Rank columns by their chance of occurring, given that the row is not empty.

    All arrays are (n_rows, n_features). `log_zeros` is the log of each cell's chance of
    being zero.
    """
    row_chances = -np.expm1(log_zeros.sum(axis=1, keepdims=True))
    chances = np.minimum(-np.expm1(log_zeros) / np.maximum(row_chances, _TINY), 1)
    # Columns that are sure to occur come first, in the order of their means.
    keys = np.where(chances == 1, 1 + means, chances)
    keys[left_out] = -1
    n_ranked = min(m, keys.shape[1])
    best = np.sort(np.argpartition(-keys, n_ranked - 1, axis=1)[:, :m])
    # Among those, a tie goes to the larger mean, and then to the lower column.
    rows = np.arange(len(keys))[:, None]
    order = np.lexsort((-means[rows, best], -keys[rows, best]))
    best = best[rows, order]
    columns = np.where(left_out[rows, best], -1, best)
    return Ranking(columns, chances[rows, best])
