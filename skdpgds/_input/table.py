"""Checked rows, their place in time, and what is known of the rows after them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._time.indexes import is_dated
from .._time.order import same_times
from .._time.phases import positions
from .._time.step import Step
from .._time.timeline import START, Timeline, start_timeline
from .._utils.warnings import warn
from .categories import Levels
from .column_types import ColumnType
from .conditions import Conditions
from .labels import Columns
from .pairing import Origin
from .sequences import Prefixes
from .series import Series

# Without exposure or covariates, nothing limits how many rows have conditions.
_UNLIMITED_ROWS = np.iinfo(np.int64).max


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
    # Of a Panel's sequences, where each is one sample:
    ids: np.ndarray | None = None
    origin: Origin | None = None
    key_types: dict[str, ColumnType | None] = field(default_factory=dict)
    judged: np.ndarray | None = None  # the rows to score, if others are only history
    # In a fit on snapshots each row is here once, and these are the targets' samples.
    snapshots: Prefixes | None = None
    step: Step | None = None  # of a Panel's dates, if it is known without them
    # Once the rows are placed in time: the timeline after them, and the seasons.
    timeline: Timeline = START
    periods: tuple[int, ...] = ()

    @property
    def n_steps(self) -> int:
        """Return the number of rows given."""
        return self.series.n_steps

    def first(self) -> Table:
        """Place the rows at the start of a timeline of their own."""
        bounds = self.series.bounds
        times = self.times
        timeline = start_timeline(times, bounds, framed=self.framed)
        if timeline.step is None and timeline.regular:
            timeline = replace(timeline, step=self.step)
        is_one_sequence = len(bounds) == 2
        if times is None and is_one_sequence:
            times = np.arange(self.n_steps)
        timeline = replace(timeline, whole_days=self.whole_days)
        placed = replace(self, times=times, timeline=timeline)
        return placed if self.ids is None else placed.reaching_newest_row()

    def reaching_newest_row(self) -> Table:
        """Move the timeline on to a Panel's newest row, which any sequence may hold."""
        times = self.times
        timeline = self.timeline
        if (
            times is None
            or timeline.kind == "rows"
            or is_dated(times) != timeline.dated
        ):
            return self
        newest = times[[times.argmax()]]
        if timeline.has_reached(newest):
            return self
        return replace(self, timeline=timeline.at(newest))

    def after(self, timeline: Timeline, *, follows: bool, if_seen: str | None) -> Table:
        """Place the rows on a timeline. Undated ones have a time if they follow it.

        `if_seen` is "raise" or "warn", for dated rows that lie before its end.
        """
        times = None
        if self.n_steps and (follows or self.times is not None):
            times, timeline = timeline.continued(
                self.times,
                self.series.bounds,
                framed=self.framed,
                follows=follows,
                check=if_seen,
            )
        return replace(self, times=times, timeline=timeline)

    def anywhere_on(self, timeline: Timeline) -> Table:
        """Place sequences that each have times of their own. The timeline stays."""
        times = timeline.anywhere(self.times, self.series.bounds)
        return replace(self, times=times, timeline=timeline)

    def period_numbers(self) -> np.ndarray | None:
        """Return each row's step from the start of the timeline, if that is known."""
        if self.timeline.kind == "rows":
            return None
        return self._positions(self.times, periods=(1,)).get(1)

    def _positions(
        self, times: Any, periods: tuple[int, ...] | None = None
    ) -> dict[int, np.ndarray]:
        """Return the place of some times in each period, or nothing if unknown."""
        if times is None or (is_dated(times) and self.timeline.step is None):
            return {}
        return positions(self.timeline, times, periods or self.periods)

    def _inputs(self) -> Conditions:
        """Return the exposure and covariates of all rows that have them."""
        inputs = (self.exposure, self.covariates)
        lengths = [len(values) for values in inputs if values is not None]
        n_steps = min(lengths, default=_UNLIMITED_ROWS)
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
        needs_times = bool(self.periods or self.later_times)
        times = self.future_times(horizon) if needs_times else None
        self._check_later(times)
        inputs = self._inputs()[self.n_steps : self.n_steps + horizon]
        return replace(inputs, positions=self._positions(times))

    def _check_later(self, times: Any) -> None:
        """Refuse a keyword whose times run on to others than those of the forecast."""
        if times is None:
            return
        for name, readings in self.later_times.items():
            stated = readings[0]
            if not len(stated):
                continue
            if is_dated(stated) != is_dated(times):
                if name == "times" and is_dated(times):
                    warn(
                        "The rows ahead have dates, so their numbers in times are "
                        "unused."
                    )
            elif not any(same_times(reading, times) for reading in readings):
                subject = name if name == "times" else f"The index of {name}"
                raise ValueError(
                    f"{subject} runs on from {stated[0]} to {stated[-1]}, but the rows "
                    f"to forecast run from {times[0]} to {times[-1]}. Select those."
                )

    def ahead(self, lead: int) -> tuple[Conditions, np.ndarray]:
        """Return the conditions `lead` steps after each row, and where they are known.

        A sequence's exposure and covariates end with it, unless it is the last.
        """
        if self.later_times and self.times is not None:
            self._check_later(self.future_times(lead))
        bounds = self.series.bounds
        inputs = self._inputs()
        target_rows = np.arange(bounds[-1]) + lead
        if inputs.exposure is None and inputs.covariates is None:
            known = np.ones(len(target_rows), bool)
        else:
            input_ends = [*bounds[1:-1], inputs.n_steps]
            known = target_rows < np.repeat(input_ends, np.diff(bounds))
        positions_ahead = self._positions_ahead(lead)
        # Row 0 stands in where the inputs are not known.
        inputs_ahead = inputs[np.where(known, target_rows, 0)]
        return replace(inputs_ahead, positions=positions_ahead), known

    def _positions_ahead(self, lead: int) -> dict[int, np.ndarray]:
        """Return the place in each period of the time `lead` steps after each row."""
        current = self._positions(self.times)
        if not current or not lead:
            return current
        # Each sequence runs on for `lead` steps, and loses as many at its start.
        parts: dict[int, list[np.ndarray]] = {period: [] for period in current}
        for start, stop in pairwise(self.series.bounds):
            beyond = self._positions(self._times_after(self.times[start:stop], lead))
            for period in current:
                extended = np.append(current[period][start:stop], beyond[period])
                parts[period].append(extended[lead:])
        return {period: np.concatenate(parts[period]) for period in current}

    def _times_after(self, times: Any, n_steps: int) -> Any:
        """Return the times of the steps that follow one sequence's times."""
        if is_dated(times) == self.timeline.dated:
            return self.timeline.at(times).around(0, n_steps)
        return times[-1] + np.arange(1, n_steps + 1)
