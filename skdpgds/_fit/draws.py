"""The chains' draws, as the named arrays of `draws_`."""

from __future__ import annotations

import numpy as np

from .._inference.posterior import Posterior
from .._inference.run import Run


def stacked_draws(runs: list[Run]) -> dict[str, np.ndarray]:
    """Return arrays whose first axes are chain and draw. Without draws, return none."""
    stacked: dict[str, np.ndarray] = {}
    for chain, run in enumerate(runs):
        for number, draw in enumerate(run.draws):
            for name, values in _named(draw.in_data_units()).items():
                if name not in stacked:
                    shape = len(runs), len(run.draws), *values.shape
                    stacked[name] = np.empty(shape, np.float32)
                stacked[name][chain, number] = values
    return stacked


def _named(draw: Posterior) -> dict[str, np.ndarray]:
    """Name a draw's arrays after the attributes. Those without rows are left out."""
    named = {"components": draw.components}
    named["delta"] = draw.delta if draw.priors.per_step else draw.delta[0]
    by_layer = {
        "theta": draw.theta,
        "transitions": draw.transitions,
        "loadings": draw.loadings,
    }
    for name, arrays in by_layer.items():
        named |= {f"{name}_{level}": array for level, array in enumerate(arrays)}
    if draw.likelihood.dispersion is not None:
        named["dispersion"] = draw.likelihood.dispersion
    return {name: values for name, values in named.items() if values.size}
