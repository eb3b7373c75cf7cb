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


@dataclass(frozen=True)
class Mixture:
    """Each case's weights, (n_terms, n), and its mean."""

    weights: np.ndarray
    means: np.ndarray


def mix(network: Network, cases: Cases) -> Mixture:
    """Weigh the terms, and bend their average along the directions."""
    return mixture_of(network(cases.inputs), cases)


def mixture_of(outputs: np.ndarray, cases: Cases) -> Mixture:
    """Mix by a network's outputs: logits, the penalties' log rate, and steps."""
    n_terms = len(cases.terms)
    logits = outputs[:n_terms] - cases.penalties * np.exp(
        outputs[n_terms].clip(*SETTINGS.log_penalty_rates)
    )
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -40)).astype(np.float64)
    weights /= weights.sum(axis=0)
    along = (outputs[n_terms + 1 :] * cases.directions).sum(axis=0, dtype=np.float64)
    factors = np.exp(SETTINGS.max_log_factor * np.tanh(along / SETTINGS.max_log_factor))
    return Mixture(weights=weights, means=(weights * cases.terms).sum(axis=0) * factors)
