"""Forecasts of the training rows, each made from the rows before it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ... import _kernels
from ..._blend.cases import Cases
from ..._blend.trainer import TrainingSet, importance, stretches_of
from ..._effects.dataset import Dataset
from ..._effects.effects import Factors
from ..._effects.settings import SETTINGS as EFFECTS
from ..._inference.posterior import Posterior
from ..._model.likelihoods import Likelihood
from ..._model.state import State
from ..averages import SERIES_GAINS
from ..horizons import look_ahead
from .blends import LearnedBlend
from .history import History, Query
from .settings import SETTINGS
from .terms import Terms
from .walker import filter_states, with_values


class Replay:
    """The training rows of some columns, as a forecaster would have met them."""

    def __init__(
        self,
        training: Dataset,
        blend: LearnedBlend,
        holdout_fits: list[Posterior],
        n_unseen: int,
        likelihood: Likelihood,
    ) -> None:
        series, held_out, terms = training.series, training.held_out, blend.terms
        self.blend, self.holdout_fits, self.likelihood = blend, holdout_fits, likelihood
        self.columns = (
            held_out.columns if held_out else series.some_columns(EFFECTS.sample_cells)
        )
        self.bounds, self.first_unseen = series.bounds, series.n_steps - n_unseen
        factors = training.effects.factors(training.conditions, self.columns)
        self.factors = replace(factors, season=held_out.season) if held_out else factors
        self.values = series.dense(self.columns)
        self.states = _holdout_states(
            training, terms, holdout_fits, self.first_unseen - SETTINGS.lead_in
        )
        # A later sequence starts from the usual levels. The first must not know them.
        usual = (
            series.summary.robust_means[self.columns],
            1.0 if len(self.bounds) > 2 else 1e-3,
        )
        self.histories: list[History] = []
        for start, stop in pairwise(self.bounds):
            memory = terms.memory(*usual, series.n_steps * (len(self.bounds) > 2))
            factors = self.factors[start:stop]
            self.values[start:stop], memory = terms.clipped(
                memory, self.values[start:stop], factors
            )
            model = self._model(np.arange(start, stop), 1)
            self.histories.append(
                terms.track(memory, self.values[start:stop], factors, model, likelihood)
            )

    def _model(self, rows: np.ndarray, horizon: int, first: int = 0) -> np.ndarray:
        """Return the pilots' forecasts from just before rows, NaN before `first`."""
        offset = int(self.bounds[-1]) - len(self.states)
        means, known = (
            np.full((len(rows), len(self.columns)), np.nan),
            rows >= max(offset, first),
        )
        if known.any():
            states = self.states[rows[known] - offset]
            means[known] = next(
                look_ahead(self.holdout_fits, states, [horizon], self.columns)
            )
        return means

    def _queries(
        self, horizon: int, n_rows: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, Query]]:
        """Yield forecasts from some origins, favouring those that judge the model."""
        rows = np.arange(self.bounds[-1])
        sequences = np.searchsorted(self.bounds, rows, side="right") - 1
        rows = rows[
            (rows > self.bounds[sequences])
            & (rows + horizon <= self.bounds[sequences + 1])
        ]
        order = rng.standard_exponential(len(rows)) / np.where(
            rows + horizon > self.first_unseen, SETTINGS.held_out_preference, 1
        )
        rows = np.sort(rows[np.argsort(order)[:n_rows]])
        for sequence in np.unique(sequences[rows]):
            own = rows[sequences[rows] == sequence]
            yield (
                own,
                Query(
                    history=self.histories[sequence],
                    origins=own - self.bounds[sequence],
                    horizons=np.full(len(own), horizon),
                    model=self._model(own, horizon, self.first_unseen),
                    target=self.factors[own + horizon - 1],
                    likelihood=self.likelihood,
                ),
            )

    def training_set(self, horizons: list[int], n_cases: int) -> TrainingSet:
        """Return a sample of the forecasts at all horizons, with their outcomes."""
        rng, (n_steps, width) = np.random.default_rng(0), self.values.shape
        shares = np.array(horizons) ** SETTINGS.horizon_power
        parts, facts = [], []
        for place, horizon in enumerate(horizons):
            n_rows = int(n_cases * shares[place] / shares.sum() / width) + 1
            for rows, query in self._queries(horizon, n_rows, rng):
                values = self.values[rows + horizon - 1]
                # A column that has shown nothing yet has only a guess for a level.
                started = query.history.ages[query.origins] < query.origins[:, None]
                t, v = np.nonzero(~np.isnan(values) & started)
                parts.append(self.blend.cases(query)[t * width + v])
                facts.append(
                    [values[t, v], rows[t] + horizon - 1, v, np.full(len(t), place)]
                )
        if not sum(len(each[0]) for each in facts):
            return self._empty_set()
        values, targets, columns, places = map(np.concatenate, zip(*facts, strict=True))
        cases = Cases.joined(parts)
        recent = [cases.term(name) for name, gain in SERIES_GAINS.items() if gain]
        guesses = np.mean(recent, axis=0)[: len(values)] + self.blend.terms.floor
        return TrainingSet(
            cases=cases,
            values=values,
            importance=importance(values, guesses, columns, places),
            stretches=stretches_of(targets, n_steps),
            n_rows=n_steps,
        )

    def _empty_set(self) -> TrainingSet:
        """Return one stretch, which teaches nothing but the networks' shapes."""
        rows = np.zeros(1, np.int64)
        query = Query(
            history=self.histories[0],
            origins=rows,
            horizons=rows + 1,
            model=self._model(rows, 1),
            target=self.factors[rows],
            likelihood=self.likelihood,
        )
        cases = self.blend.cases(query)
        zeros = np.zeros(cases.terms.shape[1])
        return TrainingSet(
            cases=cases, values=zeros, importance=zeros, stretches=zeros, n_rows=1
        )


def _holdout_states(
    training: Dataset, terms: Terms, holdout_fits: list[Posterior], start: int
) -> np.ndarray:
    """Return the pilots' states just before each row from one on."""
    if not holdout_fits:
        return np.empty(0)
    training, team = training.since(start), _kernels.core.Team()
    series, models = (
        training.series,
        [holdout_fit.local_model(team) for holdout_fit in holdout_fits],
    )
    usual = State(
        latents=[holdout_fit.average for holdout_fit in holdout_fits], memory={}
    )
    found, cuts = [], [first for first, _ in series.pieces()]
    for first, stop in pairwise(np.union1d(cuts, series.bounds).tolist()):
        if series.starts_sequence(first):
            origin, memory = (
                usual,
                {"clipping": terms.clipping(series.summary.robust_means)},
            )
        rows = series.rows(first, stop)
        factors: Factors = training.effects.factors(training.conditions[first:stop])
        clipped, memory = terms.clipped(memory, rows.dense(), factors)
        states, latents = filter_states(models, with_values(rows, clipped), origin)
        origin = replace(origin, latents=latents)
        found.append(states[:-1])
    return np.concatenate(found)
