"""The weights with which the model's forecast and the averages are added up."""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import kl_div, xlogy

from .._input.series import Series
from .._model.likelihoods import Likelihood
from .averages import GAINS

TERMS = ("model", *GAINS)
BARE = np.array([1.0, 0, 0, 0, 0, 0])
# For series too short to hold rows out. It is also where learning starts.
FALLBACK = np.array([0.25, 0, 0.25, 0.25, 0, 0.25])
# Only the model expects anything in a column that has always been zero.
_LEAST_MODEL_WEIGHT = 1e-3
# The fallback counts for this much data, and so decides where there is next to none.
_PRIOR_COUNT = 2.0


def mix(
    weights: np.ndarray, model: np.ndarray, levels: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Blend the model's rows (n, V) with the averages' levels (n, n_averages, V)."""
    total = weights[0] * model
    for term in np.flatnonzero(weights[1:]):
        total += weights[1 + term] * levels[:, term]
    return total.clip(likelihood.smallest, likelihood.largest)


def learn_weights(
    values: np.ndarray, terms: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Maximise the Poisson likelihood of values (n,) under weights @ terms (6, n).

    Binary values are counted together with their complements. That makes the
    objective the Bernoulli likelihood, and the weights add up to one.
    """
    if np.isfinite(likelihood.largest):
        values, terms = np.append(values, 1 - values), np.hstack([terms, 1 - terms])
    values, terms = values / likelihood.unit, terms / likelihood.unit
    costs = terms.sum(axis=1) + _PRIOR_COUNT
    values, terms = values[values > 0], terms[:, values > 0]
    scale = values.sum() + _PRIOR_COUNT

    # einsum, because a threaded BLAS would make the result depend on the machine.
    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        means = np.einsum("k,kn->n", weights, terms) + 1e-100
        near = (weights + FALLBACK) / 2 + 1e-100
        value = (costs * weights).sum() - (values * np.log(means)).sum()
        value -= 2 * _PRIOR_COUNT * (FALLBACK * np.log(near)).sum()
        slopes = costs - np.einsum("kn,n->k", terms, values / means)
        return value / scale, (slopes - _PRIOR_COUNT * FALLBACK / near) / scale

    bounds = [(_LEAST_MODEL_WEIGHT, None)] + [(0, None)] * len(GAINS)
    options = {"ftol": 1e-12, "gtol": 1e-6, "maxiter": 100}
    return minimize(loss, FALLBACK, jac=True, bounds=bounds, options=options).x


def deviance_explained(
    truth: Series, predicted: np.ndarray, sample_weight: Any
) -> float:
    """Return one minus the Poisson deviance, over that of the mean of all cells."""
    weights = (
        np.ones(truth.n_steps) if sample_weight is None else np.asarray(sample_weight)
    )
    if predicted.shape != truth.matrix.shape or weights.shape != (truth.n_steps,):
        raise ValueError(
            f"The forecasts have shape {predicted.shape}. y must have the same, and "
            "sample_weight one value for each row."
        )
    sums = np.zeros(4)
    for start, stop in truth.pieces():
        values = truth.rows(start, stop).dense()
        parts = kl_div(values, predicted[start:stop]), xlogy(values, values), values
        by_row = [np.nansum(part, axis=1) for part in (*parts, ~np.isnan(values))]
        sums += (np.array(by_row) * weights[start:stop]).sum(axis=1)
    deviance, entropy, total, n_cells = sums
    null = entropy - xlogy(total, total / n_cells) if n_cells else 0.0
    # As in scikit-learn, values that never vary leave nothing to explain.
    return float(1 - deviance / null) if null > 1e-12 * total else 0.0
