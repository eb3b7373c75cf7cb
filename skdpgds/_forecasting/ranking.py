"""The columns that are likeliest to be in the next row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ranking:
    """For each of some rows, m columns and their chances. Where they run out, -1."""

    columns: np.ndarray
    chances: np.ndarray

    @classmethod
    def joined(cls, parts: list[Ranking]) -> Ranking:
        """Put rankings after each other."""
        columns = np.vstack([each.columns for each in parts])
        return cls(columns, np.vstack([each.chances for each in parts]))


def rank_chances(
    log_zeros: np.ndarray, means: np.ndarray, left_out: np.ndarray, m: int
) -> Ranking:
    """Rank dense rows, from the log of each cell's chance of being zero."""
    not_empty = -np.expm1(log_zeros.sum(axis=1, keepdims=True))
    chances = np.minimum(-np.expm1(log_zeros) / np.maximum(not_empty, 1e-300), 1)
    keys = np.where(left_out, -1, np.where(chances == 1, 1 + means, chances))
    best = np.sort(np.argpartition(-keys, min(m, keys.shape[1]) - 1, axis=1)[:, :m])
    rows = np.arange(len(keys))[:, None]
    best = best[rows, np.lexsort((-means[rows, best], -keys[rows, best]))]
    return Ranking(np.where(left_out[rows, best], -1, best), chances[rows, best])
