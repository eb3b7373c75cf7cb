"""Learn a blend from forecasts of the training rows, made from the rows before them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .. import _kernels
from .._blend import mixer, spread
from .._blend.mixer import Cases, Lessons
from .._blend.network import Network
from .._effects.conditions import Conditions
from .._effects.effects import Effects, Factors
from .._effects.learning import SAMPLE_CELLS, HeldOut
from .._inference.posterior import Posterior
from .._input.series import Series
from .._model.likelihoods import Likelihood
from .blends import LearnedBlend, Request
from .history import History
from .origins import Origin, filter_states, look_ahead, with_values
from .terms import Terms

MAX_HELD_OUT_ROWS = 500
_MAX_ROWS = 6000  # the latest ones
_WARM_UP = 40  # rows that the pilot filters before those it has not seen
# The far ones are prime, so that a rhythm which was not modelled flatters no term.
_HORIZONS = 1, 2, 3, 4, 5, 6, 7, 9, 13, 19, 23, 37, 61, 101, 167
_CASES = 100_000, 260_000  # the least and the most to learn from
_N_STRETCHES = 24
_CLEAR_LEAD = 1.3  # the best average's loss over the pilot's
_MAX_CYCLE_CELLS = 2**21  # beyond, a period has its profile, but no terms of its own


@dataclass(frozen=True)
class Training:
    """Rows with their exposure, and what that was made from."""

    series: Series
    conditions: Conditions
    effects: Effects
    held_out: HeldOut | None = None

    @classmethod
    def of(cls, series: Series, conditions: Conditions, effects: Effects) -> Training:
        """Give rows the exposure that their conditions have under some effects."""
        series = series.exposed(effects.exposure(conditions))
        return cls(series=series, conditions=conditions, effects=effects)

    def since(self, start: int) -> Training:
        """Return the rows from one on."""
        if start <= 0:
            return self
        held_out, n_steps = self.held_out, self.series.n_steps
        return replace(
            self,
            series=self.series.part(start, n_steps),
            conditions=self.conditions[start:],
            held_out=held_out
            and replace(held_out, season=held_out.season[start - n_steps :]),
        )


def n_held_out(n_steps: int) -> int:
    """Return the number of latest rows that a pilot must not see."""
    return min(round(n_steps / 5), MAX_HELD_OUT_ROWS)


def count_cases(series: Series, max_iter: int) -> int:
    """Return how many forecasts to learn from. A quick fit stays quick."""
    wanted = np.clip(2 * series.summary.n_cells, *_CASES)
    return int(min(wanted, 3000 + 1000 * max_iter))


def terms_for(training: Training, likelihood: Likelihood) -> Terms:
    """Measure the data's scales."""
    means = training.series.summary.tame_means
    unit = likelihood.noise
    return Terms(
        unit=unit,
        floor=float(np.clip(np.median(means), 0.01 * unit, 0.25 * unit)),
        typical=float(np.log(means / unit + 0.1).mean()),
        periods=tuple(
            p for p in training.effects.periods if p * len(means) <= _MAX_CYCLE_CELLS
        ),
    )


