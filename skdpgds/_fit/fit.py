"""A new fit, a warm start and a stream. Each returns a whole model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._effects.learner import learn_effects, usual_effort
from .._effects.request import SeasonRequest, read_season
from .._forecasting.series.blend_learner import learn_blend, n_held_out
from .._forecasting.series.builder import build_forecaster, follow_stream
from .._forecasting.series.forecaster import Forecaster
from .._inference.chains import Job, run_chains
from .._inference.posterior import Posterior
from .._inference.run import Run
from .._input.table import Table
from .._model.state import State
from .buffer import RecentRows, StreamBuffer, capacity_for
from .holdout import (
    earlier_rows,
    separate_holdout_fit,
    with_blend_memory,
    with_holdout_fit,
)
from .model import Model, occurred_after
from .readout import fit_readout, half_lives_of
from .settings import Settings


def fit(table: Table, settings: Settings) -> Model:
    """Learn from the rows with new chains."""
    return fit_more(None, table, settings)


def fit_more(old: Model | None, table: Table, settings: Settings) -> Model:
    """Go on with a model's chains, if there is one, on these rows alone."""
    job, table = settings.job(table.series, table.series.summary, old), table.first()
    request = season_for(table, settings, table.n_steps)
    data = learn_effects(
        dataset_of(table, request, None), request, job.likelihood.noise
    )
    job = replace(job, series=data.series)
    if settings.blend:
        job = with_holdout_fit(with_blend_memory(job), earlier_rows(job))
    runs = run_chains(job)
    model = model_of(runs, job.seed, table, data, old)
    if settings.forecasts:
        holdout_fits = [run.holdout_fit for run in runs if run.holdout_fit is not None]
        n_unseen = n_held_out(table.n_steps)
        model = _with_forecasts(model, old, job, data, settings, holdout_fits, n_unseen)
    model = _with_readout(model, data, table, settings)
    return with_end_state(model, data, model.start, settings)


def fit_stream(old: Model | None, table: Table, settings: Settings) -> Model:
    """Learn from one more stretch, and from the recent rows what needs many of them."""
    follows = old is not None and continues(old, table)
    settings = settings.for_stream(table.n_steps, follows)
    job, buffer = settings.job(table.series, table.series.summary, old), None
    if old is None:
        table = table.first()
    else:
        table = table.after(old.end.timeline, follows, "raise" if follows else None)
        buffer = old.buffer.including(table.n_steps, old.posteriors)
    request = season_for(table, settings, None)
    data = recent = dataset_of(table, request, old.effects if old else None)
    if buffer and buffer.recent and table.n_steps < capacity_for(data, request):
        recent = buffer.recent.followed_by(data, follows)
    capacity, n_recent = capacity_for(recent, request), recent.series.n_steps
    if old is None or buffer is None or buffer.is_due(n_recent, capacity):
        recent, kept = learn_effects(recent, request, job.likelihood.noise), None
    else:
        recent, kept = recent.under(old.effects), buffer
    data = data.under(recent.effects)
    job = replace(job, series=data.series)
    runs = run_chains(with_blend_memory(job) if settings.blend else job)
    model = model_of(runs, job.seed, table, data, old)
    before = old.end if old and follows else (old or model).start
    if not settings.forecasts:
        pass
    elif old and kept and settings.blend != old.forecaster.blend.is_bare:
        found = follow_stream(model.forecaster, model.end, data, old.forecaster, before)
        model = replace(model, forecaster=found[0], end=found[1])
    else:
        unseen = (
            (buffer.holdout_fits, buffer.n_new)
            if buffer
            else ([], n_held_out(n_recent))
        )
        model = _with_forecasts(model, old, job, recent, settings, *unseen)
    kept = kept or StreamBuffer(n_taught=n_recent)
    if request.periods or table.covariates is not None or settings.forecasts:
        kept = replace(kept, recent=RecentRows.of(recent, capacity))
    model = replace(
        model, buffer=kept if settings.blend else replace(kept, holdout_fits=[])
    )
    model = _with_readout(model, recent, table, settings)
    return with_end_state(model, data, before if follows else model.start, settings)


def continues(old: Model, table: Table) -> bool:
    """Tell whether a stream's rows go on with its last sequence, after checking y."""
    was, now = (
        "next_step" if each is None else "y" for each in (old.readout, table.targets)
    )
    if was != now:
        raise ValueError(
            f"partial_fit was learning the target {was!r}, and is now given {now!r}. "
            "Pass y in every call, or in none."
        )
    if old.target_columns and table.target_columns:
        old.target_columns.check(table.target_columns, "y")
    return table.sequences is None or table.sequences[0] == old.last_sequence


