"""The steps of a fit that depend on whether a sample is a row or a sequence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .._effects.dataset import Dataset
from .._effects.request import SeasonRequest, read_season
from .._inference.chains import Job
from .._input.series import Series
from .._input.table import Table
from .._model.state import State
from .buffer import StreamBuffer
from .holdout import LastRows, SomeSequences
from .model import Model
from .settings import Settings

Holdout = TypeVar("Holdout", LastRows, SomeSequences)


@dataclass(frozen=True)
class Stage:
    """A fit whose chains have run, and whose forecasts are yet to be learned."""

    model: Model
    previous: Model | None
    job: Job
    data: Dataset  # to learn them from: in a stream, the recent rows
    settings: Settings


class Plan(ABC, Generic[Holdout]):
    """What `fit.py` asks for, in the order in which it does. A plan has no state."""

    def adapted(self, settings: Settings, series: Series, *, is_new: bool) -> Settings:
        """Return the settings as they suit such samples."""
        return settings

    def learned_from(self, series: Series, settings: Settings) -> Series:
        """Return the rows that `fit` learns the factors from: these, or a sample."""
        return series

    def season(
        self, table: Table, settings: Settings, *, n_steps: int | None
    ) -> SeasonRequest:
        """Return the periods to try. With `n_steps`, no further rows will come."""
        detect_seasons = settings.blend or not settings.forecasts
        request = read_season(settings.season, table.timeline, detect_seasons)
        request.check(table.times, n_steps)
        return request

    def period_numbers(self, table: Table) -> np.ndarray | None:
        """Return each row's place on a calendar that the samples share, if needed."""
        return None

    @abstractmethod
    def holdout(self, data: Dataset, settings: Settings) -> Holdout:
        """Choose the rows that the blend is judged on."""

    @abstractmethod
    def prepared(self, job: Job, holdout: Holdout | None, settings: Settings) -> Job:
        """Return the job to run, whose chains may begin without the holdout."""

    def with_samples(self, model: Model, table: Table) -> Model:
        """Record which samples the model has learned from."""
        return model

    @abstractmethod
    def with_forecasts(self, stage: Stage, holdout: Holdout) -> Model:
        """Learn the blend, or else the bare model's spread."""

    @abstractmethod
    def readout(self, model: Model, data: Dataset, settings: Settings) -> Any:
        """Fit the regression of the targets."""

    def with_end_state(
        self, model: Model, data: Dataset, before: State, settings: Settings
    ) -> Model:
        """Complete the state from which later rows go on, if any can."""
        return model

    # The rest is for partial_fit alone.

    @abstractmethod
    def follows(self, previous: Model, table: Table) -> bool:
        """Tell whether a batch goes on with the model's last sequence."""

    @abstractmethod
    def placed_after(self, previous: Model, table: Table) -> Table:
        """Place a batch on the model's timeline."""

    @abstractmethod
    def recent_rows(
        self,
        buffer: StreamBuffer,
        batch: Dataset,
        season: SeasonRequest,
        *,
        follows: bool,
    ) -> Dataset:
        """Return the batch, behind any buffered rows that are worth having."""

    @abstractmethod
    def capacity(self, recent: Dataset, season: SeasonRequest) -> int:
        """Return how many such rows the buffer holds."""

    @abstractmethod
    def has_blend(self, model: Model) -> bool:
        """Tell whether a model's forecasts are blended."""

    @abstractmethod
    def holdout_since(self, buffer: StreamBuffer, recent: Dataset) -> Holdout:
        """Hold out what the buffer's fits have not seen, if there are such fits."""

    @abstractmethod
    def with_kept_forecasts(
        self, stage: Stage, previous: Model, batch: Dataset, *, follows: bool
    ) -> Model:
        """Carry the previous blend over to the new chains."""

    @abstractmethod
    def refilled(
        self,
        buffer: StreamBuffer,
        recent: Dataset,
        capacity: int,
        season: SeasonRequest,
        settings: Settings,
    ) -> StreamBuffer:
        """Return the buffer with what a later call will need."""
