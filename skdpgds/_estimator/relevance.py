"""Rank a factor's columns by how much they tell about it."""

from typing import Any

import numpy as np

from .._utils.arguments import check_real

_SMALLEST_SHARE = np.finfo(np.float64).tiny  # so that an unused column divides safely


def overall_shares(estimator: Any) -> np.ndarray:
    """Return (n_features,): each column's share of all that a fitted model expects."""
    weights = estimator.factor_weights_[0]
    return (weights[:, None] * estimator.components_).sum(axis=0)


def most_relevant(
    factors: np.ndarray, shares: np.ndarray, n: int, relevance: float
) -> np.ndarray:
    """Return (K, n): the top columns of (K, n_features) factors, the best first."""
    relevance = check_real("relevance", relevance, 0, 1)
    # This is the exponential of Sievert and Shirley's score. It has the same order,
    # and is exactly the weight at a relevance of one.
    scores = factors / np.maximum(shares, _SMALLEST_SHARE) ** (1 - relevance)
    return heaviest(scores, n)


def heaviest(weights: np.ndarray, n: int) -> np.ndarray:
    """Return the positions of each row's n largest weights. Ties go to the first."""
    n = min(n, weights.shape[1])
    # Sorting only what reaches the n-th largest is far faster on wide rows.
    cutoffs = np.partition(weights, -n, axis=1)[:, -n]
    positions = np.empty((len(weights), n), np.int64)
    for row, cutoff, top in zip(weights, cutoffs, positions, strict=True):
        candidates = np.flatnonzero(row >= cutoff)
        top[:] = candidates[np.argsort(-row[candidates], kind="stable")[:n]]
    return positions
