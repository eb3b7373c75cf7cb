"""Learn a blend from forecasts of the training rows, made from the rows before them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blend import spread
from .._blend.cases import ABSENT, TrainingRange
from .._blend.network import Network
from .._blend.training import (
    BATCH,
    TrainingSet,
    half_deviances,
    held_out_mixture,
    learn_mixer,
)
from .._effects.training import Training
from .._inference.posterior import Posterior
from .._input.series import Series
from .._model.likelihoods import Likelihood
from .blends import LearnedBlend
from .replay import Replay
from .terms import Terms

MAX_HELD_OUT_ROWS = 500
_MAX_ROWS = 6000  # the latest ones
# The far ones are prime, so that a rhythm which was not modelled flatters no term.
_HORIZONS = 1, 2, 3, 4, 5, 6, 7, 9, 13, 19, 23, 37, 61, 101, 167
_CASES = 100_000, 260_000  # the least and the most to learn from
_CLEAR_LEAD = 1.3  # the best average's loss over the pilot's
_MAX_CYCLE_CELLS = 2**21  # beyond, a period has its profile, but no terms of its own


def n_held_out(n_steps: int) -> int:
    """Return the number of latest rows that a pilot must not see."""
    return min(round(n_steps / 5), MAX_HELD_OUT_ROWS)


def count_cases(series: Series, max_iter: int) -> int:
    """Return how many forecasts to learn from. A quick fit stays quick."""
    wanted = np.clip(2 * series.summary.n_cells, *_CASES)
    return int(min(wanted, 3000 + 1000 * max_iter))


def terms_for(training: Training, likelihood: Likelihood) -> Terms:
    """Measure the data's scales."""
    means = training.series.summary.robust_means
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
        training_range=None,
        longest=horizons[-1],
    )
    n_cases = count_cases(series, max_iter)
    replay = Replay(training, blend, pilots, n_unseen, likelihood)
    if _model_leads(replay.training_set([1], n_cases // 20)):
        # Flattery no longer matters, but a blend that had learned to mend a short
        # pilot's faults would spoil the finished chains' forecasts.
        n_rows = min(3 * n_unseen, MAX_HELD_OUT_ROWS)
        replay = Replay(training, blend, posteriors, n_rows, likelihood)
    training_set = replay.training_set(horizons, n_cases)
    training_set = replace(training_set, most_steps=n_cases // BATCH)
    members = learn_mixer(training_set, binary=bool(np.isfinite(likelihood.largest)))
    return replace(
        blend,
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
    judged = np.flatnonzero(cases.penalties[0, : len(values)] < ABSENT)
    if len(np.unique(training_set.stretches[judged])) < 3:
        return False
    means = cases.terms[:6, judged] + cases.terms[7, judged] / 100
    losses = training_set.importance[judged] * half_deviances(values[judged], means)
    model, *averages = losses.sum(axis=1)
    return bool(_CLEAR_LEAD * model < min(averages))
