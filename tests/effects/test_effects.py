"""Exposure, seasons and covariates: what they find, and what they keep out."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import kl_div

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.datasets import make_dpgds

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2022-01-03", periods=420)
_, TRUTH = make_dpgds(420, 12, 3, tau0=20, persistence=0.95, random_state=0)
BASE = 30 * TRUTH.theta[0] @ TRUTH.components + 2
WEEK = np.exp(np.outer([0, 0, 0, 0, 0.3, 1, 0.8], np.linspace(-1, 1, 12)))
WEEK /= WEEK.mean(axis=0)
EFFORT = RNG.gamma(4, 25, (420, 12))
PROMOTION = 1.0 * (RNG.random((420, 12, 1)) < 0.15)
SLOPES = np.linspace(0.4, 1.2, 12)
RATES = (
    BASE * np.tile(WEEK, (60, 1)) * EFFORT / 100 * np.exp(PROMOTION[..., 0] * SLOPES)
)
X = pd.DataFrame(RNG.poisson(RATES), DAYS)


def known(start=0, stop=420):
    return {"exposure": EFFORT[start:stop], "covariates": PROMOTION[start:stop]}


def assert_recovered(model):
    assert model.season_ == (7,)
    np.testing.assert_allclose(model.seasonal_profiles_[0].mean(axis=0), 1)
    assert np.median(np.abs(np.log(model.seasonal_profiles_[0] / WEEK))) < 0.05
    assert np.median(np.abs(model.covariate_effects_ - SLOPES)) < 0.06


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_features_and_topics_are_free_of_the_effects(solver):
    gappy = X.mask(np.random.default_rng(1).random(X.shape) < 0.05)
    model = DPGDSTransformer(3, solver=solver, season=7, max_iter=120, random_state=0)
    features = model.fit_transform(gappy, **known())
    assert_recovered(model)
    plain = DPGDSTransformer(3, max_iter=120, random_state=0).fit_transform(gappy)

    def unexplained(theta):
        return np.linalg.lstsq(features_of(theta), TRUTH.theta[0], rcond=None)[1].sum()

    def features_of(theta):
        return np.column_stack([theta, np.ones(len(theta))])

    assert unexplained(features) < 0.3 * unexplained(plain)
    assert kl_div(RATES, model.reconstruct()).mean() < 0.35  # The counts score 0.5.
    np.testing.assert_allclose(
        model.reconstruct(gappy, **known()).sum(), RATES.sum(), rtol=0.02
    )


def test_the_regressor_finds_the_week_unasked_and_forecasts_with_it():
    model = DPGDSRegressor(3, max_iter=100, random_state=0).fit(
        X[:350], **known(0, 350)
    )
    assert_recovered(model)
    found = model.predict(X[350:-3], horizon=3, **known(350))
    blind = DPGDSRegressor(3, max_iter=100, season=None, random_state=0).fit(X[:350])
    errors = [
        kl_div(RATES[353:], each).sum()
        for each in (found, blind.predict(X[350:-3], horizon=3))
    ]
    assert errors[0] < 0.15 * errors[1]
    short = model.predict(X[350:-3], horizon=3, **known(350, -3))
    np.testing.assert_array_equal(short[:-3], found[:-3])
    assert np.isnan(short[-3:]).all()


@pytest.mark.parametrize("size", [1, 60])
def test_a_stream_learns_the_effects_however_it_is_cut(size):
    model = DPGDSTransformer(3, solver="sgmcmc", season=7, random_state=0)
    for start in range(0, 300, size):
        model.partial_fit(
            X.to_numpy()[start : start + size], **known(start, start + size)
        )
    assert_recovered(model)


def test_sparse_rows_and_sequences_give_the_same_season():
    order = np.r_[200:420, 0:190]
    model = DPGDSTransformer(2, season=7, max_iter=2)
    model.fit(
        sparse.csr_array(X.to_numpy()[order]),
        sequence_ids=order < 200,
        times=order + 3,
        exposure=EFFORT[order],
        covariates=PROMOTION[order],
    )
    found = np.roll(model.seasonal_profiles_[0], 200, axis=0)
    assert np.median(np.abs(np.log(found / WEEK))) < 0.05


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("step", "n_steps"), [("D", 800), ("h", 400), ("MS", 60)])
def test_noise_and_wandering_levels_get_no_season(seed, step, n_steps):
    rng = np.random.default_rng(seed)
    walk = np.cumsum(rng.normal(0, 0.03 * (seed % 2), (n_steps, 1)), axis=0)
    counts = rng.poisson(np.exp(walk) * rng.gamma(5, 2 * seed + 0.2, (n_steps, 6)))
    frame = pd.DataFrame(counts, pd.date_range("2001", periods=n_steps, freq=step))
    assert DPGDSTransformer(1, season="auto", max_iter=1).fit(frame).season_ == ()


def test_the_rush_hour_stays_at_eight_when_the_clocks_change():
    hours = pd.date_range("2021-03-15", periods=400, freq="h", tz="Europe/Paris")
    rates = np.where(hours.hour == 8, 90, 10)[:, None] * np.ones(3)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(rates), hours)
    future = (
        DPGDSRegressor(2, max_iter=20, random_state=0).fit(frame[:290]).forecast(110)
    )
    assert set(future.index[future[0] > 40].hour) == {8}
    assert (future[0] > 40).sum() == (hours[290:].hour == 8).sum()


def test_a_rhythm_that_moves_after_training_is_followed():
    rates = np.resize([10.0, 10, 10, 10, 10, 25, 25], 281)[:, None] * np.ones(40)
    counts = np.random.default_rng(0).poisson(np.delete(rates, 200, axis=0))
    model = DPGDSRegressor(2, season=7, max_iter=30, random_state=0).fit(counts[:200])
    np.testing.assert_allclose(
        model.forecast(7, counts[200:273]).mean(axis=1), rates[274:, 0], rtol=0.25
    )


def test_where_rows_have_no_place():
    model = DPGDSTransformer(2, season=7, max_iter=2).fit(X.to_numpy())
    with pytest.raises(ValueError, match=r"times=np.arange\(n\)"):
        model.transform(X.to_numpy()[:50])
    found = model.transform(X.to_numpy()[:50], times=np.arange(50))
    np.testing.assert_array_equal(found, model.transform(X.to_numpy())[:50])
    auto = DPGDSRegressor(2, max_iter=2).fit(X[:400])
    np.testing.assert_array_equal(
        auto.predict(X.to_numpy()[400:]), auto.predict(X[400:])
    )
    assert np.isfinite(
        auto.predict(X.to_numpy()[400:], sequence_ids=np.zeros(20))
    ).all()
    for options, arguments in [
        ({"blend": False}, [X]),
        ({}, [X, X[0]]),
        ({}, [X.to_numpy()]),
    ]:
        assert DPGDSRegressor(2, max_iter=1, **options).fit(*arguments).season_ == ()


@pytest.mark.parametrize(
    "likelihood", ["poisson", "bernoulli", "gamma", "negative_binomial"]
)
def test_exposure_zero_is_a_missing_cell(likelihood, quick):
    counts = X.to_numpy()[:60] > 20 if likelihood == "bernoulli" else X.to_numpy()[:60]
    is_open = np.random.default_rng(0).random(counts.shape) > 0.1
    is_open[7] = False
    model = DPGDSTransformer(**quick, likelihood=likelihood)
    closed = model.fit_transform(counts * is_open, exposure=3.0 * is_open)
    assert not model.reconstruct()[~is_open].any()
    np.testing.assert_array_equal(
        closed, model.fit_transform(np.where(is_open, counts, np.nan))
    )


def test_a_holiday_of_many_rows_is_not_taken_for_the_level():
    # As in a city, the day is quieter but the nights around it are busier.
    hours = np.arange(24 * 70)
    holiday, night = hours // 24 % 13 == 5, (hours + 3) % 24 < 6
    near = holiday | np.roll(holiday, 3) | np.roll(holiday, -3)
    usual = np.where(night, 40, 100)
    rates = usual * np.where(near & night, 1.2, np.where(holiday, 0.5, 1))
    counts = np.random.default_rng(0).poisson(rates[:, None], (len(hours), 3))
    model = DPGDSTransformer(1, season=24, max_iter=1).fit(counts, covariates=holiday)
    truth = rates[holiday].sum() / usual[holiday].sum()
    np.testing.assert_allclose(np.exp(model.covariate_effects_), truth, rtol=0.05)


def test_awkward_covariates_just_work():
    flag = np.arange(420) % 11 == 0
    counts = np.random.default_rng(0).poisson(BASE * 2 ** flag[:, None])
    table = np.column_stack([flag, 1e12 * flag + 1e13, np.full(420, 5)])
    model = DPGDSRegressor(2, max_iter=20, random_state=0).fit(counts, covariates=table)
    np.testing.assert_allclose(
        [1, 1e12, 1] @ model.covariate_effects_, np.log(2), atol=0.1
    )
    with pytest.warns(UserWarning, match="far outside its training range"):
        assert model.forecast(covariates=[[1e300, 1e13, 5]]).max() < 10 * counts.max()


def test_bad_row_data_is_refused_and_changes_nothing():
    prices = pd.DataFrame({"price": EFFORT[:, 0], "rain": EFFORT[:, 1]}, DAYS)
    model = DPGDSRegressor(2, max_iter=2, warm_start=True)
    model.fit(X[:50], exposure=EFFORT[:50], covariates=prices[:50])
    before, good = (
        joblib.hash(model),
        {"exposure": EFFORT[50:60], "covariates": prices[50:60]},
    )
    for change, message in [
        ({"exposure": None}, "needs exposure="),
        ({"covariates": None}, "needs covariates="),
        ({"exposure": EFFORT[:7]}, "needs 1. rows"),
        ({"exposure": EFFORT[:10, :5]}, r"or for each cell, \(n, 12\)"),
        ({"exposure": -EFFORT[:10]}, "negative"),
        ({"exposure": np.full(10, np.nan)}, "not finite"),
        ({"exposure": np.zeros(10)}, "where exposure is 0"),
        ({"covariates": prices[51:61]}, "index of covariates disagrees"),
        ({"covariates": prices[50:60] * np.inf}, "not finite"),
        (
            {"covariates": prices[50:60].rename(columns={"rain": "sun"})},
            "'sun', but was 'rain'",
        ),
        ({"covariates": EFFORT[:10, :3]}, "3 columns, but had 2"),
    ]:
        for method in (model.update, model.fit, model.predict, model.impute):
            with pytest.raises(ValueError, match=message):
                method(X[50:60], **good | change)
    with pytest.raises(ValueError, match="rows to forecast run from 2022-02-22"):
        model.forecast(3, exposure=EFFORT[:3], covariates=prices[:3])
    assert joblib.hash(model) == before
    with pytest.raises(ValueError, match="longer than the data"):
        DPGDSTransformer(season=(7, 365)).fit(X[:100])
    with pytest.raises(ValueError, match="fitted without exposure"):
        DPGDSTransformer(2, max_iter=1).fit(X).transform(X, exposure=EFFORT)


@pytest.mark.parametrize(("step", "period"), [("MS", 12), ("D", 7), ("h", 24)])
def test_a_season_with_one_peak_is_found(step, period):
    rates = np.where(np.arange(4 * period + 3) % period == 3, 120, 50)
    counts = np.random.default_rng(0).poisson(rates[:, None], (len(rates), 3))
    frame = pd.DataFrame(counts, pd.date_range("2015", periods=len(rates), freq=step))
    model = DPGDSTransformer(1, season="auto", max_iter=1).fit(frame)
    profile = model.seasonal_profiles_[0].mean(axis=1)
    assert profile[3] / np.median(profile) == pytest.approx(2.4, rel=0.15)


@pytest.mark.parametrize("size", [4, 20])
def test_a_rare_effect_is_whole_and_a_spike_is_none(size):
    flag = np.isin(np.arange(900), [50, 415, 780])
    counts = np.random.default_rng(0).poisson(30 * size ** flag[:, None], (900, 4))
    counts[300, 0] = 10**6
    model = DPGDSTransformer(1, max_iter=1).fit(counts, covariates=flag)
    np.testing.assert_allclose(np.exp(model.covariate_effects_), size, rtol=0.15)


@pytest.mark.parametrize("slip", [10, 1000, -100])
def test_a_mistyped_covariate_is_named_and_left_out(slip):
    price = np.random.default_rng(0).uniform(2, 3, 200)
    counts = np.random.default_rng(1).poisson(900 * np.exp(-price)[:, None], (200, 4))
    price[77] *= slip
    with pytest.warns(UserWarning, match="covariates is .* at row 77"):
        model = DPGDSTransformer(1, max_iter=1).fit(counts, covariates=price)
    np.testing.assert_allclose(model.covariate_effects_, -1, atol=0.1)


def test_a_wide_stream_keeps_enough_rows_for_its_season(monkeypatch):
    monkeypatch.setattr("skdpgds._fit.buffer._MAX_CELLS", 100)
    model = DPGDSTransformer(1, solver="sgmcmc", season=28, random_state=0)
    for rows in np.split(X.to_numpy()[:60], 10):
        model.partial_fit(rows)
    assert model.season_ == (28,)
