"""Rows to learn from, with their exposure."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._input.conditions import Conditions
from .._input.series import Series
from .effects import Effects
from .learner import HeldOut


@dataclass(frozen=True)
class Dataset:
    """Rows with their exposure, and what that was made from."""

    series: Series
    conditions: Conditions
    effects: Effects
    held_out: HeldOut | None = None

    @classmethod
    def of(cls, series: Series, conditions: Conditions, effects: Effects) -> Dataset:
        """Give rows the exposure that their conditions have under some effects."""
        series = series.exposed(effects.exposure(conditions))
        return cls(series=series, conditions=conditions, effects=effects)

    def since(self, start: int) -> Dataset:
        """Return the rows from one on."""
        if start <= 0:
            return self
        held_out, n_steps = self.held_out, self.series.n_steps
        return replace(
            self,
            series=self.series.part(start, n_steps),
            conditions=self.conditions[start:],
            held_out=held_out
            and replace(held_out, season=held_out.season[start - n_steps :]),
        )
