"""The answer is the same however the rows are cut into calls."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skdpgds import DPGDSRegressor, DPGDSTransformer

rng = np.random.default_rng(0)
LEVEL = rng.integers(2, size=14).repeat(10)
RATES = np.where(LEVEL[:, None], [3, 3, 1, 1], [1, 1, 3, 3]) * rng.gamma(1, 1, (140, 1))
COUNTS = rng.poisson(RATES * np.resize([1, 1, 1, 1, 1, 3, 3], 140)[:, None])
DATED = pd.DataFrame(COUNTS, pd.date_range("2024", periods=140), [*"abcd"])
FOLLOWING = {"half_lives": (2, 16), "initial_state": "last"}
KINDS = {
    "features": (DPGDSTransformer, FOLLOWING),
    "seasonal features": (DPGDSTransformer, FOLLOWING | {"season": 7, "n_chains": 2}),
    "shares": (DPGDSTransformer, FOLLOWING | {"scale": "per_step", "normalize": True}),
    "forecasts": (DPGDSRegressor, {"season": 7}),
    "fresh forecasts": (DPGDSRegressor, {"initial_state": "average"}),
    "bare forecasts": (DPGDSRegressor, {"blend": False, "persistence": 0.5}),
    "y": (DPGDSRegressor, {}),
    "seasonal y": (DPGDSRegressor, {"season": 7, "scale": "per_step"}),
}


@cache
def saved(kind, dated):
    cls, options = KINDS[kind]
    model = cls((3, 2), max_iter=20, random_state=0, **options)
    y = LEVEL[:100] if kind.endswith("y") else None
    return pickle.dumps(model.fit((DATED if dated else COUNTS)[:100], y))


def output(model, X):
    return model.transform(X) if hasattr(model, "transform") else model.predict(X)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(cuts=st.sets(st.integers(101, 139), min_size=1, max_size=6), dated=st.booleans())
def test_cut_rows_give_what_uncut_ones_do(kind, cuts, dated):
    X, ends = DATED if dated else COUNTS, [100, *sorted(cuts), 140]
    whole, served = (pickle.loads(saved(kind, dated)) for _ in range(2))
    assert not kind.endswith("y") or whole._state.averages
    parts = []
    for rows in map(slice, ends, ends[1:]):
        parts.append(output(served, X[rows]))
        served = pickle.loads(pickle.dumps(served.update(X[rows])))
    np.testing.assert_allclose(np.concatenate(parts), output(whole, X[100:]), rtol=1e-6)
    if hasattr(whole, "forecast"):
        expected = whole.forecast(9, X[100:])
        np.testing.assert_allclose(served.forecast(9), expected, rtol=1e-6)
        np.testing.assert_array_equal(whole.update(X[100:]).forecast(9), expected)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_averages_go_on_from_the_training_rows(method):
    model = DPGDSTransformer(
        3, solver="sgmcmc", max_iter=20, random_state=0, **FOLLOWING
    )
    later = getattr(model, method)(COUNTS[:100]).transform(COUNTS[100:])
    whole = model.set_params(initial_state="average").transform(COUNTS)
    np.testing.assert_allclose(later, whole[100:], rtol=1e-5)


def test_an_update_shows_only_where_rows_follow_the_state():
    model = DPGDSTransformer(3, half_lives=4, max_iter=20).fit(COUNTS[:100])
    fresh, whole = model.transform(COUNTS[120:]), model.transform(COUNTS)
    np.testing.assert_array_equal(
        model.update(COUNTS[100:120]).transform(COUNTS[120:]), fresh
    )
    found = model.set_params(initial_state="last").transform(COUNTS[120:])
    np.testing.assert_allclose(found, whole[120:], rtol=1e-5)


@pytest.mark.parametrize("kind", ["features", "y"])
@pytest.mark.parametrize("start", [0, 50, 99])
def test_dated_rows_do_not_start_from_their_own_future(kind, start):
    model = pickle.loads(saved(kind, True))
    found = output(model, DATED[start:])
    model.set_params(initial_state="average")
    np.testing.assert_array_equal(found, output(model, DATED[start:]))
