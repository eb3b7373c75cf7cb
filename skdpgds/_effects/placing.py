"""Place a table's rows in time, and find their conditions and those of later rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._input.conditions import Conditions
from .._input.series import Series
from .._input.table import Table
from .._time.indexes import is_dated
from .._time.order import same_times
from .._time.phases import positions
from .._time.timeline import Timeline
from .effects import Effects
from .request import unplaced


@dataclass(frozen=True)
class Placed:
    """A table, its rows' times in the model's terms, and the timeline after them."""

    table: Table
    times: Any  # None if their place cannot be known
    timeline: Timeline
    periods: tuple[int, ...]

    def _positions(self, times: Any) -> dict[int, np.ndarray]:
        if times is None or (is_dated(times) and self.timeline.step is None):
            return {}
        return positions(self.timeline, times, self.periods)

    def _inputs(self) -> Conditions:
        """Return the exposure and covariates of all rows that have them."""
        table = self.table
        given = [
            each for each in (table.exposure, table.covariates) if each is not None
        ]
        return Conditions(
            n_steps=min(map(len, given), default=np.iinfo(np.int64).max),
            exposure=table.exposure,
            covariates=table.covariates,
        )

    @property
    def conditions(self) -> Conditions:
        """Return the conditions of the rows given."""
        inputs = self._inputs()[: self.table.n_steps]
        return replace(inputs, positions=self._positions(self.times))

    def series(self, effects: Effects) -> Series:
        """Return the rows given, with their exposure."""
        assert self.table.series is not None
        conditions = self.conditions
        if effects.needs_place and self.periods and not conditions.positions:
            raise unplaced()
        return self.table.series.exposed(effects.exposure(conditions))

    def future_times(self, horizon: int) -> Any:
        """Return the times of the rows after these, or None if they are not known."""
        if self.timeline.dated and self.timeline.step is None:
            return None
        return self.timeline.around(0, horizon)

    def future(self, horizon: int) -> Conditions:
        """Return the conditions of the rows after these."""
        n_steps = self.table.n_steps
        needed = self.periods or self.table.later_times
        times = self.future_times(horizon) if needed else None
        self._check_later(times)
        inputs = self._inputs()[n_steps : n_steps + horizon]
        return replace(inputs, positions=self._positions(times))

    def _check_later(self, times: Any) -> None:
        for name, readings in self.table.later_times.items():
            found = readings[0]
            if times is None or is_dated(found) != is_dated(times) or not len(found):
                continue
            if not any(same_times(each, times) for each in readings):
                raise ValueError(
                    f"{'' if name == 'times' else 'The index of '}{name} runs on from "
                    f"{found[0]} to {found[-1]}, but the rows to forecast run from "
                    f"{times[0]} to {times[-1]}. Select those."
                )

    def ahead(self, lead: int) -> tuple[Conditions, np.ndarray]:
        """Return the conditions `lead` steps after each row, and where they are known.

        A sequence's exposure and covariates end with it, unless it is the last.
        """
        assert self.table.series is not None
        if self.table.later_times and self.times is not None:
            self._check_later(self.future_times(lead))
        bounds, inputs = self.table.series.bounds, self._inputs()
        rows = np.arange(bounds[-1]) + lead
        known = np.ones(len(rows), bool)
        if inputs.exposure is not None or inputs.covariates is not None:
            known = rows < np.repeat([*bounds[1:-1], inputs.n_steps], np.diff(bounds))
        found = self._positions(self.times)
        if found and lead:
            parts = [self._later(found, a, b, lead) for a, b in pairwise(bounds)]
            found = {p: np.concatenate([part[p] for part in parts]) for p in found}
        return replace(inputs[np.where(known, rows, 0)], positions=found), known

    def _later(
        self, found: dict[int, np.ndarray], start: int, stop: int, lead: int
    ) -> dict[int, np.ndarray]:
        times = self.times[start:stop]
        if is_dated(times) == self.timeline.dated:
            after = self._positions(self.timeline.at(times).around(0, lead))
        else:
            after = self._positions(times[-1] + np.arange(1, lead + 1))
        return {p: np.append(found[p][start:stop], after[p])[lead:] for p in found}


def place(
    table: Table,
    timeline: Timeline,
    periods: tuple[int, ...],
    *,
    follows: bool,
    check: str | None = None,
) -> Placed:
    """Place rows on a model's timeline. Rows without times have one if they `follow`.

    `check` is "raise" or "warn": what becomes of dated rows that were seen already.
    """
    times = None
    if table.series is not None and (follows or table.times is not None):
        times, timeline = timeline.continued(
            table.times,
            table.series.bounds,
            framed=table.framed,
            follows=follows,
            check=check,
        )
    return Placed(table=table, times=times, timeline=timeline, periods=periods)
