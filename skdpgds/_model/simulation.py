"""Plant readable parameters, and simulate states under them. A factor is a row."""

import numpy as np

from .dynamics import Dynamics, step
from .priors import Priors

# A planted factor puts these shares on its own block of columns, and on any columns.
_BLOCK_SHARE = 0.8
_SCATTERED_SHARE = 0.2
_SCATTERED_CONCENTRATION = 0.1  # It is small, so that few columns get most.
# Of what leaves a factor, these shares go to the next one, and evenly to all.
_ONWARD_SHARE = 0.95
_EVEN_SHARE = 0.05


def plant_factors(width: int, n_below: int, rng: np.random.Generator) -> np.ndarray:
    """Draw sparse factors that each lean on their own block of columns."""
    concentrations = np.full(n_below, _SCATTERED_CONCENTRATION)
    weights = _SCATTERED_SHARE * rng.dirichlet(concentrations, width)
    for factor, block in enumerate(np.array_split(np.arange(n_below), width)):
        if not len(block):  # There are more factors than columns.
            block = rng.integers(n_below, size=1)
        weights[factor, block] += _BLOCK_SHARE * rng.dirichlet(np.ones(len(block)))
    return weights / weights.sum(axis=1, keepdims=True)


def plant_transitions(width: int, persistence: float) -> np.ndarray:
    """Let each factor keep a share of itself, and pass most of the rest to the next."""
    onward = _ONWARD_SHARE * np.roll(np.eye(width), 1, axis=1) + _EVEN_SHARE / width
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
    for row in range(n_steps):
        state = step(
            dynamics, priors.tau0, loadings, transitions, state, rng, top_total=mass
        )
        for out, layer in zip(theta, state, strict=True):
            out[row] = layer
    return theta
