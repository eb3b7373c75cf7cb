"""How far values stray from the learned blend's mean, beyond the likelihood's noise.

The excess variance is a positive mix of the column's recent and lasting dispersion,
of the columns' pooled one, of the noise itself, and of how far the terms disagree. A
network sets the mix.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import digamma

from .._model import counts
from .cases import REFERENCE, Cases
from .mixer import Mixture
from .network import Network
from .settings import SETTINGS
from .trainer import TrainingSet, batches_by_fold, train

_LEAST_MEAN = 1e-30  # so that a mean can be divided by
_MAX_LOG_MULTIPLIER = 12  # of a scale, up or down
_MAX_SLOPE = 30  # of one case's loss in the log of its excess
# From this size of a negative binomial on, its exact gradient is all rounding.
_NEARLY_NORMAL_SIZE = 1e6


def for_spread(cases: Cases, mixture: Mixture, unit: float) -> Cases:
    """Return cases whose one term is the mean, and whose scales are variances.

    Both are in units of the likelihood's noise, in which it is Poisson's.
    """
    means = np.maximum(mixture.means / unit, _LEAST_MEAN)
    growth = (means + 1) / (cases.term(REFERENCE) / unit + 1)

    # A dispersion is a variance over a mean. Each of these is (n,).
    recent, lasting, relative = cases.scales
    max_pooled = SETTINGS.max_pooled * (recent + lasting) * growth
    pooled = np.minimum(relative * means, max_pooled)
    noise = np.ones_like(means)
    disagreement = _dispersion_of(cases.terms / unit, mixture.weights)

    # All but the disagreement describe one step, so they widen with the horizon. The
    # input holds the horizon's log less one.
    root_horizon = np.exp(0.5 * (cases.input("log_horizon") + 1))
    widened = np.array([recent, lasting, pooled, noise]) * root_horizon
    first_shares = np.array(SETTINGS.first_shares)[:, None]
    scales = np.vstack([widened, disagreement]) * first_shares * means

    log_disagreement = 0.5 * np.log((disagreement + 1) / (lasting + 1))
    more_inputs = np.tanh([np.log(growth), log_disagreement])
    inputs = np.vstack([cases.inputs, more_inputs], dtype=np.float32)
    no_rows = inputs[:0]
    return Cases(
        layout=cases.layout,
        terms=means[None],
        penalties=no_rows,
        directions=no_rows,
        inputs=inputs,
        scales=scales,
    )


def _dispersion_of(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the terms' weighted variance over their mean. Both are (n_terms, n)."""
    centre = (weights * terms).sum(axis=0)
    return (weights * (terms - centre) ** 2).sum(axis=0) / (centre + _LEAST_MEAN)


def _excess_parts(outputs: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return what each scale adds to the excess variance. All are (n_scales, n)."""
    return np.exp(outputs.clip(-_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER)) * scales


def excess_of(network: Network, cases: Cases) -> np.ndarray:
    """Return the excess variance of cases from `for_spread`."""
    return _excess_parts(network(cases.inputs), cases.scales).sum(axis=0)


def learn_spread(training_set: TrainingSet, mixture: Mixture, unit: float) -> Network:
    """Maximise the negative binomial's likelihood."""
    cases = for_spread(training_set.cases, mixture, unit)
    n_cases = len(training_set.values)
    means = cases.terms[0, :n_cases]
    facts = np.vstack([training_set.values / unit, means, cases.scales[:, :n_cases]])
    chosen = _telling_cases(means)
    training_set = replace(
        training_set,
        stretches=training_set.stretches[chosen],
        max_steps=min(training_set.max_steps, SETTINGS.spread_steps),
    )
    folds = batches_by_fold(
        training_set.fold_of_case,
        inputs=cases.inputs.take(chosen, axis=1),
        facts=facts[:, chosen],
        loss=_loss,
        size=SETTINGS.spread_batch_size,
    )
    start = partial(Network.silent, len(cases.inputs), len(cases.scales))
    return train(
        start,
        folds,
        n_members=1,
        max_steps=training_set.max_steps,
        n_rows=training_set.n_rows,
    )[0]


def _telling_cases(means: np.ndarray) -> np.ndarray:
    """Draw a systematic sample, in which a case may occur more than once.

    Larger means are chosen more often: a small one's error is mostly noise.
    """
    cumulative = np.cumsum(np.sqrt(np.minimum(means, SETTINGS.telling_mean)))
    n_chosen = min(len(means), SETTINGS.spread_cases)
    midpoints = (np.arange(n_chosen) + 0.5) * cumulative[-1] / n_chosen
    return np.searchsorted(cumulative, midpoints)


def _loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    """Return the negative log likelihood, and write its gradients over the outputs.

    The rows of `facts` are the values, the means, and a scale for each output.
    """
    values = facts[0]
    means = facts[1]
    parts = _excess_parts(outputs, scales=facts[2:])
    excess = parts.sum(axis=0)
    slope = _slope_in_log_excess(values, means, excess)
    outputs[...] = parts * (slope.clip(-_MAX_SLOPE, _MAX_SLOPE) / excess)
    return -float(counts.log_chance(values, means, excess).sum())


def _slope_in_log_excess(
    values: np.ndarray, means: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    """Return the derivative of each case's loss in the log of its excess variance."""
    size = counts.size_of(means, excess)
    # This is the derivative of the log likelihood in the size, means**2 / excess.
    in_size = (
        digamma(values + size)
        - digamma(size)
        - np.log1p(means / size)
        + (means - values) / (size + means)
    )
    variance = means + excess
    normal_limit = 0.5 * (1 - (values - means) ** 2 / variance) * excess / variance
    return np.where(size < _NEARLY_NORMAL_SIZE, size * in_size, normal_limit)
