"""The regression of one target for each sequence on its states and its counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from .._effects.dataset import Dataset
from .._input.sequences import position_in_sequence, sequence_of_row
from .._input.series import Series, spans
from .._kernels.threads import one_blas_thread
from .features import POOLINGS, Trajectory
from .model import Model
from .readout import fit_own_readout

_RECENT_DECAY = 0.7  # of a column's recent mean: about the last three rows
_STATE_SHARES = (
    1.0,
    0.75,
    0.5,
    0.25,
    0.0,
)  # of the features' variance; the rest is counts
_PENALTIES = np.logspace(-2, 5, 22)  # on features of total variance one
# Choices are made on so many sequences, and the coefficients fitted on so many.
_MOST_TO_CHOOSE, _MOST_TO_FIT = 1500, 100_000


@dataclass(frozen=True)
class PanelReadout:
    """The default readout: a ridge regression on roots, held as plain arrays."""

    on_states: np.ndarray  # (n_pooled,) or (n_pooled, n_targets)
    on_columns: np.ndarray  # likewise, for the three summaries of each column
    intercept: np.ndarray
    lowest: np.ndarray  # zero for a target that was never negative


def _pooled(layers: list[Trajectory]) -> np.ndarray:
    return np.hstack([layer.pooled(each) for each in POOLINGS for layer in layers])


def _summaries(series: Series) -> list[sparse.csr_array]:
    """Return the roots of each column's mean, recent mean and share of the totals."""
    rows, bounds = series.all_rows(), series.bounds
    matrix, owner = (
        rows.keep_cells(rows.values > 0).as_matrix(),
        sequence_of_row(bounds),
    )
    ages, found = np.diff(bounds)[owner] - 1 - position_in_sequence(bounds), []
    for weights in (rows.observed, rows.observed * _RECENT_DECAY**ages):
        weights = weights / np.maximum(np.bincount(owner, weights), 1e-300)[owner]
        found.append(sparse.csr_array((weights, np.arange(len(rows)), bounds)) @ matrix)
    found.append(sparse.diags_array(1 / (found[0].sum(axis=1) + 1e-300)) @ found[0])
    return [sparse.csr_array(each).sqrt() for each in found]


def read_out_panel(model: Model, series: Series, n_threads: int | None) -> np.ndarray:
    """Return each sequence's target."""
    readout, states = model.readout, model.pool(series, _pooled, n_threads)
    if not isinstance(readout, PanelReadout):
        return readout.predict(states)
    linear = np.einsum("nk,k...->n...", np.sqrt(states), readout.on_states)
    linear += sparse.hstack(_summaries(series), format="csr") @ readout.on_columns
    return np.maximum(linear + readout.intercept, readout.lowest)


def fit_panel_readout(
    readout: Any, model: Model, data: Dataset, n_threads: int | None
) -> Any:
    """Fit a copy of the user's regressor to the pooled states, or the default."""
    order = np.random.default_rng(0).permutation(len(data.series.bounds) - 1)
    data = data.sequences(order[:_MOST_TO_FIT]) if readout is None else data
    states, y = model.pool(data.series, _pooled, n_threads, volume=True), data.targets
    assert y is not None
    if readout is not None:
        return fit_own_readout(readout, states, y)
    blocks = [sparse.csr_array(np.sqrt(states)), *_summaries(data.series)]
    scales = np.array([_unit_scale(each) for each in blocks]) / np.sqrt([1, 3, 3, 3])
    targets, some = y.reshape(len(y), -1), slice(_MOST_TO_CHOOSE)
    with one_blas_thread():
        own, *others = (_gram(b[some] * s) for b, s in zip(blocks, scales, strict=True))
        counts = sum(others)
        _, penalty, share = min(
            (*_left_out(share * own + (1 - share) * counts, targets[some]), share)
            for share in _STATE_SHARES
        )
        scales *= np.sqrt([share, *[1 - share] * 3])
        scales = np.repeat(scales, [each.shape[1] for each in blocks])
        X = sparse.hstack(blocks, format="csr") @ sparse.diags_array(scales)
        X = sparse.csr_matrix((X.data, X.indices, X.indptr), X.shape)
        ridge = Ridge(penalty, solver="lsqr", tol=1e-6).fit(X, targets)
    coefficients = (np.atleast_2d(ridge.coef_) * scales).T.reshape(-1, *y.shape[1:])
    return PanelReadout(
        on_states=coefficients[: states.shape[1]],
        on_columns=coefficients[states.shape[1] :],
        intercept=np.reshape(ridge.intercept_, y.shape[1:]),
        lowest=np.where(y.min(axis=0) >= 0, 0.0, -np.inf),
    )


def _unit_scale(block: sparse.csr_array) -> float:
    squares = (block.data**2).sum() / block.shape[0]
    variance = squares - (block.mean(axis=0) ** 2).sum()
    return variance**-0.5 if variance > 1e-12 * squares else 0.0


def _gram(block: sparse.csr_array) -> np.ndarray:
    """Return the centred products of all pairs of rows."""
    used = sparse.csc_array(block)[:, np.unique(block.indices)]
    gram = np.zeros((block.shape[0], block.shape[0]))
    for ends in spans(0, used.shape[1], 2000):
        part = used[:, slice(*ends)].toarray()
        part -= part.mean(axis=0)
        gram += part @ part.T
    return gram


def _left_out(gram: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the least leave-one-out error, and its penalty.

    RidgeCV would form this matrix again for each mix of the features.
    """
    values, vectors = np.linalg.eigh(gram)
    y = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-100)
    kept = values[:, None].clip(0) / (values[:, None].clip(0) + _PENALTIES)
    leverages, rotated = vectors**2 @ kept + 1 / len(y), vectors.T @ y
    errors = [
        (
            ((y - vectors @ (k[:, None] * rotated)) / np.maximum(1 - h, 1e-9)[:, None])
            ** 2
        ).sum()
        for k, h in zip(kept.T, leverages.T, strict=True)
    ]
    return float(min(errors)), float(_PENALTIES[np.argmin(errors)])
