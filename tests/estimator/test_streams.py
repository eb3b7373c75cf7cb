"""A few rows for partial_fit do not undo what a fit has learned from many."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from skdpgds import DPGDSRegressor, Panel

QUICK = {"n_components": 3, "max_iter": 20, "random_state": 0, "n_threads": 1}
rng = np.random.default_rng(5)
KINDS = rng.integers(2, size=200)
RATES = np.where(KINDS[:, None], [6, 6, 1, 1], [1, 1, 6, 6])
ROWS = rng.poisson(RATES)
PANEL = Panel.from_sequences(rng.poisson(RATES[:, None], (200, 3, 4)))


@pytest.mark.parametrize("X", [ROWS, PANEL], ids=["rows", "panel"])
@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
@pytest.mark.parametrize("readout", [None, Ridge()])
def test_a_readout_is_kept_until_the_stream_has_as_many_rows(X, solver, readout):
    model = DPGDSRegressor(solver=solver, readout=readout, **QUICK)
    model.fit(X[:60], KINDS[:60]).set_params(solver="sgmcmc")
    expected = model.predict(X[60:])
    components = model.components_

    # The stream teaches the opposite, so it shows which of the two is in force.
    for start, stop in [(60, 62), (62, 110)]:
        model.partial_fit(X[start:stop], 1 - KINDS[start:stop])
        model = pickle.loads(pickle.dumps(model))
        found = model.predict(X[stop:])
        np.testing.assert_allclose(found, expected[stop - 60 :], atol=1e-4)
    model.partial_fit(X[110:125], 1 - KINDS[110:125])
    assert model.score(X[125:], 1 - KINDS[125:]) > 0.6
    assert not np.array_equal(model.components_, components)


def test_a_kept_readout_refuses_targets_of_another_shape():
    model = DPGDSRegressor(solver="sgmcmc", **QUICK).fit(ROWS[:60], KINDS[:60])
    with pytest.raises(ValueError, match="same targets"):
        model.partial_fit(ROWS[60:63], np.ones((3, 2)))


def test_a_readout_that_is_refitted_row_by_row_goes_on_from_its_own_states():
    model = DPGDSRegressor(2, solver="sgmcmc", random_state=0)
    for row in range(30):
        model.partial_fit(ROWS[[row]], KINDS[[row]])
    went_on = model.predict(ROWS[30:])
    in_one_pass = model.set_params(initial_state="average").predict(ROWS)
    np.testing.assert_allclose(went_on, in_one_pass[30:], atol=1e-3)


def daily_panel(n_sequences, n_days, seed):
    rng = np.random.default_rng(seed)
    days = np.tile(pd.date_range("2024-01-01", periods=n_days), n_sequences)
    is_sale = rng.random(len(days)) < 0.3
    rates = np.where(pd.DatetimeIndex(days).day_of_week < 5, 1, 4) * (1 + is_sale)
    return Panel(
        rng.poisson(rates[:, None], (len(days), 4)),
        sequence_ids=np.arange(n_sequences).repeat(n_days),
        times=days,
        covariates=1.0 * is_sale[:, None],
    )


@pytest.mark.parametrize("blend", [True, False])
def test_a_panels_blend_and_effects_outlast_fewer_sequences(blend):
    model = DPGDSRegressor(solver="sgmcmc", blend=blend, season=7, **QUICK)
    model.fit(daily_panel(12, 28, seed=0))
    learned = model._model.sequences.blend
    effects = model.covariate_effects_
    for n_sequences in (1, 5):
        model.partial_fit(daily_panel(n_sequences, 28, seed=n_sequences))
        assert model._model.sequences.blend is learned
        np.testing.assert_array_equal(model.covariate_effects_, effects)
    model.partial_fit(daily_panel(6, 28, seed=6))
    assert not np.array_equal(model.covariate_effects_, effects)


def test_a_last_batch_of_newcomers_does_not_end_a_season():
    model = DPGDSRegressor(solver="sgmcmc", **QUICK).fit(daily_panel(12, 28, seed=0))
    model.partial_fit(daily_panel(11, 28, seed=1))
    assert model.partial_fit(daily_panel(12, 3, seed=2)).season_ == (7,)
