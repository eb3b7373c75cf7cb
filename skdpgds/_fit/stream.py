"""The latest rows of a stream, from which partial_fit relearns what needs many rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.series import Series

_MIN_ROWS, _N_CYCLES, _MAX_CELLS = 1000, 4, 2_000_000


@dataclass(frozen=True)
class Recent:
    """Rows as plain arrays, with their conditions and any targets."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    conditions: Conditions
    targets: np.ndarray | None


@dataclass(frozen=True)
class Stretch:
    """Rows to learn from."""

    series: Series
    conditions: Conditions
    targets: np.ndarray | None
    n_needed: int  # to learn the season that was asked for, however wide the rows

    @property
    def capacity(self) -> int:
        """Return how many such rows are worth keeping."""
        wanted = max([_MIN_ROWS, *(_N_CYCLES * p for p in self.conditions.positions)])
        inputs = self.conditions.exposure, self.conditions.covariates
        per_row = self.series.summary.n_cells / self.series.n_steps
        per_row += sum(each[0].size for each in inputs if each is not None)
        return max(min(wanted, int(_MAX_CELLS / (per_row + 1)) + 1), self.n_needed)

    def after(self, earlier: Recent | None, continues: bool) -> Stretch:
        """Put earlier rows in front, unless these are enough by themselves."""
        own, targets = self.series, self.targets
        if earlier is None or own.n_steps >= self.capacity:
            return self
        n_earlier = earlier.conditions.n_steps
        arrays = earlier.values, earlier.indices, earlier.indptr
        matrix = sparse.csr_array(arrays, shape=(n_earlier, own.n_features))
        matrix = sparse.vstack([matrix, own.take(np.arange(own.n_steps)).matrix], "csr")
        bounds = np.append(
            earlier.bounds[:-1], n_earlier + own.bounds[int(continues) :]
        )
        if targets is not None and earlier.targets is not None:
            if targets.shape[1:] != earlier.targets.shape[1:]:
                raise ValueError(
                    f"Each row's y has shape {targets.shape[1:]}, but had "
                    f"{earlier.targets.shape[1:]}. Give the same targets in every call."
                )
            targets = np.concatenate([earlier.targets, targets])
        conditions = earlier.conditions.followed_by(self.conditions)
        series = Series(matrix, bounds, exposure=conditions.closures())
        return replace(self, series=series, conditions=conditions, targets=targets)

    def latest(self) -> Recent:
        """Return a copy of the rows to keep."""
        n_steps = self.series.n_steps
        rows = np.arange(max(n_steps - self.capacity, 0), n_steps)
        matrix = self.series.take(rows).matrix
        return Recent(
            indptr=matrix.indptr,
            indices=matrix.indices,
            values=matrix.data,
            bounds=np.unique(np.maximum(self.series.bounds - rows[0], 0)),
            conditions=self.conditions[rows],
            targets=None if self.targets is None else self.targets[rows],
        )


@dataclass(frozen=True)
class Backlog:
    """What a stream has brought since its effects and blend were learned."""

    n_taught: int  # the rows that they were learned from
    n_new: int = 0
    recent: Recent | None = None
    pilots: list[Posterior] = field(default_factory=list)  # these saw no new row

    def including(self, n_rows: int, posteriors: list[Posterior]) -> Backlog:
        """Count rows that the posteriors have not seen."""
        pilots = [replace(each, theta=[], delta=np.empty(0)) for each in posteriors]
        return replace(self, n_new=self.n_new + n_rows, pilots=self.pilots or pilots)

    def is_due(self, stretch: Stretch) -> bool:
        """Tell whether learning again would see enough rows, and enough new ones.

        This depends on the rows alone, not on how they were cut into calls.
        """
        enough = min(self.n_taught, stretch.capacity)
        return stretch.series.n_steps >= enough and 3 * self.n_new >= enough
