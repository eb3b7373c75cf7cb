"""The transformer's score: the likelihood of columns that the filter has not seen."""

from __future__ import annotations

import numpy as np

from .._imputing.rates import Rates
from .._input.conditions import Conditions
from .._input.series import Series
from .._input.table import Table
from .._model.state import State
from .model import Model
from .states import local_model

_N_FOLDS = 4


def held_out_log_likelihood(model: Model, table: Table, state: State) -> float:
    """Score each fold of the columns with states filtered from the other folds."""
    series = table.series
    judged = np.ones(series.n_steps, bool) if table.judged is None else table.judged
    conditions = table.conditions
    before = state.latents[model.best]
    fold_of_column = np.random.default_rng(0).permutation(series.n_features) % _N_FOLDS
    total = 0.0
    with local_model(model.best_posterior, series, n_threads=1) as local:
        for fold in np.unique(fold_of_column):
            is_hidden = fold_of_column == fold
            start = 0
            for rows, inferred in local.filter(series, before, columns=~is_hidden):
                stop = start + len(rows)
                total += _log_likelihood(
                    model,
                    series.part(start, stop),
                    conditions[start:stop],
                    inferred.theta[0] * inferred.delta[:, None],
                    np.flatnonzero(is_hidden),
                    judged[start:stop],
                )
                start = stop
    return total / max(int(judged.sum()), 1)


def _log_likelihood(
    model: Model,
    series: Series,
    conditions: Conditions,
    scaled_theta: np.ndarray,
    columns: np.ndarray,
    judged: np.ndarray,
) -> float:
    """Add up the judged rows in some columns, given (n_steps, K) theta times delta."""
    rates = Rates(posteriors=[model.best_posterior], states=[scaled_theta])
    likelihood = model.best_posterior.likelihood.of_columns(columns)
    total = 0.0
    for start, stop in series.pieces(copies=2):
        if not judged[start:stop].any():
            continue
        exposure = model.effects.factors(conditions[start:stop], columns).total
        means = rates.means(slice(start, stop), columns, exposure)
        means = np.maximum(means, likelihood.smallest)
        values = series.rows(start, stop).dense(columns)
        logs = likelihood.log_density(np.nan_to_num(values), means)
        is_scored = ~np.isnan(values) & judged[start:stop, None]
        total += float(logs[is_scored].sum())
    return total
