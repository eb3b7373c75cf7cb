"""Move a state through rows, and look ahead of it with the bare model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ... import _kernels
from ..._effects.effects import Effects, Factors
from ..._inference.local import LocalModel
from ..._inference.posterior import Posterior
from ..._input.conditions import Conditions
from ..._input.rows import Rows
from ..._input.series import Series
from ..._model.state import LatentState, State
from ..._utils.memory import require_memory
from ..horizons import look_ahead
from .blends import Blend
from .history import History


@dataclass(frozen=True)
class Segment:
    """Rows within one sequence. Origin i is just before row start + i."""

    start: int
    values: np.ndarray
    states: np.ndarray  # at each origin, as State.flat
    history: History
    end: State


def filter_states(
    models: list[LocalModel], rows: Rows, state: State
) -> tuple[np.ndarray, list[LatentState]]:
    """Return the states before the rows and after each, and the last of them."""
    pairs = zip(models, state.latents, strict=True)
    filtered = [model.filter_rows(rows, latent)[1] for model, latent in pairs]
    states = np.stack(
        [np.column_stack([*f.theta, f.next_delta]) for f in filtered], axis=1
    )
    return np.concatenate([state.flat(), states]), [each.at(-1) for each in filtered]


def with_values(rows: Rows, values: np.ndarray) -> Rows:
    """Return the rows with their cells' values taken from a dense block."""
    return replace(rows, values=values[rows.row_numbers(), rows.indices])


@dataclass(frozen=True)
class Walker:
    """Moves a state through rows."""

    posteriors: list[Posterior]
    effects: Effects
    blend: Blend
    usual: State  # where each later sequence starts

    def walk(
        self, series: Series, conditions: Conditions, state: State
    ) -> Iterator[Segment]:
        """Yield the series in stretches that are small in memory."""
        n_bytes = 20.0 * self.blend.copies * series.n_features
        require_memory(n_bytes, "Fit on fewer columns, or with blend=False.")
        team, likelihood = _kernels.core.Team(), self.posteriors[0].likelihood
        models = [posterior.local_model(team) for posterior in self.posteriors]
        cuts = [start for start, _ in series.pieces(self.blend.copies)]
        for start, stop in pairwise(np.union1d(cuts, series.bounds).tolist()):
            if start and series.starts_sequence(start):
                state = self.usual
            rows, factors = (
                series.rows(start, stop),
                self.effects.factors(conditions[start:stop]),
            )
            values = rows.dense()
            clipped, memory = self.blend.clipped(state.memory, values, factors)
            states, latents = filter_states(models, with_values(rows, clipped), state)
            model = next(look_ahead(self.posteriors, states[:-1], [1]))
            history = self.blend.track(memory, clipped, factors, model, likelihood)
            state = replace(state, latents=latents, memory=history.end)
            yield Segment(
                start=start, values=values, states=states, history=history, end=state
            )

    def advance(self, series: Series, conditions: Conditions, state: State) -> State:
        """Return the state after some rows, but for its slow averages and its time."""
        for segment in self.walk(series, conditions, state):
            state = segment.end
        return state

    def standing(self, state: State) -> History:
        """Return the history of no rows, whose one origin is this."""
        none = np.empty((0, len(state.memory["age"])))
        factors = Factors(effort=none, season=none, covariates=none, phases={})
        likelihood = self.posteriors[0].likelihood
        return self.blend.track(state.memory, none, factors, none, likelihood)
