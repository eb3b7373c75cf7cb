"""The kernels of a Panel's ranking, beside their NumPy twins."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from skdpgds._forecasting.averages import PANEL_GAINS
from skdpgds._forecasting.panel.candidates import (
    ScoreWeights,
    Scoring,
    candidates_after,
)
from skdpgds._forecasting.panel.origins import Origins
from skdpgds._forecasting.panel.settings import FREQUENCY_GAINS, SETTINGS
from skdpgds._input.exposure import Exposure
from skdpgds._input.rows import Cells, arrays_of
from skdpgds._input.series import Series
from skdpgds._kernels import pad

LEAST_SOURCE = 0.03  # as in src_cython/forecast/candidates.pxi


@pytest.mark.parametrize("m", [1, 7, 100])
def test_selection_is_a_stable_sort(core, m):
    rng = np.random.default_rng(0)
    starts = np.cumsum([0, 0, 1, 15, 16, 17, 33, 1000], dtype=np.int64)
    scores = rng.integers(-5, 40, starts[-1]).astype(np.float32)
    selections = core.select_in_rows(scores, starts, m)
    for selected, (start, stop) in zip(selections, pairwise(starts), strict=True):
        order = start + np.argsort(-scores[start:stop], kind="stable")[:m]
        order = order[scores[order] > 0].tolist()
        assert selected.tolist() == order + [-1] * (m - len(order))
    with pytest.raises(ValueError, match="out of order"):
        core.select_in_rows(scores, starts + 1, m)


def running_average(values, weights, gain):
    """Return the average after some rows. A missing cell leaves its own as it was."""
    average = np.zeros(values.shape[1])
    total_weight = 0
    for row, weight in zip(values, weights, strict=True):
        total_weight = (1 - gain) * total_weight + weight
        average += weight / total_weight * np.nan_to_num(row / weight - average)
    return average


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-6)


def random_links(rng, width, lowest):
    weights = rng.uniform(lowest, 1, (width, width))
    weights[rng.random(weights.shape) >= 0.2] = 0
    indptr, indices, values = arrays_of(sparse.csr_array(weights))
    return weights, Cells(indptr, indices, values, exposure=None, by_column=False)


def follow(sources, links):
    return np.where(sources >= LEAST_SOURCE, sources, 0) @ links / (sources.sum() or 1)


@pytest.mark.parametrize(("width", "allowed"), [(5, 0.5), (70, 0.5), (70, 1)])
def test_candidates_are_the_own_columns_and_the_best_others(core, width, allowed):
    rng = np.random.default_rng(0)
    bounds = np.array([0, 1, 9, 30, 33])
    n_rows = bounds[-1]
    X = rng.poisson(3, (n_rows, width)).astype(float)
    X[rng.random(X.shape) >= 0.1] = 0
    X[rng.random(X.shape) < 0.05] = np.nan
    X[[0, 14]] = 0
    X[12] = np.nan
    weights = rng.uniform(0.5, 2, n_rows)
    rows = Series(X, bounds, exposure=Exposure(weights)).all_rows()
    # Each row but a few is forecast from those before it. A first row has none.
    targets = np.delete(np.arange(n_rows, dtype=np.int64), [3, 4, 21])
    firsts = bounds[np.searchsorted(bounds, targets, side="right") - 1]
    block = SimpleNamespace(rows=rows)
    origins = Origins(block, targets - 1, targets - firsts, None, None, targets, None)
    components = rng.random((3, width))
    trends, popular = rng.random((2, 4, width))
    is_allowed = rng.random(width) < allowed
    followers, follower_cells = random_links(rng, width, lowest=0)
    neighbours, neighbour_cells = random_links(rng, width, lowest=-1)
    scoring = Scoring(
        mixes=rng.random((len(targets), 3), np.float32),
        components=pad(components),
        followers=follower_cells,
        neighbours=neighbour_cells,
        weights=ScoreWeights(model=0.3, followers=0.7, neighbours=1.1, popularity=1),
        trends=pad(trends),
        popular=pad(popular),
        table_of_query=rng.integers(4, size=len(targets)),
        n_new=4,
        n_extra=2,
        allowed=pad(1.0 * is_allowed[None]),
    )

    (candidates,) = candidates_after(origins, scoring, with_new_scores=True)

    for index, (first, target) in enumerate(zip(firsts, targets, strict=True)):
        past = np.arange(first, target)
        past = past[rows.observed[past] > 0]
        visits = np.sign(X[past][(X[past] > 0).any(axis=1)])
        frequencies = {
            name: running_average(visits, np.ones(len(visits)), gain)
            for name, gain in FREQUENCY_GAINS.items()
        }
        by_model = scoring.mixes[index] @ components
        following = follow(frequencies[SETTINGS.follower_source], followers)
        roots = np.sqrt(frequencies[SETTINGS.neighbour_source])
        near = np.maximum(follow(roots, neighbours), 0)
        table = scoring.table_of_query[index]
        scores = 0.3 * by_model + 0.7 * following + 1.1 * near
        scores = popular[table] + trends[table] * scores
        is_own = frequencies["overall"] > 0
        others = [column for column in np.argsort(-scores) if not is_own[column]]
        extra = [column for column in others[4:] if is_allowed[column]]

        cells = slice(candidates.starts[index], candidates.starts[index + 1])
        columns = candidates.columns[cells]
        assert sorted(columns[: is_own.sum()]) == np.flatnonzero(is_own).tolist()
        assert columns[is_own.sum() :].tolist() == others[:4] + extra[:2]
        assert_close(candidates.model_scores[cells], by_model[columns])
        assert_close(candidates.follower_scores[cells], following[columns])
        assert_close(candidates.neighbour_scores[cells], near[columns])
        assert_close(candidates.scores[cells], scores[columns])
        assert_close(candidates.new_scores[index], scores * ~is_own)
        assert_close(candidates.new_totals[index], scores @ ~is_own)
        for name, frequency in frequencies.items():
            assert_close(candidates.frequency(name)[cells], frequency[columns])
        for name, gain in PANEL_GAINS.items():
            level = running_average(X[past], weights[past], gain)
            assert_close(candidates.level(name)[cells], level[columns])
