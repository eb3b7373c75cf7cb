"""Rows to learn from, with their exposure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._input.conditions import Conditions
from .._input.sequences import rows_of
from .._input.series import Series
from .effects import Effects


@dataclass(frozen=True)
class HeldOut:
    """Some columns' seasonal factors at the latest rows, each without its cycle."""

    columns: np.ndarray  # (n_columns,)
    season: np.ndarray  # (n_latest_rows, n_columns or 1)


@dataclass(frozen=True)
class Dataset:
    """Rows with their exposure, and what that was made from."""

    series: Series
    conditions: Conditions
    effects: Effects
    targets: np.ndarray | None = None
    held_out: HeldOut | None = None
    period_numbers: np.ndarray | None = None  # of a Panel's rows, on their calendar

    def under(self, effects: Effects) -> Dataset:
        """Give the rows the exposure that their conditions have under some effects."""
        series = self.series.exposed(effects.exposure(self.conditions))
        return replace(self, series=series, effects=effects)

    def sequences(self, chosen: np.ndarray) -> Dataset:
        """Return some sequences of a Panel, whose targets go by sequence."""
        rows, bounds = rows_of(self.series.bounds, chosen)
        return Dataset(
            series=self.series.take(rows, bounds),
            conditions=self.conditions[rows],
            effects=self.effects,
            targets=None if self.targets is None else self.targets[chosen],
            period_numbers=self._period_numbers_of(rows),
        )

    def rows_where(self, is_kept: np.ndarray) -> Dataset:
        """Return some of a Panel's rows, without any targets."""
        rows = np.flatnonzero(is_kept)
        n_kept_before = np.append(0, np.cumsum(is_kept))
        return Dataset(
            series=self.series.take(rows, np.unique(n_kept_before[self.series.bounds])),
            conditions=self.conditions[rows],
            effects=self.effects,
            period_numbers=self._period_numbers_of(rows),
        )

    def _period_numbers_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.period_numbers is None else self.period_numbers[rows]

    def since(self, start: int) -> Dataset:
        """Return the rows from one on."""
        if start <= 0:
            return self
        n_steps = self.series.n_steps
        held_out = self.held_out
        if held_out is not None:
            # It covers only the latest rows, so it is cut by counting from the end.
            held_out = replace(held_out, season=held_out.season[start - n_steps :])
        return replace(
            self,
            series=self.series.part(start, n_steps),
            conditions=self.conditions[start:],
            targets=None if self.targets is None else self.targets[start:],
            held_out=held_out,
        )
