"""The known factor on each cell's rate, in a form that keeps sparse data sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Exposure:
    """Cell (t, v) has rows[t] * table[patterns[t], v]. Rows may share a pattern."""

    rows: np.ndarray  # (n_steps,)
    table: np.ndarray | None = None  # (n_patterns, n_features); None is all ones
    patterns: np.ndarray | None = None  # (n_steps,)

    def __getitem__(self, rows: slice | np.ndarray) -> Exposure:
        if self.table is None or self.patterns is None:
            return Exposure(rows=self.rows[rows])
        used, patterns = np.unique(self.patterns[rows], return_inverse=True)
        table = self.table if len(used) == len(self.table) else self.table[used]
        return Exposure(rows=self.rows[rows], table=table, patterns=patterns)

    def dense(self) -> np.ndarray:
        """Return (n_steps, n_features) values, or one column if all are alike."""
        if self.table is None:
            return self.rows[:, None]
        return self.rows[:, None] * self.table[self.patterns]

    def of_columns(self, mask: np.ndarray) -> Exposure:
        """Return the exposure with the columns outside a mask at zero."""
        if self.table is not None:
            return replace(self, table=self.table * mask)
        patterns = np.zeros(len(self.rows), np.int64)
        return replace(self, table=mask[None].astype(np.float32), patterns=patterns)


@dataclass(frozen=True)
class Uneven:
    """An exposure and the missing cells, for src_cython/sweep/exposure.pxi."""

    rows: np.ndarray  # (n_steps,); zero for a row that is wholly missing
    patterns: np.ndarray  # (n_steps,)
    table: np.ndarray  # (n_patterns, n_features)
    table_by_column: np.ndarray  # (n_features, n_patterns)
    flat: bool  # the table is one row of ones
    # The missing cells, as the indptr and the indices of a CSR matrix.
    hole_starts: np.ndarray  # (n_steps + 1,)
    holes: np.ndarray  # (n_holes,)
