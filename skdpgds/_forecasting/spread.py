"""How far values stray from a fixed blend's mean, beyond the likelihood's own noise.

The excess variance of a cell is s * (a * unit * mean + b * mean**2). The pair
(a, b) is learned for each horizon, and the factor s for each column.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from .._model.likelihoods import Likelihood

# For series too short to learn from. It is also the centre of a weak prior.
FALLBACK = np.array([1.0, 0.1])
_PRIOR_VARIANCE = 9.0  # of the logs
# With huge counts, the fallback is so far too wide that the loss is flat around it.
_STARTS = np.array([[0.0, 0], [0, -10], [0, -20], [0, -30]])
_LOG_BOUNDS = (-40, 25)  # like the starts, of each coefficient over its fallback
_TOLERANCE = 1e-5
_DIFFERENCE = 1e-4  # for the gradient, well above the densities' rounding
_NUDGES = _DIFFERENCE * np.array([[0, 0], [1, 0], [0, 1]])
_LOG_FACTORS = np.linspace(-3, 3, 9)  # the grid for a column's factor
_MAX_CELLS = 10_000
_TELLING_MEAN = 5  # in counts: a cell with a larger mean is chosen no more often


def excess_variance(
    coefficients: np.ndarray, mean: np.ndarray, unit: float
) -> np.ndarray:
    """Return the excess variance in a column whose factor is one."""
    linear, quadratic = coefficients
    return mean * (linear * unit + quadratic * mean)


def learn_coefficients(
    values: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    log_density: Callable[..., np.ndarray],
    unit: float,
) -> np.ndarray:
    """Fit (a, b) by maximum likelihood to cells (n,) with known column factors."""
    if len(values) > _MAX_CELLS:
        chosen = _telling_cells(means / unit)
        values = values[chosen]
        means = means[chosen]
        factors = factors[chosen]

    def losses(logs: np.ndarray) -> np.ndarray:
        """Return minus the log posterior, per cell, at points (n_points, 2)."""
        coefficients = (FALLBACK * np.exp(logs)).T[..., None]
        excess = factors * excess_variance(coefficients, means, unit)
        log_likelihood = log_density(values, means, excess).sum(axis=-1)
        penalty = (logs**2).sum(axis=1) / _PRIOR_VARIANCE / 2
        return (penalty - log_likelihood) / len(values)

    def loss_and_gradient(logs: np.ndarray) -> tuple[float, np.ndarray]:
        loss, *nudged = losses(logs + _NUDGES)
        return loss, (np.array(nudged) - loss) / _DIFFERENCE

    result = minimize(
        loss_and_gradient,
        _STARTS[losses(_STARTS).argmin()],
        jac=True,
        bounds=[_LOG_BOUNDS, _LOG_BOUNDS],
        tol=_TOLERANCE,
    )
    return FALLBACK * np.exp(result.x)


def _telling_cells(means: np.ndarray) -> np.ndarray:
    """Sample cells by their means, since those that expect nothing teach little."""
    # The first to arrive in this race are a weighted sample without replacement.
    arrivals = np.random.default_rng(0).standard_exponential(len(means))
    arrivals /= np.minimum(means, _TELLING_MEAN)
    return np.argpartition(arrivals, _MAX_CELLS)[:_MAX_CELLS]


def learn_column_factors(
    values: np.ndarray,
    means: np.ndarray,
    coefficients: np.ndarray,
    likelihood: Likelihood,
) -> np.ndarray:
    """Return the posterior mean of each column's factor, under a log-normal prior.

    `values` and `means` are (n_rows, n_columns).
    """
    seen = ~np.isnan(values)
    values = np.nan_to_num(values)
    excess = excess_variance(coefficients, means, likelihood.unit)

    def log_posterior(log_factor: float) -> np.ndarray:
        logs = likelihood.log_density(values, means, np.exp(log_factor) * excess)
        return (seen * logs).sum(axis=0) - log_factor**2 / 2

    on_grid = [log_posterior(log_factor) for log_factor in _LOG_FACTORS]
    return np.einsum("g,gv->v", np.exp(_LOG_FACTORS), softmax(on_grid, axis=0))