def learn_blend(
    training: Training,
    pilots: list[Posterior],
    n_unseen: int,
    posteriors: list[Posterior],
    max_iter: int,
) -> LearnedBlend:
    """Learn from the latest rows. The model's terms count only in the last n_unseen.

    Before those the pilots have seen the rows, and would flatter themselves.
    """
    likelihood = posteriors[0].likelihood
    terms = terms_for(training, likelihood)
    training = training.since(training.series.n_steps - _MAX_ROWS)
    series = training.series
    longest = int(np.diff(series.bounds).max())
    reach = max([22, *(min(p, 168) for p in terms.periods[:2])])
    horizons = [h for h in _HORIZONS if h == 1 or h <= min(longest / 3, 1.7 * reach)]
    empty = Network.silent(1, 1, np.random.default_rng(0))
    blend = LearnedBlend(
        terms=terms,
        mixing=empty,
        spreading=empty,
        experience=None,
        longest=horizons[-1],
    )
    n_cases = count_cases(series, max_iter)
    replay = _Replay(training, blend, pilots, n_unseen, likelihood)
    if _model_leads(replay.lessons([1], n_cases // 20)):
        # Flattery no longer matters, but a blend that had learned to mend a short
        # pilot's faults would spoil the finished chains' forecasts.
        n_rows = min(3 * n_unseen, MAX_HELD_OUT_ROWS)
        replay = _Replay(training, blend, posteriors, n_rows, likelihood)
    lessons = replay.lessons(horizons, n_cases)
    lessons = replace(lessons, most_steps=n_cases // mixer.BATCH)
    members = mixer.learn_mixer(lessons, binary=bool(np.isfinite(likelihood.largest)))
    return replace(
        blend,
        mixing=Network.average(members),
        experience=mixer.Experience.of(lessons.cases) if lessons.n_rows > 1 else None,
        spreading=spread.learn_spread(
            lessons, mixer.held_out_mixture(members, lessons), terms.unit
        ),
    )


class _Replay:
    """The training rows of some columns, as a forecaster would have met them."""

    def __init__(
        self,
        training: Training,
        blend: LearnedBlend,
        pilots: list[Posterior],
        n_unseen: int,
        likelihood: Likelihood,
    ) -> None:
        series, held_out, terms = training.series, training.held_out, blend.terms
        self.blend, self.pilots, self.likelihood = blend, pilots, likelihood
        self.columns = (
            held_out.columns if held_out else series.some_columns(SAMPLE_CELLS)
        )
        self.bounds, self.first_unseen = series.bounds, series.n_steps - n_unseen
        factors = training.effects.factors(training.conditions, self.columns)
        self.factors = replace(factors, season=held_out.season) if held_out else factors
        self.values = series.dense(self.columns)
        self.states = _pilot_states(
            training, terms, pilots, self.first_unseen - _WARM_UP
        )
        # A later sequence starts from the usual levels. The first must not know them.
        usual = (
            series.summary.tame_means[self.columns],
            1.0 if len(self.bounds) > 2 else 1e-3,
        )
        self.histories: list[History] = []
        for start, stop in pairwise(self.bounds):
            memory = terms.memory(*usual, series.n_steps * (len(self.bounds) > 2))
            factors = self.factors[start:stop]
            self.values[start:stop], memory = terms.tamed(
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
                look_ahead(self.pilots, states, [horizon], self.columns)
            )
        return means

    def _requests(
        self, horizon: int, n_rows: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, Request]]:
        """Yield forecasts from some origins, favouring those that judge the model."""
        rows = np.arange(self.bounds[-1])
        sequences = np.searchsorted(self.bounds, rows, side="right") - 1
        rows = rows[
            (rows > self.bounds[sequences])
            & (rows + horizon <= self.bounds[sequences + 1])
        ]
        order = rng.standard_exponential(len(rows)) / np.where(
            rows + horizon > self.first_unseen, 3, 1
        )
        rows = np.sort(rows[np.argsort(order)[:n_rows]])
        for sequence in np.unique(sequences[rows]):
            own = rows[sequences[rows] == sequence]
            yield (
                own,
                Request(
                    history=self.histories[sequence],
                    origins=own - self.bounds[sequence],
                    horizons=np.full(len(own), horizon),
                    model=self._model(own, horizon, self.first_unseen),
                    target=self.factors[own + horizon - 1],
                    likelihood=self.likelihood,
                ),
            )

    def lessons(self, horizons: list[int], n_cases: int) -> Lessons:
        """Return a sample of the forecasts at all horizons, with their outcomes."""
        rng, (n_steps, width) = np.random.default_rng(0), self.values.shape
        shares = np.array(horizons) ** -0.75
        parts, facts = [], []
        for place, horizon in enumerate(horizons):
            n_rows = int(n_cases * shares[place] / shares.sum() / width) + 1
            for rows, request in self._requests(horizon, n_rows, rng):
                values = self.values[rows + horizon - 1]
                # A column that has shown nothing yet has only a guess for a level.
                started = (
                    request.history.ages[request.origins] < request.origins[:, None]
                )
                t, v = np.nonzero(~np.isnan(values) & started)
                parts.append(self.blend.cases(request)[t * width + v])
                facts.append(
                    [values[t, v], rows[t] + horizon - 1, v, np.full(len(t), place)]
                )
        if not sum(len(each[0]) for each in facts):
            return self._no_lessons()
        values, targets, columns, places = map(np.concatenate, zip(*facts, strict=True))
        cases = Cases.joined(parts)
        guesses = cases.terms[1:5, : len(values)].mean(axis=0) + self.blend.terms.floor
        return Lessons(
            cases=cases,
            values=values,
            importance=importance(values, guesses, columns, places),
            stretches=targets * min(_N_STRETCHES, n_steps) // n_steps,
            n_rows=n_steps,
        )

    def _no_lessons(self) -> Lessons:
        """Return one stretch, which teaches nothing but the networks' shapes."""
        rows = np.zeros(1, np.int64)
        request = Request(
            history=self.histories[0],
            origins=rows,
            horizons=rows + 1,
            model=self._model(rows, 1),
            target=self.factors[rows],
            likelihood=self.likelihood,
        )
        cases = self.blend.cases(request)
        zeros = np.zeros(cases.terms.shape[1])
        return Lessons(
            cases=cases, values=zeros, importance=zeros, stretches=zeros, n_rows=1
        )


def _model_leads(lessons: Lessons) -> bool:
    """Tell whether the model beats every average by far, wherever it has a forecast."""
    cases, values = lessons.cases, lessons.values
    judged = np.flatnonzero(cases.penalties[0, : len(values)] < mixer.ABSENT)
    if len(np.unique(lessons.stretches[judged])) < 3:
        return False
    means = cases.terms[:6, judged] + cases.terms[7, judged] / 100
    losses = lessons.importance[judged] * mixer.half_deviances(values[judged], means)
    model, *averages = losses.sum(axis=1)
    return bool(_CLEAR_LEAD * model < min(averages))


def importance(
    values: np.ndarray, guesses: np.ndarray, columns: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Weigh groups alike, and let no column or cell count for much more than others."""
    losses = mixer.half_deviances(values, guesses) + 1e-9 * guesses.min()

    def means_by(keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(keys, weights * losses) / np.maximum(np.bincount(keys), 1)

    weights = 1 / means_by(groups, np.ones(len(losses)))[groups]
    by_column = means_by(columns, weights) + 1e-100
    most = 3 * np.quantile(by_column[np.unique(columns)], 0.9, method="lower")
    weights *= np.minimum(most / by_column, 1)[columns]
    most = max(3 * np.quantile(weights * losses, 0.999, method="lower"), 1e-100)
    weights *= np.minimum(most / (weights * losses + 1e-300), 1)
    return weights / (means_by(groups, weights)[groups] + 1e-100)


def _pilot_states(
    training: Training, terms: Terms, pilots: list[Posterior], start: int
) -> np.ndarray:
    """Return the pilots' states just before each row from one on."""
    if not pilots:
        return np.empty(0)
    training, team = training.since(start), _kernels.core.Team()
    series, models = training.series, [pilot.local_model(team) for pilot in pilots]
    usual = Origin(moments=[pilot.average for pilot in pilots], memory={})
    found, cuts = [], [first for first, _ in series.pieces()]
    for first, stop in pairwise(np.union1d(cuts, series.bounds).tolist()):
        if series.starts_sequence(first):
            origin, memory = usual, {"taming": terms.taming(series.summary.tame_means)}
        rows = series.rows(first, stop)
        factors: Factors = training.effects.factors(training.conditions[first:stop])
        tamed, memory = terms.tamed(memory, rows.dense(), factors)
        states, moments = filter_states(models, with_values(rows, tamed), origin)
        origin = replace(origin, moments=moments)
        found.append(states[:-1])
    return np.concatenate(found)
