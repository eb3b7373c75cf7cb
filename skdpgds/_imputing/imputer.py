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


@dataclass(frozen=True)
class Imputer:
    """Rows with gaps, and the model's rates for them."""

    rows: Dataset
    rates: Rates

    @property
    def _likelihood(self) -> Likelihood:
        return self.rates.posteriors[0].likelihood

    def _surroundings(
        self, columns: np.ndarray, values: np.ndarray, coverage: np.ndarray
    ) -> Surroundings:
        factors = self.rows.effects.factors(self.rows.conditions, columns)
        likelihood, exposure = self._likelihood, factors.total
        # Before a sequence's first value, the model has little but its prior to go by.
        rows = np.arange(len(coverage))
        for start, stop in pairwise(self.rows.series.bounds):
            first = start + (coverage[start:stop] > 0).argmax()
            rows[start:first] = first
        return Surroundings(
            block=ColumnBlock.of(
                values, exposure, self.rows.series.bounds, likelihood.noise
            ),
            model=self.rates.means(rows, columns, exposure),
            factors=factors,
            coverage=coverage,
            largest=likelihood.largest,
        )

    def estimates(
        self, network: Network, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Return the expected values of some missing cells."""
        series, out = self.rows.series, np.empty(len(rows))
        coverage, by_column = series.coverage(), series.by_column()
        order = np.argsort(columns, kind="stable")
        wanted, starts = np.unique(columns[order], return_index=True)
        starts = np.append(starts, len(order))
        for first, stop in spans(0, len(wanted), _CELLS_AT_ONCE // series.n_steps + 1):
            chosen, cells = wanted[first:stop], order[starts[first] : starts[stop]]
            values = by_column[:, chosen].toarray()
            values[coverage == 0] = np.nan
            around = self._surroundings(chosen, values, coverage)
            places = rows[cells], np.searchsorted(chosen, columns[cells])
            means = mix(network, around.cases(*places)).means[: len(cells)]
            is_open = np.broadcast_to(around.factors.effort, values.shape)[places] > 0
            out[cells] = np.minimum(means, around.largest) * is_open
        return out

    def typical(self, rows: np.ndarray, unseen: np.ndarray) -> np.ndarray:
        """Return the rows' mean over some of the columns that have been observed."""
        series = self.rows.series
        columns = np.setdiff1d(np.arange(series.n_features), unseen)
        columns = columns[:: len(columns) * series.n_steps // SETTINGS.max_cells + 1]
        exposure = self.rows.effects.factors(self.rows.conditions, columns).total
        return self.rates.means(slice(None), columns, exposure).mean(axis=1)[rows]


def learn_network(rows: Dataset, rates_for: Callable[[Series], Rates]) -> Network:
    """Learn the weights. `rates_for` must not know the cells that its rows lack."""
    rows, rng = (
        rows.since(rows.series.n_steps - SETTINGS.max_rows),
        np.random.default_rng(0),
    )
    series = rows.series
    columns = series.some_columns(SETTINGS.max_cells)
    values, parts, facts = series.dense(columns), [], []
    for _ in range(
        min(
            int(SETTINGS.enough_cases / SETTINGS.scattered / values.size) + 1,
            SETTINGS.max_rounds,
        )
    ):
        hidden, whole = _to_hide(values.shape, rng)
        fewer = _without(series, columns, hidden & ~np.isnan(values), whole)
        imputer = Imputer(rows=replace(rows, series=fewer), rates=rates_for(fewer))
        around = imputer._surroundings(columns, fewer.dense(columns), fewer.coverage())
        t, v = np.nonzero((hidden | whole[:, None]) & ~np.isnan(values))
        # One cell more keeps the shapes known, even if nothing could be hidden.
        parts.append(around.cases(np.append(t, 0), np.append(v, 0))[np.arange(len(t))])
        facts.append((t, v))
    t, v = map(np.concatenate, zip(*facts, strict=True))
    cases, likelihood = Cases.joined(parts), imputer._likelihood
    if not len(t):
        return initial_network(cases, rng)
    averages = [cases.term(name) for name, _ in SETTINGS.decays]
    guesses = np.mean(averages, axis=0)[: len(t)] + 0.05 * likelihood.noise
    training_set = TrainingSet(
        cases=cases,
        values=values[t, v],
        importance=importance(values[t, v], guesses, v, np.zeros(len(t), np.int64)),
        stretches=stretches_of(t, len(values)),
        n_rows=max(len(values), len(t) // SETTINGS.cases_per_row),
    )
    members = learn_mixer(training_set, binary=bool(np.isfinite(likelihood.largest)))
    return Network.average(members)


def _to_hide(
    shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Mark scattered cells and outages of one column; and whole rows."""
    n_steps, width = shape
    hidden = rng.random(shape) < SETTINGS.scattered
    longest, left = (
        max(SETTINGS.longest_outage * n_steps, 2),
        SETTINGS.outages * hidden.size,
    )
    while left > 0:
        length = int(2 * (longest / 2) ** rng.random())
        start = rng.integers(-length // 2, n_steps - length // 2)
        hidden[max(start, 0) : start + length, rng.integers(width)] = True
        left -= length
    whole = rng.random(n_steps) < SETTINGS.whole_rows
    whole[1:] |= whole[:-1] & (rng.random(n_steps - 1) < SETTINGS.row_gaps_go_on)
    return hidden, whole


def _without(
    series: Series, columns: np.ndarray, hidden: np.ndarray, whole: np.ndarray
) -> Series:
    """Return the series with more cells, and more whole rows, missing."""
    t, v = np.nonzero(hidden)
    matrix = series.take(np.arange(series.n_steps)).matrix
    holes = sparse.csr_array((np.full(len(t), np.nan), (t, columns[v])), matrix.shape)
    return Series(matrix + holes, series.bounds, exposure=series.exposure).closed(whole)
