"""A multinomial regression that corrects the model's forecast of the next mix.

A mix holds the shares of all chains' K bottom factors in a row. It is forecast as

    softmax(log_mix * (1 + sharpening) + mix_features @ slopes)

where `log_mix` is the model's own forecast. The weights, (n_mix_features + 1, K), hold
the slopes and then the sharpening. Where they are zero, the model's forecast stands.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import softmax

from ... import _kernels
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.posterior import Posterior
from ..._input.sequences import position_in_sequence, row_of_cell
from ..._input.series import Series
from ..._kernels.threads import one_blas_thread
from ..averages import discounted_sums
from .origins import Origins
from .settings import LONGEST_LEAD, SETTINGS
from .visits import occurrences, successive_visits

_LEAST_SHARE = 1e-4  # of a factor, so that the regression can revive it
_LEAST_CHANCE = 1e-30  # of a column, so that its log is finite


class _Examples(NamedTuple):
    """Visits, and what was known one row before each."""

    log_mix: np.ndarray  # (n_visits, K)
    mix_features: np.ndarray  # (n_visits, n_mix_features)
    occurred: sparse.csr_array  # (n_visits, n_features)


def all_components(posteriors: list[Posterior]) -> np.ndarray:
    """Return the bottom factors of all chains: (K, n_features)."""
    return np.vstack([posterior.components for posterior in posteriors])


def next_mix(
    weights: np.ndarray,
    posteriors: list[Posterior],
    origins: Origins,
    leads: np.ndarray,
) -> np.ndarray:
    """Return the mix in the row at each origin's lead: (n_origins, K)."""
    slopes, sharpening = _split_weights(weights)
    shift = _kernels.core.project(_mix_features(origins.block, origins.rows), slopes)
    log_mix = _log_model_mix(posteriors, origins.block, origins.rows, leads)
    mixes = softmax(log_mix * (1 + sharpening) + shift, axis=1)
    average = np.hstack([posterior.average.theta[0] for posterior in posteriors])
    mixes[origins.n_seen == 0] = average / average.sum()
    return mixes.astype(np.float32)


def learn_mix_weights(posteriors: list[Posterior], series: Series) -> np.ndarray:
    """Maximise the likelihood of the next visit's columns, under a normal prior."""
    log_mix, mix_features, occurred = _examples(posteriors, series)
    shape = (mix_features.shape[1] + 1, log_mix.shape[1])
    factors_by_column = np.ascontiguousarray(all_components(posteriors).T, np.float32)
    factors_by_cell = factors_by_column[occurred.indices]
    cell_rows = row_of_cell(occurred.indptr)
    # The root lies between each row's counting once, as in recall, and each cell's.
    row_weights = np.sqrt(np.diff(occurred.indptr), dtype=np.float32)
    cell_weights = 1 / row_weights[cell_rows]

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, sharpening = _split_weights(flat.reshape(shape).astype(np.float32))
        mix = softmax(log_mix * (1 + sharpening) + mix_features @ slopes, axis=1)
        chances = np.einsum("ik,ik->i", mix[cell_rows], factors_by_cell)
        chances += _LEAST_CHANCE
        log_likelihood = (cell_weights * np.log(chances)).sum(dtype=np.float64)
        # A logit's gradient is the weight that its factor is forecast to have, less
        # the weight of the cells that it explains. The sparse matrix adds those up.
        occurred.data = cell_weights / chances
        by_logit = mix * (row_weights[:, None] - occurred @ factors_by_column)
        by_slope = mix_features.T @ by_logit
        by_sharpening = (by_logit * log_mix).sum(axis=0)
        gradient = np.vstack([by_slope, by_sharpening]).ravel()
        return flat @ flat / 2 - log_likelihood, flat + gradient

    with one_blas_thread():
        result = minimize(
            loss_and_gradient,
            np.zeros(shape).ravel(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": SETTINGS.mix_steps},
        )
    return result.x.reshape(shape)


def _split_weights(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and the sharpening."""
    return weights[:-1], weights[-1]


def _examples(posteriors: list[Posterior], series: Series) -> _Examples:
    """Collect all visits but each sequence's first, in single precision."""

    def read(block: SequenceBlock) -> _Examples:
        _, visits = successive_visits(block.rows)
        return _Examples(
            log_mix=_log_model_mix(
                posteriors, block, visits - 1, np.ones(len(visits), np.int64)
            ),
            mix_features=_mix_features(block, visits - 1),
            occurred=occurrences(block.rows)[visits],
        )

    parts = list(
        map_blocks(
            read, posteriors, series, n_threads=1, n_rounds=SETTINGS.filter_rounds
        )
    )
    return _Examples(
        log_mix=np.vstack([part.log_mix for part in parts], dtype=np.float32),
        mix_features=np.vstack([part.mix_features for part in parts], dtype=np.float32),
        occurred=sparse.vstack([part.occurred for part in parts], format="csr"),
    )


def _log_model_mix(
    posteriors: list[Posterior],
    block: SequenceBlock,
    queries: np.ndarray,
    leads: np.ndarray,
) -> np.ndarray:
    """Return the log of the model's own forecast of the mix at each query's lead."""
    bottom_layers = []
    for posterior, states in zip(posteriors, block.states, strict=True):
        theta = posterior.step([layer[queries] for layer in states.theta])
        for lead in range(2, min(leads.max(initial=1), LONGEST_LEAD) + 1):
            further = leads >= lead
            stepped = posterior.step([layer[further] for layer in theta])
            for layer, values in zip(theta, stepped, strict=True):
                layer[further] = values
        bottom_layers.append(theta[0])
    return np.log(_shares(np.hstack(bottom_layers)) + _LEAST_SHARE)


def _mix_features(block: SequenceBlock, queries: np.ndarray) -> np.ndarray:
    """Return the roots of the latest mix and of the mean mix, the age, and a one."""
    bounds = block.rows.bounds
    theta = np.hstack([states.theta[0] for states in block.states])
    if np.array_equal(queries, bounds[1:] - 1):
        # After the last rows alone, no running sums are needed.
        totals = np.add.reduceat(theta, bounds[:-1], dtype=np.float64)
    else:
        zeros = np.zeros((len(bounds) - 1, theta.shape[1]))
        totals = discounted_sums(theta, bounds, gain=0, start=zeros)[queries]
    return np.column_stack(
        [
            np.sqrt(_shares(theta[queries])),
            np.sqrt(_shares(totals)),
            np.log1p(position_in_sequence(bounds)[queries]) / 2,
            np.ones(len(queries)),
        ]
    )


def _shares(theta: np.ndarray) -> np.ndarray:
    theta = theta.astype(np.float64, copy=False)
    return theta / theta.sum(axis=1, keepdims=True)
