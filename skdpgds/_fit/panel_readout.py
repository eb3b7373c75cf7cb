"""The regression of one target for each sequence on its states and its counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from .._effects.dataset import Dataset
from .._input.column_means import column_summaries
from .._input.series import Series
from .._kernels.threads import one_blas_thread
from .features import POOLINGS, Trajectory
from .model import Model
from .readout import fit_users_readout, lowest_of, rowwise_product
from .ridge import centred_kernel, leave_one_out
from .states import pool_layers

# The states' shares of the features' variance to try. The rest is the counts'.
_STATE_SHARES = 1.0, 0.75, 0.5, 0.25, 0.0
_MOST_TO_CHOOSE = 1500  # sequences, since the choice takes their number cubed
_MOST_TO_FIT = 100_000
_RIDGE_TOLERANCE = 1e-6
_ROUNDING = 1e-12  # a variance below this share of the squares is none


@dataclass(frozen=True)
class PanelReadout:
    """The default readout: a ridge regression on roots, held as plain arrays."""

    on_states: np.ndarray  # (n_pooled,) or (n_pooled, n_targets)
    on_columns: np.ndarray  # likewise, for the three summaries of each column
    intercept: np.ndarray
    lowest: np.ndarray  # as from `lowest_of`


def read_out_panel(model: Model, series: Series, n_threads: int | None) -> np.ndarray:
    """Return each sequence's target."""
    readout = model.readout
    states = _pooled_states(model, series, n_threads)
    if not isinstance(readout, PanelReadout):
        return readout.predict(states)
    summaries = sparse.hstack(_column_summaries(series), format="csr")
    linear = rowwise_product(np.sqrt(states), readout.on_states)
    linear += summaries @ readout.on_columns
    return np.maximum(linear + readout.intercept, readout.lowest)


def fit_panel_readout(
    readout: Any, model: Model, data: Dataset, n_threads: int | None
) -> Any:
    """Fit a copy of the user's regressor to the pooled states, or the default."""
    if readout is None:
        # In a random order, the first sequences are a fair sample.
        order = np.random.default_rng(0).permutation(len(data.series.bounds) - 1)
        data = data.sequences(order[:_MOST_TO_FIT])
    assert data.targets is not None
    states = _pooled_states(model, data.series, n_threads)
    if readout is not None:
        return fit_users_readout(readout, states, data.targets)
    with one_blas_thread():
        return _fit_ridge(states, _column_summaries(data.series), data.targets)


def _fit_ridge(
    states: np.ndarray, summaries: list[sparse.csr_array], y: np.ndarray
) -> PanelReadout:
    """Regress y on (n_sequences, n_pooled) states and on summaries of the columns."""
    targets = y.reshape(len(y), -1)
    state_roots = sparse.csr_array(np.sqrt(states))
    # The states get a total variance of one, and so do the summaries together.
    state_scale = _unit_scale(state_roots)
    summary_scales = np.array([_unit_scale(summary) for summary in summaries])
    summary_scales /= np.sqrt(len(summaries))

    sample = slice(_MOST_TO_CHOOSE)
    state_kernel = centred_kernel(state_roots[sample] * state_scale)
    summary_kernel = sum(
        centred_kernel(summary[sample] * scale)
        for summary, scale in zip(summaries, summary_scales, strict=True)
    )
    trials = []
    for share in _STATE_SHARES:
        kernel = share * state_kernel + (1 - share) * summary_kernel
        error, penalty = leave_one_out(kernel, targets[sample])
        trials.append((error, penalty, share))
    _, penalty, share = min(trials)

    n_states = states.shape[1]
    scales = np.append(
        np.full(n_states, state_scale * np.sqrt(share)),
        np.repeat(summary_scales * np.sqrt(1 - share), summaries[0].shape[1]),
    )
    X = sparse.hstack([state_roots, *summaries], format="csr")
    X = X @ sparse.diags_array(scales)
    # Unlike an array, a sparse matrix narrows its indices as scikit-learn needs them.
    X = sparse.csr_matrix((X.data, X.indices, X.indptr), X.shape)
    ridge = Ridge(penalty, solver="lsqr", tol=_RIDGE_TOLERANCE).fit(X, targets)

    target_shape = y.shape[1:]
    coefficients = (np.atleast_2d(ridge.coef_) * scales).T.reshape(-1, *target_shape)
    return PanelReadout(
        on_states=coefficients[:n_states],
        on_columns=coefficients[n_states:],
        intercept=np.reshape(ridge.intercept_, target_shape),
        lowest=lowest_of(y),
    )


def _unit_scale(block: sparse.csr_array) -> float:
    """Return the factor under which a block's variances add up to one."""
    squares = (block.data**2).sum() / block.shape[0]
    variance = squares - (block.mean(axis=0) ** 2).sum()
    return variance**-0.5 if variance > _ROUNDING * squares else 0.0


def _pooled_states(model: Model, series: Series, n_threads: int | None) -> np.ndarray:
    def all_poolings(layers: list[Trajectory]) -> np.ndarray:
        return np.hstack([layer.pooled(name) for name in POOLINGS for layer in layers])

    return pool_layers(model, series, all_poolings, n_threads, with_volume=True)


def _column_summaries(series: Series) -> list[sparse.csr_array]:
    """Summarise the columns. Saved readouts take a missing cell for a zero."""
    rows = series.all_rows()
    return column_summaries(rows.keep_cells(rows.values > 0))
