"""Hide more cells, learn which estimates find them again, and fill the real gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._blend.cases import Cases
from .._blend.mixer import mix
from .._blend.network import Network
from .._blend.trainer import (
    TrainingSet,
    importance,
    initial_network,
    learn_mixer,
    stretches_of,
)
from .._effects.dataset import Dataset
from .._effects.level import ColumnBlock
from .._input.series import Series, spans
from .._model.likelihoods import Likelihood
from .neighbours import Surroundings
from .rates import Rates
from .settings import SETTINGS

_CELLS_AT_ONCE = 200_000
_GUESS_FLOOR = 0.05  # in counts: no guess at a hidden cell is zero
_SHORTEST_OUTAGE = 2  # in rows


@dataclass(frozen=True)
class Imputer:
    """Rows with gaps, and the model's rates for them."""

    rows: Dataset
    rates: Rates

    @property
    def likelihood(self) -> Likelihood:
        """Return the chains' likelihood."""
        return self.rates.posteriors[0].likelihood

    def surroundings(
        self, columns: np.ndarray, values: np.ndarray, coverage: np.ndarray
    ) -> Surroundings:
        """Set some columns' values, (n_steps, n_columns), beside the model's means."""
        bounds = self.rows.series.bounds
        factors = self.rows.effects.factors(self.rows.conditions, columns)
        exposure = factors.total
        # Before a sequence's first value, the model has little but its prior to go by.
        # So those rows take the rates of the first row that has one.
        rate_rows = np.arange(len(coverage))
        for start, stop in pairwise(bounds):
            first_observed = start + (coverage[start:stop] > 0).argmax()
            rate_rows[start:first_observed] = first_observed
        return Surroundings(
            block=ColumnBlock.of(values, exposure, bounds, self.likelihood.noise),
            model=self.rates.means(rate_rows, columns, exposure),
            factors=factors,
            coverage=coverage,
            largest=self.likelihood.largest,
        )

    def estimates(
        self, network: Network, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the expected values of missing cells, at `rows` and `columns` (n,)."""
        series = self.rows.series
        coverage = series.coverage()
        by_column = series.by_column()

        # The cells are grouped by column, so that few columns are dense at a time.
        order = np.argsort(columns, kind="stable")
        gappy_columns, starts = np.unique(columns[order], return_index=True)
        starts = np.append(starts, len(order))
        columns_at_once = _CELLS_AT_ONCE // series.n_steps + 1

        estimates = np.empty(len(rows))
        for first, stop in spans(0, len(gappy_columns), columns_at_once):
            chosen = gappy_columns[first:stop]
            cells = order[starts[first] : starts[stop]]
            values = by_column[:, chosen].toarray()
            values[coverage == 0] = np.nan
            estimates[cells] = _estimates(
                network,
                self.surroundings(chosen, values, coverage),
                rows=rows[cells],
                columns=np.searchsorted(chosen, columns[cells]),
            )
        return estimates

    def typical(self, rows: np.ndarray, unseen: np.ndarray) -> np.ndarray:
        """Return the rows' mean over some of the columns that have been observed."""
        series = self.rows.series
        columns = np.setdiff1d(np.arange(series.n_features), unseen)
        spacing = len(columns) * series.n_steps // SETTINGS.max_cells + 1
        columns = columns[::spacing]
        exposure = self.rows.effects.factors(self.rows.conditions, columns).total
        return self.rates.means(slice(None), columns, exposure).mean(axis=1)[rows]


def _estimates(
    network: Network, surroundings: Surroundings, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Mix the terms of some cells. One without exposure is zero."""
    means = mix(network, surroundings.cases(rows, columns)).means[: len(rows)]
    effort = np.broadcast_to(surroundings.factors.effort, surroundings.model.shape)
    is_open = effort[rows, columns] > 0
    return np.minimum(means, surroundings.largest) * is_open


@dataclass(frozen=True)
class _Hidden:
    """Observed cells that were hidden, and their cases, which are not padded."""

    cases: Cases
    rows: np.ndarray
    columns: np.ndarray  # among those that are learned from
    likelihood: Likelihood  # of the model that has not seen them


def learn_network(rows: Dataset, rates_for: Callable[[Series], Rates]) -> Network:
    """Learn the weights. `rates_for` must not know the cells that its rows lack."""
    rng = np.random.default_rng(0)
    latest = rows.since(rows.series.n_steps - SETTINGS.max_rows)
    columns, column_weights = latest.series.weighted_columns(SETTINGS.max_cells)
    values = latest.series.dense(columns)
    n_rounds = int(SETTINGS.enough_cases / SETTINGS.scattered / values.size) + 1
    rounds = [
        _hide_some(latest, columns, values, rates_for, rng)
        for _ in range(min(n_rounds, SETTINGS.max_rounds))
    ]
    cases = Cases.joined([hidden.cases for hidden in rounds])
    hidden_rows = np.concatenate([hidden.rows for hidden in rounds])
    hidden_columns = np.concatenate([hidden.columns for hidden in rounds])
    n_cases = len(hidden_rows)
    if not n_cases:
        return initial_network(cases, rng)

    likelihood = rounds[-1].likelihood
    outcomes = values[hidden_rows, hidden_columns]
    averages = [cases.term(name) for name, _ in SETTINGS.decays]
    guesses = np.mean(averages, axis=0)[:n_cases] + _GUESS_FLOOR * likelihood.noise
    one_group = np.zeros(n_cases, np.int64)
    weights = importance(outcomes, guesses, hidden_columns, groups=one_group)
    # A sparse column may have been chosen for the very count that is now hidden.
    weights *= column_weights[hidden_columns]
    training_set = TrainingSet(
        cases=cases,
        values=outcomes,
        importance=weights,
        stretches=stretches_of(hidden_rows, len(values)),
        n_rows=max(len(values), n_cases // SETTINGS.cases_per_row),
    )
    members = learn_mixer(training_set, binary=bool(np.isfinite(likelihood.largest)))
    return Network.average(members)


def _hide_some(
    data: Dataset,
    columns: np.ndarray,
    values: np.ndarray,
    rates_for: Callable[[Series], Rates],
    rng: np.random.Generator,
) -> _Hidden:
    """Hide some of the columns' values, (n_steps, n_columns), and describe them."""
    observed = ~np.isnan(values)
    cell_mask = _cells_to_hide(values.shape, rng)
    row_mask = _rows_to_hide(len(values), rng)
    series = _without(data.series, columns, cell_mask & observed).closed(row_mask)
    imputer = Imputer(rows=replace(data, series=series), rates=rates_for(series))
    surroundings = imputer.surroundings(
        columns, series.dense(columns), series.coverage()
    )
    hidden_rows, hidden_columns = np.nonzero((cell_mask | row_mask[:, None]) & observed)
    # One cell more keeps the shapes known, even if nothing could be hidden.
    cases = surroundings.cases(np.append(hidden_rows, 0), np.append(hidden_columns, 0))
    return _Hidden(
        cases=cases[np.arange(len(hidden_rows))],
        rows=hidden_rows,
        columns=hidden_columns,
        likelihood=imputer.likelihood,
    )


def _cells_to_hide(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Mark scattered cells, and outages of one column."""
    n_steps, n_columns = shape
    mask = rng.random(shape) < SETTINGS.scattered
    longest = max(SETTINGS.longest_outage * n_steps, _SHORTEST_OUTAGE)
    n_left = SETTINGS.outages * mask.size
    while n_left > 0:
        # The length is log-uniform. Up to half of it may lie beyond either end.
        length = int(_SHORTEST_OUTAGE * (longest / _SHORTEST_OUTAGE) ** rng.random())
        start = rng.integers(-length // 2, n_steps - length // 2)
        mask[max(start, 0) : start + length, rng.integers(n_columns)] = True
        n_left -= length
    return mask


def _rows_to_hide(n_steps: int, rng: np.random.Generator) -> np.ndarray:
    """Mark whole rows, some of them with the next one."""
    mask = rng.random(n_steps) < SETTINGS.whole_rows
    mask[1:] |= mask[:-1] & (rng.random(n_steps - 1) < SETTINGS.row_gaps_go_on)
    return mask


def _without(series: Series, columns: np.ndarray, mask: np.ndarray) -> Series:
    """Return the series with more cells missing. `mask` is (n_steps, len(columns))."""
    rows, among_columns = np.nonzero(mask)
    matrix = series.take(np.arange(series.n_steps)).matrix
    nans = np.full(len(rows), np.nan)
    holes = sparse.csr_array((nans, (rows, columns[among_columns])), matrix.shape)
    return Series(matrix + holes, series.bounds, exposure=series.exposure)
