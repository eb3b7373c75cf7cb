"""What is known of some rows in advance."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .exposure import Exposure


@dataclass(frozen=True)
class Conditions:
    """An axis of length one stands for all columns."""

    n_steps: int
    # For each period, cycle * period + phase. Empty if the rows' place is unknown.
    positions: dict[int, np.ndarray] = field(default_factory=dict)
    exposure: np.ndarray | None = None  # (n_steps, n_features)
    covariates: np.ndarray | None = None  # (n_steps, n_features, n_covariates)

    def __getitem__(self, rows: slice | np.ndarray) -> Conditions:
        n_steps = len(range(self.n_steps)[rows] if isinstance(rows, slice) else rows)
        return Conditions(
            n_steps=n_steps,
            positions={period: each[rows] for period, each in self.positions.items()},
            exposure=None if self.exposure is None else self.exposure[rows],
            covariates=None if self.covariates is None else self.covariates[rows],
        )

    def copy(self) -> Conditions:
        """Return conditions that share no memory with the caller's arrays."""
        return self[np.arange(self.n_steps)]

    def closures(self) -> Exposure | None:
        """Return an exposure that only marks the rows in which nothing was open."""
        if self.exposure is None:
            return None
        return Exposure(rows=np.array(self.exposure.any(axis=1), np.float64))

    def followed_by(self, later: Conditions) -> Conditions:
        """Append rows. A period that only they know is counted backward from them."""

        def joined(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray | None:
            if a is None or b is None:
                return None
            shape = np.broadcast_shapes(a.shape[1:], b.shape[1:])
            return np.concatenate(
                [np.broadcast_to(x, (len(x), *shape)) for x in (a, b)]
            )

        before = np.arange(-self.n_steps, 0)
        return Conditions(
            n_steps=self.n_steps + later.n_steps,
            positions={
                period: np.append(self.positions.get(period, each[0] + before), each)
                for period, each in later.positions.items()
            },
            exposure=joined(self.exposure, later.exposure),
            covariates=joined(self.covariates, later.covariates),
        )


def of_columns(values: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
    """Select along the second axis, unless its one entry stands for all columns."""
    return values if values.shape[1] == 1 else values[:, columns]
