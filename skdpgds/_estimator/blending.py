"""Plan and build the regressor's forecaster around the chains of a fit."""

from __future__ import annotations

from dataclasses import replace

from .._forecasting import builder
from .._forecasting.blend_learner import learn_blend, n_held_out
from .._forecasting.forecaster import Forecaster
from .._inference.chains import Job
from .._inference.run import Run
from .planning import Plan


def job_for_blend(plan: Plan) -> Job:
    """Check that the blend fits in memory too, and put any pilot in the burn-in."""
    job = replace(plan.job, later_bytes=builder.memory_needed(plan.job))
    return job if job.schedule.streaming else builder.with_pilot(job)


def forecaster_after(
    plan: Plan, runs: list[Run], old: Forecaster | None, blended: bool, n_iter: int
) -> Forecaster:
    """Build the forecaster around chains that have now run n_iter iterations in all."""
    job, posteriors, recent = plan.job, [run.posterior for run in runs], plan.recent
    if old is not None and not plan.relearns and blended != old.blend.is_bare:
        follows = job.schedule.continues
        return builder.follow_stream(
            old, posteriors, plan.given, plan.timeline, follows
        )
    blend, n_earlier = None, n_iter - len(runs[0].trace["delta"])
    # A warm start on the same rows keeps a blend that had a pilot as long as its own.
    if old is not None and old.suits(recent) and job.schedule.n_iter <= n_earlier:
        blend = old.blend if blended else None
    elif blended:
        pilots = [run.pilot for run in runs if run.pilot is not None]
        n_unseen = n_held_out(job.series.n_steps)
        if plan.backlog is not None:
            pilots, n_unseen = plan.backlog.pilots, plan.backlog.n_new
        pilots = pilots or builder.separate_pilot(job, n_earlier)
        blend = learn_blend(recent, pilots, n_unseen, posteriors, plan.max_iter)
    return builder.build_forecaster(posteriors, recent, blend, plan.timeline)
