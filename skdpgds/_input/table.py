"""Checked rows, their place in time, and what is known of the rows after them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._time.indexes import is_dated
from .._time.order import same_times
from .._time.phases import positions
from .._time.timeline import START, Timeline, start_timeline
from .._utils.warnings import warn
from .categories import Levels
from .conditions import Conditions
from .labels import Columns
from .series import Series


@dataclass(frozen=True)
class Table:
    """The rows given, which may be none, and all that goes with them."""

    series: Series
    times: Any  # dates or integers; None if the rows' place is not known
    framed: bool  # X was a pandas frame
    whole_days: bool  # `times` had a type that holds no time of day
    columns: Columns | None
    sequences: tuple[str, str] | None  # the first and last of sequence_ids
    # These run on over the rows to forecast:
    exposure: np.ndarray | None
    covariates: np.ndarray | None
    covariate_names: Columns | None
    covariate_levels: Levels
    exposure_names: Columns | None  # if it has a value for each column
    later_times: dict[str, list[Any]]  # the readings of each keyword's own times
    # Of a y to regress:
    targets: np.ndarray | None = None
    target_columns: Columns | None = None
    flat_output: bool = False  # y was the next values of X's one column, as a vector
    ids: np.ndarray | None = None  # of a Panel's sequences, where each is one sample
    # Once the rows are placed in time: the timeline after them, and the seasons.
    timeline: Timeline = START
    periods: tuple[int, ...] = ()

    @property
    def n_steps(self) -> int:
        """Return the number of rows given."""
        return self.series.n_steps

    def first(self) -> Table:
        """Place the rows at the start of a timeline of their own."""
        bounds, times = self.series.bounds, self.times
        timeline = start_timeline(times, bounds, framed=self.framed)
        if times is None and len(bounds) == 2:
            times = np.arange(self.n_steps)
        timeline = replace(timeline, whole_days=self.whole_days)
        return replace(self, times=times, timeline=timeline)

    def after(self, timeline: Timeline, follows: bool, check: str | None) -> Table:
        """Place the rows on a timeline. Undated ones have a time if they follow it.

        `check` is "raise" or "warn": what becomes of dated rows that were seen already.
        """
        times, bounds = None, self.series.bounds
        if self.ids is not None:
            times = timeline.anywhere(self.times, bounds)
        elif self.n_steps and (follows or self.times is not None):
            times, timeline = timeline.continued(
                self.times, bounds, framed=self.framed, follows=follows, check=check
            )
        return replace(self, times=times, timeline=timeline)

    def _positions(self, times: Any) -> dict[int, np.ndarray]:
        if times is None or (is_dated(times) and self.timeline.step is None):
            return {}
        return positions(self.timeline, times, self.periods)

    def _inputs(self) -> Conditions:
        """Return the exposure and covariates of all rows that have them."""
        given = [each for each in (self.exposure, self.covariates) if each is not None]
        n_steps = min(map(len, given), default=np.iinfo(np.int64).max)
        return Conditions(n_steps, exposure=self.exposure, covariates=self.covariates)

    @property
    def conditions(self) -> Conditions:
        """Return the conditions of the rows given."""
        inputs = self._inputs()[: self.n_steps]
        return replace(inputs, positions=self._positions(self.times))

    def future_times(self, horizon: int) -> Any:
        """Return the times of the rows after these, or None if they are not known."""
        if self.timeline.dated and self.timeline.step is None:
            return None
        return self.timeline.around(0, horizon)

    def future(self, horizon: int) -> Conditions:
        """Return the conditions of the rows after these."""
        needed = self.periods or self.later_times
        times = self.future_times(horizon) if needed else None
        self._check_later(times)
        inputs = self._inputs()[self.n_steps : self.n_steps + horizon]
        return replace(inputs, positions=self._positions(times))

    def _check_later(self, times: Any) -> None:
        for name, readings in self.later_times.items():
            found = readings[0]
            if (
                name == "times"
                and is_dated(times)
                and len(found)
                and not is_dated(found)
            ):
                warn("The rows ahead have dates, so their numbers in times are unused.")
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
        if self.later_times and self.times is not None:
            self._check_later(self.future_times(lead))
        bounds, inputs = self.series.bounds, self._inputs()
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
