"""Fits to a Panel, whose blend is judged on sequences and not on later rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._effects.dataset import Dataset
from .._effects.learner import learn_effects
from .._effects.request import SeasonRequest
from .._effects.settings import SETTINGS as EFFECTS
from .._forecasting.panel.forecaster import PanelBlend, learn_panel_blend
from .._forecasting.panel.settings import SETTINGS
from .._forecasting.panel.weights import TermWeights, learn_term_weights
from .._inference.chains import Job, run_chains
from .._inference.posterior import Posterior
from .._input.series import Series
from .._input.table import Table
from .buffer import RecentRows, StreamBuffer
from .fit import continues, dataset_of, model_of, season_for
from .holdout import separate_holdout_fit, with_holdout_fit
from .model import Model, PanelFit
from .panel_readout import fit_panel_readout
from .settings import Settings


def fit_panel(old: Model | None, table: Table, settings: Settings) -> Model:
    """Learn from a Panel, with new chains or with a model's."""
    settings, table = settings.for_panel(table.series), table.first()
    job, request = (
        settings.job(table.series, table.series.summary, old),
        _season(table, settings),
    )
    data = learn_effects(
        dataset_of(table, request, None), request, job.likelihood.noise
    )
    job, blend = replace(job, series=data.series), None
    seen, unseen = _split(data) if settings.blend else (data.series, data)
    # Rough factors need not visit every sequence, whether or not a blend follows.
    if settings.blend or (job.schedule.stops_early and job.schedule.solver == "gibbs"):
        job = with_holdout_fit(job, _holdout_rows(seen))
    runs = run_chains(job)
    model = model_of(runs, job.seed, table, data, old)
    if settings.blend:
        holdout_fits = [run.holdout_fit for run in runs if run.holdout_fit is not None]
        blend = _blend(model, job, data, holdout_fits, (seen, unseen))
    return _completed(model, table, data, settings, blend)


def fit_panel_stream(old: Model | None, table: Table, settings: Settings) -> Model:
    """Learn from further sequences, and from the recent ones what needs many."""
    settings = settings.for_panel(table.series).for_stream(table.n_steps, False)
    job, buffer = settings.job(table.series, table.series.summary, old), StreamBuffer(0)
    if old is None:
        table = table.first()
    else:
        continues(old, table)
        table, buffer = table.after(old.end.timeline, False, None), old.buffer
    buffer = buffer.including(table.n_steps, old.posteriors if old else [])
    request = _season(table, settings)
    data = recent = dataset_of(table, request, old.effects if old else None)
    if buffer.recent:
        recent = buffer.recent.followed_by(data, False)
    n_rows, bounds = recent.series.n_steps, recent.series.bounds
    rows, cells = SETTINGS.holdout_fit_size
    capacity = int(min(rows, cells * n_rows / max(recent.series.summary.n_cells, 1)))
    due = old is None or buffer.is_due(max(n_rows, capacity), capacity)
    recent = (
        recent.under(old.effects)
        if old and not due
        else learn_effects(recent, request, job.likelihood.noise)
    )
    data = data.under(recent.effects)
    job = replace(job, series=data.series)
    model = model_of(run_chains(job), job.seed, table, data, old)
    blend = old.panel.blend if old and old.panel and not due else None
    if settings.blend and not (blend and blend.ranker):
        n_old = int(np.searchsorted(bounds, n_rows - buffer.n_new))
        holdout_fits, numbers = (
            buffer.holdout_fits if n_old else [],
            np.arange(len(bounds) - 1),
        )
        split = _split(recent)
        if holdout_fits:  # They have seen all but the sequences that came since.
            split = (
                recent.series.sequences(numbers[:n_old]),
                _some(recent.sequences(numbers[n_old:]), 1),
            )
        blend = _blend(model, job, recent, holdout_fits, split)
    kept = recent.sequences(np.flatnonzero(bounds[1:] > n_rows - capacity))
    buffer = StreamBuffer(n_taught=n_rows) if due else buffer
    buffer = replace(
        buffer,
        recent=replace(
            RecentRows.of(replace(kept, targets=None), n_rows), targets=kept.targets
        ),
    )
    model = replace(model, buffer=buffer)
    return _completed(model, table, recent, settings, blend if settings.blend else None)


def _season(table: Table, settings: Settings) -> SeasonRequest:
    """Try only periods that the calendar repeats, however many rows there are."""
    request = season_for(table, settings, None)
    if request.explicit:
        return request
    found = replace(table, periods=request.periods).conditions.positions.items()
    periods = [p for p, each in found if np.ptp(each) >= EFFECTS.min_cycles * p]
    return replace(request, periods=tuple(periods))


def _some(data: Dataset, share: float) -> Dataset:
    return data.sequences(np.sort(_chosen(data.series, share)))


def _chosen(series: Series, share: float) -> np.ndarray:
    rows, cells = SETTINGS.held_out_size
    return series.some_sequences(min(rows, share * series.n_steps), cells)


def _split(data: Dataset) -> tuple[Series, Dataset]:
    """Return sequences for a pilot, and others to judge it on. A few serve as both."""
    series, n_sequences = data.series, len(data.series.bounds) - 1
    if n_sequences >= SETTINGS.least_sequences:
        unseen = np.sort(_chosen(series, SETTINGS.held_out_share))
        others = np.setdiff1d(np.arange(n_sequences), unseen, assume_unique=True)
        n_wanted = SETTINGS.statistics_size[0] * n_sequences // series.n_steps + 1
        seen = series.sequences(others[:: len(others) // n_wanted + 1])
        if seen.summary.n_observed.any():
            return seen, data.sequences(unseen)
    return series, _some(data, 1)


def _holdout_rows(series: Series) -> Series:
    share = SETTINGS.holdout_fit_sequences / (len(series.bounds) - 1)
    least = share * series.n_steps, share * series.summary.n_cells
    size = np.maximum(SETTINGS.holdout_fit_size, least)
    rows = series.sequences(np.sort(series.some_sequences(*size)))
    return rows if rows.summary.n_observed.any() else series


def _blend(
    model: Model,
    job: Job,
    data: Dataset,
    holdout_fits: list[Posterior],
    split: tuple[Series, Dataset],
) -> PanelBlend:
    n_earlier = model.trace["delta"].shape[1] if job.chains else 0
    holdout_fits = holdout_fits or separate_holdout_fit(
        job, _holdout_rows(split[0]), n_earlier
    )
    return learn_panel_blend(
        model.posteriors, data.series, holdout_fits, *split, job.n_threads
    )


def _completed(
    model: Model,
    table: Table,
    data: Dataset,
    settings: Settings,
    blend: PanelBlend | None,
) -> Model:
    """Add the sequences, a readout for any y, and without a blend the bare spread."""
    assert table.ids is not None
    if blend is None and settings.forecasts:
        blend = PanelBlend(learn_term_weights(model.posteriors, _some(data, 1), False))
    ids = table.ids if table.ids.dtype.kind in "biuf" else table.ids.astype(str)
    blend = blend or PanelBlend(TermWeights.first_guess(False))
    model = replace(model, panel=PanelFit(ids, table.series.bounds, blend))
    if data.targets is None:
        return model
    readout = fit_panel_readout(settings.readout, model, data, settings.n_threads)
    return replace(model, readout=readout, target_columns=table.target_columns)
