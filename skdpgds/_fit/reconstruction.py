"""The expected values of rows, given those on both sides."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._effects.dataset import Dataset
from .._imputing.imputer import Imputer, learn_network
from .._imputing.rates import Rates
from .._imputing.settings import SETTINGS
from .._input.series import spans
from .._input.table import Table
from .._model.state import State
from .model import Model

_CELLS_AT_ONCE = 2**16


def reconstructions(
    model: Model, table: Table | None, state: State, n_threads: int | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the means of some rows in pieces. Without a table, the training rows'."""
    if table is not None:
        rates, conditions = (
            model.smooth(table.series, state, n_threads),
            table.conditions,
        )
    elif model.conditions.n_steps:
        rates, conditions = Rates.of(model.posteriors), model.conditions
    else:
        raise ValueError("The training rows stayed on the cluster. Pass some as X.")
    for ends in spans(0, conditions.n_steps, _CELLS_AT_ONCE // model.n_features + 1):
        rows = slice(*ends)
        exposure = model.effects.factors(conditions[rows]).total
        yield rows, rates.means(rows, slice(None), exposure)


def imputed(
    model: Model,
    table: Table,
    state: State,
    cells: tuple[np.ndarray, np.ndarray],
    n_threads: int | None,
) -> np.ndarray:
    """Return the expected values of missing cells, given by their rows and columns."""
    series, (rows, columns) = table.series, cells
    data = Dataset(series, table.conditions, model.effects)
    rates_for = partial(model.smooth, state=state, n_threads=n_threads)
    known = model.recognises(series)
    imputer = Imputer(data, Rates.of(model.posteriors) if known else rates_for(series))
    if known and series.n_steps <= SETTINGS.max_rows and not model.buffer.n_new:
        # The fitted matrices have seen the cells to hide, and would flatter them.
        rates_for = partial(model.refitted_rates, n_threads=n_threads)
    values = imputer.estimates(learn_network(data, rates_for), rows, columns)
    unseen = model.unseen[series.summary.n_observed[model.unseen] == 0]
    if (guessed := np.isin(columns, unseen) & (values > 0)).any():
        model.warn_of_unseen(unseen, "Their filling, the other columns' mean, is")
        values[guessed] = imputer.typical(rows[guessed], unseen)
    return values
