"""Keep a run's trace, and decide from it when burn-in and the run end."""

from __future__ import annotations

from array import array
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._input.series import Summary
from .._model.likelihoods import Likelihood
from .diagnostics import still_climbing
from .posterior import Posterior
from .run import Schedule, Thinning
from .seeds import LARGE_COUNT, usual_count
from .sums import Sums

_CHECK_EVERY = 10
_LEAST_BURN_IN = 30
# Within this range, keep as many draws as burn-in took: a slow start is slow mixing.
_DRAWS_AFTER_FAST_START = 80
_DRAWS_AFTER_SLOW_START = 140
# Settled: an iteration gains less than this share of the log-likelihood, or on large
# counts this much for each count. Even there, the least number of draws must not reach
# the rise that draws a ConvergenceWarning.
_SETTLED_RISE = 6e-5
_STEEPEST_RISE = 2e-4
# Precise: between two checks, the mean of a bottom factor moves less of its weight.
# Large counts and wide tables need the finer bound. Other fits only take longer by it.
_PRECISE_SHIFT = 0.0125
_FINE_SHIFT = 0.008
# On large counts a draw is nearly the one before it, and neither the trace nor the
# means show how far a chain has yet to go. So many draws bring the score of later rows
# within 1% of a full run's: more where there are fewer rows than columns.
_LONG_TABLE_DRAWS = 200
_WIDE_TABLE_DRAWS = 420
# In a long table, a missing cell's rate then moves so slowly that it needs every draw.
_FEW_GAPS = 0.01  # of the cells


def schedule_for_counts(
    schedule: Schedule, summary: Summary, likelihood: Likelihood
) -> Schedule:
    """Let sweeps that stop early go on for as long as these counts need."""
    has_large_counts = usual_count(summary, likelihood) > LARGE_COUNT
    is_wide = summary.n_steps < len(summary.sums)
    schedule = replace(schedule, is_fine=has_large_counts or is_wide)
    sweeps_by_trace = schedule.solver == "gibbs" and schedule.if_brief is None
    if not (has_large_counts and sweeps_by_trace):
        return schedule
    if is_wide:
        return replace(schedule, least_draws=_WIDE_TABLE_DRAWS)
    n_gaps = summary.n_cells - summary.n_positive.sum()
    if n_gaps > _FEW_GAPS * summary.n_observed.sum():
        return replace(schedule, stops_early=False)
    return replace(schedule, least_draws=_LONG_TABLE_DRAWS)


def with_thinning(schedule: Schedule, n_draws: int, *, with_states: bool) -> Schedule:
    """Spread draws over the iterations that are sure to follow burn-in.

    So the spacing is known in advance, and no more draws are ever held than are kept.
    """
    n_sure = schedule.n_iter - schedule.n_burn_in
    if n_draws > n_sure:
        raise ValueError(
            f"keep_draws={n_draws} needs as many iterations after burn-in, but "
            f"max_iter and burn_in leave {n_sure}. Raise max_iter, or keep fewer draws."
        )
    if schedule.brief is not None:
        n_sure = min(n_sure, schedule.brief.n_draws)
    elif schedule.stops_early:
        n_sure = min(n_sure, max(_DRAWS_AFTER_FAST_START, schedule.least_draws))
    every = n_sure // n_draws if 0 < n_draws < n_sure else 1
    return replace(schedule, thinning=Thinning(n_draws, every, with_states))


class Monitor:
    """Yields the iterations. The rule for stopping early reads no clock."""

    def __init__(self, schedule: Schedule, sums: Sums, n_counts: float) -> None:
        self.schedule = schedule
        self.sums = sums
        self.n_counts = n_counts
        self.n_burn_in = schedule.n_burn_in  # Stopping early may shorten it.
        self.log_likelihood = array("d")
        self.delta = array("d")
        self.draws: deque[Posterior] = deque(maxlen=schedule.thinning.n_draws)
        self._means: np.ndarray | None = None  # the bottom loadings at the last check

    def __iter__(self) -> Iterator[Sums | None]:
        """Yield, for each iteration, the sums to add it to, or None in burn-in."""
        for n_done in self.schedule.counted(self.schedule.n_iter):
            is_check = self.schedule.stops_early and n_done % _CHECK_EVERY == 0
            if is_check and 0 < n_done < self.n_burn_in and self._settled():
                self.n_burn_in = n_done
            if is_check and n_done > self.n_burn_in and self._precise():
                after_burn_in = np.array(self.log_likelihood[self.n_burn_in :])
                is_climbing = still_climbing(after_burn_in)
                if not is_climbing and len(self.draws) == self.draws.maxlen:
                    return
                if is_climbing and n_done <= self.schedule.n_burn_in:
                    # Burn-in ended too soon.
                    self.n_burn_in = n_done
                    self._means = None
                    self.sums.clear()
                    self.draws.clear()
            yield self.sums if n_done >= self.n_burn_in else None

    @property
    def wants_draw(self) -> bool:
        """Tell whether the iteration that has just been summed belongs in `draws`."""
        thinning = self.schedule.thinning
        n_summed = self.sums.n_draws
        return thinning.n_draws > 0 and n_summed > 0 and n_summed % thinning.every == 0

    def record(self, log_likelihood: float, delta: float) -> None:
        """Close an iteration."""
        self.log_likelihood.append(log_likelihood)
        self.delta.append(delta)

    def trace(self) -> dict[str, np.ndarray]:
        """Return one value for each iteration."""
        return {
            "log_likelihood": np.array(self.log_likelihood),
            "delta": np.array(self.delta),
        }

    def _settled(self) -> bool:
        """Compare the last two quarters of the trace."""
        if self.schedule.brief is not None:
            return len(self.log_likelihood) >= self.schedule.brief.n_burn_in
        if len(self.log_likelihood) < _LEAST_BURN_IN:
            return False
        quarter = len(self.log_likelihood) // 4
        last_half = self.log_likelihood[-2 * quarter :]
        before, last = np.reshape(last_half, (2, quarter)).mean(axis=1)
        rise_per_iteration = (last - before) / quarter
        allowed = _SETTLED_RISE * max(abs(last), self.n_counts)
        return bool(rise_per_iteration <= min(allowed, _STEEPEST_RISE * abs(last)))

    def _precise(self) -> bool:
        """Compare the mean of the bottom loadings with that at the check before."""
        n_draws = self.sums.n_draws
        if self.schedule.brief is not None:
            return n_draws >= self.schedule.brief.n_draws
        bottom_sums = self.sums.loadings[0]
        assert bottom_sums is not None
        earlier = self._means
        self._means = bottom_sums / n_draws
        like_burn_in = np.clip(
            self.n_burn_in, _DRAWS_AFTER_FAST_START, _DRAWS_AFTER_SLOW_START
        )
        if earlier is None or n_draws < max(like_burn_in, self.schedule.least_draws):
            return False
        # Weight that leaves one column arrives in another, so the sum counts it twice.
        shift = np.abs(self._means - earlier).sum(axis=0).mean() / 2
        return bool(shift < (_FINE_SHIFT if self.schedule.is_fine else _PRECISE_SHIFT))
