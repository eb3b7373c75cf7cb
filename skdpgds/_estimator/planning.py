"""Settle what one call of fit or partial_fit learns, and from which rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._effects.learner import learn_effects, usual_effort
from .._effects.placing import Placed, place
from .._effects.request import SeasonRequest, read_season
from .._fit.model import Model
from .._fit.stream import Backlog, Stretch
from .._inference.chains import Job, is_large
from .._input.labels import Columns
from .._input.series import Series
from .._input.table import Table
from .._model.likelihoods import choose_likelihood
from .._model.priors import Priors
from .._time.timeline import Timeline, start_timeline
from .._utils.arguments import generator
from .parameters import read_n_threads, read_priors, read_schedule


@dataclass(frozen=True)
class Plan:
    """One call of fit or partial_fit."""

    job: Job
    max_iter: int
    given: Dataset  # the rows of this call
    recent: Dataset  # in a stream, with earlier rows in front
    targets: np.ndarray | None  # of the recent rows
    # What the stream had brought, if this call goes on with one; and whether the
    # effects are learned anew, as they always are in a fit.
    backlog: Backlog | None
    relearns: bool
    next_backlog: Backlog
    timeline: Timeline
    columns: Columns | None
    last_sequence: str | None


def plan_fit(
    estimator: Any,
    old: Model | None,
    table: Table,
    targets: np.ndarray | None,
    *,
    streaming: bool,
    forecasts: bool | None,
    whole: Series | None = None,
) -> Plan:
    """Plan to continue an `old` fit, or to start one.

    `forecasts` says whether a regressor blends forecasts; it is None for a transformer.
    If the table is only the end of the rows, `whole` has the summary of them all.
    """
    job = _job(estimator, old, table, streaming, whole)
    series, going_on = job.series, old if streaming else None
    placed = _placed(table, going_on, job.schedule.continues)
    request = read_season(estimator.season, placed.timeline, forecasts is not False)
    request.check(placed.times, None if streaming else series.n_steps)
    in_use = going_on.effects.periods if going_on else ()
    placed = replace(placed, periods=tuple({*request.periods, *in_use}))
    conditions = placed.conditions.copy()
    stretch, backlog = (
        Stretch(
            series=series,
            conditions=conditions,
            targets=targets,
            n_needed=max(request.periods) if request.explicit else 0,
        ),
        None,
    )
    if going_on is not None:
        backlog = going_on.backlog.including(series.n_steps, going_on.posteriors)
        stretch = stretch.after(backlog.recent, job.schedule.continues)
    if going_on is None or backlog is None or backlog.is_due(stretch):
        recent = _learn(stretch, request, table, going_on, job.likelihood.noise)
        next_backlog = Backlog(n_taught=stretch.series.n_steps)
    else:
        recent = Dataset.of(stretch.series, stretch.conditions, going_on.effects)
        next_backlog = backlog
    if streaming and (
        request.periods or table.covariates is not None or forecasts is not None
    ):
        next_backlog = replace(next_backlog, recent=stretch.latest())
    given = recent
    if stretch.series is not series:
        given = Dataset.of(series, conditions, recent.effects)
    return Plan(
        job=replace(job, series=given.series),
        max_iter=estimator.max_iter,
        given=given,
        recent=recent,
        targets=stretch.targets,
        backlog=backlog,
        relearns=not next_backlog.n_new,
        next_backlog=next_backlog if forecasts else replace(next_backlog, pilots=[]),
        timeline=placed.timeline,
        columns=old.columns if old else table.columns,
        last_sequence=table.sequences and table.sequences[1],
    )


def _job(
    estimator: Any,
    old: Model | None,
    table: Table,
    streaming: bool,
    whole: Series | None,
) -> Job:
    series, priors = table.series, read_priors(estimator)
    assert series is not None
    schedule = read_schedule(estimator, series.n_steps if streaming else None)
    if old is None:
        seed = int(generator(estimator.random_state).integers(2**63))
        likelihood = choose_likelihood(estimator.likelihood, whole or series)
    else:
        _check_resumable(estimator, old, priors)
        seed, likelihood = old.seed, old.best_posterior.likelihood
        same = table.sequences is None or table.sequences[0] == old.last_sequence
        schedule = replace(schedule, continues=streaming and same)
    if estimator.early_stopping == "auto" and old is None and not streaming:
        untouched = (estimator.max_iter, estimator.burn_in) == (1000, 0.5)
        alone = estimator.n_chains == 1 and schedule.solver == "gibbs"
        stops_early = (
            untouched and alone and is_large(whole or series, priors, likelihood)
        )
        schedule = replace(schedule, stops_early=stops_early)
    return Job(
        series=series,
        priors=priors,
        likelihood=likelihood,
        schedule=schedule,
        chains=old.chains if old else None,
        n_chains=estimator.n_chains,
        n_jobs=estimator.n_jobs,
        n_threads=read_n_threads(estimator),
        seed=seed,
    )


def _check_resumable(estimator: Any, old: Model, priors: Priors) -> None:
    fitted = old.best_posterior.likelihood.name
    for name, was, now in (
        ("n_components", old.best_posterior.priors.widths, priors.widths),
        ("n_chains", len(old.chains), estimator.n_chains),
        ("likelihood", fitted, estimator.likelihood.replace("auto", fitted)),
    ):
        if was != now:
            raise ValueError(
                f"The fit cannot be continued: {name} was {was!r} and is now "
                f"{now!r}. Set it back, or fit with warm_start=False."
            )


def _placed(table: Table, stream: Model | None, continues: bool) -> Placed:
    if stream is not None:
        check = "raise" if continues else None
        return place(table, stream.timeline, (), follows=continues, check=check)
    assert table.series is not None
    bounds, times = table.series.bounds, table.times
    timeline = start_timeline(times, bounds, framed=table.framed)
    if times is None and len(bounds) == 2:
        times = np.arange(bounds[-1])
    timeline = replace(timeline, whole_days=table.whole_days)
    return Placed(table=table, times=times, timeline=timeline, periods=())


def _learn(
    stretch: Stretch,
    request: SeasonRequest,
    table: Table,
    stream: Model | None,
    unit: float,
) -> Dataset:
    """Learn seasons and covariates. A stream keeps the scale of its first exposure."""
    like = Effects(
        needs_place=request.explicit,
        usual_effort=stream.effects.usual_effort
        if stream
        else usual_effort(table.exposure),
        covariate_names=(stream.effects if stream else table).covariate_names,
        covariate_levels=table.covariate_levels,
    )
    series, conditions = stretch.series, stretch.conditions
    effects, held_out = learn_effects(series, conditions, request, like, unit)
    return replace(Dataset.of(series, conditions, effects), held_out=held_out)
