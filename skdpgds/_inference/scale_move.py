"""Move delta and the learned dynamics, with theta integrated out.

They are slice-sampled along coordinates that are nearly independent: the log of a
factor for delta, and then `Dynamics.coordinates`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._model.dynamics import Dynamics, prior_bounds
from .._model.state import Path
from .partition import DELTA_RANGE, Density, Tally

# In standard deviations. It is wide enough for the slice never to be stepped out.
_SLICE_WIDTH = 30.0
_MAX_SHRINKS = 60


def move_scales(
    path: Path, likelihood: Density, tallies: Sequence[Tally], rng: np.random.Generator
) -> float:
    """Change the path, and return the rate at which nu yields counts at first rows."""
    highest, (least, most) = float(path.delta.max()), DELTA_RANGE
    point = [0.0]
    bounds = [[min(math.log(least / highest), 0), max(math.log(most / highest), 0)]]
    if path.priors.learns_dynamics:
        limits = prior_bounds(len(path.layers))
        point += path.dynamics.coordinates.clip(*limits.T).tolist()
        bounds += limits.tolist()

    def density(at: list[float], lowest: int) -> tuple[float, float]:
        total, initial_rate = likelihood(at, lowest)
        # Each persistence has a uniform prior, and is moved by its log-odds.
        total += sum(odds - 2 * math.log1p(math.exp(odds)) for odds in at[1::2])
        return total, initial_rate

    found = density(point, 0)
    for place, (least, most) in enumerate(bounds):
        level, here = place // 2, point[place]
        n_tables = tallies[level].transition_counts.sum()
        if place % 2:
            n_tables = min(n_tables, tallies[level + 1].loading_counts.sum())
        width = _SLICE_WIDTH / math.sqrt(1 + n_tables)
        low, height = here - width * rng.random(), found[0] - rng.exponential()
        low, high = max(low, least), min(low + width, most)
        for _ in range(_MAX_SHRINKS):
            point[place] = tried = low + (high - low) * rng.random()
            if (found := density(point, level))[0] > height:
                break
            low, high = (tried, high) if tried < here else (low, tried)
        else:
            point[place] = here
            found = density(point, level)
    path.delta = math.exp(point[0]) * path.delta
    if path.priors.learns_dynamics:
        path.dynamics = Dynamics.at(np.array(point[1:]))
    return found[1]
