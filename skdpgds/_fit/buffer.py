"""The latest rows of a stream, from which partial_fit relearns what needs many rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from .._effects.dataset import Dataset
from .._effects.request import SeasonRequest
from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.series import Series

_MIN_ROWS, _N_CYCLES, _MAX_CELLS = 1000, 4, 2_000_000


@dataclass(frozen=True)
class RecentRows:
    """Rows as plain arrays, with their conditions and any targets."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    conditions: Conditions
    targets: np.ndarray | None

    @classmethod
    def of(cls, data: Dataset, capacity: int) -> RecentRows:
        """Copy the latest rows."""
        rows = np.arange(max(data.series.n_steps - capacity, 0), data.series.n_steps)
        matrix = data.series.take(rows).matrix
        return cls(
            indptr=matrix.indptr,
            indices=matrix.indices,
            values=matrix.data,
            bounds=np.unique(np.maximum(data.series.bounds - rows[0], 0)),
            conditions=data.conditions[rows],
            targets=None if data.targets is None else data.targets[rows],
        )

    def followed_by(self, data: Dataset, continues: bool) -> Dataset:
        """Put these rows in front of later ones."""
        own, targets, n_earlier = data.series, data.targets, self.conditions.n_steps
        arrays = self.values, self.indices, self.indptr
        matrix = sparse.csr_array(arrays, shape=(n_earlier, own.n_features))
        matrix = sparse.vstack([matrix, own.take(np.arange(own.n_steps)).matrix], "csr")
        bounds = np.append(self.bounds[:-1], n_earlier + own.bounds[int(continues) :])
        if targets is not None and self.targets is not None:
            if targets.shape[1:] != self.targets.shape[1:]:
                raise ValueError(
                    f"Each row's y has shape {targets.shape[1:]}, but had "
                    f"{self.targets.shape[1:]}. Give the same targets in every call."
                )
            targets = np.concatenate([self.targets, targets])
        conditions = self.conditions.followed_by(data.conditions)
        series = Series(matrix, bounds, exposure=conditions.closures())
        return replace(data, series=series, conditions=conditions, targets=targets)


def capacity_for(data: Dataset, request: SeasonRequest) -> int:
    """Return how many such rows are worth keeping: at least a season asked for."""
    series, conditions = data.series, data.conditions
    wanted = max([_MIN_ROWS, *(_N_CYCLES * p for p in conditions.positions)])
    inputs = conditions.exposure, conditions.covariates
    per_row = series.summary.n_cells / series.n_steps
    per_row += sum(each[0].size for each in inputs if each is not None)
    n_needed = max(request.periods) if request.explicit else 0
    return max(min(wanted, int(_MAX_CELLS / (per_row + 1)) + 1), n_needed)


@dataclass(frozen=True)
class StreamBuffer:
    """What a stream has brought since its effects and blend were learned."""

    n_taught: int  # the rows that they were learned from
    n_new: int = 0
    recent: RecentRows | None = None
    holdout_fits: list[Posterior] = field(default_factory=list)  # these saw no new row

    def including(self, n_rows: int, posteriors: list[Posterior]) -> StreamBuffer:
        """Count rows that the posteriors have not seen."""
        holdout_fits = [
            replace(each, theta=[], delta=np.empty(0)) for each in posteriors
        ]
        return replace(
            self,
            n_new=self.n_new + n_rows,
            holdout_fits=self.holdout_fits or holdout_fits,
        )

    def is_due(self, n_rows: int, capacity: int) -> bool:
        """Tell whether learning again would see enough rows, and enough new ones.

        This depends on the rows alone, not on how they were cut into calls.
        """
        enough = min(self.n_taught, capacity)
        return n_rows >= enough and 3 * self.n_new >= enough
