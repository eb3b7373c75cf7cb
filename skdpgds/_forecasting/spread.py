"""How far values stray from a fixed blend's mean, beyond the likelihood's own noise.

The excess variance of a cell is s * (a * unit * mean + b * mean**2). The pair
(a, b) is learned for each horizon, and the factor s for each column.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from .._model.likelihoods import Likelihood

# For series too short to learn from. It is also the centre of a weak prior.
FALLBACK = np.array([1.0, 0.1])
_PRIOR_VARIANCE = 9.0  # of the logs
# With huge counts, the fallback is so far too wide that the loss is flat around it.
_STARTS = np.array([[0.0, 0], [0, -10], [0, -20], [0, -30]])
_DIFFERENCE = 1e-4  # for the gradient, well above the densities' rounding
_LOG_FACTORS = np.linspace(-3, 3, 9)
_MAX_CELLS = 10_000


def excess_variance(
    coefficients: np.ndarray, mean: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Return the excess variance in a column whose factor is one."""
    return mean * (coefficients[0] * likelihood.unit + coefficients[1] * mean)


def learn_coefficients(
    values: np.ndarray, means: np.ndarray, factors: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Fit (a, b) by maximum likelihood to cells (n,) with known column factors."""
    if len(values) > _MAX_CELLS:
        # Most cells of sparse data expect nothing and teach little.
        scores = np.random.default_rng(0).standard_exponential(len(values))
        scores /= np.minimum(means / likelihood.unit, 5)
        chosen = np.argpartition(scores, _MAX_CELLS)[:_MAX_CELLS]
        values, means, factors = values[chosen], means[chosen], factors[chosen]

    def losses(logs: np.ndarray) -> np.ndarray:
        coefficients = (FALLBACK * np.exp(logs)).T[..., None]
        excess = factors * excess_variance(coefficients, means, likelihood)
        total = likelihood.log_density(values, means, excess).sum(axis=-1)
        return ((logs**2).sum(axis=1) / _PRIOR_VARIANCE / 2 - total) / len(values)

    def with_gradient(logs: np.ndarray) -> tuple[float, np.ndarray]:
        here, *moved = losses(logs + _DIFFERENCE * np.eye(3, 2, -1))
        return here, (moved - here) / _DIFFERENCE

    start = _STARTS[losses(_STARTS).argmin()]
    found = minimize(with_gradient, start, jac=True, bounds=[(-40, 25)] * 2, tol=1e-5)
    return FALLBACK * np.exp(found.x)


def learn_column_factors(
    values: np.ndarray,
    means: np.ndarray,
    coefficients: np.ndarray,
    likelihood: Likelihood,
) -> np.ndarray:
    """Return the posterior mean of each column's factor, under a log-normal prior."""
    seen = ~np.isnan(values)
    values, excess = (
        np.nan_to_num(values),
        excess_variance(coefficients, means, likelihood),
    )
    evidence = [
        (seen * likelihood.log_density(values, means, np.exp(log) * excess)).sum(axis=0)
        - log**2 / 2
        for log in _LOG_FACTORS
    ]
    return np.einsum("g,gv->v", np.exp(_LOG_FACTORS), softmax(evidence, axis=0))
