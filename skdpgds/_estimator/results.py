"""What lies ahead of one series, or of each sequence of a Panel, as users get it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fit.model import Model
from .._forecasting.forecast import Forecast
from .._forecasting.paths import sample_paths
from .._forecasting.ranking import Ranking, rank_chances
from .._input.labels import Columns
from .._input.results import long_table, times_after, wide_table
from .._input.table import Table
from .._model.state import LatentState, State
from .._time.indexes import is_dated
from .._time.timeline import START
from .._utils.arguments import check_real


@dataclass(frozen=True)
class ForecastResult:
    """A forecast with its labels. A Panel's arrays lead with an axis of sequences."""

    model: Model
    table: Table  # the rows that it follows, which may be none
    state: State  # after them; for a Panel, the average
    last: np.ndarray  # each sequence's last state, as `State.flat` lays it out
    forecast: Forecast  # the rows of one sequence after another

    @property
    def horizon(self) -> int:
        """Return the number of rows ahead of each sequence."""
        return len(self.forecast.means) // len(self.last)

    @property
    def columns(self) -> Columns | None:
        """Return the labels of the fit, or else those of the rows."""
        return self.model.columns or self.table.columns

    def wide(self, values: np.ndarray) -> Any:
        """Return a value for each cell: as a frame, if the rows came as a dated one."""
        if self.table.ids is None:
            return wide_table(values, self.state.timeline, self.columns)
        return values.reshape(len(self.last), self.horizon, -1)

    def quantiles(self, levels: list[float]) -> np.ndarray:
        """Return (n_levels, horizon, n_features), for each sequence of a Panel."""
        found = self.forecast.quantiles(levels)
        if self.table.ids is None:
            return found
        return found.reshape(len(levels), len(self.last), self.horizon, -1).swapaxes(
            0, 1
        )

    def bands(self, coverage: float) -> dict[str, np.ndarray]:
        """Return each cell's mean and its central interval."""
        tail = (1 - check_real("coverage", coverage, 0, 1, strict=True)) / 2
        lower, upper = self.forecast.quantiles([tail, 1 - tail])
        return {"mean": self.forecast.expected(), "lower": lower, "upper": upper}

    def times(self) -> Any:
        """Return the time of each row ahead. Without dates, they count the steps."""
        table, timeline = self.table, self.state.timeline
        given = table.later_times.get("times", [()])[0]
        if len(given) == self.horizon and (not timeline.dated or timeline.step is None):
            return given
        if table.ids is None:
            return times_after(timeline, self.horizon)
        known = (
            table.times is not None
            and timeline.kind != "rows"
            and timeline.step is not None
        )
        if known and timeline.dated == is_dated(table.times):
            return times_after(
                timeline, self.horizon, table.times[table.series.bounds[1:] - 1]
            )
        return np.tile(times_after(START, self.horizon), len(self.last))

    def long(self, values: dict[str, np.ndarray]) -> Any:
        """Return a table with a row for each cell."""
        n_rows, width = self.forecast.means.shape
        cells = {
            "time": self.times().repeat(width),
            "feature": np.tile(np.arange(width), n_rows),
        }
        if self.table.ids is not None:
            cells = {"sequence": self.table.ids.repeat(self.horizon * width)} | cells
        cells |= {name: each.ravel() for name, each in values.items()}
        return long_table(cells, self.state.timeline, self.columns)

    def ranking(self, m: int, new_only: bool) -> Ranking:
        """Rank one series' next row, whose cells are taken to be independent."""
        found, had = self.forecast, np.zeros(self.forecast.means.shape, bool)
        if new_only and self.state.occurred is None:
            raise ValueError(
                "This model was saved before skdpgds kept what a series has had. For "
                "new_only, fit it again, or pass all rows as X with sequence_ids."
            )
        had[0, self.state.occurred if new_only else []] = True
        likelihood = self.model.forecaster.likelihood
        zeros = likelihood.log_density(0 * found.means, found.means, found.excess)
        return rank_chances(np.where(found.closed, 0, zeros), found.expected(), had, m)

    def paths(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return (n_draws, horizon, n_features) draws, for each sequence of a Panel."""
        model, forecaster = self.model, self.model.forecaster
        if model.panel is None:
            given = self.state.latents, forecaster.shares(self.state)
            return sample_paths(self.forecast, model.posteriors, *given, n_draws, rng)
        out = np.empty((len(self.last), n_draws, self.horizon, model.n_features))
        cuts, shares = (
            np.cumsum(model.best_posterior.priors.widths),
            model.panel.blend.term_weights.shares(),
        )
        for place, chains in enumerate(self.last):
            latents = [
                LatentState(np.split(each, cuts)[:-1], each[-1]) for each in chains
            ]
            rows = slice(place * self.horizon, (place + 1) * self.horizon)
            own = self.forecast[rows]
            out[place] = sample_paths(
                own, model.posteriors, latents, shares, n_draws, rng
            )
        return out


def ranking_table(ranking: Ranking, ids: np.ndarray, columns: Columns | None) -> Any:
    """Return a table with a row for each sequence and rank."""
    sequences, ranks = np.nonzero(ranking.columns >= 0)
    cells = {
        "sequence": ids[sequences],
        "rank": ranks + 1,
        "feature": ranking.columns[sequences, ranks].astype(np.int64),
        "probability": ranking.chances[sequences, ranks].astype(np.float64),
    }
    return long_table(cells, START, columns)
