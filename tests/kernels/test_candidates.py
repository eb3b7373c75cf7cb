"""The kernels of a Panel's ranking, beside their NumPy twins."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

from skdpgds._forecasting.averages import PANEL_GAINS
from skdpgds._forecasting.panel.candidates import Scoring, candidates_after
from skdpgds._forecasting.panel.settings import SETTINGS
from skdpgds._input.exposure import Exposure
from skdpgds._input.rows import Cells, arrays_of
from skdpgds._input.series import Series
from skdpgds._kernels import pad


@pytest.mark.parametrize("m", [1, 7, 100])
def test_selection_is_a_stable_sort(core, m):
    rng = np.random.default_rng(0)
    starts = np.cumsum([0, 0, 1, 15, 16, 17, 33, 1000])
    scores = rng.integers(-5, 40, starts[-1]).astype(np.float32)
    for found, (a, b) in zip(
        core.select_in_rows(scores, starts, m), pairwise(starts), strict=True
    ):
        order = a + np.argsort(-scores[a:b], kind="stable")[:m]
        order = order[scores[order] > 0].tolist()
        assert found.tolist() == order + [-1] * (m - len(order))
    with pytest.raises(ValueError, match="out of order"):
        core.select_in_rows(scores, starts + 1, m)


def averages(values, weights, decays):
    """Return running averages after some rows. A missing cell keeps its own."""
    found, total = np.zeros((len(decays), values.shape[1])), np.zeros(len(decays))
    for row, weight in zip(values, weights, strict=True):
        total = np.multiply(decays, total) + weight
        found += (weight / total)[:, None] * np.nan_to_num(row / weight - found)
    return found


@pytest.mark.parametrize("width", [5, 70])
def test_candidates_are_the_own_columns_and_the_best_others(core, width):
    rng, bounds = np.random.default_rng(0), np.array([0, 1, 9, 30, 33])
    X = rng.poisson(3, (33, width)) * (rng.random((33, width)) < 0.1) * 1.0
    X[rng.random(X.shape) < 0.05], X[0], X[12], X[14] = np.nan, 0, np.nan, 0
    weights, queries = rng.uniform(0.5, 2, 33), np.delete(np.arange(33), [2, 3, 20])
    rows = Series(X, bounds, exposure=Exposure(weights)).all_rows()
    mixes, components = rng.random((30, 3), np.float32), rng.random((3, width))
    moves = rng.random((width, width)) * (rng.random((width, width)) < 0.2)
    links = Cells(*arrays_of(sparse.csr_array(moves)), None, False)
    (found,) = candidates_after(
        rows, queries, Scoring(mixes, pad(components), links, 4)
    )
    for place, t in enumerate(queries):
        past = np.arange(bounds[bounds <= t][-1], t + 1)
        past = past[rows.observed[past] > 0]
        visits = np.sign(X[past][(X[past] > 0).any(axis=1)])
        often = averages(
            visits, np.ones(len(visits)), 1 - np.array(SETTINGS.frequency_gains)
        )
        recent = often[SETTINGS.source]
        moved = (recent * (recent >= 0.03)) @ moves / (recent.sum() or 1)
        model, own = mixes[place] @ components, np.flatnonzero(often[0])
        others = [v for v in np.argsort(-model - moved) if v not in own][:4]
        cells = slice(*found.starts[place : place + 2])
        columns = found.columns[cells]
        assert [*sorted(columns[: len(own)]), *columns[len(own) :]] == [*own, *others]
        levels = averages(X[past], weights[past], 1 - np.array([*PANEL_GAINS.values()]))
        np.testing.assert_allclose(
            np.vstack([found.frequencies, found.levels, found.model, found.moves])[
                :, cells
            ],
            np.vstack([often, levels, model, moved])[:, columns],
            rtol=1e-4,
            atol=1e-6,
        )
