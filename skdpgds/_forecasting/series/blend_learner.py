"""Learn a blend from forecasts of the training rows, made from the rows before them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._blend import spread
from ..._blend.cases import ABSENT, TrainingRange
from ..._blend.network import Network
from ..._blend.settings import SETTINGS as BLEND
from ..._blend.trainer import (
    TrainingSet,
    held_out_mixture,
    learn_mixer,
)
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


def n_held_out(n_steps: int) -> int:
    """Return the number of latest rows that a pilot must not see."""
    return min(round(n_steps / 5), SETTINGS.max_held_out_rows)


def count_cases(series: Series, max_iter: int) -> int:
    """Return how many forecasts to learn from. A quick fit stays quick."""
    wanted = np.clip(
        SETTINGS.cases_per_cell * series.summary.n_cells, *SETTINGS.n_cases
    )
    return int(min(wanted, SETTINGS.cases_per_iteration * (max_iter + 3)))


def terms_for(training: Dataset, likelihood: Likelihood) -> Terms:
    """Measure the data's scales."""
    means = training.series.summary.robust_means
    unit = likelihood.noise
    most = SETTINGS.max_cycle_cells / len(means)
    periods = tuple(period for period in training.effects.periods if period <= most)
    return Terms(
        unit=unit,
        floor=float(unit * np.clip(np.median(means) / unit, *SETTINGS.floor_range)),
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

    Before those the pilots have seen the rows, and would flatter themselves.
    """
    likelihood = posteriors[0].likelihood
    terms = terms_for(training, likelihood)
    training = training.since(training.series.n_steps - SETTINGS.max_rows)
    series = training.series
    longest = int(np.diff(series.bounds).max())
    reach = SETTINGS.cycles_ahead * max(terms.periods[:2], default=0)
    reach = min(max(reach, SETTINGS.least_reach), longest / SETTINGS.rows_per_horizon)
    horizons = [h for h in SETTINGS.horizons if h == 1 or h <= reach]
    empty = Network.silent(1, 1, np.random.default_rng(0))
    blend = LearnedBlend(
        terms=terms,
        mixing=empty,
        spreading=empty,
        training_range=None,
        layout=None,
        longest=horizons[-1],
    )
    n_cases = count_cases(series, max_iter)
    replay = Replay(training, blend, holdout_fits, n_unseen, likelihood)
    if _model_leads(replay.training_set([1], int(SETTINGS.trial_share * n_cases))):
        # Flattery no longer matters, but a blend that had learned to mend a short
        # pilot's faults would spoil the finished chains' forecasts.
        n_rows = min(3 * n_unseen, SETTINGS.max_held_out_rows)
        replay = Replay(training, blend, posteriors, n_rows, likelihood)
    training_set = replay.training_set(horizons, n_cases)
    training_set = replace(training_set, most_steps=n_cases // BLEND.batch_size)
    members = learn_mixer(training_set, binary=bool(np.isfinite(likelihood.largest)))
    return replace(
        blend,
        layout=training_set.cases.layout,
        mixing=Network.average(members),
        training_range=TrainingRange.of(training_set.cases)
        if training_set.n_rows > 1
        else None,
        spreading=spread.learn_spread(
            training_set, held_out_mixture(members, training_set), terms.unit
        ),
    )


def _model_leads(training_set: TrainingSet) -> bool:
    """Tell whether the model beats every average by far, wherever it has a forecast."""
    cases, values = training_set.cases, training_set.values
    judged = np.flatnonzero(cases.penalty("model")[: len(values)] < ABSENT)
    if len(np.unique(training_set.stretches[judged])) < 3:
        return False
    means = np.array([cases.term(name)[judged] for name in ("model", *SERIES_GAINS)])
    means += cases.term("slow_average")[judged] / 100
    losses = training_set.importance[judged] * half_deviance(values[judged], means)
    model, *averages = losses.sum(axis=1)
    return bool(SETTINGS.clear_lead * model < min(averages))
