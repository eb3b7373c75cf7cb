"""Rows that a blend is judged on, and the holdout fits that have not seen them.

On its own training rows the model flatters itself, and would get too much weight.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._effects.dataset import Dataset
from .._forecasting.panel.lessons import Lesson
from .._forecasting.panel.settings import SETTINGS as PANEL
from .._forecasting.panel.trends import has_drifted, n_trend_periods
from .._forecasting.series.blend_learner import n_held_out
from .._inference.chains import HoldoutFit, Job, run_chains
from .._inference.posterior import Posterior
from .._inference.run import Thinning
from .._input.sequences import position_in_sequence
from .._input.series import Series

_SHARE_OF_BURN_IN = 0.7  # that a new chain may spend as its own holdout fit
# That is too short to stand for the finished chain if under one in so many iterations.
_LEAST_SHARE_ONE_IN = 5
_SEPARATE_SHARE_ONE_IN = 3  # the length of a separate one, likewise
_BRIEF_SWEEPS = 16  # where the fit stops early. The warm-up does the rest.


@dataclass(frozen=True)
class LastRows:
    """The latest rows of a series."""

    n_rows: int
    fits: list[Posterior] = field(default_factory=list)  # none until they have run


@dataclass(frozen=True)
class SomeSequences:
    """Rows of a Panel for holdout fits to learn from, and others to judge them on.

    Those are other sequences. On a calendar they are also the last periods of all,
    since a fit that had seen what is popular then would flatter itself.
    """

    seen: Series
    lessons: list[Lesson]
    fits: list[Posterior] = field(default_factory=list)  # none until they have run

    @classmethod
    def of(cls, data: Dataset) -> SomeSequences:
        """Choose the rows."""
        first_later = _first_later_period(data)
        if first_later is not None and data.period_numbers is not None:
            earlier = data.rows_where(data.period_numbers < first_later)
            if has_drifted(data.series.summary, earlier.series.summary):
                seen, lesson = _split_sequences(earlier)
                lesson = replace(lesson, share=1 - PANEL.later_cases_share)
                return cls(seen, [lesson, _later_lesson(data, first_later)])
        seen, lesson = _split_sequences(data)
        return cls(seen, [lesson])


def _first_later_period(data: Dataset) -> int | None:
    """Return the first of the periods to hold out, if the calendar can spare any."""
    if data.period_numbers is None:
        return None
    is_visit = data.series.summary.fingerprints > 0
    periods, n_visits = np.unique(data.period_numbers[is_visit], return_counts=True)
    n_from_end = np.cumsum(n_visits[::-1])
    n_needed = int(np.searchsorted(n_from_end, PANEL.later_visits)) + 1
    n_needed = max(n_needed, PANEL.least_later_periods)
    n_spare = np.searchsorted(n_from_end, PANEL.later_share * is_visit.sum(), "right")
    n_affordable = n_trend_periods(data.series.n_features) - 1
    n_later = min(n_needed, int(n_spare), n_affordable)
    return int(periods[-n_later]) if n_later else None


def _later_lesson(data: Dataset, first_period: int) -> Lesson:
    size = PANEL.later_size
    sample = data.sequences(np.sort(data.series.some_sequences(size.rows, size.cells)))
    assert sample.period_numbers is not None
    is_unseen = sample.period_numbers >= first_period
    return Lesson(sample, is_unseen, PANEL.later_cases_share, first_period)


def _split_sequences(data: Dataset) -> tuple[Series, Lesson]:
    """Return rows to learn from, and a lesson of others. At worst, they are one."""
    series = data.series
    n_sequences = len(series.bounds) - 1
    is_held_out = np.zeros(n_sequences, bool)
    if n_sequences >= PANEL.least_sequences:
        is_held_out[_choose_to_judge(series, PANEL.held_out_share)] = True
    lengths = np.diff(series.bounds)
    is_unseen = np.repeat(is_held_out, lengths)
    if np.count_nonzero(series.summary.fingerprints[is_unseen]) >= PANEL.enough_rows:
        # The item statistics read no more rows than this, so no more are copied.
        others = np.flatnonzero(~is_held_out)
        n_wanted = PANEL.statistics_size.rows * n_sequences // series.n_steps + 1
        seen = series.sequences(others[:: len(others) // n_wanted + 1])
        lesson = Lesson.of_all(data.sequences(np.flatnonzero(is_held_out)))
    else:  # Those would teach too little, so the others give up their last rows.
        n_seen = np.ceil((1 - PANEL.held_out_share) * lengths)
        is_unseen |= position_in_sequence(series.bounds) >= np.repeat(n_seen, lengths)
        seen = data.rows_where(~is_unseen).series
        lesson = Lesson(data, is_unseen)
    if is_unseen.any() and seen.summary.n_observed.any():
        return seen, lesson
    return series, Lesson.of_all(sample_to_judge(data))


def earlier_rows(series: Series) -> Series | None:
    """Return the rows before `LastRows`, if a fit can learn on them and be judged."""
    n_unseen = n_held_out(series.n_steps)
    rows = series.part(0, series.n_steps - n_unseen)
    if n_unseen and rows.summary.n_observed.any():
        return rows
    return None


def sample_to_judge(data: Dataset) -> Dataset:
    """Return as many of some sequences as a blend can use."""
    return data.sequences(_choose_to_judge(data.series, share=1))


def _choose_to_judge(series: Series, share: float) -> np.ndarray:
    max_rows, max_cells = PANEL.held_out_size
    n_rows = min(max_rows, share * series.n_steps)
    return np.sort(series.some_sequences(n_rows, max_cells))


def sample_to_learn(series: Series) -> Series:
    """Return as many of some sequences as a holdout fit needs."""
    least_share = PANEL.holdout_fit_sequences / (len(series.bounds) - 1)
    usual_rows, usual_cells = PANEL.holdout_fit_size
    n_rows = max(usual_rows, least_share * series.n_steps)
    n_cells = max(usual_cells, least_share * series.summary.n_cells)
    sample = series.sequences(np.sort(series.some_sequences(n_rows, n_cells)))
    return sample if sample.summary.n_observed.any() else series


def with_holdout_fit(job: Job, seen: Series | None) -> Job:
    """Let new chains spend most of their burn-in on some rows, if it is long enough."""
    schedule = job.schedule
    n_iter = int(_SHARE_OF_BURN_IN * schedule.n_burn_in)
    long_enough = n_iter >= max(schedule.n_iter / _LEAST_SHARE_ONE_IN, 1)
    if seen is None or job.chains is not None or not long_enough:
        return job
    if schedule.stops_early:
        if schedule.if_brief is None:
            # Such a burn-in ends by its trace, which must be of one set of rows.
            return job
        n_iter = min(n_iter, _BRIEF_SWEEPS)
    return replace(job, holdout_fit=HoldoutFit(series=seen, n_iter=n_iter))


def separate_holdout_fit(
    job: Job, seen: Series | None, n_earlier_iterations: int
) -> list[Posterior]:
    """Run one new, shorter chain on some rows."""
    if seen is None:
        return []
    schedule = job.schedule
    n_iter = max((n_earlier_iterations + schedule.n_iter) // _SEPARATE_SHARE_ONE_IN, 1)
    if schedule.stops_early and schedule.solver == "gibbs":
        n_iter = min(n_iter, _BRIEF_SWEEPS)
    label = None if schedule.progress is None else "holdout fit for the blend"
    schedule = replace(
        schedule,
        n_iter=n_iter,
        n_burn_in=n_iter // 2,
        progress=label,
        thinning=Thinning(),
    )
    job = replace(
        job, series=seen, holdout_fit=None, schedule=schedule, chains=None, n_chains=1
    )
    return [run.posterior for run in run_chains(job)]
