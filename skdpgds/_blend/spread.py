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


def for_spread(cases: Cases, mixture: Mixture, unit: float) -> Cases:
    """Return cases whose one term is the mean, and whose scales are variances.

    Both are in units of the likelihood's noise, in which it is Poisson's.
    """
    means, terms = np.maximum(mixture.means / unit, 1e-30), cases.terms / unit
    recent, lasting, relative = cases.scales
    growth = (means + 1) / (cases.term(REFERENCE) / unit + 1)
    pooled = np.minimum(
        relative * means, SETTINGS.max_pooled * (recent + lasting) * growth
    )
    centre = (mixture.weights * terms).sum(axis=0)
    dissent = (mixture.weights * (terms - centre) ** 2).sum(axis=0) / (centre + 1e-30)
    own = np.array([recent, lasting, pooled, np.ones_like(means)])
    scales = (
        np.vstack([own * np.exp(0.5 * (cases.input("log_horizon") + 1)), dissent])
        * np.array(SETTINGS.first_shares)[:, None]
        * means
    )
    more = np.tanh([np.log(growth), 0.5 * np.log((dissent + 1) / (lasting + 1))])
    inputs = np.vstack([cases.inputs, more], dtype=np.float32)
    none = inputs[:0]
    return Cases(
        layout=cases.layout,
        terms=means[None],
        penalties=none,
        directions=none,
        inputs=inputs,
        scales=scales,
    )


def _parts(outputs: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.exp(outputs.clip(-12, 12)) * scales


def excess_of(network: Network, cases: Cases) -> np.ndarray:
    """Return the excess variance of cases from `for_spread`."""
    return _parts(network(cases.inputs), cases.scales).sum(axis=0)


def learn_spread(training_set: TrainingSet, mixture: Mixture, unit: float) -> Network:
    """Maximise the negative binomial's likelihood."""
    cases, n_cases = (
        for_spread(training_set.cases, mixture, unit),
        len(training_set.values),
    )
    means = cases.terms[0, :n_cases]
    facts = np.vstack([training_set.values / unit, means, cases.scales[:, :n_cases]])
    # Larger means are chosen more often: a small one's error is mostly noise.
    ends = np.cumsum(np.sqrt(np.minimum(means, SETTINGS.telling_mean)))
    n_chosen = min(n_cases, SETTINGS.spread_cases)
    chosen = np.searchsorted(ends, (np.arange(n_chosen) + 0.5) * ends[-1] / n_chosen)
    training_set = replace(
        training_set,
        stretches=training_set.stretches[chosen],
        most_steps=min(training_set.most_steps, SETTINGS.spread_steps),
    )
    folds = batches_by_fold(
        training_set,
        cases.inputs.take(chosen, axis=1),
        facts[:, chosen],
        _loss,
        SETTINGS.spread_batch_size,
    )
    start = partial(Network.silent, len(cases.inputs), len(cases.scales))
    return train(start, folds, training_set, 1)[0]


def _loss(facts: np.ndarray, outputs: np.ndarray) -> float:
    x, mean, parts = facts[0], facts[1], _parts(outputs, facts[2:])
    excess = parts.sum(axis=0)
    size, variance = counts.size_of(mean, excess), mean + excess
    growth = np.log1p(mean / size)
    exact = digamma(x + size) - digamma(size) - growth + (mean - x) / (size + mean)
    # For a large size that is all rounding, and the normal limit holds.
    squares, small = (x - mean) ** 2 / variance, size < 1e6
    slope = np.where(small, size * exact, 0.5 * (1 - squares) * excess / variance)
    outputs[...] = parts * (slope.clip(-30, 30) / excess)
    return -float(counts.log_chance(x, mean, excess).sum())
