"""Learn the blend and the spread from forecasts of rows that have since been seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._inference.posterior import Posterior
from .._input.series import Series
from . import blend, spread
from .origins import Origin, Origins, look_ahead, walk

HORIZONS = (1, 2, 5, 10, 20)
MAX_HELD_OUT_ROWS = 500
_MAX_CELLS = 500_000
_MIN_ROWS = 3  # to learn a horizon beyond the first


@dataclass(frozen=True)
class Calibration:
    """Weights and spread at each of HORIZONS."""

    weights: np.ndarray  # (n_horizons, n_terms)
    coefficients: np.ndarray  # (n_horizons, 2)
    column_factors: np.ndarray  # (n_features,)
    n_rows: np.ndarray  # (n_horizons,): how many rows each was learned from

    @classmethod
    def untaught(cls, n_features: int, blended: bool) -> Calibration:
        """Return the fallbacks."""
        weights = blend.FALLBACK if blended else blend.BARE
        return cls(
            np.tile(weights, (len(HORIZONS), 1)),
            np.tile(spread.FALLBACK, (len(HORIZONS), 1)),
            np.ones(n_features),
            np.zeros(len(HORIZONS)),
        )

    def weights_at(self, horizon: int) -> np.ndarray:
        """Return the blend's weights."""
        return _interpolate(self.weights, horizon)

    def coefficients_at(self, horizon: int) -> np.ndarray:
        """Return the spread's coefficients."""
        return _interpolate(self.coefficients, horizon)

    def joined(self, newer: Calibration) -> Calibration:
        """Average with one learned from later rows, slowly forgetting the old."""
        n_rows = np.minimum(self.n_rows, MAX_HELD_OUT_ROWS) + newer.n_rows
        share = newer.n_rows / np.maximum(n_rows, 1)
        share = np.where(n_rows > 0, share, share[0])[:, None]
        return Calibration(
            self.weights + share * (newer.weights - self.weights),
            self.coefficients + share * (newer.coefficients - self.coefficients),
            self.column_factors
            + share[0] * (newer.column_factors - self.column_factors),
            n_rows,
        )


def _interpolate(table: np.ndarray, horizon: int) -> np.ndarray:
    place, places = np.log(horizon), np.log(HORIZONS)
    return np.array([np.interp(place, places, column) for column in table.T])


def calibrate(
    posteriors: Sequence[Posterior],
    series: Series,
    origin: Origin,
    usual: Origin,
    blended: bool,
) -> Calibration:
    """Forecast the rows of a series from rolling origins, and learn from the errors."""
    likelihood = posteriors[0].likelihood
    result = Calibration.untaught(series.n_features, blended)
    columns = _some_columns(series)
    values, origins = _gather(posteriors, series, origin, usual, columns)
    sequence = np.searchsorted(series.bounds, np.arange(series.n_steps), side="right")
    # A forecast from the usual origin knows nothing, unlike those that users ask for.
    informed = np.append(origin is not usual, sequence[1:] == sequence[:-1])
    forecasts = look_ahead(posteriors, origins, HORIZONS, columns)
    for place, (horizon, model) in enumerate(zip(HORIZONS, forecasts, strict=True)):
        starts = np.flatnonzero(informed[: max(series.n_steps - horizon + 1, 0)])
        starts = starts[sequence[starts] == sequence[starts + horizon - 1]]
        targets = values[starts + horizon - 1]
        seen = ~np.isnan(targets)
        if seen.any(axis=1).sum() < (_MIN_ROWS if place else 1):
            break
        model, levels = model[starts], origins.levels[starts]
        if blended:
            terms = np.vstack([model[seen], levels.transpose(1, 0, 2)[:, seen]])
            result.weights[place:] = blend.learn_weights(
                targets[seen], terms, likelihood
            )
        means = blend.mix(result.weights[place], model, levels, likelihood)
        if place == 0:
            pooled = spread.learn_coefficients(
                targets[seen], means[seen], np.ones(seen.sum()), likelihood
            )
            result.column_factors[columns] = spread.learn_column_factors(
                targets, means, pooled, likelihood
            )
        factors = np.broadcast_to(result.column_factors[columns], seen.shape)
        result.coefficients[place:] = spread.learn_coefficients(
            targets[seen], means[seen], factors[seen], likelihood
        )
        result.n_rows[place] = len(starts)
    return result


def _some_columns(series: Series) -> np.ndarray:
    """Return all columns, or as many as memory allows, chosen at random."""
    shuffled = np.random.default_rng(0).permutation(series.n_features)
    return np.sort(shuffled[: _MAX_CELLS // series.n_steps])


def _gather(
    posteriors: Sequence[Posterior],
    series: Series,
    origin: Origin,
    usual: Origin,
    columns: np.ndarray,
) -> tuple[np.ndarray, Origins]:
    parts = [
        (part.values[:, columns], part.before.states, part.before.levels[..., columns])
        for part in walk(posteriors, series, origin, usual)
    ]
    values, states, levels = map(np.concatenate, zip(*parts, strict=True))
    return values, Origins(states, levels)
