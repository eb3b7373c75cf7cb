"""The steps of `fit` and of `partial_fit`. Each returns a whole model.

Where samples that are rows need something else than samples that are sequences, the
step is left to the `Plan`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._effects.dataset import Dataset
from .._effects.effects import Effects
from .._effects.learner import learn_effects, usual_effort
from .._effects.request import SeasonRequest
from .._forecasting.series.forecaster import Forecaster
from .._inference.chains import run_chains
from .._inference.run import Run
from .._input.sequences import rows_of_prefixes
from .._input.series import Series, Summary
from .._input.table import Table
from .buffer import StreamBuffer, check_target_shape
from .draws import stacked_draws
from .forgetting import check_stream_can_go_on
from .model import Model
from .panel_readout import PanelReadout
from .plan import Plan, Stage
from .readout import Readout
from .sample import require_room_for_states, with_states_of
from .settings import Settings
from .sizing import Size
from .states import local_model


def fit(plan: Plan, table: Table, settings: Settings, previous: Model | None) -> Model:
    """Learn from these rows alone, with new chains or with those of a model."""
    settings = settings.sized(Size.of(table.series.summary), previous)
    settings = plan.adapted(settings, table.series, is_new=previous is None)
    sample = plan.learned_from(table.series, settings)
    job = settings.job(sample, table.series.summary, previous)
    needs_states = settings.store_states and sample is not table.series
    if needs_states:
        require_room_for_states(table.series, job)
    table = table.first()

    season = plan.season(table, settings, n_steps=table.n_steps)
    data = _dataset(table, season, earlier=None)
    data = learn_effects(data, season, job.likelihood.noise)
    if settings.blend:
        data = replace(data, period_numbers=plan.period_numbers(table))

    holdout = plan.holdout(data, settings)
    sample = plan.learned_from(data.series, settings)  # now under the effects
    job = plan.prepared(replace(job, series=sample), holdout, settings)
    runs = run_chains(job)
    if needs_states:
        runs = [with_states_of(data.series, run, job) for run in runs]
    model = plan.with_samples(model_of(runs, job.seed, table, data, previous), table)

    if settings.forecasts:
        stage = Stage(model, previous, job, data, settings)
        fits = [run.holdout_fit for run in runs if run.holdout_fit is not None]
        model = plan.with_forecasts(stage, replace(holdout, fits=fits))
    model = _with_readout(plan, model, _by_target(data, table), table, settings)
    return plan.with_end_state(model, data, model.start, settings)


def partial_fit(
    plan: Plan, table: Table, settings: Settings, previous: Model | None
) -> Model:
    """Learn the factors from one more batch, and the rest from the recent rows.

    What many rows have taught is kept until the stream has brought enough of its own.
    """
    if previous is None:
        follows = False
        table = table.first()
        buffer = StreamBuffer(n_taught=0, n_new=table.n_steps)
    else:
        _check_same_target(previous, table)
        check_stream_can_go_on(previous, table, settings)
        follows = plan.follows(previous, table)
        table = plan.placed_after(previous, table)
        buffer = previous.buffer.including(table.n_steps, previous.posteriors)
    settings = settings.sized(Size(table.series.n_features), previous)
    settings = plan.adapted(settings, table.series, is_new=previous is None)
    settings = settings.for_stream(table.n_steps, continues=follows)
    job = settings.job(table.series, table.series.summary, previous)

    # Effects and blends need many rows, so they are learned again only now and then.
    season = plan.season(table, settings, n_steps=None)
    if previous is not None and not season.explicit and settings.season == "auto":
        # One batch may span too few cycles to suggest a period that is in use.
        season = season.including(previous.effects.periods)
    batch = _dataset(table, season, earlier=previous.effects if previous else None)
    recent = plan.recent_rows(buffer, batch, season, follows=follows)
    capacity = plan.capacity(recent, season)
    if previous is None or buffer.is_due(recent.series.n_steps, capacity):
        relearn = True
        recent = learn_effects(recent, season, job.likelihood.noise)
    else:
        relearn = False
        recent = recent.under(previous.effects)
    batch = batch.under(recent.effects)

    job = plan.prepared(replace(job, series=batch.series), None, settings)
    runs = run_chains(job)
    has_enough = buffer.has_enough(recent.series.n_steps, capacity)
    keeps_readout = table.targets is not None and not has_enough
    if previous is not None and keeps_readout:
        runs = _with_earlier_means(runs, previous, batch, settings, follows=follows)
    model = plan.with_samples(model_of(runs, job.seed, table, batch, previous), table)

    if settings.forecasts:
        stage = Stage(model, previous, job, recent, settings)
        if previous is None or relearn or plan.has_blend(previous) != settings.blend:
            model = plan.with_forecasts(stage, plan.holdout_since(buffer, recent))
        else:
            model = plan.with_kept_forecasts(stage, previous, batch, follows=follows)

    if table.snapshots is not None and table.targets is not None:
        # The readout learns from the buffer too, so that must hold the snapshots.
        snapshots = _by_target(batch, table)
        recent = plan.recent_rows(buffer, snapshots, season, follows=follows)
        recent = recent.under(batch.effects)
    if relearn:
        buffer = StreamBuffer(n_taught=recent.series.n_steps)
    buffer = plan.refilled(buffer, recent, capacity, season, settings)
    model = replace(model, buffer=buffer)
    before = previous.end if previous and follows else model.start
    if previous is not None and keeps_readout:
        model = replace(
            model, readout=previous.readout, target_columns=previous.target_columns
        )
    elif table.targets is not None:
        model = _with_readout(plan, model, recent, table, settings)
        # Later rows must go on from the states that this readout was fitted to. The
        # scale and the slow averages that were carried along belong to earlier factors.
        model = _with_refiltered_end(model, recent.series)
        afresh = replace(model.start, occurred=before.occurred)
        return plan.with_end_state(model, recent, afresh, settings)
    return plan.with_end_state(model, batch, before, settings)


def _with_refiltered_end(model: Model, series: Series) -> Model:
    """Find each chain's state after some rows anew, from the usual state."""
    latents = []
    for means in model.posteriors:
        with local_model(means, series, n_threads=1) as local:
            latents.append(local.state_after(series, means.average))
    return replace(model, end=replace(model.end, latents=latents))


