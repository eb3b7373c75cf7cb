"""The one distribution behind a Panel's means, intervals, draws, scores and activity.

A row is a visit with some chance, and otherwise empty. In a visit each column occurs
with a chance of its own, and then has an amount. Those chances add up to at least one.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from ..._model.counts import TINY
from ..._model.likelihoods import Likelihood
from ..forecast import Forecast, PathStart
from .amounts import Amounts, amounts_for

_CELLS_AT_ONCE = 2**20
_SUREST = 1 - 1e-12  # so that no row is impossible


class Standing(IntEnum):
    """How a sequence's rows have gone since the origin."""

    AWAITED = 0  # no visit yet
    JUST_CAME = 1  # the row before was a visit
    LAPSED = 2  # an earlier one was, but not that


def chance_of_each_visit(by_standing: np.ndarray) -> np.ndarray:
    """Turn (n, horizon, n_standings) chances of a visit into (n, horizon) overall."""
    n_origins, horizon, _ = by_standing.shape
    standing = np.zeros((n_origins, len(Standing)))
    standing[:, Standing.AWAITED] = 1
    chances = np.empty((n_origins, horizon))
    for step in range(horizon):
        comes = standing * by_standing[:, step]
        chances[:, step] = comes.sum(axis=1)
        standing -= comes
        standing[:, Standing.LAPSED] += standing[:, Standing.JUST_CAME]
        standing[:, Standing.JUST_CAME] = chances[:, step]
    return chances


def chance_of_any_visit(by_standing: np.ndarray) -> np.ndarray:
    """Return (n, horizon): the chance of a visit within each number of rows."""
    return 1 - np.cumprod(1 - by_standing[..., Standing.AWAITED], axis=1)


@dataclass(frozen=True)
class VisitSpread:
    """How far a visit strays from its forecast."""

    coefficients: np.ndarray  # (2,): of the amounts
    correlation: float  # between any two of its cells' normal scores: its shared size


