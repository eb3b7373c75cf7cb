"""Persistence, half-lives and the readout: what depth and averaging add."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._fit.features import Trajectory
from skdpgds._fit.ridge import RELATIVE_PENALTIES, ridge_by_blocks


def slow_regimes(n_steps=1500):
    """Four regimes of about 60 rows each, whose columns come in bursts."""
    rng = np.random.default_rng(0)
    labels = np.repeat(rng.integers(4, size=n_steps // 60), 60)
    rates = (0.3 + 2 * np.eye(4))[labels] * rng.gamma(0.3, size=(n_steps, 4))
    return rng.poisson(rates.repeat(5, axis=1)), labels


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_upper_layers_are_slower_and_add_to_the_features(solver):
    X, labels = slow_regimes()
    model = DPGDSTransformer((8, 6, 4), solver=solver, max_iter=60, random_state=0)
    features, y = np.sqrt(model.fit(X[:1000]).transform(X)), np.eye(4)[labels]
    speeds = [
        np.diff(each, axis=0).var(axis=0).sum() / each.var(axis=0).sum()
        for each in np.split(features, [8, 14], axis=1)
    ]
    assert speeds[0] > 2 * speeds[1] > 4 * speeds[2]
    deep, bottom = (
        1 - Ridge().fit(F[:1000], y[:1000]).score(F[1000:], y[1000:])
        for F in (features, features[:, :8])
    )
    assert deep < bottom < 0.9  # Features that tell nothing have an error of one.


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_persistence_follows_the_data(solver):
    rng, found = np.random.default_rng(0), []
    for rows_per_level in (1, 40):
        levels = rng.gamma(1, 20, (400 // rows_per_level, 3)).repeat(rows_per_level, 0)
        X = rng.poisson(levels.repeat(4, axis=1))
        model = DPGDSTransformer((3, 2), solver=solver, max_iter=150, random_state=0)
        found.append(model.fit(X).persistence_[0])
    assert found[0] < 0.4 and found[1] > 0.8


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"persistence": 0.8}, [0.8, 0.8, 1]),
        ({"persistence": (0.3, 0.9), "steady_state": True}, [0.3, 0.9, 1]),
        ({"dynamics": "paper"}, [0.5, 0.5, 1]),
    ],
)
def test_a_fixed_persistence_stays(counts, quick, options, expected):
    model = DPGDSTransformer(**quick | {"n_components": (4, 3, 2)}, **options)
    np.testing.assert_allclose(model.fit(counts).persistence_, expected)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("persistence", v) for v in (0, 1, np.nan, True, "slow", (0.5,), None)],
        *[("half_lives", v) for v in (0, -1, (4, 4), "4", (np.inf,), [[2]], True)],
        *[("early_stopping", v) for v in (None, 1, "yes")],
    ],
)
def test_bad_values_are_refused_before_the_fit(counts, name, value):
    with pytest.raises(ValueError, match=name):
        DPGDSTransformer(max_iter=10**6, **{name: value}).fit(counts)


def test_half_lives_are_causal_averages_that_start_with_each_sequence(counts, quick):
    ids, model = np.arange(60) // 25, DPGDSTransformer(**quick).fit(counts)
    plain = model.transform(counts, sequence_ids=ids)
    found = model.set_params(half_lives=(1, 2.5)).transform(counts, sequence_ids=ids)
    np.testing.assert_array_equal(found[:, :6], plain)
    usual = np.hstack([theta.mean(axis=0) for theta in model.theta_])
    for block, half_life in zip(np.split(found, 3, axis=1)[1:], (1, 2.5), strict=True):
        before = np.where((np.arange(60) % 25)[:, None], np.roll(block, 1, 0), usual)
        expected = plain + 0.5 ** (1 / half_life) * (before - plain)
        np.testing.assert_allclose(block, expected, rtol=1e-6)
    assert model.get_feature_names_out()[16] == "layer1_factor0_half_life2.5"
    np.testing.assert_array_equal(model.transform(counts[:9]), found[:9])
    shares = model.set_params(normalize=True).transform(counts, sequence_ids=ids)
    np.testing.assert_allclose(
        shares[:, 6:10].T, found[:, 6:10].T / found[:, 6:10].sum(1)
    )
    assert model.inverse_transform(shares).shape == counts.shape


def test_the_default_readout_averages_and_a_given_one_sees_the_states():
    X, labels = slow_regimes()
    y, options = np.eye(4)[labels], {"max_iter": 60, "random_state": 0}
    default, given = (
        DPGDSRegressor(8, readout=readout, **options).fit(X[:1000], y[:1000])
        for readout in (None, Ridge())
    )
    errors = [1 - each.score(X[1000:], y[1000:]) for each in (default, given)]
    assert errors[0] < 0.9 * errors[1]
    states = DPGDSTransformer(8, **options).fit_transform(X[:1000])
    expected = Ridge().fit(states, y[:1000]).coef_
    np.testing.assert_allclose(given.readout_.coef_, expected, atol=1e-6)


@pytest.mark.parametrize("n_rows", [12, 80])
def test_the_ridge_is_chosen_on_blocks_of_time(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 20)).cumsum(axis=0)
    y = X[:, :2] + rng.normal(size=(n_rows, 2))
    models = [Ridge(a) for a in RELATIVE_PENALTIES * n_rows * X.var(axis=0).sum()]
    errors = [
        ((cross_val_predict(model, X, y, cv=KFold(5)) - y) ** 2 / y.var(axis=0)).sum()
        for model in models
    ]
    ridge = ridge_by_blocks(X, y)
    assert ridge.error == pytest.approx(min(errors))
    expected = models[np.argmin(errors)].fit(X, y).predict(X)
    np.testing.assert_allclose(
        X @ ridge.coefficients + ridge.intercept, expected, rtol=1e-6
    )


def test_only_the_first_sequence_goes_on_from_the_last_state(counts):
    model = DPGDSTransformer(3, half_lives=8, max_iter=20, random_state=0).fit(counts)
    second = model.transform(counts[10:20])
    model.set_params(initial_state="last")
    both = Trajectory(
        np.ones((4, 1)), np.array([0, 2, 4]), np.full(1, 5), np.full(1, 9), {}
    )
    np.testing.assert_allclose(both.averaged(1).ravel(), [3, 2, 5, 3])
    found = model.transform(counts[:20], sequence_ids=np.arange(20) // 10)
    np.testing.assert_allclose(found[10:], second, rtol=1e-6)
