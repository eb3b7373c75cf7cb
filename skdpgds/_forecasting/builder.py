"""Build a forecaster around fitted chains, and keep it up with a stream."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._effects.dataset import Dataset
from .._inference.chains import Job, Pilot, run_chains
from .._inference.posterior import Posterior
from .._model.likelihoods import Poisson
from .._time.timeline import Timeline
from . import fixed_spread
from .blend_learner import count_cases, n_held_out
from .blends import HORIZONS, Blend, FixedBlend, LearnedBlend
from .forecaster import Forecaster
from .packs import Packs
from .settings import SETTINGS
from .walker import look_ahead

_MEMORY = 300  # rows after which the slowest average has forgotten its start
_MAX_CELLS = 500_000
_MIN_ROWS = 3  # to learn a horizon beyond the first
_PILOT_SHARE = 0.7  # of burn-in
_BRIEF_PILOT = 16  # Gibbs sweeps, where the fit stops early. Its warm-up does the rest.
_BYTES_PER_COLUMN, _BYTES_PER_CASE = 4000.0, 1300.0


def _split(job: Job) -> int | None:
    """Return the number of rows that a pilot may see, if it can learn and be judged."""
    split = job.series.n_steps - n_held_out(job.series.n_steps)
    usable = (
        split < job.series.n_steps
        and job.series.part(0, split).summary.n_observed.any()
    )
    return split if usable else None


def memory_needed(job: Job) -> float:
    """Estimate the bytes that learning a blend adds to a fit."""
    n_cases = count_cases(job.series, job.schedule.n_iter)
    return _BYTES_PER_COLUMN * job.series.n_features + _BYTES_PER_CASE * n_cases


def with_pilot(job: Job) -> Job:
    """Let new chains spend most of a long enough burn-in as the blend's pilots."""
    schedule, split = job.schedule, _split(job)
    n_iter = int(_PILOT_SHARE * schedule.n_burn_in)
    long_enough = n_iter >= max(schedule.n_iter / 5, 1) and not schedule.stops_early
    if split is None or job.chains is not None or not long_enough:
        return job
    return replace(job, pilot=Pilot(n_rows=split, n_iter=n_iter))


def separate_pilot(job: Job, n_earlier_iterations: int) -> list[Posterior]:
    """Run one new chain, at most a third as long as the others, on the earlier rows."""
    if (split := _split(job)) is None:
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
        series=job.series.part(0, split),
        schedule=schedule,
        chains=None,
        n_chains=1,
    )
    return [run_chains(job)[0].posterior]


def build_forecaster(
    posteriors: list[Posterior],
    training: Dataset,
    blend: Blend | None,
    timeline: Timeline,
) -> Forecaster:
    """Stand a blend at the end of the training rows. Without one, the model is bare."""
    bare = Forecaster.bare(posteriors, training.effects, timeline)
    if isinstance(bare.likelihood, Poisson):
        packs = Packs.of(training.series)
        bare = replace(bare, packs=packs if len(packs.columns) else None)
    if not isinstance(blend, LearnedBlend):
        return _with_spread(
            bare, training.since(training.series.n_steps - SETTINGS.max_held_out_rows)
        )
    series, terms = training.series, blend.terms
    start = max(series.n_steps - max([_MEMORY, *(4 * p for p in terms.periods)]), 0)
    tail, means = training.since(start), series.summary.robust_means
    if start:  # The rows before the tail still count in the running mean.
        means = series.part(0, start).summary.robust_means
    first = replace(bare.usual, memory=terms.memory(means, 1e-3, start))
    usual = replace(
        first, memory=terms.memory(series.summary.robust_means, 1, series.n_steps)
    )
    forecaster = replace(bare, blend=blend, usual=usual)
    for stretch in forecaster.walk(tail.series, tail.conditions, first):
        end = stretch.end
    if len(series.bounds) == 2:  # Its running mean is that of the clipped values.
        usual = replace(
            usual,
            memory=terms.memory(end.memory["averages"][0, 0, -1], 1, series.n_steps),
        )
    checksum = series.summary.checksum
    return replace(
        forecaster, usual=usual, learned=end, latest=end, learned_on=checksum
    )


def follow_stream(
    old: Forecaster,
    posteriors: list[Posterior],
    stretch: Dataset,
    timeline: Timeline,
    follows: bool,
) -> Forecaster:
    """Take in rows that the chains have just learned from, keeping the blend."""
    origin = old.learned if follows else old.usual
    for each in old.walk(stretch.series, stretch.conditions, origin):
        origin = each.end
    end = replace(origin, moments=[each.last for each in posteriors])
    return replace(
        old,
        posteriors=posteriors,
        usual=replace(old.usual, moments=[each.average for each in posteriors]),
        learned=end,
        latest=end,
        timeline=timeline,
        updated=False,
        learned_on=None,
    )


def _with_spread(bare: Forecaster, training: Dataset) -> Forecaster:
    """Learn the bare model's spread from rows that it has seen, so rather narrow."""
    series, likelihood = training.series, bare.likelihood
    columns = series.some_columns(_MAX_CELLS)
    stretches = bare.walk(series, training.conditions, bare.usual)
    states = np.concatenate([each.states[:-1] for each in stretches])
    values = series.dense(columns)
    exposure = training.effects.factors(training.conditions, columns).total
    sequence = np.searchsorted(series.bounds, np.arange(series.n_steps), side="right")
    # A forecast from the usual origin knows nothing, unlike those that users ask for.
    informed = np.append(False, sequence[1:] == sequence[:-1])
    blend = FixedBlend.bare(series.n_features)
    forecasts = look_ahead(bare.posteriors, states, HORIZONS, columns)
    for place, (horizon, model) in enumerate(zip(HORIZONS, forecasts, strict=True)):
        starts = np.flatnonzero(informed[: max(series.n_steps - horizon + 1, 0)])
        starts = starts[sequence[starts] == sequence[starts + horizon - 1]]
        targets = values[starts + horizon - 1]
        seen = ~np.isnan(targets)
        if seen.any(axis=1).sum() < (_MIN_ROWS if place else 1):
            break
        means = likelihood.exposed(model[starts], exposure[starts + horizon - 1])
        means = means.clip(likelihood.smallest, likelihood.largest)
        if place == 0:
            pooled = fixed_spread.learn_coefficients(
                targets[seen], means[seen], np.ones(seen.sum()), likelihood
            )
            blend.column_factors[columns] = fixed_spread.learn_column_factors(
                targets, means, pooled, likelihood
            )
        factors = np.broadcast_to(blend.column_factors[columns], seen.shape)
        blend.coefficients[place:] = fixed_spread.learn_coefficients(
            targets[seen], means[seen], factors[seen], likelihood
        )
    return replace(bare, blend=blend)
