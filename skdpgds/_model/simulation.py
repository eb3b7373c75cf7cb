"""Plant readable parameters, and simulate states under them. A factor is a row."""

import numpy as np

from .dynamics import Dynamics, step
from .priors import Priors


def plant_factors(width: int, n_below: int, rng: np.random.Generator) -> np.ndarray:
    """Draw sparse factors that each lean on their own block of columns."""
    weights = 0.2 * rng.dirichlet(np.full(n_below, 0.1), width)
    for factor, block in enumerate(np.array_split(np.arange(n_below), width)):
        block = block if len(block) else rng.integers(n_below, size=1)
        weights[factor, block] += 0.8 * rng.dirichlet(np.ones(len(block)))
    return weights / weights.sum(axis=1, keepdims=True)


def plant_transitions(width: int, persistence: float) -> np.ndarray:
    """Let each factor keep a share of itself, and pass most of the rest to the next."""
    onward = 0.95 * np.roll(np.eye(width), 1, axis=1) + 0.05 / width
    return persistence * np.eye(width) + (1 - persistence) * onward


def simulate_states(
    priors: Priors,
    loadings: list[np.ndarray],
    transitions: list[np.ndarray],
    n_steps: int,
    mass: float,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Run the dynamics, holding the top layer's total at `mass`.

    Left alone, that total is a critical branching process, which dies out.
    """
    state = [np.full((1, width), mass / width) for width in priors.widths]
    theta = [np.empty((n_steps, width)) for width in priors.widths]
    dynamics = Dynamics.starting(priors)
    for t in range(n_steps):
        state = step(dynamics, priors.tau0, loadings, transitions, state, rng, mass)
        for out, layer in zip(theta, state, strict=True):
            out[t] = layer
    return theta
