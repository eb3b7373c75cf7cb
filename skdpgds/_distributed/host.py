"""What a worker keeps of one partition, for the length of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from .. import _kernels
from .._inference.chain import Chain
from .._inference.gibbs import starting_path
from .._inference.partition import Partition
from .._input.exposure import Exposure
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.series import Series, Summary
from .._kernels.threads import team_of
from .blocks import joined
from .partitions import Message

_RUN = 8  # rows of a sample that stay together


@dataclass(frozen=True)
class Description:
    """All that the client learns of a partition's rows."""

    summary: Summary
    is_uneven: bool  # some cells are missing, or exposed unlike the rest of their row
    exposure_sum: float
    n_open: int
    sample: Series | None


class Host:
    """A Dask actor. Its methods take and give one object, which Dask pickles whole."""

    def __init__(self, first_row: int, pieces: dict[str, list[Any]]) -> None:
        given = {name: joined(parts) for name, parts in pieces.items()}
        try:
            self.table = read_table(given.pop("X"), RowData(**given))
        except ValueError as error:
            raise ValueError(f"{error} Rows count from row {first_row} of X.") from None

    def call(self, message: SimpleNamespace) -> SimpleNamespace:
        """Run a method by its name."""
        return SimpleNamespace(value=getattr(self, message.name)(*message.arguments))

    def describe(self, n_sampled: float) -> Description:
        """Sum up the rows, and add a sample of so many, if that is any."""
        series, exposure = self.table.series, self.table.exposure
        summary, sample = series.summary, None
        if n_sampled >= series.n_steps:
            sample = series.take(np.arange(series.n_steps), series.bounds)
        elif n_sampled:
            length = min(_RUN, series.n_steps)
            sample = series.sample(int(np.ceil(n_sampled / length)), length)
        exposure = np.ones((0, 1)) if exposure is None else exposure
        return Description(
            summary=replace(summary, fingerprints=np.empty(0)),
            is_uneven=exposure.shape[1] > 1
            or summary.n_cells > summary.n_positive.sum(),
            exposure_sum=float(exposure.sum()),
            n_open=int(np.count_nonzero(exposure)),
            sample=sample,
        )

    def start(self, chain: Chain, usual_effort: float, n_threads: int) -> None:
        """Filter the rows under a chain's matrices, as the start of their theta."""
        series, exposure = self.table.series, self.table.exposure
        if exposure is not None:
            series = series.exposed(Exposure(rows=exposure[:, 0] / usual_effort))
        chain, rows = chain.resumed(chain.priors), series.all_rows()
        with team_of(n_threads) as team:
            path = starting_path(replace(chain, checksum=0), series, rows, team)
        self.partition = Partition(path, rows, _kernels.core.Team())
        self.layers, self.n_threads = path.layers, n_threads

    def step(self, step: Message) -> Any:
        """Take a step. No helper thread is left waiting between two."""
        if self.n_threads == 1 or step.path is None:
            return step.run(self.partition, self.layers)
        with team_of(self.n_threads) as self.partition.team:
            return step.run(self.partition, self.layers)

    def finish(self, number: int) -> list[np.ndarray]:
        """Keep a chain's means of theta and delta, and return their sums."""
        sums = self.partition.scratch["sums"]
        theta, delta = sums.states(self.partition.rows.observed)
        self.means = getattr(self, "means", {}) | {number: [*theta, delta]}
        return [each.sum(axis=0) for each in self.means[number]]

    def states(self, number: int) -> list[np.ndarray]:
        """Return a chain's means."""
        if not hasattr(self, "means"):
            raise RuntimeError("The worker that held this theta was lost. Fit again.")
        return self.means[number]
