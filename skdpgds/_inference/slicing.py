"""One step of slice sampling, with stepping out and shrinkage (Neal, 2003)."""

from collections.abc import Callable

import numpy as np

_MAX_STEPS_OUT = 8
_MAX_SHRINKS = 60


def slice_from_zero(
    log_density: Callable[[float], float], width: float, rng: np.random.Generator
) -> float:
    """Move from zero, leaving the density invariant. `width` must not depend on it."""
    level = log_density(0.0) - rng.standard_exponential()
    low = -width * rng.random()
    high = low + width
    n_down = int(_MAX_STEPS_OUT * rng.random())
    for _ in range(n_down):
        if log_density(low) <= level:
            break
        low -= width
    for _ in range(_MAX_STEPS_OUT - 1 - n_down):
        if log_density(high) <= level:
            break
        high += width
    for _ in range(_MAX_SHRINKS):
        point = low + (high - low) * rng.random()
        if log_density(point) > level:
            return point
        low, high = (point, high) if point < 0 else (low, point)
    return 0.0
