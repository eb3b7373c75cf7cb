"""Learn a blend from forecasts of the training rows, made from the rows before them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blend import spread
from ..._blend.cases import ABSENT, TrainingRange
from ..._blend.network import Network
from ..._blend.settings import SETTINGS as BLEND
from ..._blend.trainer import TrainingSet, held_out_mixture, learn_mixer
from ..._effects.dataset import Dataset
from ..._inference.posterior import Posterior
from ..._input.series import Series
from ..._model.counts import half_deviance
from ..._model.likelihoods import Likelihood
from ..averages import SERIES_GAINS
from .blends import LearnedBlend
from .replay import Replay
from .settings import SETTINGS
from .terms import Terms, term_names

_HELD_OUT_PARTS = 5  # the last of so many parts of the rows is held out
_EXTRA_ITERATIONS = 3  # whose cases even the shortest fit gets
_PERIODS_TO_REACH = 2  # only so many of the periods lengthen the horizons
# To tell whether the model leads, it must be judged in so many stretches of time.
_MIN_STRETCHES = 3
# There every forecast gains one part in so many of the slow average, so that a
# forecast of zero does not decide the matter.
_SMOOTHING_PARTS = 100
# If it does lead, its term counts in so many times the rows that were held out.
_LEADING_ROWS_FACTOR = 3


def n_held_out(n_steps: int) -> int:
    """Return the number of latest rows that a holdout fit must not see."""
    return min(round(n_steps / _HELD_OUT_PARTS), SETTINGS.max_held_out_rows)


def count_cases(series: Series, max_iter: int) -> int:
    """Return how many forecasts to learn from. A quick fit stays quick."""
    fewest, most = SETTINGS.n_cases
    wanted = np.clip(SETTINGS.cases_per_cell * series.summary.n_cells, fewest, most)
    affordable = SETTINGS.cases_per_iteration * (max_iter + _EXTRA_ITERATIONS)
    return int(min(wanted, affordable))


def terms_for(training: Dataset, likelihood: Likelihood) -> Terms:
    """Measure the data's scales."""
    means = training.series.summary.robust_means
    unit = likelihood.noise
    longest = SETTINGS.max_cycle_cells / len(means)
    periods = tuple(period for period in training.effects.periods if period <= longest)
    lowest_floor, highest_floor = SETTINGS.floor_range
    floor = unit * np.clip(np.median(means) / unit, lowest_floor, highest_floor)
    return Terms(
        unit=unit,
        floor=float(floor),
        typical=float(np.log(means / unit + SETTINGS.volume_floor).mean()),
        periods=periods,
        names=term_names(periods),
    )


def learn_blend(
    training: Dataset,
    holdout_fits: list[Posterior],
    n_unseen: int,
    posteriors: list[Posterior],
    max_iter: int,
) -> LearnedBlend:
    """Learn from the latest rows. The model's terms count only in the last n_unseen.

    Before those the holdout fits have seen the rows, and would flatter themselves.
    """
    likelihood = posteriors[0].likelihood
    terms = terms_for(training, likelihood)
    training = training.since(training.series.n_steps - SETTINGS.max_rows)
    horizons = _horizons_to_learn(training.series, terms.periods)
    blend = _untrained_blend(terms, longest=horizons[-1])
    n_cases = count_cases(training.series, max_iter)

    replay = Replay(training, blend, holdout_fits, likelihood, n_judged=n_unseen)
    n_trial_cases = int(SETTINGS.trial_share * n_cases)
    if _model_leads(replay.training_set(horizons=[1], n_cases=n_trial_cases)):
        # Flattery no longer matters, but a blend that had learned to mend a short
        # holdout fit's faults would spoil the finished chains' forecasts.
        n_judged = min(_LEADING_ROWS_FACTOR * n_unseen, SETTINGS.max_held_out_rows)
        replay = Replay(training, blend, posteriors, likelihood, n_judged=n_judged)
    training_set = replay.training_set(horizons, n_cases=n_cases)
    training_set = replace(training_set, max_steps=n_cases // BLEND.batch_size)

    members = learn_mixer(training_set, binary=bool(np.isfinite(likelihood.largest)))
    has_learned = training_set.n_rows > 1
    training_range = TrainingRange.of(training_set.cases) if has_learned else None
    mixture = held_out_mixture(members, training_set)
    return replace(
        blend,
        layout=training_set.cases.layout,
        mixing=Network.average(members),
        training_range=training_range,
        spreading=spread.learn_spread(training_set, mixture, terms.unit),
    )


def _horizons_to_learn(series: Series, periods: tuple[int, ...]) -> list[int]:
    """Go beyond a cycle, as far as the longest sequence can judge."""
    cycle = max(periods[:_PERIODS_TO_REACH], default=0)
    wanted = max(SETTINGS.cycles_ahead * cycle, SETTINGS.least_reach)
    longest_sequence = int(np.diff(series.bounds).max())
    reach = min(wanted, longest_sequence / SETTINGS.rows_per_horizon)
    return [horizon for horizon in SETTINGS.horizons if horizon <= max(reach, 1)]


def _untrained_blend(terms: Terms, *, longest: int) -> LearnedBlend:
    """Return a blend that can describe cases, but not yet mix them."""
    placeholder = Network.silent(n_inputs=1, n_outputs=1, rng=np.random.default_rng(0))
    return LearnedBlend(
        terms=terms,
        mixing=placeholder,
        spreading=placeholder,
        training_range=None,
        layout=None,
        longest=longest,
    )


def _model_leads(training_set: TrainingSet) -> bool:
    """Tell whether the model beats every average by far, wherever it has a forecast."""
    cases = training_set.cases
    values = training_set.values
    judged = np.flatnonzero(cases.penalty("model")[: len(values)] < ABSENT)
    if len(np.unique(training_set.stretches[judged])) < _MIN_STRETCHES:
        return False
    means = np.array([cases.term(name)[judged] for name in ("model", *SERIES_GAINS)])
    means += cases.term("slow_average")[judged] / _SMOOTHING_PARTS
    losses = training_set.importance[judged] * half_deviance(values[judged], means)
    model_loss, *average_losses = losses.sum(axis=1)
    return bool(SETTINGS.clear_lead * model_loss < min(average_losses))
