"""A fit whose samples are a Panel's sequences. Its blend is judged on some of them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._effects.dataset import Dataset
from .._effects.request import SeasonRequest
from .._effects.settings import SETTINGS as EFFECTS
from .._forecasting.panel.blend import BareBlend, PanelBlend
from .._forecasting.panel.learning import (
    FIRST_SPREAD,
    learn_bare_blend,
    learn_panel_blend,
)
from .._forecasting.panel.lessons import Lesson
from .._forecasting.panel.settings import SETTINGS
from .._inference.chains import Job
from .._inference.run import Batching, BriefRun
from .._input.ids import as_text
from .._input.series import Series
from .._input.table import Table
from .buffer import RecentRows, StreamBuffer
from .holdout import (
    SomeSequences,
    sample_to_judge,
    sample_to_learn,
    separate_holdout_fit,
    with_holdout_fit,
)
from .model import Model, PanelFit
from .panel_readout import fit_panel_readout
from .plan import Plan, Stage
from .sample import learning_sample
from .settings import Settings

# Many sequences average out a draw's noise, and a chain comes most of the way on a
# sample of them. Neither features nor rankings gain from more sweeps than these.
_BRIEF_RUN = BriefRun(
    start_mass=2.0,  # where the posteriors of sparse panels lie
    n_occurrence_sweeps=10,
    n_bottom_sweeps=25,
    n_burn_in=10,
    n_draws=20,
)
# Hundreds of factors take longer to part, and sweeps of one layer are the cheapest.
_WIDE_BRIEF_RUN = replace(_BRIEF_RUN, n_bottom_sweeps=100)
# Pooled over a sequence, wide states from a finer filter make no better features.
_WIDE_FILTER_ROUNDS = 2
# Short sequences settle at once, so the last pass over them can be cheap.
_BATCHING = Batching(
    whole_sequences=True, max_start_sweeps=50, final_cost=1 / 16, min_final_sweeps=3
)
# An SGMCMC batch should cost about as much as the step that follows it.
_LOADINGS_PER_CELL = 100  # bottom loadings for each non-zero cell of a batch
_LEAST_CELLS = 2000  # which hide Python's cost
_LARGEST_BATCH = 0.25  # of all rows


class SequencePlan(Plan[SomeSequences]):
    """The steps are described in `Plan`."""

    def adapted(self, settings: Settings, series: Series, *, is_new: bool) -> Settings:
        if is_new and settings.is_wide:
            priors = replace(settings.priors, filter_rounds=_WIDE_FILTER_ROUNDS)
            settings = replace(settings, priors=priors)
        n_loadings = series.n_features * settings.priors.widths[0]
        n_cells = max(n_loadings / _LOADINGS_PER_CELL, _LEAST_CELLS)
        share = min(n_cells / max(series.summary.n_cells, 1), _LARGEST_BATCH)
        schedule = replace(
            settings.schedule,
            window=max(int(share * series.n_steps), settings.schedule.window),
            if_brief=_WIDE_BRIEF_RUN if settings.is_wide else _BRIEF_RUN,
            batching=_BATCHING,
        )
        # Bursts would mislead the factors of short, sparse sequences.
        return replace(settings, schedule=schedule, allow_bursts=True)

    def learned_from(self, series: Series, settings: Settings) -> Series:
        if _learns_from_a_sample(settings):
            return learning_sample(series, settings.priors.widths[0])
        return series

    def season(
        self, table: Table, settings: Settings, *, n_steps: int | None
    ) -> SeasonRequest:
        # However many rows there are, only the calendar can repeat a period.
        request = super().season(table, settings, n_steps=None)
        if request.explicit:
            return request
        positions = replace(table, periods=request.periods).conditions.positions
        repeated = [
            period
            for period, steps in positions.items()
            if np.ptp(steps) >= EFFECTS.min_cycles * period
        ]
        return replace(request, periods=tuple(repeated))

    def period_numbers(self, table: Table) -> np.ndarray | None:
        return table.period_numbers()

    def holdout(self, data: Dataset, settings: Settings) -> SomeSequences:
        if settings.blend:
            return SomeSequences.of(data)
        return SomeSequences(seen=data.series, lessons=[])

    def prepared(
        self, job: Job, holdout: SomeSequences | None, settings: Settings
    ) -> Job:
        if _learns_from_a_sample(settings):
            return job
        # Rough factors need not visit every sequence, whether or not a blend follows.
        starts_on_a_sample = settings.blend or job.schedule.brief is not None
        if holdout is not None and starts_on_a_sample:
            return with_holdout_fit(job, sample_to_learn(holdout.seen))
        return job

    def with_samples(self, model: Model, table: Table) -> Model:
        ids = table.ids
        assert ids is not None
        if ids.dtype.kind not in "biuf":
            ids = as_text(ids)  # A saved model holds no objects.
        bare = BareBlend(FIRST_SPREAD)
        return replace(model, panel=PanelFit(ids, table.series.bounds, bare))

    def with_forecasts(self, stage: Stage, holdout: SomeSequences) -> Model:
        model = stage.model
        if not stage.settings.blend:
            sample = sample_to_judge(stage.data)
            return _with_blend(model, learn_bare_blend(model.posteriors, sample))
        fits = holdout.fits
        if not fits:
            n_earlier = model.n_iter if stage.previous else 0
            seen = sample_to_learn(holdout.seen)
            fits = separate_holdout_fit(stage.job, seen, n_earlier)
        blend = learn_panel_blend(
            model.posteriors,
            stage.data,
            fits,
            holdout.seen,
            holdout.lessons,
            stage.job.n_threads,
        )
        return _with_blend(model, blend)

    def readout(self, model: Model, data: Dataset, settings: Settings) -> Any:
        return fit_panel_readout(settings.readout, model, data, settings.n_threads)

    def follows(self, previous: Model, table: Table) -> bool:
        return False

    def placed_after(self, previous: Model, table: Table) -> Table:
        return table.anywhere_on(previous.end.timeline).reaching_newest_row()

    def recent_rows(
        self,
        buffer: StreamBuffer,
        batch: Dataset,
        season: SeasonRequest,
        *,
        follows: bool,
    ) -> Dataset:
        if buffer.recent is None:
            return batch
        return buffer.recent.followed_by(batch, continues=False)

    def capacity(self, recent: Dataset, season: SeasonRequest) -> int:
        max_rows, max_cells = SETTINGS.holdout_fit_size
        n_cells = max(recent.series.summary.n_cells, 1)
        return int(min(max_rows, max_cells * recent.series.n_steps / n_cells))

    def has_blend(self, model: Model) -> bool:
        return not model.sequences.blend.is_bare

    def holdout_since(self, buffer: StreamBuffer, recent: Dataset) -> SomeSequences:
        bounds = recent.series.bounds
        n_old = int(np.searchsorted(bounds, bounds[-1] - buffer.n_new))
        if not (n_old and buffer.holdout_fits):
            return SomeSequences.of(recent)
        numbers = np.arange(len(bounds) - 1)
        return SomeSequences(
            seen=recent.series.sequences(numbers[:n_old]),
            lessons=[Lesson.of_all(sample_to_judge(recent.sequences(numbers[n_old:])))],
            fits=buffer.holdout_fits,
        )

    def with_kept_forecasts(
        self, stage: Stage, previous: Model, batch: Dataset, *, follows: bool
    ) -> Model:
        return _with_blend(stage.model, previous.sequences.blend)

    def refilled(
        self,
        buffer: StreamBuffer,
        recent: Dataset,
        capacity: int,
        season: SeasonRequest,
        settings: Settings,
    ) -> StreamBuffer:
        ends = recent.series.bounds[1:]
        latest = recent.sequences(np.flatnonzero(ends > ends[-1] - capacity))
        return replace(buffer, recent=RecentRows.of(latest))


def _learns_from_a_sample(settings: Settings) -> bool:
    """Tell whether to spare wide factors most rows. Kept draws are of all rows."""
    return settings.is_wide and not settings.keep_draws


def _with_blend(model: Model, blend: PanelBlend) -> Model:
    return replace(model, panel=replace(model.sequences, blend=blend))
