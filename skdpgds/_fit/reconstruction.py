"""The expected values of rows, given those on both sides."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._effects.dataset import Dataset
from .._imputing.imputer import Imputer, learn_network
from .._imputing.rates import Rates
from .._imputing.settings import SETTINGS
from .._inference.gibbs import run_gibbs
from .._inference.local import SMOOTHER_SWEEPS
from .._inference.run import Schedule
from .._input.conditions import Conditions
from .._input.series import Series, spans
from .._input.table import Table
from .._model.state import State
from .model import Model
from .states import local_model

_CELLS_AT_ONCE = 2**16
_REFIT = Schedule("gibbs", n_iter=SMOOTHER_SWEEPS, n_burn_in=SMOOTHER_SWEEPS // 3)

Pieces = Iterator[tuple[slice, np.ndarray]]  # some rows, and their dense means


def training_means(model: Model) -> Pieces:
    """Yield the means of the training rows."""
    model.require_states("Pass the rows as X")
    if not model.conditions.n_steps:
        raise ValueError("The training rows stayed on the cluster. Pass some as X.")
    return _means(model, Rates.of(model.posteriors), model.conditions)


def smoothed_means(
    model: Model, table: Table, state: State, n_threads: int | None
) -> Pieces:
    """Yield the means of any rows after a state."""
    rates = _smoothed_rates(table.series, model, state, n_threads)
    yield from _means(model, rates, table.conditions)


def _means(model: Model, rates: Rates, conditions: Conditions) -> Pieces:
    rows_at_once = _CELLS_AT_ONCE // model.n_features + 1
    for start, stop in spans(0, conditions.n_steps, rows_at_once):
        rows = slice(start, stop)
        exposure = model.effects.factors(conditions[rows]).total
        yield rows, rates.means(rows, slice(None), exposure)


def _smoothed_rates(
    series: Series, model: Model, state: State, n_threads: int | None
) -> Rates:
    """Return the rates of any rows, under the fitted matrices."""
    scaled_theta = []
    for posterior, before in zip(model.posteriors, state.latents, strict=True):
        with local_model(posterior, series, n_threads) as local:
            inferred = local.smooth(series, before, model.seed)
        scaled_theta.append(inferred.theta[0] * inferred.delta[:, None])
    return Rates(posteriors=model.posteriors, states=scaled_theta)


def _refitted_rates(series: Series, model: Model, n_threads: int | None) -> Rates:
    """Return rates from a copy of a chain that goes on with these rows alone."""
    chain = model.chains[model.best].resumed(model.best_posterior.priors)
    with local_model(model.best_posterior, series, n_threads) as local:
        run = run_gibbs(chain, series, _REFIT, local.team)
    return Rates.of([run.posterior])


def imputed(
    model: Model,
    table: Table,
    state: State,
    rows: np.ndarray,
    columns: np.ndarray,
    n_threads: int | None,
) -> np.ndarray:
    """Return the expected values of missing cells, given by their rows and columns."""
    series = table.series
    rates_for = partial(_smoothed_rates, model=model, state=state, n_threads=n_threads)
    is_training = model.recognises(series)
    if is_training and model.stores_states:
        rates = Rates.of(model.posteriors)
    else:
        rates = rates_for(series)
    if is_training and series.n_steps <= SETTINGS.max_rows and not model.buffer.n_new:
        # The fitted matrices have seen the cells to hide, and would flatter them.
        rates_for = partial(_refitted_rates, model=model, n_threads=n_threads)
    data = Dataset(series, table.conditions, model.effects)
    imputer = Imputer(data, rates)
    values = imputer.estimates(learn_network(data, rates_for), rows, columns)

    unseen = model.unseen_in(series)
    is_guess = np.isin(columns, unseen) & (values > 0)
    if is_guess.any():
        model.warn_of_unseen(unseen, "Their filling, the other columns' mean, is")
        values[is_guess] = imputer.typical(rows[is_guess], unseen)
    return values
