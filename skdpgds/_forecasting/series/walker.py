"""Move a state through rows: the chains' filters, and the blend's memory."""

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
from ..._model.likelihoods import Likelihood
from ..._model.state import LatentState, State
from ..._utils.memory import require_memory
from ..horizons import expected_at
from .blends import Blend
from .history import History

_BYTES_PER_CELL = 20.0  # of one row, for each of a blend's copies


@dataclass(frozen=True)
class Segment:
    """n rows within one sequence. Origin i is just before row start + i."""

    start: int
    values: np.ndarray  # (n, n_features), not clipped
    states: np.ndarray  # at each of the n + 1 origins, as State.flat
    history: History
    end: State


def segment_ends(series: Series, *, copies: int = 1) -> Iterator[tuple[int, int]]:
    """Cut a series into pieces that are small in memory, and within one sequence."""
    cuts = [start for start, _ in series.pieces(copies)]
    return pairwise(np.union1d(cuts, series.bounds).tolist())


def filter_states(
    models: list[LocalModel], rows: Rows, state: State
) -> tuple[np.ndarray, list[LatentState]]:
    """Return the flat states before the rows and after each, and each chain's last."""
    by_chain = []
    last = []
    for model, latent in zip(models, state.latents, strict=True):
        _, inferred = model.filter_rows(rows, latent)
        by_chain.append(np.column_stack([*inferred.theta, inferred.next_delta]))
        last.append(inferred.at(-1))
    return np.concatenate([state.flat(), np.stack(by_chain, axis=1)]), last


def with_values(rows: Rows, values: np.ndarray) -> Rows:
    """Return the rows with their cells' values taken from a dense block."""
    return replace(rows, values=values[rows.row_of_cell(), rows.indices])


@dataclass(frozen=True)
class Walker:
    """Moves a state through rows."""

    posteriors: list[Posterior]
    effects: Effects
    blend: Blend
    usual: State  # where each later sequence starts

    @property
    def likelihood(self) -> Likelihood:
        """Return the likelihood whose distributions forecasts have."""
        return self.posteriors[0].likelihood

    def walk(
        self, series: Series, conditions: Conditions, state: State
    ) -> Iterator[Segment]:
        """Yield the series in segments that are small in memory."""
        n_bytes = _BYTES_PER_CELL * self.blend.copies * series.n_features
        require_memory(n_bytes, "Fit on fewer columns, or with blend=False.")
        team = _kernels.core.Team()
        models = [posterior.local_model(team) for posterior in self.posteriors]
        for start, stop in segment_ends(series, copies=self.blend.copies):
            if start > 0 and series.starts_sequence(start):
                state = self.usual
            rows = series.rows(start, stop)
            factors = self.effects.factors(conditions[start:stop])
            values = rows.dense()
            clipped, memory = self.blend.clipped(state.memory, values, factors)
            states, latents = filter_states(models, with_values(rows, clipped), state)
            model = expected_at(self.posteriors, states[:-1], horizon=1)
            history = self.blend.track(memory, clipped, factors, model, self.likelihood)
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
        no_rows = np.empty((0, len(state.memory["age"])))
        factors = Factors(effort=no_rows, season=no_rows, covariates=no_rows, phases={})
        return self.blend.track(
            state.memory,
            values=no_rows,
            factors=factors,
            model=no_rows,
            likelihood=self.likelihood,
        )
