"""One step of the dynamics, on means or on draws. A factor is a row here."""

from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .priors import Priors


def step(
    priors: Priors,
    loadings: Sequence[np.ndarray],
    transitions: Sequence[np.ndarray],
    theta: Sequence[np.ndarray],
    rng: np.random.Generator | None = None,
    top_total: float | None = None,
) -> list[np.ndarray]:
    """Return the next state of each row of theta: its mean, or a draw if given rng.

    With `top_total`, the top layer is rescaled to that sum.
    """
    following: list[np.ndarray] = []
    for level in reversed(range(len(theta))):
        shape = _kernels.core.project(theta[level], transitions[level])
        if following:
            shape += _kernels.core.project(following[0], loadings[level])
        if rng is not None:
            shape = rng.standard_gamma(priors.tau0 * shape) / priors.tau0
        if top_total is not None and not following:
            shape = np.maximum(shape, 1e-300)
            shape = shape / shape.sum(axis=1, keepdims=True) * top_total
        following.insert(0, shape / priors.rates[level])
    return following
