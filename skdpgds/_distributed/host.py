"""What a worker keeps of one partition, for the length of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _kernels
from .._inference.chain import NO_SERIES, Chain
from .._inference.gibbs import starting_path
from .._inference.partition import Partition
from .._input.exposure import Exposure
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.series import Series, Summary
from .._kernels.threads import team_of
from .chunks import joined
from .partitions import Message

_RUN = 8  # rows of a sample that stay together


@dataclass(frozen=True)
class Description:
    """All that the client learns of a partition's rows."""

    summary: Summary
    is_uneven: bool  # some cells are missing, or exposed unlike the rest of their row
    exposure_sum: float
    n_open: int  # the rows whose exposure is not zero
    sample: Series | None


@dataclass(frozen=True)
class StateSums:
    """A chain's means, summed over a partition's rows."""

    theta: list[np.ndarray]  # per layer, (K,)
    delta: float


class Host:
    """A Dask actor. Its methods take and give one object, which Dask pickles whole."""

    def __init__(self, first_row: int, pieces: dict[str, list[Any]]) -> None:
        # For each finished chain, by its number: each layer's theta, and then delta.
        self.means: dict[int, list[np.ndarray]] = {}
        inputs = {name: joined(parts) for name, parts in pieces.items()}
        X = inputs.pop("X")
        try:
            self.table = read_table(X, RowData(**inputs))
        except ValueError as error:
            raise ValueError(f"{error} Rows count from row {first_row} of X.") from None

    def call(self, message: SimpleNamespace) -> SimpleNamespace:
        """Run a method by its name."""
        method = getattr(self, message.name)
        return SimpleNamespace(value=method(*message.arguments))

    def describe(self, n_sampled: float) -> Description:
        """Sum up the rows, and add a sample of so many, if that is any."""
        series = self.table.series
        summary = series.summary
        sample = None
        if n_sampled >= series.n_steps:
            sample = series.take(np.arange(series.n_steps), series.bounds)
        elif n_sampled:
            length = min(_RUN, series.n_steps)
            sample = series.sample(int(np.ceil(n_sampled / length)), length)
        exposure = self.table.exposure
        if exposure is None:
            exposure = np.ones((0, 1))
        has_cell_exposure = exposure.shape[1] > 1
        has_missing_cells = summary.n_cells > summary.n_positive.sum()
        return Description(
            summary=replace(summary, fingerprints=np.empty(0)),
            is_uneven=has_cell_exposure or has_missing_cells,
            exposure_sum=float(exposure.sum()),
            n_open=int(np.count_nonzero(exposure)),
            sample=sample,
        )

    def start(self, chain: Chain, usual_effort: float, n_threads: int) -> None:
        """Filter the rows under a chain's matrices, as the start of their theta."""
        series = self.table.series
        exposure = self.table.exposure
        if exposure is not None:
            series = series.exposed(Exposure(rows=exposure[:, 0] / usual_effort))
        chain = replace(chain.resumed(chain.priors), checksum=NO_SERIES)
        rows = series.all_rows()
        with team_of(n_threads) as team:
            path = starting_path(chain, series, rows, team)
        self.partition = Partition(path, rows, _kernels.core.Team())
        self.layers = path.layers  # all of them, also while the bottom is swept alone
        self.n_threads = n_threads

    def step(self, message: Message) -> Any:
        """Take a step. No helper thread is left waiting between two."""
        if self.n_threads == 1 or message.path is None:
            return message.run(self.partition, self.layers)
        with team_of(self.n_threads) as team:
            self.partition.team = team
            return message.run(self.partition, self.layers)

    def finish(self, number: int) -> StateSums:
        """Keep a chain's means of theta and delta, and return their sums."""
        sums = self.partition.scratch["sums"]
        theta, delta = sums.states(self.partition.rows.observed)
        self.means[number] = [*theta, delta]
        return StateSums(
            theta=[layer.sum(axis=0) for layer in theta], delta=delta.sum()
        )

    def states(self, number: int) -> list[np.ndarray]:
        """Return a chain's means."""
        if not self.means:
            raise RuntimeError("The worker that held this theta was lost. Fit again.")
        return self.means[number]
