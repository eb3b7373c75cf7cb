"""First guesses at the factors. A sampler is slow to part two that it has merged."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from .._input.rows import Rows
from .._input.series import Series, Summary
from .._kernels import pad, padded
from .._model.likelihoods import Likelihood

# With fewer counts in a non-zero cell, EM overfits and sweeps travel fast enough.
LARGE_COUNT = 20
_ROWS_PER_FACTOR = 8  # needed before covariances say more than single rows do
# Late pivots stand for single columns. On large counts they would stay so, and tell
# nothing of the other columns. So beyond this many factors, rows seed half of them.
_MIN_COVARYING = 16
# Covariances come from a sample of at most this size.
_MAX_ROWS_PER_FACTOR = 100
_MAX_CELLS = 2_000_000
# A pivot is chosen by its variance over its size: its mean, plus this share of all
# columns' mean.
_SIZE_OFFSET = 0.1
_LEAST_UNEXPLAINED = 1e-6  # of that ratio, in typical values. Below it, seeding ends.
_EVEN_SHARE = 0.01  # of a factor's background, so that no column starts at zero
# Noise sets chains apart. On large counts, more of it would outlast the warm-up.
_NOISE_SHAPE = 10.0
_UPPER_NOISE_SHAPE = 2.0
_LEAST_EXPOSURE = 0.25  # to divide by; less would magnify the noise


def usual_count(summary: Summary, likelihood: Likelihood) -> float:
    """Return the mean count behind a non-zero cell."""
    return likelihood.total_count(summary) / max(summary.n_positive.sum(), 1)


def seed_components(
    series: Series, likelihood: Likelihood, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Seed factors with columns that vary together, and with rows spread over time.

    Returns (n_features, width), whose columns sum to one.
    """
    seeds: Iterator[np.ndarray] = iter(())
    if series.n_steps >= _ROWS_PER_FACTOR * width:
        has_large_counts = usual_count(series.summary, likelihood) > LARGE_COUNT
        n_seeds = max(width // 2, _MIN_COVARYING) if has_large_counts else width
        seeds = islice(_covarying_columns(series, likelihood, width), n_seeds)
    components = padded(series.n_features, width)
    column_shares = _shares(series.summary.means)
    background = _shares(column_shares + _EVEN_SHARE / series.n_features)
    sizes = 1.0 if likelihood.event_sizes is None else likelihood.event_sizes
    for factor in range(width):
        seed = next(seeds, None)
        if seed is None:
            # Each factor has a stretch of time of its own to take a row from.
            row = int((factor + rng.random()) * series.n_steps / width)
            seed = _dense_row(series, row)
        noise = rng.standard_gamma(_NOISE_SHAPE, series.n_features)
        components[:, factor] = _shares((_shares(seed) + background) * noise / sizes)
    return components


def _dense_row(series: Series, row: int) -> np.ndarray:
    """Return a row's values, with zeros for the missing ones."""
    cells = series.rows(row, row + 1)
    values = np.fmax(cells.values, 0)
    return np.bincount(cells.indices, weights=values, minlength=series.n_features)


def _covarying_columns(
    series: Series, likelihood: Likelihood, width: int
) -> Iterator[np.ndarray]:
    """Run a pivoted Cholesky factorisation of the covariance beyond the noise.

    Each step takes the column with the most unexplained variance for its size, and
    yields the positive part of its unexplained covariance with all columns.
    """
    cells_per_row = max(series.summary.n_cells / series.n_steps, 1)
    rows_that_fit = int(_MAX_CELLS / cells_per_row) + 1
    n_rows = min(series.n_steps, _MAX_ROWS_PER_FACTOR * width, rows_that_fit)
    X = _without_exposure(series.sample(n_rows, length=1).all_rows())
    by_column = X.T.tocsr()
    # These and each covariance have one value for each column.
    means = X.sum(axis=0) / n_rows
    is_bounded = np.isfinite(likelihood.largest)
    noise = np.zeros_like(means) if is_bounded else likelihood.variance(means)
    unexplained = (X * X).sum(axis=0) / n_rows - means**2 - noise
    sizes = means + _SIZE_OFFSET * means.mean() + likelihood.smallest

    cholesky_columns: list[np.ndarray] = []
    pivot = np.argmax(unexplained / sizes)
    while unexplained[pivot] > _LEAST_UNEXPLAINED * sizes[pivot] * likelihood.unit:
        covariance = by_column @ by_column[[pivot]].toarray()[0] / n_rows
        covariance -= means * means[pivot]
        covariance[pivot] -= noise[pivot]
        for earlier in cholesky_columns:
            covariance -= earlier * earlier[pivot]
        cholesky_columns.append(covariance / np.sqrt(unexplained[pivot]))
        unexplained = np.maximum(unexplained - cholesky_columns[-1] ** 2, 0)
        yield np.maximum(covariance, 0)
        pivot = np.argmax(unexplained / sizes)


def _without_exposure(rows: Rows) -> sparse.csr_array:
    """Divide the observed cells by their exposure. What that explains is no factor."""
    cells = rows.cells()
    X = rows.keep_cells(~np.isnan(rows.values)).as_matrix()
    exposure = np.repeat(rows.weights, np.diff(cells.indptr))
    if cells.exposure is not None:
        exposure *= cells.exposure
    X.data = X.data / np.maximum(exposure, _LEAST_EXPOSURE)
    return X


def seed_loadings(n_children: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Give each parent a few children of its own, and a little of all the others."""
    # Children and parents are spread evenly over the same line, a parent to a unit.
    child_places = (np.arange(n_children) + 0.5) * width / n_children
    parent_places = np.arange(width) + 0.5
    gaps = child_places[:, None] - parent_places
    weights = np.exp(-(gaps**2)) + 1 / width
    weights *= rng.standard_gamma(_UPPER_NOISE_SHAPE, gaps.shape)
    return pad(weights / weights.sum(axis=0))


def sticky_transitions(width: int, staying: float) -> np.ndarray:
    """Let each factor keep a share of its activity, and spread the rest evenly."""
    return staying * np.eye(width) + (1 - staying) / width


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum() or 1.0)
