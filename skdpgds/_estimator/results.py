"""What lies ahead of some sequences. One series is one sequence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fit.model import Model
from .._forecasting.forecast import Forecast, PathStart
from .._forecasting.ranking import Ranking
from .._input.column_types import ColumnType
from .._input.labels import Columns
from .._input.results import long_table
from .._input.table import Table
from .._model.state import LatentState, State
from .._time.timeline import START
from .._utils.arguments import check_real

# A cell's peak bytes: for its mean alone, with its spread, and for each quantile.
_MEAN_BYTES = 24
_SPREAD_BYTES = 120
_QUANTILE_BYTES = 24
# A path is drawn step by step, with so many copies of a row and of a state.
_WORKING_ROWS = 10
_WORKING_STATES = 5


def bytes_per_cell(n_levels: int | None) -> int:
    """Return what a forecast needs: for so many quantiles, or with None for means."""
    if n_levels is None:
        return _MEAN_BYTES
    return _SPREAD_BYTES + _QUANTILE_BYTES * n_levels


def bytes_per_path(model: Model, horizon: int) -> float:
    """Return what one drawn path needs."""
    n_values = (horizon + _WORKING_ROWS) * model.n_features
    return 8.0 * (n_values + _WORKING_STATES * sum(model.widths))


@dataclass(frozen=True)
class ForecastResult:
    """A forecast with its labels. Every array returned leads with the sequences."""

    model: Model
    table: Table  # the rows that it follows, which may be none
    state: State  # after them, or the model's own if sequences start afresh
    last_states: np.ndarray  # of each sequence, as `State.flat` lays them out
    forecast: Forecast  # the rows of one sequence after another

    @property
    def n_sequences(self) -> int:
        """Return the length of the leading axis."""
        return len(self.last_states)

    @property
    def horizon(self) -> int:
        """Return the number of rows ahead of each sequence."""
        return len(self.forecast.means) // self.n_sequences

    @property
    def columns(self) -> Columns | None:
        """Return the labels of the fit, or else those of the rows."""
        return self.model.columns or self.table.columns

    def means(self) -> np.ndarray:
        """Return (n_sequences, horizon, n_features)."""
        return self.forecast.expected().reshape(self.n_sequences, self.horizon, -1)

    def quantiles(self, levels: list[float]) -> np.ndarray:
        """Return (n_sequences, n_levels, horizon, n_features)."""
        shape = len(levels), self.n_sequences, self.horizon, -1
        return self.forecast.quantiles(levels).reshape(shape).swapaxes(0, 1)

    def interval(self, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of each cell's central interval, shaped like the means."""
        tail = (1 - check_real("coverage", coverage, 0, 1, strict=True)) / 2
        lower, upper = self.quantiles([tail, 1 - tail]).swapaxes(0, 1)
        return lower, upper

    def paths(
        self, term_shares: dict[str, float], n_draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return (n_sequences, n_draws, horizon, n_features) draws."""
        model = self.model
        horizon = self.horizon
        draws = np.empty((self.n_sequences, n_draws, horizon, model.n_features))
        for sequence, by_chain in enumerate(self.last_states):
            latents = [_unflattened(flat, model.widths) for flat in by_chain]
            forecast = self.forecast[sequence * horizon : (sequence + 1) * horizon]
            start = PathStart(model.posteriors, latents, term_shares)
            forecast.draw_paths(start, rng, out=draws[sequence])
        return draws

    def long_table(
        self, row_keys: dict[str, Any], values: dict[str, np.ndarray]
    ) -> Any:
        """Return a table with a row for each cell, given the keys of each row ahead."""
        n_rows, n_features = self.forecast.means.shape
        cells = {name: keys.repeat(n_features) for name, keys in row_keys.items()}
        cells["feature"] = np.tile(np.arange(n_features), n_rows)
        cells |= {name: array.ravel() for name, array in values.items()}
        return long_table(
            cells, self.state.timeline, self.columns, self.table.key_types
        )


def _unflattened(flat: np.ndarray, widths: tuple[int, ...]) -> LatentState:
    *theta, delta = np.split(flat, np.cumsum(widths))
    return LatentState(theta=theta, delta=delta.item())


def times_given(result: ForecastResult) -> Any:
    """Return the times ahead that came in `times`, unless the calendar knows better."""
    timeline = result.state.timeline
    readings = result.table.later_times.get("times")
    if not readings or (timeline.dated and timeline.step is not None):
        return None
    return readings[0] if len(readings[0]) == result.horizon else None


def ranking_table(
    ranking: Ranking,
    ids: np.ndarray,
    columns: Columns | None,
    id_type: ColumnType | None = None,
) -> Any:
    """Return a table with a row for each sequence and rank."""
    sequences, ranks = np.nonzero(ranking.columns >= 0)
    cells = {
        "sequence": ids[sequences],
        "rank": ranks + 1,
        "feature": ranking.columns[sequences, ranks].astype(np.int64),
        "probability": ranking.chances[sequences, ranks].astype(np.float64),
    }
    return long_table(cells, START, columns, {"sequence": id_type})
