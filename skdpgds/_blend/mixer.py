"""Weights on the simplex for each cell, from a network that reads inputs about the cell.

The mean is a weighted average of the terms, times a bounded factor along a few
directions, such as damped growth. Forecasts and imputation both use it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cases import Cases
from .network import Network

_MAX_LOG_FACTOR = 2.0  # as in src_cython/forecast/mixer.h


@dataclass(frozen=True)
class Mixture:
    """Each case's weights, (n_terms, n), and its mean."""

    weights: np.ndarray
    means: np.ndarray


def mix(network: Network, cases: Cases) -> Mixture:
    """Weigh the terms, and bend their average along the directions."""
    return _mixture(network(cases.inputs), cases)


def _mixture(outputs: np.ndarray, cases: Cases) -> Mixture:
    n_terms = len(cases.terms)
    logits = outputs[:n_terms] - cases.penalties * np.exp(outputs[n_terms].clip(-4, 2))
    weights = np.exp(np.maximum(logits - logits.max(axis=0), -40)).astype(np.float64)
    weights /= weights.sum(axis=0)
    along = (outputs[n_terms + 1 :] * cases.directions).sum(axis=0, dtype=np.float64)
    factors = np.exp(_MAX_LOG_FACTOR * np.tanh(along / _MAX_LOG_FACTOR))
    return Mixture(weights=weights, means=(weights * cases.terms).sum(axis=0) * factors)
