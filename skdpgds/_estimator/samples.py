"""What can be asked of a fitted estimator, whichever kind of sample its fit has fixed.

`ByRow` and `BySequence` answer. They are built for one call, by `kinds.samples_of`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._distributed.chunks import gathered, with_labels_apart
from .._fit.features import FeatureChoice
from .._fit.model import Model
from .._fit.plan import Plan
from .._fit.states import filter_layers
from .._forecasting.forecast import Forecast
from .._forecasting.ranking import Wanted
from .._forecasting.scores import Outcome
from .._forecasting.top_m import TopM
from .._input.by_period import PanelByPeriod
from .._input.frames import as_frame, has_column
from .._input.row_data import RowData
from .._input.table import Table
from .._model.state import State
from .._panel import Panel
from .._time.timeline import Timeline
from .._utils.memory import require_memory
from .fitted_input import check_columns, read_against
from .panel_input import in_columns, read_panel
from .parameters import read_n_threads
from .results import ForecastResult

_BYTES_PER_FEATURE = 24.0  # the states, a block, and the result


@dataclass(frozen=True)
class Samples(ABC):
    """An estimator's model, and the state that it has reached."""

    estimator: Any  # for its parameters, and for scikit-learn's check of the columns
    model: Model
    state: State

    plan: ClassVar[Plan]
    transforms_lazily: ClassVar[bool]  # a Dask collection

    @property
    def n_threads(self) -> int | None:
        """Return the estimator's limit."""
        return read_n_threads(self.estimator)

    # Fitting.

    @classmethod
    @abstractmethod
    def read_first(cls, X: Any, data: RowData) -> Table:
        """Read the rows of a new fit."""

    @classmethod
    @abstractmethod
    def with_target(cls, table: Table, X: Any, y: Any) -> Table:
        """Add y to the table of X, unless it only asks for forecasts."""

    # Reading.

    def labelled(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Take the labels out of a frame: as asked, or from the column that fit did."""
        if isinstance(X, PanelByPeriod):  # `BySequence` has made it a Panel by now.
            raise ValueError(
                "This model was fitted on plain rows, so it cannot read "
                "panel.by_period(). Fit it on a Panel or on its earlier periods, or "
                "pass panel.until(date)."
            )
        name = self.model.label_column
        if name is not None and data.sequence_ids is None and has_column(X, name):
            data = replace(data, sequence_ids=name)
        return with_labels_apart(X, data)

    def in_memory(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Take the labels out, and fetch any Dask collections."""
        X, data = self.labelled(X, data)
        return gathered(X, data, "Pass fewer sequences.")

    def read_rows(
        self, X: Any, data: RowData, *, n_ahead: tuple[int, ...] = (0,)
    ) -> Table:
        """Read rows in the order that they came in, and check them against the fit."""
        X, data = self.in_memory(X, data)
        read = partial(read_against, self.model, state=self.state, n_ahead=n_ahead)
        if isinstance(X, Panel):
            return read_panel(self._in_fitted_columns(X), data, read)
        X = as_frame(X)
        table = read(X, data)
        if table.n_steps:
            check_columns(self.estimator, X, self.model.columns, table.columns)
        return table

    def _in_fitted_columns(self, panel: Panel) -> Panel:
        panel = in_columns(panel, self.model.columns)
        if panel.shape[1] != self.model.n_features:
            raise ValueError(
                f"X has {panel.shape[1]} features, but {type(self.estimator).__name__} "
                f"is expecting {self.model.n_features}. Give the same columns, or name "
                "them in both."
            )
        return panel

    @abstractmethod
    def as_samples(self, X: Any, data: RowData) -> tuple[Any, RowData]:
        """Return X in the form whose length is its number of samples."""

    @abstractmethod
    def read(self, X: Any, data: RowData) -> Table:
        """Read samples, and check them against the fit."""

    @abstractmethod
    def in_given_order(self, X: Any) -> Samples:
        """Return the samples whose `read` leaves the rows of X where they are."""

    @abstractmethod
    def read_next(self, X: Any, data: RowData, *, if_seen: str | None) -> Table:
        """Read samples that come next in time, and give them their exposure.

        `if_seen` is "raise" or "warn", for dated rows that lie before the state.
        """

    @abstractmethod
    def placed_anywhere(self, table: Table) -> Table:
        """Give rows their exposure that may lie at any time, such as in training."""

    @abstractmethod
    def start(self, table: Table) -> State:
        """Return the state before some rows, as `initial_state` asks."""

    def read_causal(self, X: Any, data: RowData) -> tuple[Table, State]:
        """Read samples of any time, with a state that does not lie in their future."""
        table = self.read(X, data)
        if self.state.timeline.has_reached(table.times):
            start = self.model.start
        else:
            start = self.start(table)
        return self.placed_anywhere(table), start

    @abstractmethod
    def check_paired(self, X: Any, data: RowData, values: Any, name: str) -> None:
        """Refuse a y or weights that do not go with the samples of X."""

    @abstractmethod
    def row_weights(self, table: Table, sample_weight: Any) -> Any:
        """Give each row the weight of its sample."""

    # Features and targets.

    @abstractmethod
    def updated(self, X: Any, data: RowData, half_lives: tuple[float, ...]) -> State:
        """Return the state after new rows."""

    @abstractmethod
    def pooling(self, asked: Any) -> tuple[str, ...] | None:
        """Return what the parameter `pooling` comes to."""

    def features(self, X: Any, data: RowData, choice: FeatureChoice) -> np.ndarray:
        """Return the transformer's output, from the states of all rows at once."""
        table, start = self.read_causal(X, data)
        width = sum(self.model.widths) * len(choice.suffixes)
        n_bytes = _BYTES_PER_FEATURE * table.n_steps * width
        require_memory(n_bytes, "Pass X in smaller parts.")
        layers = filter_layers(
            self.model, table.series, start, self.n_threads, smooth=choice.smooth
        )
        return choice.features(layers)

    @abstractmethod
    def predict_target(self, X: Any, data: RowData) -> np.ndarray:
        """Return the readout's prediction for each sample."""

    # Forecasts.

    @abstractmethod
    def predict(self, X: Any, data: RowData, horizon: int) -> np.ndarray:
        """Return the expected row `horizon` steps after each sample."""

    @abstractmethod
    def next_rows(self, X: Any, data: RowData) -> tuple[int, Iterable[Forecast]]:
        """Return the number of samples, and in pieces the row after each."""

    @abstractmethod
    def forecast(
        self, horizon: int, X: Any, data: RowData, *, n_levels: int | None = None
    ) -> ForecastResult:
        """Forecast from the end of X. For `n_levels` quantiles, with a spread."""

    @abstractmethod
    def activity(self, horizon: int, X: Any, data: RowData) -> np.ndarray:
        """Return (n_sequences, horizon): the chance of any count by each row."""

    @abstractmethod
    def n_origins(self, X: Any, data: RowData) -> int:
        """Return the number of sequences that `forecast` would go on from."""

    @abstractmethod
    def term_shares(self, state: State) -> dict[str, float]:
        """Return the weight of each term of the blend, one step after a state."""

    @abstractmethod
    def backtest(
        self,
        table: Table,
        horizon: int = 1,
        *,
        with_spread: bool = False,
        to_score: bool = False,
    ) -> Iterator[Outcome]:
        """Yield pieces of the rows beside the forecasts that were made before them.

        If they are `to_score`, rows that only show who a sequence is are left out.
        """

    @abstractmethod
    def top_m(self, X: Any, data: RowData, wanted: Wanted) -> Any:
        """Return the table of the likeliest columns in each next row."""

    @abstractmethod
    def top_m_backtest(self, table: Table, rule: TopM) -> Iterator[np.ndarray]:
        """Yield, in pieces, the score of each row under the ranking made before it."""

    # The form of results.

    @abstractmethod
    def shaped(self, values: np.ndarray) -> np.ndarray:
        """Return values that lead with an axis of sequences as users get them."""

    def wide(self, result: ForecastResult, values: np.ndarray) -> Any:
        """Do likewise for a value in each cell of a forecast, which may get labels."""
        return self.shaped(values)

    @abstractmethod
    def row_keys(self, result: ForecastResult) -> dict[str, Any]:
        """Return the columns that name each row of a forecast in a long table."""

    def collect(
        self, pieces: Iterable[tuple[Any, np.ndarray]], n_rows: int
    ) -> np.ndarray:
        """Put pieces of rows into one matrix, which is NaN where there are none."""
        n_features = self.model.n_features
        require_memory(8.0 * n_rows * n_features, "Pass X in smaller parts.")
        matrix = np.full((n_rows, n_features), np.nan)
        for rows, values in pieces:
            matrix[rows] = values
        return matrix

    # Plots, which show one sequence.

    @abstractmethod
    def training_rows(self, sequence: Any) -> slice:
        """Return the rows of `theta_` that hold one sequence."""

    @abstractmethod
    def training_steps(self, n_rows: int) -> tuple[np.ndarray, str]:
        """Return a step for each row of `theta_`, and what such a step counts."""

    @abstractmethod
    def heaviest_factors(self, theta: np.ndarray) -> np.ndarray:
        """Return a layer's factors in order of their weight in such rows."""

    @abstractmethod
    def one_forecast(
        self, history: Any, actual: Any, data: RowData, sequence: Any
    ) -> OneForecast:
        """Select what a plot of one sequence's forecast shows."""

    @abstractmethod
    def timeline_before(self, result: ForecastResult) -> Timeline:
        """Return the timeline that such a forecast goes on from."""


@dataclass(frozen=True)
class OneForecast:
    """The arguments of `Samples.forecast` for one sequence, and the rows around it."""

    X: Any
    data: RowData
    history: Any
    actual: Any
