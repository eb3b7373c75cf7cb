"""What is known of some rows in advance."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .exposure import Exposure


@dataclass(frozen=True)
class Conditions:
    """The rows' place in each season, their exposure and their covariates.

    A second axis of length one stands for all columns.
    """

    n_steps: int
    # For each period, cycle * period + phase. Empty if the rows' place is unknown.
    positions: dict[int, np.ndarray] = field(default_factory=dict)
    exposure: np.ndarray | None = None  # (n_steps, n_features)
    covariates: np.ndarray | None = None  # (n_steps, n_features, n_covariates)

    def __getitem__(self, rows: slice | np.ndarray) -> Conditions:
        selected = range(self.n_steps)[rows] if isinstance(rows, slice) else rows
        return Conditions(
            n_steps=len(selected),
            positions={
                period: positions[rows] for period, positions in self.positions.items()
            },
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
        steps_back = np.arange(-self.n_steps, 0)
        positions = {}
        for period, later_positions in later.positions.items():
            earlier = self.positions.get(period, later_positions[0] + steps_back)
            positions[period] = np.append(earlier, later_positions)
        return Conditions(
            n_steps=self.n_steps + later.n_steps,
            positions=positions,
            exposure=_joined(self.exposure, later.exposure),
            covariates=_joined(self.covariates, later.covariates),
        )


def _joined(earlier: np.ndarray | None, later: np.ndarray | None) -> np.ndarray | None:
    """Stack two stretches of rows, of which one may be shared by all columns."""
    if earlier is None or later is None:
        return None
    row_shape = np.broadcast_shapes(earlier.shape[1:], later.shape[1:])
    return np.concatenate(
        [np.broadcast_to(rows, (len(rows), *row_shape)) for rows in (earlier, later)]
    )


def of_columns(values: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
    """Select along the second axis, unless its one entry stands for all columns."""
    return values if values.shape[1] == 1 else values[:, columns]
