"""How well forecasts met the values, a piece at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import kl_div, ndtri, xlogy

from .._input.series import Series
from .._model.likelihoods import Likelihood
from .series.forecaster import Forecast, Forecaster

QUANTILE_LEVELS = np.arange(1, 10) / 10
_FAR = 1e-200  # a tail beyond which probabilities begin to underflow


def beside(
    truth: Series, forecasts: Iterable[Forecast], shape: tuple[int, int]
) -> Iterator[tuple[np.ndarray, Forecast]]:
    """Yield each piece of forecasts with its rows of a truth."""
    if truth.matrix.shape != shape:
        raise ValueError(f"The forecasts have shape {shape}. y must have the same.")
    for forecast in forecasts:
        yield truth.take(forecast.rows).dense(), forecast


def deviance_explained(
    pieces: Iterable[tuple[np.ndarray, Forecast]], n_steps: int, sample_weight: Any
) -> float:
    """Return one minus the Poisson deviance, over that of the mean of all cells."""
    weights = np.ones(n_steps) if sample_weight is None else np.asarray(sample_weight)
    if weights.shape != (n_steps,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one value for each of the "
            f"{n_steps} rows."
        )
    sums = np.zeros(4)
    for values, forecast in pieces:
        parts = kl_div(values, forecast.means), xlogy(values, values), values
        by_row = [np.nansum(part, axis=1) for part in (*parts, ~np.isnan(values))]
        sums += (np.array(by_row) * weights[forecast.rows]).sum(axis=1)
    deviance, entropy, total, n_cells = sums
    null = entropy - xlogy(total, total / n_cells) if n_cells else 0.0
    # As in scikit-learn, values that never vary leave nothing to explain.
    return float(1 - deviance / null) if null > 1e-12 * total else 0.0


def quantiles_of(
    forecast: Forecast, forecaster: Forecaster, levels: Iterable[float]
) -> np.ndarray:
    """Return (n_levels, n_rows, n_features) quantiles, which never cross."""
    levels = np.array(list(levels))
    order = np.argsort(levels)
    found = [
        forecaster.likelihood.quantile(level, forecast.means, forecast.excess)
        for level in levels[order]
    ]
    if packs := forecaster.packs:
        for level, each in zip(levels[order], found, strict=True):
            each[:, packs.columns] = packs.quantile(
                level, forecast.means, forecast.excess
            )
    return np.maximum.accumulate(found, axis=0)[np.argsort(order)]


def losses_of(
    metric: str, values: np.ndarray, forecast: Forecast, forecaster: Forecaster
) -> np.ndarray:
    """Return each cell's loss, NaN where it is missing."""
    if metric == "deviance":
        return 2 * kl_div(values, forecast.means)
    if metric == "absolute_error":
        return np.abs(values - forecast.means)
    gaps = values - quantiles_of(forecast, forecaster, QUANTILE_LEVELS)
    return (gaps * (QUANTILE_LEVELS[:, None, None] - (gaps < 0))).mean(axis=0)


def log_chances(
    values: np.ndarray, forecast: Forecast, likelihood: Likelihood
) -> np.ndarray:
    """Return each cell's log probability, or density; zero where it is missing."""
    found = likelihood.log_density(
        np.nan_to_num(values), forecast.means, forecast.excess
    )
    return np.where(np.isnan(values), 0, found)


def normal_scores(
    values: np.ndarray, forecast: Forecast, likelihood: Likelihood
) -> np.ndarray:
    """Return the normal quantile of the middle of each value's step in its CDF."""
    x, means = np.nan_to_num(values), forecast.means
    below, above = likelihood.tails(x, means, forecast.excess)
    scores = np.where(below < above, 1, -1) * ndtri(
        np.maximum(np.minimum(below, above), _FAR)
    )
    far = np.minimum(below, above) <= _FAR
    if far.any():  # So far out, a tail is its first term, whose logarithm is finite.
        logs = likelihood.log_density(x[far], means[far], forecast.excess[far])
        scores[far] = np.sign(scores[far]) * np.maximum(
            np.abs(scores[far]), np.sqrt(-2 * np.minimum(logs, 0))
        )
    return np.where(np.isnan(values), np.nan, scores)


def shift_scores(by_horizon: list[np.ndarray], bounds: np.ndarray) -> np.ndarray:
    """Give each cell the strongest score of a run of rows that holds it.

    `by_horizon[h]` has the normal scores under forecasts from h + 1 rows before. A run
    is scored against the forecasts from just before it, by its median, so that a spike
    is no shift. Its sign must agree with the cell's own.
    """
    window, n_rows = len(by_horizon), len(by_horizon[0])
    sequences = np.searchsorted(bounds, np.arange(n_rows), side="right")
    starts = np.flatnonzero(sequences[window - 1 :] == sequences[: n_rows - window + 1])
    runs = np.nan_to_num([each[starts + h] for h, each in enumerate(by_horizon)])
    medians, found = np.median(runs, axis=0), np.zeros_like(by_horizon[0])
    for lead, own in enumerate(runs):
        sizes = np.sqrt(np.maximum(own * medians, 0))
        sizes = np.copysign(np.minimum(sizes, np.abs(medians)), medians)
        stronger = np.abs(sizes) > np.abs(found[starts + lead])
        found[starts + lead] = np.where(stronger, sizes, found[starts + lead])
    return np.where(np.isnan(by_horizon[0]), np.nan, found)