def _with_earlier_means(
    runs: list[Run],
    previous: Model,
    batch: Dataset,
    settings: Settings,
    *,
    follows: bool,
) -> list[Run]:
    """Let the chains move on, but show the means that a kept readout was fitted to."""
    series = batch.series
    state = previous.end if follows else previous.start
    kept = []
    for run, means, before in zip(
        runs, previous.posteriors, state.latents, strict=True
    ):
        with local_model(means, series, settings.n_threads) as local:
            states = local.smooth(series, before, previous.seed)
            last = local.state_after(series, before)
        posterior = replace(means, theta=states.theta, delta=states.delta, last=last)
        kept.append(replace(run, posterior=posterior))
    return kept


def _check_same_target(previous: Model, table: Table) -> None:
    was = "next_step" if previous.readout is None else "y"
    now = "next_step" if table.targets is None else "y"
    if was != now:
        raise ValueError(
            f"partial_fit was learning the target {was!r}, and is now given {now!r}. "
            "Pass y in every call, or in none."
        )
    if previous.target_columns and table.target_columns:
        previous.target_columns.check(table.target_columns, "y")
    is_default = isinstance(previous.readout, Readout | PanelReadout)
    if is_default and table.targets is not None:
        check_target_shape(table.targets, previous.readout.intercept.shape)


def _dataset(table: Table, season: SeasonRequest, earlier: Effects | None) -> Dataset:
    """Return the rows, with no effects yet. A stream keeps its exposure's scale."""
    if earlier is None:
        earlier = Effects(
            usual_effort=usual_effort(table.exposure),
            covariate_names=table.covariate_names,
        )
    effects = Effects(
        season_required=season.explicit,
        usual_effort=earlier.usual_effort,
        covariate_names=earlier.covariate_names,
        covariate_levels=table.covariate_levels,
    )
    periods = tuple({*season.periods, *earlier.periods})
    conditions = replace(table, periods=periods).conditions.copy()
    targets = table.targets if table.snapshots is None else None
    return Dataset(table.series, conditions, effects, targets=targets)


def _by_target(data: Dataset, table: Table) -> Dataset:
    """Return a sample for each target. Only snapshots have to be laid out again."""
    if table.snapshots is None or table.targets is None:
        return data
    rows, bounds = rows_of_prefixes(data.series.bounds, table.snapshots)
    series = data.series.take(rows, bounds)
    return Dataset(series, data.conditions[rows], data.effects, targets=table.targets)


def _with_readout(
    plan: Plan, model: Model, data: Dataset, table: Table, settings: Settings
) -> Model:
    if data.targets is None:
        return model
    readout = plan.readout(model, data, settings)
    return replace(model, readout=readout, target_columns=table.target_columns)


def model_of(
    runs: list[Run], seed: int, table: Table, data: Dataset, previous: Model | None
) -> Model:
    """Gather the chains into a model whose forecasts are bare."""
    summary = table.series.summary
    trace = {key: np.array([run.trace[key] for run in runs]) for key in runs[0].trace}
    n_burn_in = runs[0].n_burn_in
    unseen = np.flatnonzero(summary.n_observed == 0)
    if previous is None:
        best = int(trace["log_likelihood"][:, n_burn_in:].mean(axis=1).argmax())
        columns = table.columns
    else:
        best = previous.best  # Another chain's factors would be other columns.
        columns = previous.columns
        unseen = np.intersect1d(unseen, previous.unseen)
        trace = {key: np.hstack([previous.trace[key], trace[key]]) for key in trace}
        n_burn_in += previous.n_iter

    posteriors = [run.posterior for run in runs]
    bare = Forecaster.bare(posteriors, data.effects)
    last_latents = [posterior.last for posterior in posteriors]
    return Model(
        chains=[run.chain for run in runs],
        forecaster=bare,
        best=best,
        seed=seed,
        trace=trace,
        n_burn_in=n_burn_in,
        columns=columns,
        unseen=unseen,
        buffer=StreamBuffer(n_taught=table.n_steps),
        end=replace(bare.usual, latents=last_latents, timeline=table.timeline),
        conditions=data.conditions,
        last_sequence=table.sequences[1] if table.sequences else None,
        checksum=summary.checksum,
        fingerprints=summary.fingerprints,
        longest=_longest_sequence(summary, previous),
        flat_output=table.flat_output,
        draws=stacked_draws(runs),
    )


def _longest_sequence(summary: Summary, previous: Model | None) -> int | None:
    """Return the longest so far, or None if any call brought just one sequence."""
    if summary.longest == summary.n_steps:
        return None
    if previous is None:
        return summary.longest
    if previous.longest is None:
        return None
    return max(summary.longest, previous.longest)
