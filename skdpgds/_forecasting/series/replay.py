"""Forecasts of the training rows, each made from the rows before it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ... import _kernels
from ..._blend.cases import Cases
from ..._blend.trainer import TrainingSet, importance, stretches_of
from ..._effects.dataset import Dataset
from ..._effects.settings import SETTINGS as EFFECTS
from ..._inference.posterior import Posterior
from ..._input.sequences import sequence_of_row
from ..._input.series import Series
from ..._model.likelihoods import Likelihood
from ..._model.state import State
from ..averages import SERIES_GAINS
from ..horizons import expected_at
from .blends import LearnedBlend
from .history import History, Query
from .settings import SETTINGS
from .terms import Terms
from .walker import filter_states, segment_ends, with_values


def judged_origins(bounds: np.ndarray, horizon: int) -> np.ndarray:
    """Return the rows from just before which a forecast can be judged.

    Its target must lie in the same sequence. And a sequence's first row is left out:
    a forecast from there knows nothing, unlike those that users ask for.
    """
    rows = np.arange(bounds[-1])
    sequences = sequence_of_row(bounds)
    return rows[(rows > bounds[sequences]) & (rows + horizon <= bounds[sequences + 1])]


@dataclass(frozen=True)
class _Outcomes:
    """Some forecasts of n cells, and what came of them. The cases are not padded."""

    cases: Cases
    values: np.ndarray  # (n,)
    rows: np.ndarray  # (n,): those that were forecast
    columns: np.ndarray  # (n,)
    horizon_indices: np.ndarray  # (n,)


class Replay:
    """The training rows of some columns, as a forecaster would have met them.

    The model's term comes from `posteriors`, and only in the last `n_judged` rows.
    """

    def __init__(
        self,
        training: Dataset,
        blend: LearnedBlend,
        posteriors: list[Posterior],
        likelihood: Likelihood,
        *,
        n_judged: int,
    ) -> None:
        series = training.series
        self.blend = blend
        self.posteriors = posteriors
        self.likelihood = likelihood
        self.bounds = series.bounds
        self.first_judged = series.n_steps - n_judged

        held_out = training.held_out
        if held_out:
            self.columns = held_out.columns
        else:
            self.columns = series.some_columns(EFFECTS.sample_cells)
        self.factors = training.effects.factors(training.conditions, self.columns)
        if held_out:
            self.factors = replace(self.factors, season=held_out.season)

        # These are the states just before each of the last rows.
        self.states = _filtered_states(
            training, blend.terms, posteriors, self.first_judged - SETTINGS.lead_in
        )
        self.values = series.dense(self.columns)
        self.histories = self._clip_and_track(series)

    def _clip_and_track(self, series: Series) -> list[History]:
        """Clip `values` in place, and return each sequence's history."""
        terms = self.blend.terms
        levels = series.summary.robust_means[self.columns]
        # One of several sequences starts from the usual levels. A lone one must not
        # know them, since they come from its own later rows.
        is_one_sequence = len(self.bounds) == 2
        weight = SETTINGS.first_guess_weight if is_one_sequence else 1.0
        n_earlier = 0 if is_one_sequence else series.n_steps
        usual = terms.memory(levels, weight=weight, n_earlier=n_earlier)

        histories = []
        for start, stop in pairwise(self.bounds):
            values = self.values[start:stop]
            factors = self.factors[start:stop]
            values[...], memory = terms.clipped(usual, values, factors)
            model = self._model(np.arange(start, stop), horizon=1)
            histories.append(
                terms.track(memory, values, factors, model, self.likelihood)
            )
        return histories

    def _model(self, rows: np.ndarray, *, horizon: int, first: int = 0) -> np.ndarray:
        """Return the model's forecasts from just before rows, NaN before `first`."""
        first_filtered = int(self.bounds[-1]) - len(self.states)
        known = rows >= max(first_filtered, first)
        means = np.full((len(rows), len(self.columns)), np.nan)
        if known.any():
            states = self.states[rows[known] - first_filtered]
            means[known] = expected_at(self.posteriors, states, horizon, self.columns)
        return means

    def _query(self, sequence: int, rows: np.ndarray, *, horizon: int) -> Query:
        """Ask for forecasts from just before some rows of one sequence."""
        return Query(
            history=self.histories[sequence],
            origins=rows - self.bounds[sequence],
            horizons=np.full(len(rows), horizon),
            model=self._model(rows, horizon=horizon, first=self.first_judged),
            target=self.factors[rows + horizon - 1],
            likelihood=self.likelihood,
        )

    def _sample_origins(
        self, rng: np.random.Generator, *, horizon: int, n_rows: int
    ) -> np.ndarray:
        """Return some rows to forecast from, favouring those that judge the model."""
        rows = judged_origins(self.bounds, horizon)
        judges_model = rows + horizon > self.first_judged
        preferences = np.where(judges_model, SETTINGS.held_out_preference, 1)
        # The first to arrive in this race are a weighted sample without replacement.
        arrivals = rng.standard_exponential(len(rows)) / preferences
        return np.sort(rows[np.argsort(arrivals)[:n_rows]])

    def _outcomes(
        self, query: Query, targets: np.ndarray, *, horizon_index: int
    ) -> _Outcomes:
        """Keep the cells of a query that can teach. It forecasts the rows `targets`."""
        values = self.values[targets]
        # A column that has shown nothing yet has only a guess for a level.
        started = query.history.ages[query.origins] < query.origins[:, None]
        rows, columns = np.nonzero(~np.isnan(values) & started)
        return _Outcomes(
            cases=self.blend.cases(query)[rows * len(self.columns) + columns],
            values=values[rows, columns],
            rows=targets[rows],
            columns=columns,
            horizon_indices=np.full(len(rows), horizon_index),
        )

    def _sample(self, horizons: list[int], n_cases: int) -> list[_Outcomes]:
        """Return about so many forecasts, by horizon and sequence."""
        rng = np.random.default_rng(0)
        sequences = sequence_of_row(self.bounds)
        shares = np.array(horizons) ** SETTINGS.horizon_power
        parts = []
        for index, horizon in enumerate(horizons):
            n_rows = int(n_cases * shares[index] / shares.sum() / len(self.columns)) + 1
            chosen = self._sample_origins(rng, horizon=horizon, n_rows=n_rows)
            for sequence in np.unique(sequences[chosen]):
                rows = chosen[sequences[chosen] == sequence]
                query = self._query(sequence, rows, horizon=horizon)
                targets = rows + horizon - 1
                parts.append(self._outcomes(query, targets, horizon_index=index))
        return parts

    def training_set(self, horizons: list[int], *, n_cases: int) -> TrainingSet:
        """Return a sample of the forecasts at all horizons, with their outcomes."""
        parts = self._sample(horizons, n_cases)
        if not any(len(part.values) for part in parts):
            return self._empty_set()
        cases = Cases.joined([part.cases for part in parts])
        values = np.concatenate([part.values for part in parts])
        rows = np.concatenate([part.rows for part in parts])
        columns = np.concatenate([part.columns for part in parts])
        horizon_indices = np.concatenate([part.horizon_indices for part in parts])

        recent = [cases.term(name) for name, gain in SERIES_GAINS.items() if gain > 0]
        guesses = np.mean(recent, axis=0)[: len(values)] + self.blend.terms.floor
        n_steps = len(self.values)
        return TrainingSet(
            cases=cases,
            values=values,
            importance=importance(values, guesses, columns, groups=horizon_indices),
            stretches=stretches_of(rows, n_steps),
            n_rows=n_steps,
        )

    def _empty_set(self) -> TrainingSet:
        """Return one stretch, which teaches nothing but the networks' shapes."""
        first_row = np.zeros(1, np.int64)
        cases = self.blend.cases(self._query(sequence=0, rows=first_row, horizon=1))
        zeros = np.zeros(cases.terms.shape[1])
        return TrainingSet(
            cases=cases, values=zeros, importance=zeros, stretches=zeros, n_rows=1
        )


def _filtered_states(
    training: Dataset, terms: Terms, posteriors: list[Posterior], first_row: int
) -> np.ndarray:
    """Return the flat states just before each row from one on, after clipping."""
    if not posteriors:
        return np.empty(0)
    training = training.since(first_row)
    series = training.series
    team = _kernels.core.Team()
    models = [posterior.local_model(team) for posterior in posteriors]
    usual = State(
        latents=[posterior.average for posterior in posteriors],
        memory={"clipping": terms.clipping(series.summary.robust_means)},
    )
    state = usual
    pieces = []
    for start, stop in segment_ends(series):
        if series.starts_sequence(start):
            state = usual
        rows = series.rows(start, stop)
        factors = training.effects.factors(training.conditions[start:stop])
        clipped, memory = terms.clipped(state.memory, rows.dense(), factors)
        states, latents = filter_states(models, with_values(rows, clipped), state)
        state = replace(state, latents=latents, memory=memory)
        pieces.append(states[:-1])
    return np.concatenate(pieces)
