"""A chain that has not seen the latest rows, so that a blend can judge it on them."""

from dataclasses import replace

from .._forecasting.series.blend_learner import count_cases, n_held_out
from .._inference.chains import HoldoutFit, Job, run_chains
from .._inference.posterior import Posterior
from .._input.series import Series

_PILOT_SHARE = 0.7  # of burn-in
_BRIEF_PILOT = 16  # Gibbs sweeps, where the fit stops early. Its warm-up does the rest.
_PANEL_PILOT = 16  # likewise, at the start of a Panel's own chains
_BYTES_PER_COLUMN, _BYTES_PER_CASE = 4000.0, 1300.0


def earlier_rows(job: Job) -> Series | None:
    """Return the rows that a pilot may see, if it can learn and be judged."""
    split = job.series.n_steps - n_held_out(job.series.n_steps)
    rows = job.series.part(0, split)
    return (
        rows if split < job.series.n_steps and rows.summary.n_observed.any() else None
    )


def with_blend_memory(job: Job) -> Job:
    """Count the bytes that learning a blend adds, and so check that they are there."""
    n_bytes = _BYTES_PER_CASE * count_cases(job.series, job.schedule.n_iter)
    return replace(job, later_bytes=n_bytes + _BYTES_PER_COLUMN * job.series.n_features)


def with_holdout_fit(job: Job, series: Series | None) -> Job:
    """Let new chains spend most of a long enough burn-in on some rows, as pilots."""
    schedule, n_iter = job.schedule, int(_PILOT_SHARE * job.schedule.n_burn_in)
    long_enough = n_iter >= max(schedule.n_iter / 5, 1)
    if schedule.stops_early:
        n_iter, long_enough = (
            min(n_iter, _PANEL_PILOT),
            long_enough and schedule.if_brief is not None,
        )
    if series is None or job.chains is not None or not long_enough:
        return job
    return replace(job, holdout_fit=HoldoutFit(series=series, n_iter=n_iter))


def separate_holdout_fit(
    job: Job, series: Series | None, n_earlier_iterations: int
) -> list[Posterior]:
    """Run one new chain, at most a third as long as the others, on some rows."""
    if series is None:
        return []
    n_iter = max((n_earlier_iterations + job.schedule.n_iter) // 3, 1)
    if job.schedule.stops_early and job.schedule.solver == "gibbs":
        n_iter = min(n_iter, _BRIEF_PILOT)
    label = job.schedule.progress and "pilot for the blend"
    schedule = replace(
        job.schedule, n_iter=n_iter, n_burn_in=n_iter // 2, progress=label
    )
    job = replace(
        job,
        series=series,
        holdout_fit=None,
        schedule=schedule,
        chains=None,
        n_chains=1,
    )
    return [run_chains(job)[0].posterior]
