"""Forecasts agree with each other, never see the future, and survive shocks."""

import copy
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from checks import assert_mean
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import (
    mean_absolute_error,
    mean_pinball_loss,
    mean_poisson_deviance,
)

from skdpgds import DPGDSRegressor
from skdpgds._blend import spread
from skdpgds._blend.cases import Cases
from skdpgds._blend.mixer import mix
from skdpgds._blend.network import Network
from skdpgds._blend.trainer import initial_network
from skdpgds._model import counts as distribution
from skdpgds._model.counts import half_deviance
from skdpgds.metrics import make_forecast_scorer

RNG = np.random.default_rng(0)
EFFORT, PRICES = RNG.gamma(9, size=90), RNG.random((90, 2))
VALUES = RNG.poisson(
    EFFORT[:, None] * np.resize([1, 1, 1, 1, 2, 3, 1], (5, 90)).T
).astype(float)
VALUES[[20, 73]], VALUES[70, 1], VALUES[75, 2] = np.nan, np.nan, 5000
FRAME = pd.DataFrame(VALUES, pd.date_range("2024-01-01", periods=90))
VARIANTS = [
    {},
    {"blend": False, "n_chains": 2},
    {"scale": "per_step"},
    {"likelihood": "negative_binomial"},
]


def known(start, stop):
    return {"exposure": EFFORT[start:stop], "covariates": PRICES[start:stop]}


@cache
def fitted(variant):
    model = DPGDSRegressor(
        (3, 2), season=(3, 7), max_iter=20, random_state=0, **VARIANTS[variant]
    )
    return model.fit(FRAME[:65], **known(0, 65))


@settings(max_examples=30)
@given(st.integers(0, 3), st.integers(66, 80), st.integers(0, 14), st.integers(1, 9))
def test_three_ways_agree_and_none_sees_the_future(variant, stop, cut, horizon):
    model, cut = fitted(variant), min(65 + cut, stop - 1)
    backtest = model.predict(FRAME[65:81], horizon=horizon, **known(65, 81 + horizon))
    direct = model.forecast(horizon, FRAME[65:stop], **known(65, stop + horizon))
    moved = copy.deepcopy(model)
    for a, b in ((65, cut), (cut, stop))[cut == 65 :]:
        moved.update(FRAME[a:b], **known(a, b))
    pd.testing.assert_frame_equal(
        moved.forecast(horizon, **known(stop, stop + horizon)), direct
    )
    np.testing.assert_allclose(backtest[stop - 66], direct.iloc[-1], rtol=1e-12)
    for method in (model.surprise, model.score_samples):
        early, late = (method(FRAME[65:end], **known(65, end)) for end in (stop, 90))
        np.testing.assert_allclose(early, late[: stop - 65], rtol=1e-12)


def test_quantiles_and_scorers():
    model, ahead = fitted(0), known(65, 68)
    found = model.forecast_quantiles(3, quantiles=[0.95, 0.05, 0.5, 0.5001], **ahead)
    np.testing.assert_array_equal(found[[1, 0]], model.forecast_interval(3, **ahead))
    assert (np.diff(found[[1, 2, 3, 0]], axis=0) >= 0).all()
    truth, mean = VALUES[67], model.forecast(3, **ahead).iloc[2]
    levels = np.arange(1, 10) / 10
    quantiles = model.forecast_quantiles(3, quantiles=levels, **ahead)[:, 2]
    pinball = [
        mean_pinball_loss(truth, q, alpha=a)
        for q, a in zip(quantiles, levels, strict=True)
    ]
    for metric, expected in [
        ("deviance", mean_poisson_deviance(truth, mean)),
        ("absolute_error", mean_absolute_error(truth, mean)),
        ("quantile_loss", np.mean(pinball)),
    ]:
        scorer = make_forecast_scorer(metric, horizon=3)
        assert scorer(model, FRAME[65:68], **ahead) == pytest.approx(-expected)
    with pytest.raises(ValueError, match="at least that many rows"):
        scorer(model, FRAME[65:67], **known(65, 67))
    with pytest.raises(ValueError, match="'quantiles'"):
        model.forecast_quantiles(quantiles=[0.5, 1])