@dataclass(frozen=True)
class VisitForecast(Forecast):
    """Forecasts of some rows. `means` is the product of the first three arrays."""

    visit_chances: np.ndarray  # (n,)
    chances: np.ndarray  # (n, n_features): of occurring, given a visit
    sizes: np.ndarray  # (n, n_features): the mean, given that it occurs
    by_standing: np.ndarray  # (n, n_standings): a visit's chance, along a path
    spread: VisitSpread

    row_arrays: ClassVar = (
        *Forecast.row_arrays,
        *("visit_chances", "chances", "sizes", "by_standing"),
    )

    @property
    def _amounts(self) -> Amounts:
        return amounts_for(self.likelihood, self.spread.coefficients)

    def _occurring(self) -> np.ndarray:
        """Return each cell's chance of not being zero."""
        return (self.visit_chances[:, None] * self.chances).clip(TINY, _SUREST)

    def _log_cells(self, values: np.ndarray, chances: np.ndarray) -> np.ndarray:
        logs = np.log1p(-chances)
        positive = values > 0
        amounts = self._amounts.log_density(values[positive], self.sizes[positive])
        logs[positive] = np.log(chances[positive]) + amounts
        logs[np.isnan(values)] = 0
        return logs

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._log_cells(values, self._occurring())

    def row_log_density(self, values: np.ndarray) -> np.ndarray:
        """Count a row's staying away once. In a visit, cells count one by one."""
        visit = self.visit_chances.clip(TINY, _SUREST)
        cells = self._log_cells(values, self.chances.clip(TINY, _SUREST)).sum(axis=1)
        as_visit = np.log(visit) + cells
        as_absence = np.log1p(-visit)
        # Without a positive cell, a row may still have been a visit in a missing one.
        as_either = np.logaddexp(as_absence, as_visit)
        as_empty = np.where(np.isnan(values).any(axis=1), as_either, as_absence)
        logs = np.where((values > 0).any(axis=1), as_visit, as_empty)
        return np.where(np.isnan(values).all(axis=1), 0, logs)

    def tails(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        occurring = self._occurring()
        below = (1 - occurring) / 2
        above = 1 - below
        positive = values > 0
        less, more = self._amounts.tails(values[positive], self.sizes[positive])
        below[positive] = 1 - occurring[positive] * (1 - less)
        above[positive] = occurring[positive] * more
        return below, above

    def quantile(self, level: float) -> np.ndarray:
        occurring = self._occurring()
        positive = 1 - occurring < level
        levels = 1 - (1 - level) / occurring[positive]
        values = np.zeros(occurring.shape)
        values[positive] = self._amounts.quantile(levels, self.sizes[positive])
        return values

    def draw_paths(
        self, start: PathStart, rng: np.random.Generator, out: np.ndarray
    ) -> None:
        n_draws, horizon, n_features = out.shape
        out[...] = 0
        standing = np.full(n_draws, Standing.AWAITED)
        for step in range(horizon):
            comes = rng.random(n_draws) < self.by_standing[step, standing]
            standing[standing == Standing.JUST_CAME] = Standing.LAPSED
            standing[comes] = Standing.JUST_CAME
            n_parts = n_draws * n_features // _CELLS_AT_ONCE + 1
            for draws in np.array_split(np.flatnonzero(comes), n_parts):
                out[draws, step] = self[step : step + 1].draw_visits(len(draws), rng)

    def draw_visits(self, n_draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return (n_draws, n_features) visits: of one row, or one for each row.

        One column, the anchor, is drawn in proportion to the chances, so that no visit
        is empty. The others make up the rest of their chances, through normal scores
        that have a part in common. A high score also gives a large amount. So each cell
        has exactly its own distribution, and a visit's cells share a size.
        """
        shape = n_draws, self.chances.shape[1]
        totals = np.maximum(self.chances.sum(axis=1, keepdims=True), TINY)
        as_anchor = self.chances / totals
        otherwise = (self.chances - as_anchor) / np.maximum(1 - as_anchor, TINY)
        otherwise = otherwise.clip(0, 1)

        correlation = self.spread.correlation
        scores = np.sqrt(1 - correlation) * rng.standard_normal(shape)
        scores += np.sqrt(correlation) * rng.standard_normal((n_draws, 1))
        passed = np.cumsum(as_anchor, axis=1) < rng.random((n_draws, 1))
        anchors = np.minimum(passed.sum(axis=1), shape[1] - 1)

        # Among the cells that occur, these upper tails are uniform.
        tails = np.zeros(shape)
        tails[np.arange(n_draws), anchors] = 1 - rng.random(n_draws)
        occurs = scores < ndtri(otherwise)
        tails[occurs] = ndtr(scores[occurs]) / np.broadcast_to(otherwise, shape)[occurs]
        occurs[np.arange(n_draws), anchors] = True
        sizes = np.broadcast_to(self.sizes, shape)[occurs]
        values = np.zeros(shape)
        values[occurs] = self._amounts.draw(tails[occurs].clip(TINY, 1), sizes, rng)
        return values


def visit_forecast(
    by_standing: np.ndarray,
    visit_chances: np.ndarray,
    chances: np.ndarray,
    sizes: np.ndarray,
    *,
    closed: np.ndarray,
    likelihood: Likelihood,
    spread: VisitSpread | None,
) -> Forecast:
    """Join the parts. Without a spread, only the means are kept."""
    means = visit_chances[:, None] * chances * sizes
    forecast = Forecast(
        rows=np.arange(len(means)),
        means=means.clip(likelihood.smallest, likelihood.largest, out=means),
        closed=np.broadcast_to(closed, means.shape),
        likelihood=likelihood,
    )
    if spread is None:
        return forecast
    return VisitForecast(
        **vars(forecast),
        visit_chances=visit_chances,
        chances=chances,
        sizes=sizes,
        by_standing=by_standing,
        spread=spread,
    )
