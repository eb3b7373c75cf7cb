"""A fit whose samples are rows. Its blend is judged on the latest of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._effects.dataset import Dataset
from .._effects.request import SeasonRequest
from .._forecasting.series.blend_learner import count_cases, learn_blend, n_held_out
from .._forecasting.series.blends import Blend
from .._forecasting.series.builder import build_forecaster, follow_stream
from .._inference.chains import Job
from .._input.table import Table
from .._model.state import State
from .buffer import RecentRows, StreamBuffer, capacity_for
from .holdout import LastRows, earlier_rows, separate_holdout_fit, with_holdout_fit
from .model import Model
from .plan import Plan, Stage
from .readout import fit_readout, half_lives_of
from .settings import Settings
from .states import averages_after, filter_layers, occurred_after

# What learning a blend takes, as measured by benchmarks/limits.py.
_BYTES_PER_COLUMN = 4000.0
_BYTES_PER_CASE = 1300.0


class RowPlan(Plan[LastRows]):
    """The steps are described in `Plan`."""

    def holdout(self, data: Dataset, settings: Settings) -> LastRows:
        return LastRows(n_rows=n_held_out(data.series.n_steps))

    def prepared(self, job: Job, holdout: LastRows | None, settings: Settings) -> Job:
        if not settings.blend:
            return job
        # Counting the blend's memory here refuses a fit before its chains have run.
        n_bytes = _BYTES_PER_CASE * count_cases(job.series, job.schedule.n_iter)
        n_bytes += _BYTES_PER_COLUMN * job.series.n_features
        job = replace(job, later_bytes=n_bytes)
        if holdout is None:
            return job
        return with_holdout_fit(job, earlier_rows(job.series))

    def with_forecasts(self, stage: Stage, holdout: LastRows) -> Model:
        model = stage.model
        blend = _blend(stage, holdout) if stage.settings.blend else None
        forecaster, end = build_forecaster(
            model.forecaster, model.end, stage.data, blend
        )
        return replace(model, forecaster=forecaster, end=end)

    def readout(self, model: Model, data: Dataset, settings: Settings) -> Any:
        assert data.targets is not None
        layers = filter_layers(
            model, data.series, model.start, settings.n_threads, with_volume=True
        )
        return fit_readout(settings.readout, layers, data.targets)

    def with_end_state(
        self, model: Model, data: Dataset, before: State, settings: Settings
    ) -> Model:
        half_lives = half_lives_of(model.readout) or settings.half_lives
        end = replace(
            model.end,
            averages=averages_after(model, data.series, before, half_lives),
            occurred=occurred_after(data.series, before),
        )
        return replace(model, end=end)

    def follows(self, previous: Model, table: Table) -> bool:
        return table.sequences is None or table.sequences[0] == previous.last_sequence

    def placed_after(self, previous: Model, table: Table) -> Table:
        follows = self.follows(previous, table)
        if_seen = "raise" if follows else None
        return table.after(previous.end.timeline, follows=follows, if_seen=if_seen)

    def recent_rows(
        self,
        buffer: StreamBuffer,
        batch: Dataset,
        season: SeasonRequest,
        *,
        follows: bool,
    ) -> Dataset:
        if buffer.recent is None or batch.series.n_steps >= capacity_for(batch, season):
            return batch
        return buffer.recent.followed_by(batch, continues=follows)

    def capacity(self, recent: Dataset, season: SeasonRequest) -> int:
        return capacity_for(recent, season)

    def has_blend(self, model: Model) -> bool:
        return not model.forecaster.blend.is_bare

    def holdout_since(self, buffer: StreamBuffer, recent: Dataset) -> LastRows:
        if buffer.holdout_fits:
            return LastRows(n_rows=buffer.n_new, fits=buffer.holdout_fits)
        return LastRows(n_rows=n_held_out(recent.series.n_steps))

    def with_kept_forecasts(
        self, stage: Stage, previous: Model, batch: Dataset, *, follows: bool
    ) -> Model:
        model = stage.model
        before = previous.end if follows else previous.start
        forecaster, end = follow_stream(
            model.forecaster, model.end, batch, previous.forecaster, before
        )
        return replace(model, forecaster=forecaster, end=end)

    def refilled(
        self,
        buffer: StreamBuffer,
        recent: Dataset,
        capacity: int,
        season: SeasonRequest,
        settings: Settings,
    ) -> StreamBuffer:
        has_covariates = recent.conditions.covariates is not None
        if season.periods or has_covariates or settings.forecasts:
            buffer = replace(buffer, recent=RecentRows.latest(recent, capacity))
        if not settings.blend:
            buffer = replace(buffer, holdout_fits=[])
        return buffer


def _blend(stage: Stage, holdout: LastRows) -> Blend:
    previous = stage.previous
    job = stage.job
    n_earlier = previous.n_iter if previous else 0
    # A warm start on the same rows keeps its blend, unless this run is the longer one.
    same_rows = previous is not None and previous.forecaster.suits(stage.data)
    if previous and same_rows and job.schedule.n_iter <= n_earlier:
        return previous.forecaster.blend
    fits = holdout.fits
    if not fits:
        fits = separate_holdout_fit(job, earlier_rows(job.series), n_earlier)
    return learn_blend(
        stage.data,
        fits,
        holdout.n_rows,
        stage.model.posteriors,
        stage.settings.max_iter,
    )
