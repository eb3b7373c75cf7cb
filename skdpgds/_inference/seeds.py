"""First guesses at the factors. A sampler is slow to part two that it has merged."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._input.series import Series, Summary
from .._kernels import pad, padded
from .._model.likelihoods import Likelihood

# With fewer counts in a non-zero cell, EM overfits and sweeps travel fast enough.
LARGE_COUNT = 20
_ROWS_PER_FACTOR = 8  # needed before covariances say more than single rows do
# Late pivots stand for single columns. On large counts they would stay so, and tell
# nothing of the other columns. So beyond this many factors, rows seed half of them.
_MIN_COVARYING = 16
_MAX_ROWS_PER_FACTOR, _MAX_CELLS = 100, 2_000_000
# Noise sets chains apart. On large counts, more of it would outlast the warm-up.
_NOISE_SHAPE = 10.0
_LEAST_EXPOSURE = 0.25  # to divide by; less would magnify the noise


def usual_count(summary: Summary, likelihood: Likelihood) -> float:
    """Return the mean count behind a non-zero cell."""
    return likelihood.total_count(summary) / max(summary.n_positive.sum(), 1)


def seed_components(
    series: Series, likelihood: Likelihood, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Seed factors with columns that vary together, and with rows spread over time."""
    seeds: Iterator[np.ndarray] = iter(())
    if series.n_steps >= _ROWS_PER_FACTOR * width:
        large = usual_count(series.summary, likelihood) > LARGE_COUNT
        n_seeds = max(width // 2, _MIN_COVARYING) if large else width
        seeds = islice(_covarying_columns(series, likelihood, width), n_seeds)
    components = padded(series.n_features, width)
    background = _shares(_shares(series.summary.means) + 0.01 / series.n_features)
    sizes = 1.0 if likelihood.event_sizes is None else likelihood.event_sizes
    for k in range(width):
        seed = next(seeds, None)
        if seed is None:
            row = int((k + rng.random()) * series.n_steps / width)
            cells = series.rows(row, row + 1)
            values = np.fmax(cells.values, 0)
            seed = np.bincount(cells.indices, values, series.n_features)
        noise = rng.standard_gamma(_NOISE_SHAPE, series.n_features)
        components[:, k] = _shares((_shares(seed) + background) * noise / sizes)
    return components


def _covarying_columns(
    series: Series, likelihood: Likelihood, width: int
) -> Iterator[np.ndarray]:
    """Run a pivoted Cholesky factorisation of the covariance beyond the noise.

    Each step takes the column with the most unexplained variance for its size, and
    yields the positive part of its unexplained covariance with all columns.
    """
    density = max(series.summary.n_cells / series.n_steps, 1)
    n_rows = min(
        series.n_steps, _MAX_ROWS_PER_FACTOR * width, int(_MAX_CELLS / density) + 1
    )
    rows = series.sample(n_rows, 1).all_rows()
    cells = rows.cells()
    X = rows.keep_cells(~np.isnan(rows.values)).as_matrix()
    # What the exposure explains is no factor.
    exposure = np.repeat(rows.weights, np.diff(cells.indptr))
    exposure *= 1 if cells.exposure is None else cells.exposure
    X.data = X.data / np.maximum(exposure, _LEAST_EXPOSURE)
    by_column, means = X.T.tocsr(), X.sum(axis=0) / n_rows
    noise = likelihood.variance(means) * np.isinf(likelihood.largest)
    unexplained = (X * X).sum(axis=0) / n_rows - means**2 - noise
    sizes = means + 0.1 * means.mean() + likelihood.smallest
    found: list[np.ndarray] = []
    while (
        unexplained[pivot := np.argmax(unexplained / sizes)]
        > 1e-6 * sizes[pivot] * likelihood.unit
    ):
        column = by_column @ by_column[[pivot]].toarray()[0] / n_rows
        column -= means * means[pivot]
        column[pivot] -= noise[pivot]
        for earlier in found:
            column -= earlier * earlier[pivot]
        found.append(column / np.sqrt(unexplained[pivot]))
        unexplained = np.maximum(unexplained - found[-1] ** 2, 0)
        yield np.maximum(column, 0)


def seed_loadings(n_children: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Give each parent a few children of its own, and a little of all the others."""
    gap = (np.arange(n_children)[:, None] + 0.5) * width / n_children
    gap = gap - (np.arange(width) + 0.5)
    weights = (np.exp(-(gap**2)) + 1 / width) * rng.standard_gamma(2.0, gap.shape)
    return pad(weights / weights.sum(axis=0))


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1.0)
