"""Weights on the simplex for each cell, from a network that reads its inputs.

The mean is a weighted average of the terms, times a bounded factor along a few
directions, such as damped growth. Forecasts and imputation both use it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cases import Cases
from .network import Network
from .settings import SETTINGS

_LEAST_LOG_WEIGHT = -40  # relative to the heaviest term's


@dataclass(frozen=True)
class Mixture:
    """Each case's weights, and its mean."""

    weights: np.ndarray  # (n_terms, n)
    means: np.ndarray  # (n,)


def mix(network: Network, cases: Cases) -> Mixture:
    """Weigh the terms, and bend their average along the directions."""
    return mixture_of(network(cases.inputs), cases)


def mixture_of(outputs: np.ndarray, cases: Cases) -> Mixture:
    """Mix by a network's outputs, (n_terms + 1 + n_directions, n).

    They are each term's logit, the penalties' log rate, and each direction's step.
    """
    n_terms = len(cases.terms)
    logits = outputs[:n_terms]
    log_penalty_rate = outputs[n_terms]
    steps = outputs[n_terms + 1 :]

    # The weights are the softmax of the penalised logits.
    lowest, highest = SETTINGS.log_penalty_rates
    logits = logits - cases.penalties * np.exp(log_penalty_rate.clip(lowest, highest))
    weights = np.exp(np.maximum(logits - logits.max(axis=0), _LEAST_LOG_WEIGHT))
    weights = weights.astype(np.float64)
    weights /= weights.sum(axis=0)

    # The tanh passes a small bend as it is, and bounds a large one.
    bend = (steps * cases.directions).sum(axis=0, dtype=np.float64)
    factors = np.exp(SETTINGS.max_log_factor * np.tanh(bend / SETTINGS.max_log_factor))
    return Mixture(weights=weights, means=(weights * cases.terms).sum(axis=0) * factors)
