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
_LOG_RANGE = np.log([1e-15, 1e12])  # as in src_cython/sweep/strengths.pxi


def forces(layer: Layer, counts: np.ndarray, priors: Priors) -> np.ndarray:
    """Return the log posterior's gradient in log nu (K values), then in log xi."""
    nu, xi = layer.strengths, layer.stickiness
    prior = transition_prior(nu, xi)
    totals = prior.sum(axis=0)
    # d log p / d log prior: the Dirichlet's normalising constant, then the counts.
    slopes = prior * (digamma(totals) - digamma(totals + counts.sum(axis=0)))
    used = counts > 0
    slopes[used] += prior[used] * (
        digamma(prior[used] + counts[used]) - digamma(prior[used])
    )
    on_nu = slopes.sum(axis=0) + slopes.sum(axis=1) - slopes.diagonal()
    on_nu += priors.gamma0 / len(nu) - layer.strength_rate * nu
    return np.append(on_nu, slopes.trace() + priors.epsilon0 * (1 - xi))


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
    width, n_used = len(layer.strengths), np.count_nonzero(counts)
    masses = np.full(width + 1, 1 + (priors.gamma0 + 2 * n_used) / width)
    masses[-1] = 1 + priors.epsilon0 + width
    push = forces(layer, counts, priors) / np.sqrt(masses)
    momentum = (
        momentum * np.exp(-_STEP * thermostat)
        + _STEP * push.clip(-20, 20)
        + np.sqrt(2 * _DIFFUSION * _STEP) * rng.standard_normal(width + 1)
    )
    thermostat += _STEP * (np.mean(momentum**2) - 1)
    position = np.log(np.append(layer.strengths, layer.stickiness))
    position = np.exp((position + _STEP * momentum / np.sqrt(masses)).clip(*_LOG_RANGE))
    layer.strengths, layer.stickiness = position[:-1], float(position[-1])
    layer.strength_rate = rng.gamma(priors.epsilon0 + priors.gamma0) / (
        priors.epsilon0 + float(layer.strengths.sum())
    )
    return np.append(momentum, thermostat)
