"""How well forecasts met the values, a piece at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import kl_div, ndtri, xlogy

from .._input.sequences import sequence_of_row
from .._input.series import Series
from .forecast import Forecast

QUANTILE_LEVELS = np.arange(1, 10) / 10
_FAR_TAIL = 1e-200  # beyond which probabilities begin to underflow
_ROUNDING = 1e-12  # a null deviance below this share of the total is no variation

# Dense rows, which are NaN where a cell is missing, and the forecasts of them.
Outcome = tuple[np.ndarray, Forecast]


def beside(
    truth: Series, forecasts: Iterable[Forecast], shape: tuple[int, int]
) -> Iterator[Outcome]:
    """Yield each piece of forecasts with its rows of a truth."""
    if truth.matrix.shape != shape:
        raise ValueError(f"The forecasts have shape {shape}. y must have the same.")
    for forecast in forecasts:
        yield truth.take(forecast.rows).dense(), forecast


def deviance_explained(
    outcomes: Iterable[Outcome], n_steps: int, sample_weight: Any
) -> float:
    """Return one minus the Poisson deviance, over that of the mean of all cells."""
    weights = np.ones(n_steps) if sample_weight is None else np.asarray(sample_weight)
    if weights.shape != (n_steps,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}. Give one value for each of the "
            f"{n_steps} rows."
        )
    deviance = x_log_x = total = n_cells = 0.0
    for values, forecast in outcomes:
        row_weights = weights[forecast.rows]
        deviance += _weighted_sum(kl_div(values, forecast.means), row_weights)
        x_log_x += _weighted_sum(xlogy(values, values), row_weights)
        total += _weighted_sum(values, row_weights)
        n_cells += _weighted_sum(~np.isnan(values), row_weights)
    if not n_cells:
        return 0.0
    null_deviance = x_log_x - xlogy(total, total / n_cells)
    if null_deviance <= _ROUNDING * total:
        # As in scikit-learn, values that never vary leave nothing to explain.
        return 0.0
    return float(1 - deviance / null_deviance)


def _weighted_sum(cells: np.ndarray, row_weights: np.ndarray) -> float:
    return (np.nansum(cells, axis=1) * row_weights).sum()


def losses_of(metric: str, values: np.ndarray, forecast: Forecast) -> np.ndarray:
    """Return each cell's loss, NaN where it is missing."""
    if metric == "deviance":
        return 2 * kl_div(values, forecast.means)
    if metric == "absolute_error":
        return np.abs(values - forecast.means)
    errors = values - forecast.quantiles(QUANTILE_LEVELS)
    pinball_slopes = QUANTILE_LEVELS[:, None, None] - (errors < 0)
    return (errors * pinball_slopes).mean(axis=0)


def normal_scores(values: np.ndarray, forecast: Forecast) -> np.ndarray:
    """Return the normal quantile of the middle of each value's step in its CDF."""
    filled = np.nan_to_num(values)
    below, above = forecast.tails(filled)
    # The smaller tail is the more precise one.
    tail = np.minimum(below, above)
    scores = np.where(below < above, 1, -1) * ndtri(np.maximum(tail, _FAR_TAIL))
    far = tail <= _FAR_TAIL
    if far.any():
        # So far out, a tail is its first term, whose logarithm is finite.
        logs = forecast.log_density(filled)[far]
        sizes = np.maximum(np.abs(scores[far]), np.sqrt(-2 * np.minimum(logs, 0)))
        scores[far] = np.sign(scores[far]) * sizes
    return np.where(np.isnan(values), np.nan, scores)


def shift_scores(by_horizon: list[np.ndarray], bounds: np.ndarray) -> np.ndarray:
    """Give each cell the strongest score of a run of rows that holds it.

    `by_horizon[h]` has the normal scores under forecasts from h + 1 rows before. A run
    is scored against the forecasts from just before it, by its median, so that a spike
    is no shift. Its sign must agree with the cell's own.
    """
    window = len(by_horizon)
    one_step = by_horizon[0]
    sequences = sequence_of_row(bounds)
    n_runs = len(one_step) - window + 1
    starts = np.flatnonzero(sequences[:n_runs] == sequences[window - 1 :])
    # (window, n_starts, n_features)
    runs = np.nan_to_num([by_horizon[lead][starts + lead] for lead in range(window)])
    medians = np.median(runs, axis=0)

    strongest = np.zeros_like(one_step)
    for lead, cell_scores in enumerate(runs):
        rows = starts + lead
        agreement = np.sqrt(np.maximum(cell_scores * medians, 0))
        scores = np.copysign(np.minimum(agreement, np.abs(medians)), medians)
        is_stronger = np.abs(scores) > np.abs(strongest[rows])
        strongest[rows] = np.where(is_stronger, scores, strongest[rows])
    return np.where(np.isnan(one_step), np.nan, strongest)
