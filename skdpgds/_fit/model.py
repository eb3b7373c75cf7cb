"""The fitted model: one frozen value. What moves on with new rows is a `State`."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._effects.effects import Effects
from .._effects.phase_check import find_among
from .._forecasting.panel.blend import PanelBlend
from .._forecasting.series.forecaster import Forecaster
from .._inference.chain import Chain
from .._inference.posterior import Posterior
from .._input.conditions import Conditions
from .._input.labels import Columns
from .._input.series import Series
from .._model.state import State
from .._utils.warnings import warn
from .buffer import StreamBuffer


@dataclass(frozen=True)
class PanelFit:
    """The training sequences of a Panel, and the blend that they taught."""

    ids: np.ndarray  # as numbers, or else as text
    bounds: np.ndarray
    blend: PanelBlend


@dataclass(frozen=True)
class Model:
    """All that was learned."""

    chains: list[Chain]
    forecaster: Forecaster
    best: int  # the chain that the public attributes show
    seed: int
    trace: dict[str, np.ndarray]
    n_burn_in: int
    columns: Columns | None
    unseen: np.ndarray  # the columns that have never been observed
    buffer: StreamBuffer
    # Of the rows of the latest call:
    end: State
    conditions: Conditions
    last_sequence: str | None
    checksum: int | None
    fingerprints: np.ndarray | None  # as in Summary; None if they were not kept
    # Of a y:
    readout: Any = None
    target_columns: Columns | None = None
    panel: PanelFit | None = None  # if each sequence was one sample
    # How the rows came:
    longest: int | None = None  # of their sequences, if there were several
    label_column: str | None = None  # the column of X that held sequence_ids
    flat_output: bool = False  # y was the next values of one column, as a vector
    stores_states: bool = True  # if not, see forgetting.py
    draws: dict[str, np.ndarray] = field(default_factory=dict)  # as `draws_` shows them

    @property
    def posteriors(self) -> list[Posterior]:
        """Return each chain's means."""
        return self.forecaster.posteriors

    @property
    def best_posterior(self) -> Posterior:
        """Return the means that the public attributes show."""
        return self.posteriors[self.best]

    @property
    def effects(self) -> Effects:
        """Return the seasons and covariates."""
        return self.forecaster.effects

    @property
    def start(self) -> State:
        """Return the state before a new sequence."""
        return self.forecaster.usual

    @property
    def sequences(self) -> PanelFit:
        """Return `panel`, for code that runs only after a fit on one."""
        assert self.panel is not None
        return self.panel

    @property
    def widths(self) -> tuple[int, ...]:
        """Return the number of factors in each layer."""
        return self.best_posterior.priors.widths

    @property
    def n_features(self) -> int:
        """Return the number of columns."""
        return self.best_posterior.components.shape[1]

    @property
    def n_iter(self) -> int:
        """Return the iterations of all fits so far."""
        return self.trace["delta"].shape[1]

    def feature_names(self, names: Any = None) -> list[str]:
        """Return the names given, or the training frame's, or x0, x1, ..."""
        if hasattr(names, "get_feature_names_out"):
            names = names.get_feature_names_out()
        elif names is None and self.columns:
            names = self.columns.labels
        elif names is None:
            names = [f"x{column}" for column in range(self.n_features)]
        if isinstance(names, str | Mapping | Set) or len(names) != self.n_features:
            raise ValueError(
                f"feature_names must list one name for each of the "
                f"{self.n_features} columns, in their order, or be a vectoriser. "
                "A set or a vocabulary does not have that order."
            )
        return [str(name) for name in names]

    def unseen_in(self, series: Series) -> np.ndarray:
        """Return the columns that neither the fit nor these rows have observed."""
        return self.unseen[series.summary.n_observed[self.unseen] == 0]

    def warn_of_unseen(self, columns: np.ndarray, result: str) -> None:
        """Warn of any columns that have never been observed."""
        if len(columns):
            warn(
                f"{len(columns)} of the columns have never been observed, first "
                f"{self.feature_names()[columns[0]]!r}. {result} only a guess. "
                "Drop them."
            )

    def require_states(self, cure: str) -> None:
        """Refuse to go on if the training rows' states were not kept."""
        if not self.stores_states:
            raise ValueError(
                "This needs the training rows' states, but the model was fitted with "
                f"store_states=False. {cure}, or fit with store_states=True."
            )

    def recognises(self, series: Series) -> bool:
        """Tell whether these are the training rows."""
        if series.summary.checksum != self.checksum:
            return False
        if self.fingerprints is None:
            return True
        # The checksum does not tell a missing row from an empty one.
        missing_rows = np.isnan(series.summary.fingerprints)
        return np.array_equal(np.isnan(self.fingerprints), missing_rows)

    def training_row_of(self, series: Series) -> int | None:
        """Return the training row at which these begin, though some may differ."""
        if self.recognises(series):
            return 0
        if self.fingerprints is None:
            return None
        return find_among(series.summary.fingerprints, self.fingerprints)

    def training_times(self) -> Any:
        """Return the training rows' times, if the timeline can retrace them."""
        timeline = self.end.timeline
        if timeline.step is None or not timeline.regular or self.last_sequence:
            return None
        return timeline.around(self.conditions.n_steps, 0)
