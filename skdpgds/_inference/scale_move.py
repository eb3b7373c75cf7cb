"""Move delta and the learned dynamics, with theta integrated out.

They are slice-sampled along coordinates that are nearly independent: the log of a
factor for delta, and then `Dynamics.coordinates`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._kernels import new_key
from .._model.dynamics import Dynamics, prior_bounds
from .._model.state import Path
from .partition import MAX_DELTA, MIN_DELTA, Density, Tally

# In standard deviations. It is wide enough for the slice never to be stepped out.
_SLICE_WIDTH = 30.0


def move_scales(
    path: Path, density: Density, tallies: Sequence[Tally], rng: np.random.Generator
) -> float:
    """Change the path, and return the rate at which nu yields counts at first rows."""
    # Delta's coordinate starts at a factor of one, which its bounds must include.
    highest = float(path.delta.max())
    low = min(math.log(MIN_DELTA / highest), 0)
    high = max(math.log(MAX_DELTA / highest), 0)
    point = [0.0]
    bounds = [[low, high]]
    # A coordinate's deviation is about one over the root of the tables that inform it.
    n_tables = [tallies[0].transition_counts.sum()]
    if path.priors.learns_dynamics:
        ranges = prior_bounds(len(path.layers), path.priors.haste).tolist()
        for value, (low, high) in zip(path.dynamics.coordinates, ranges, strict=True):
            point.append(min(max(value, low), high))
        bounds += ranges
        # A persistence weighs the tables that go back against those that go up.
        for above in tallies[1:]:
            n_tables.append(min(n_tables[-1], above.loading_counts.sum()))
            n_tables.append(above.transition_counts.sum())
    widths = [_SLICE_WIDTH / math.sqrt(1 + count) for count in n_tables]

    # The kernel moves the point in place.
    rate = _kernels.core.slice_scales(density, point, bounds, widths, new_key(rng))
    log_factor, *coordinates = point
    path.delta = math.exp(log_factor) * path.delta
    if path.priors.learns_dynamics:
        path.dynamics = Dynamics.at(coordinates)
    return rate
