"""How far values stray from the learned blend's mean, beyond the likelihood's noise.

The excess variance is a positive mix of the column's recent and lasting dispersion,
of the columns' pooled one, and of the noise itself. A network sets the mix.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import digamma

from .._model import counts
from .mixer import Cases, Lessons, train
from .network import Network

_FIRST_SHARES = np.array([0.3, 0.3, 0.3, 0.1])[:, None]
_MAX_STEPS = 240


def for_spread(cases: Cases, means: np.ndarray, unit: float) -> Cases:
    """Return cases whose one term is the mean, and whose scales are variances.

    Both are in units of the likelihood's noise, in which it is Poisson's.
    """
    means = np.maximum(means / unit, 1e-30)
    recent, lasting, relative = cases.scales
    scales = np.array([recent, lasting, relative * means, np.ones_like(means)])
    shift = np.log((means + 1) / (cases.terms[3] / unit + 1))
    cues = np.vstack([cases.cues, np.tanh(shift).astype(np.float32)])
    scales *= _FIRST_SHARES * means * np.exp(0.5 * (cases.cues[1] + 1))
    none = cues[:0]
    return Cases(
        terms=means[None], penalties=none, directions=none, cues=cues, scales=scales
    )


def _parts(outputs: np.ndarray, cases: Cases) -> np.ndarray:
    return np.exp(outputs.clip(-12, 12)) * cases.scales


def excess_of(network: Network, cases: Cases) -> np.ndarray:
    """Return the excess variance of cases from `for_spread`."""
    return _parts(network(cases.cues), cases).sum(axis=0)


def learn_spread(lessons: Lessons, means: np.ndarray, unit: float) -> Network:
    """Maximise the negative binomial's likelihood."""
    cases = for_spread(lessons.cases, means, unit)
    return train(
        partial(Network.silent, len(cases.cues), len(cases.scales)),
        replace(lessons, cases=cases, values=lessons.values / unit),
        lambda part: partial(_slopes, part),
        _loss,
        1,
        _MAX_STEPS,
    )


def _loss(lessons: Lessons, network: Network) -> float:
    excess = excess_of(network, lessons.cases)
    return -float(
        counts.log_chance(lessons.values, lessons.cases.terms[0], excess).mean()
    )


def _slopes(lessons: Lessons, outputs: np.ndarray) -> np.ndarray:
    parts = _parts(outputs, lessons.cases)
    x, mean, excess = lessons.values, lessons.cases.terms[0], parts.sum(axis=0)
    size, variance = counts.size_of(mean, excess), mean + excess
    exact = digamma(x + size) - digamma(size) - np.log1p(mean / size)
    exact = size * (exact + (mean - x) / (size + mean))
    # For a large size that is all rounding, and the normal limit holds.
    limit = 0.5 * (1 - (x - mean) ** 2 / variance) * excess / variance
    slope = np.where(size < 1e6, exact, limit).clip(-30, 30)
    return (parts * (slope / excess)).astype(np.float32)
