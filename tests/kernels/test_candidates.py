"""The kernels of a Panel's ranking, beside their NumPy twins."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

from skdpgds._forecasting.averages import PANEL_GAINS
from skdpgds._forecasting.panel.candidates import Scoring, candidates_after
from skdpgds._forecasting.panel.settings import FREQUENCY_GAINS, SETTINGS
from skdpgds._input.exposure import Exposure
from skdpgds._input.rows import Cells, arrays_of
from skdpgds._input.series import Series
from skdpgds._kernels import pad

LEAST_SOURCE = 0.03  # as in src_cython/forecast/candidates.pxi


@pytest.mark.parametrize("m", [1, 7, 100])
def test_selection_is_a_stable_sort(core, m):
    rng = np.random.default_rng(0)
    starts = np.cumsum([0, 0, 1, 15, 16, 17, 33, 1000])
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


@pytest.mark.parametrize("width", [5, 70])
def test_candidates_are_the_own_columns_and_the_best_others(core, width):
    rng = np.random.default_rng(0)
    bounds = np.array([0, 1, 9, 30, 33])
    n_rows = bounds[-1]
    n_new = 4
    X = rng.poisson(3, (n_rows, width)).astype(float)
    X[rng.random(X.shape) >= 0.1] = 0
    X[rng.random(X.shape) < 0.05] = np.nan
    X[[0, 14]] = 0
    X[12] = np.nan
    weights = rng.uniform(0.5, 2, n_rows)
    rows = Series(X, bounds, exposure=Exposure(weights)).all_rows()
    queries = np.delete(np.arange(n_rows), [2, 3, 20])
    mixes = rng.random((len(queries), 3), np.float32)
    components = rng.random((3, width))
    transitions = rng.random((width, width))
    transitions[rng.random(transitions.shape) >= 0.2] = 0
    indptr, indices, shares = arrays_of(sparse.csr_array(transitions))
    followers = Cells(indptr, indices, shares, exposure=None, by_column=False)

    scoring = Scoring(mixes, pad(components), followers, n_new)
    (candidates,) = candidates_after(rows, queries, scoring)

    for index, query in enumerate(queries):
        past = np.arange(bounds[bounds <= query][-1], query + 1)
        past = past[rows.observed[past] > 0]
        visits = np.sign(X[past][(X[past] > 0).any(axis=1)])
        frequencies = {
            name: running_average(visits, np.ones(len(visits)), gain)
            for name, gain in FREQUENCY_GAINS.items()
        }
        recent = frequencies[SETTINGS.source_frequency]
        sources = np.where(recent >= LEAST_SOURCE, recent, 0)
        transition_scores = sources @ transitions / (recent.sum() or 1)
        model_scores = mixes[index] @ components
        had = np.flatnonzero(frequencies["overall"]).tolist()
        by_score = np.argsort(-model_scores - transition_scores)
        new = [column for column in by_score if column not in had][:n_new]

        cells = slice(candidates.starts[index], candidates.starts[index + 1])
        columns = candidates.columns[cells]
        assert sorted(columns[: len(had)]) == had
        assert columns[len(had) :].tolist() == new
        assert_close(candidates.model_scores[cells], model_scores[columns])
        assert_close(candidates.transition_scores[cells], transition_scores[columns])
        for name, frequency in frequencies.items():
            assert_close(candidates.frequency(name)[cells], frequency[columns])
        for name, gain in PANEL_GAINS.items():
            level = running_average(X[past], weights[past], gain)
            assert_close(candidates.level(name)[cells], level[columns])