@pytest.mark.parametrize("mean", [0.02, 7.0, 3e4, 1e10, 1e12])
@pytest.mark.parametrize("dispersion", [1.001, 4.0])
def test_the_forecasts_distribution_at_any_size(mean, dispersion):
    means, excess = np.array([mean]), np.array([mean * (dispersion - 1)])
    law = (
        stats.nbinom(mean / (dispersion - 1), 1 / dispersion)
        if mean < 1e6
        else stats.norm(mean, np.sqrt(mean * dispersion))
    )
    for level in (0.01, 0.5, 0.99):
        x = distribution.quantile(level, means, excess)
        assert abs(x[0] - law.ppf(level)) <= (10 if mean > 1e6 else 0)
        chance = law.pmf(x) if mean < 1e6 else law.pdf(x)
        np.testing.assert_allclose(
            np.exp(distribution.log_chance(x, means, excess)), chance, rtol=1e-3
        )
        np.testing.assert_allclose(
            distribution.tails(x, means, excess)[0], law.cdf(x) - chance / 2, rtol=1e-3
        )


def test_the_kernels_gradient_is_that_of_the_mixed_mean(core):
    rng, n = np.random.default_rng(0), 64
    parts = {
        "terms": rng.random((4, n)),
        "penalties": rng.random((4, n)),
        "directions": rng.normal(size=(2, n)),
    }
    given = parts | {"inputs": rng.normal(size=(5, n)), "scales": []}
    cases = Cases.of((n,), **{kind: dict(enumerate(x)) for kind, x in given.items()})
    values, weights = rng.poisson(0.5, n), rng.random(n)
    network = initial_network(cases, rng)
    network.outer[...] = rng.normal(0, 0.2, network.outer.shape)

    def loss(change):
        moved = Network(network.inner + change.inner, network.outer + change.outer)
        return weights @ half_deviance(values, mix(moved, cases).means)

    facts = np.vstack([*parts.values(), values, weights, np.ones(n)], dtype=np.float32)
    (units, slopes), size = (
        network._run(cases.inputs),
        network.inner.size + network.outer.size,
    )
    flat = np.zeros(size, np.float32)
    assert core.write_mixer_gradients(facts, slopes, False) == pytest.approx(
        loss(network._with(flat)), rel=1e-4
    )
    gradient = network._with(flat)
    core.write_gradient(network.outer, units, slopes, gradient.inner, gradient.outer)
    for step in np.float32(rng.normal(0, 2e-4, (4, size))):
        change = (loss(network._with(step)) - loss(network._with(-step))) / 2
        assert change == pytest.approx(flat @ step, abs=1e-4)


def test_the_spread_s_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    means = 10 ** rng.uniform(-1, 3, 50)
    facts = np.vstack([rng.poisson(means), means, rng.gamma(1, means, (5, 50))])
    outputs = rng.normal(-1, 0.5, (5, 50))
    gradients = outputs.copy()
    spread._loss(facts, gradients)
    for step in rng.normal(0, 1e-5, (4, 5, 50)):
        change = spread._loss(facts, outputs + step) - spread._loss(
            facts, outputs - step
        )
        assert change / 2 == pytest.approx((gradients * step).sum(), rel=1e-4)


def test_the_binary_gradient_is_that_of_the_bernoulli_deviance(core):
    rng, n = np.random.default_rng(0), 32
    rows = [rng.uniform(0.1, 1, (3, n)), rng.random((3, n)), rng.normal(0, 0.3, (1, n))]
    facts = np.vstack([*rows, 2 * (rng.random(n) < 0.4), rng.random(n), [0.5] * n])
    facts, outputs = np.float32(facts), np.float32(rng.normal(0, 0.3, (5, n)))
    gradients = outputs.copy()
    core.write_mixer_gradients(facts, gradients, True)
    for step in np.float32(rng.normal(0, 1e-2, (4, 5, n))):
        up, down = (
            core.write_mixer_gradients(facts, outputs + s, True) for s in (step, -step)
        )
        assert (up - down) / 2 == pytest.approx((gradients * step).sum(), abs=2e-5)


def test_a_saved_blend_reads_its_inputs_by_name(monkeypatch):
    model, of = fit(steady()), Cases.of.__func__
    expected = model.forecast(3)

    def with_more(cls, shape, layout, inputs, **parts):
        inputs = {"new": np.zeros(1), **dict(reversed(inputs.items()))}
        return of(cls, shape, layout, inputs=inputs, **parts)

    monkeypatch.setattr(Cases, "of", classmethod(with_more))
    np.testing.assert_array_equal(model.forecast(3), expected)


def steady(n_rows=150, rate=20, seed=0):
    return np.random.default_rng(seed).poisson(rate, (n_rows, 8)).astype(float)


def fit(X):
    return DPGDSRegressor((8, 4), max_iter=100, random_state=0).fit(X)


