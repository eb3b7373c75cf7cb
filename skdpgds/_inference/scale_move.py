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
from .partition import DELTA_RANGE, Density, Tally

# In standard deviations. It is wide enough for the slice never to be stepped out.
_SLICE_WIDTH = 30.0


def move_scales(
    path: Path, density: Density, tallies: Sequence[Tally], rng: np.random.Generator
) -> float:
    """Change the path, and return the rate at which nu yields counts at first rows."""
    highest, (least, most) = float(path.delta.max()), DELTA_RANGE
    point, n_tables = [0.0], [tallies[0].transition_counts.sum()]
    bounds = [[min(math.log(least / highest), 0), max(math.log(most / highest), 0)]]
    if path.priors.learns_dynamics:
        bounds += prior_bounds(len(path.layers)).tolist()
        for x, (low, high) in zip(path.dynamics.coordinates, bounds[1:], strict=True):
            point.append(min(max(x, low), high))
        # A persistence weighs the tables that go back against those that go up.
        for above in tallies[1:]:
            n_tables.append(min(n_tables[-1], above.loading_counts.sum()))
            n_tables.append(above.transition_counts.sum())
    widths = [_SLICE_WIDTH / math.sqrt(1 + each) for each in n_tables]
    rate = _kernels.core.slice_scales(density, point, bounds, widths, new_key(rng))
    path.delta = math.exp(point[0]) * path.delta
    if path.priors.learns_dynamics:
        path.dynamics = Dynamics.at(point[1:])
    return rate
