"""SGNHT for one layer's nu and xi, on the log scale (Ding and others, 2014).

The transitions are integrated out, as in the Gibbs solver. Forces that condition
on them need the logarithms of probabilities far below what a float can hold.
"""

import numpy as np
from scipy.special import digamma

from .._model.priors import Priors, transition_prior
from .._model.state import Layer

_STEP = 0.1
_DIFFUSION = 1.0
_MAX_PUSH = 20  # a force over the root of its mass
# Nu and xi keep to the same range as in src_cython/sweep/strengths.pxi.
_LOG_MIN = np.log(1e-15)
_LOG_MAX = np.log(1e12)


def forces(layer: Layer, counts: np.ndarray, priors: Priors) -> np.ndarray:
    """Return the log posterior's gradient in log nu (K values), then in log xi.

    The counts are those of the transitions: (K, K), [to, from].
    """
    nu, xi = layer.strengths, layer.stickiness
    prior = transition_prior(nu, xi)
    totals = prior.sum(axis=0)
    # d log p / d log prior: the Dirichlet's normalising constant, then the counts.
    slopes = prior * (digamma(totals) - digamma(totals + counts.sum(axis=0)))
    used = counts > 0
    slopes[used] += prior[used] * (
        digamma(prior[used] + counts[used]) - digamma(prior[used])
    )
    # Each nu enters its row and its column of the prior, and xi the diagonal.
    on_nu = slopes.sum(axis=0) + slopes.sum(axis=1) - slopes.diagonal()
    on_nu += priors.gamma0 / len(nu) - layer.strength_rate * nu
    on_xi = slopes.trace() + priors.epsilon0 * (1 - xi)
    return np.append(on_nu, on_xi)


def resting_momenta(layer: Layer) -> np.ndarray:
    """Return zero momenta for nu and xi, followed by the thermostat."""
    return np.append(np.zeros(len(layer.strengths) + 1), _DIFFUSION)


def move_strengths(
    layer: Layer,
    counts: np.ndarray,
    momenta: np.ndarray,
    priors: Priors,
    rng: np.random.Generator,
) -> np.ndarray:
    """Take one step in nu and xi, redraw beta, and return the new momenta."""
    momentum, thermostat = momenta[:-1], momenta[-1]
    # Masses follow the curvature at the mode, so one step size suits all data.
    width = len(layer.strengths)
    n_used = np.count_nonzero(counts)
    masses = np.full(width + 1, 1 + (priors.gamma0 + 2 * n_used) / width)
    masses[-1] = 1 + priors.epsilon0 + width
    push = forces(layer, counts, priors) / np.sqrt(masses)
    momentum = (
        momentum * np.exp(-_STEP * thermostat)
        + _STEP * push.clip(-_MAX_PUSH, _MAX_PUSH)
        + np.sqrt(2 * _DIFFUSION * _STEP) * rng.standard_normal(width + 1)
    )
    # The thermostat is a friction, which holds the mean squared momentum at one.
    thermostat += _STEP * (np.mean(momentum**2) - 1)

    position = np.log(np.append(layer.strengths, layer.stickiness))
    position += _STEP * momentum / np.sqrt(masses)
    moved = np.exp(position.clip(_LOG_MIN, _LOG_MAX))
    layer.strengths = moved[:-1]
    layer.stickiness = float(moved[-1])
    rate = priors.epsilon0 + float(layer.strengths.sum())
    layer.strength_rate = rng.gamma(priors.epsilon0 + priors.gamma0) / rate
    return np.append(momentum, thermostat)