@pytest.mark.parametrize(("row", "size"), [(40, 1e12), (140, 1e12), (149, 1e6)])
def test_a_spike_is_forgotten(row, size):
    X = steady()
    X[row, 0] = size
    future = fit(X).forecast(7)
    assert np.abs(future[:, 1:] - 20).max() < 5
    assert future[:, 0].max() < 40


@pytest.mark.parametrize("rate", [4, 70])
def test_a_step_is_followed_and_is_no_trend(rate):
    trained = fit(np.vstack([steady(135), steady(15, rate)]))
    for model in (trained, fit(steady()).update(steady(30, rate))):
        np.testing.assert_allclose(model.forecast(20).mean(axis=1), rate, rtol=0.2)
        lower, upper = model.forecast_interval(20)
        assert (lower <= rate).all() and (rate <= upper).all()


def test_columns_that_start_stop_or_dwarf_the_others():
    X = steady()
    X[:125, 0] = X[125:, 1] = X[100:107] = 0
    X[:, 2] = np.random.default_rng(1).poisson(1e5 * 1.02 ** np.arange(150))
    future = fit(X).forecast(10)
    assert np.abs(future[:, [0, 3, 4, 5, 6, 7]] - 20).max() < 5
    assert future[:, 1].max() < 2
    assert future[0, 2] == pytest.approx(1e5 * 1.02**150, rel=0.05)


def test_a_model_that_strays_from_all_averages_is_dropped():
    rng = np.random.default_rng(0)  # A wave, on which the model has most of the weight.
    X = rng.poisson(5 + 100 * np.eye(4)[np.arange(150) % 4].repeat(2, axis=1))
    model = fit(X)
    assert model.blend_weights_["model"] > 0.5
    for latent in model._state.latents:
        latent.theta[0] *= 1000
    assert model.forecast().max() < X.max()


def test_a_huge_column_has_its_own_narrow_interval():
    X = steady(80)
    X[:, 0] = steady(80, 1e11)[:, 0]
    lower, upper = (
        DPGDSRegressor(2, max_iter=20, random_state=0).fit(X).forecast_interval()
    )
    ratios = (upper - lower)[0] / (3.29 * np.sqrt(X.mean(axis=0)))
    assert 0.8 < ratios.min() < ratios.max() < 1.6


def test_missing_rows_widen_an_interval_as_a_horizon_does():
    rng = np.random.default_rng(3)
    model = fit(
        rng.poisson(50 * np.exp(np.cumsum(rng.normal(0, 0.08, (150, 8)), axis=0)))
    )
    near, *_, far = np.ptp(model.forecast_interval(12), axis=0).mean(axis=1)
    after_gap = np.ptp(
        model.forecast_interval(1, np.full((11, 8), np.nan)), axis=0
    ).mean()
    assert far > 1.3 * near
    assert after_gap == pytest.approx(far, rel=0.1)


@pytest.mark.parametrize("blend", [True, False])
def test_demand_in_packs_is_forecast_in_packs(blend):
    rng = np.random.default_rng(0)
    X = rng.poisson([0.1, 0.1, 3, 3], (400, 4)) * [1, 24, 6, 1]
    X[:, 0] = 12 * (rng.random(400) < 0.2)
    model = DPGDSRegressor(2, max_iter=40, blend=blend, random_state=0).fit(X)
    high = model.forecast_quantiles(quantiles=[0.99])[0, 0]
    assert high[0] == 12 and high[1] in (24, 48) and high[2] in (42, 48, 54, 60)
    draws = model.sample_forecast(n_draws=4000)[:, 0]
    assert not (draws % [12, 24, 6, 1]).any()
    assert_mean(draws, model.forecast()[0])


def test_a_column_never_observed_is_said_to_be_a_guess():
    X = steady().astype(float)
    X[:, 3] = np.nan
    model = fit(X)
    for call in (model.forecast, model.forecast_table, lambda: model.predict(X[:5])):
        with pytest.warns(UserWarning, match="never been observed, first 'x3'"):
            call()
    with warnings.catch_warnings(action="error"):
        model.update(steady(5)).forecast()


def test_a_window_finds_the_whole_of_a_shift_and_no_spike():
    model, later = fit(steady()), np.random.default_rng(1).poisson(20, (60, 8))
    later[20:28, 2] *= 3
    later[40, 5] = 200
    sizes = model.surprise(later, window=6)
    assert sizes[20:26, 2].min() > 3 > np.delete(np.abs(sizes), 2, axis=1).max()
    assert model.surprise(later)[25, 2] < 3
