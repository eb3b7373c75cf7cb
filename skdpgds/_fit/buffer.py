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

_MIN_ROWS = 1000  # to keep of a series, or more for:
_N_CYCLES = 4  # of its longest period
_MAX_CELLS = 2_000_000  # which bounds the size of a saved model
_NEW_ROWS_ONE_IN = 3  # must be new before learning again is worth its time


@dataclass(frozen=True)
class RecentRows:
    """Rows as the arrays of a CSR matrix, with their conditions and any targets."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    bounds: np.ndarray
    conditions: Conditions
    targets: np.ndarray | None  # one for each sample

    @classmethod
    def of(cls, data: Dataset) -> RecentRows:
        """Keep rows whose matrix is a sparse copy of their own."""
        matrix = data.series.matrix
        return cls(
            indptr=matrix.indptr,
            indices=matrix.indices,
            values=matrix.data,
            bounds=data.series.bounds,
            conditions=data.conditions,
            targets=data.targets,
        )

    @classmethod
    def latest(cls, data: Dataset, n_rows: int) -> RecentRows:
        """Copy the latest rows, where each has a target of its own."""
        n_steps = data.series.n_steps
        first = max(n_steps - n_rows, 0)
        rows = np.arange(first, n_steps)
        bounds = np.unique(np.maximum(data.series.bounds - first, 0))
        copied = replace(
            data,
            series=data.series.take(rows, bounds),
            conditions=data.conditions[rows],
            targets=None if data.targets is None else data.targets[rows],
        )
        return cls.of(copied)

    def followed_by(self, batch: Dataset, *, continues: bool) -> Dataset:
        """Put these rows in front of a batch, which may continue the last sequence."""
        later = batch.series
        n_earlier = self.conditions.n_steps
        earlier_matrix = sparse.csr_array(
            (self.values, self.indices, self.indptr),
            shape=(n_earlier, later.n_features),
        )
        later_matrix = later.take(np.arange(later.n_steps)).matrix
        matrix = sparse.vstack([earlier_matrix, later_matrix], format="csr")
        later_bounds = later.bounds[1:] if continues else later.bounds
        bounds = np.append(self.bounds[:-1], n_earlier + later_bounds)
        conditions = self.conditions.followed_by(batch.conditions)
        return replace(
            batch,
            series=Series(matrix, bounds, exposure=conditions.closures()),
            conditions=conditions,
            targets=self._targets_before(batch.targets),
        )

    def _targets_before(self, later: np.ndarray | None) -> np.ndarray | None:
        if later is None or self.targets is None:
            return later
        check_target_shape(later, self.targets.shape[1:])
        return np.concatenate([self.targets, later])


def check_target_shape(targets: np.ndarray, shape: tuple[int, ...]) -> None:
    """Refuse targets unless each has the shape that the earlier ones had."""
    if targets.shape[1:] != shape:
        raise ValueError(
            f"Each row's y has shape {targets.shape[1:]}, but had {shape}. Give the "
            "same targets in every call."
        )


def capacity_for(data: Dataset, season: SeasonRequest) -> int:
    """Return how many such rows are worth keeping: at least a season asked for."""
    conditions = data.conditions
    n_wanted = max(_MIN_ROWS, _N_CYCLES * max(conditions.positions, default=0))
    cells_per_row = data.series.summary.n_cells / data.series.n_steps
    for values in (conditions.exposure, conditions.covariates):
        if values is not None:
            cells_per_row += values[0].size
    n_affordable = int(_MAX_CELLS / (cells_per_row + 1)) + 1
    n_needed = max(season.periods) if season.explicit else 0
    return max(min(n_wanted, n_affordable), n_needed)


@dataclass(frozen=True)
class StreamBuffer:
    """What a stream has brought since its effects and blend were learned."""

    n_taught: int  # the rows that they were learned from
    n_new: int = 0
    recent: RecentRows | None = None
    holdout_fits: list[Posterior] = field(default_factory=list)  # these saw no new row

    def including(self, n_rows: int, posteriors: list[Posterior]) -> StreamBuffer:
        """Count rows that the posteriors have not seen."""
        holdout_fits = self.holdout_fits
        if not holdout_fits:
            holdout_fits = [
                replace(posterior, theta=[], delta=np.empty(0))
                for posterior in posteriors
            ]
        return replace(self, n_new=self.n_new + n_rows, holdout_fits=holdout_fits)

    def has_enough(self, n_rows: int, capacity: int) -> bool:
        """Tell whether so many recent rows may replace what the earlier ones taught."""
        return n_rows >= min(self.n_taught, capacity)

    def is_due(self, n_rows: int, capacity: int) -> bool:
        """Tell whether learning again would see enough rows, and enough new ones.

        This depends on the rows alone, not on how they were cut into calls.
        """
        are_new = self.has_enough(_NEW_ROWS_ONE_IN * self.n_new, capacity)
        return are_new and self.has_enough(n_rows, capacity)