def season_for(table: Table, settings: Settings, n_steps: int | None) -> SeasonRequest:
    acts = settings.blend or not settings.forecasts
    request = read_season(settings.season, table.timeline, acts)
    request.check(table.times, n_steps)
    return request


def dataset_of(table: Table, request: SeasonRequest, old: Effects | None) -> Dataset:
    """Return the rows, with no effects yet. A stream keeps its exposure's scale."""
    periods = tuple({*request.periods, *(old.periods if old else ())})
    effects = Effects(
        needs_place=request.explicit,
        usual_effort=old.usual_effort if old else usual_effort(table.exposure),
        covariate_names=(old or table).covariate_names,
        covariate_levels=table.covariate_levels,
    )
    conditions = replace(table, periods=periods).conditions.copy()
    return Dataset(table.series, conditions, effects, targets=table.targets)


def model_of(
    runs: list[Run], seed: int, table: Table, data: Dataset, old: Model | None
) -> Model:
    """Gather the chains into a model whose forecasts are bare."""
    summary, posteriors = table.series.summary, [run.posterior for run in runs]
    trace = {key: np.array([run.trace[key] for run in runs]) for key in runs[0].trace}
    kept = trace["log_likelihood"][:, runs[0].n_burn_in :]
    unseen, best = np.flatnonzero(summary.n_observed == 0), kept.mean(axis=1).argmax()
    if old is not None:  # Another chain's factors would be other columns.
        unseen, best = np.intersect1d(unseen, old.unseen), old.best
        trace = {key: np.hstack([old.trace[key], trace[key]]) for key in trace}
    longest = None
    if summary.longest < summary.n_steps and (old is None or old.longest):
        longest = max(summary.longest, (old.longest or 0) if old else 0)
    bare, last = Forecaster.bare(posteriors, data.effects), [p.last for p in posteriors]
    return Model(
        chains=[run.chain for run in runs],
        forecaster=bare,
        best=int(best),
        seed=seed,
        trace=trace,
        n_burn_in=trace["delta"].shape[1] - kept.shape[1],
        columns=(old or table).columns,
        unseen=unseen,
        buffer=StreamBuffer(n_taught=table.n_steps),
        end=replace(bare.usual, latents=last, timeline=table.timeline),
        conditions=data.conditions,
        last_sequence=table.sequences and table.sequences[1],
        checksum=summary.checksum,
        fingerprints=summary.fingerprints,
        longest=longest,
        flat_output=table.flat_output,
    )


def _with_forecasts(
    model: Model,
    old: Model | None,
    job: Job,
    data: Dataset,
    settings: Settings,
    holdout_fits: list[Posterior],
    n_unseen: int,
) -> Model:
    """Learn the blend, on rows of which the pilots have not seen the last n_unseen."""
    blend, n_earlier = None, old.trace["delta"].shape[1] if old else 0
    # A warm start on the same rows keeps a blend that had a pilot as long as its own.
    if old and old.forecaster.suits(data) and job.schedule.n_iter <= n_earlier:
        blend = old.forecaster.blend if settings.blend else None
    elif settings.blend:
        holdout_fits = holdout_fits or separate_holdout_fit(
            job, earlier_rows(job), n_earlier
        )
        blend = learn_blend(
            data, holdout_fits, n_unseen, model.posteriors, settings.max_iter
        )
    forecaster, end = build_forecaster(model.forecaster, model.end, data, blend)
    return replace(model, forecaster=forecaster, end=end)


def _with_readout(
    model: Model, data: Dataset, table: Table, settings: Settings
) -> Model:
    if data.targets is None:
        return model
    layers = model.filter(data.series, model.start, settings.n_threads, volume=True)
    readout = fit_readout(settings.readout, layers, data.targets)
    return replace(model, readout=readout, target_columns=table.target_columns)


def with_end_state(
    model: Model, data: Dataset, before: State, settings: Settings
) -> Model:
    """Complete the state at the end of the rows with what only the rows can tell."""
    half_lives = half_lives_of(model.readout) or settings.half_lives
    averages = model.averages_after(data.series, before, half_lives)
    occurred = occurred_after(data.series, before)
    return replace(model, end=replace(model.end, averages=averages, occurred=occurred))
