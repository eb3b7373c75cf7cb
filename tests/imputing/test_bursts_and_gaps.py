"""The negative binomial, imputation, and the scores of single rows and cells."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from checks import Z_LIMIT, assert_mean
from scipy import sparse, stats
from scipy.special import kl_div

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.datasets import make_dpgds

BURSTS = {"likelihood": "negative_binomial", "random_state": 0}


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_dispersion_comes_back_and_results_are_in_the_datas_units(solver):
    planted = np.geomspace(1.3, 10, 20)
    X, truth = make_dpgds(200, 20, 3, dispersion=planted, **BURSTS)
    means = truth.delta * truth.theta[0] @ truth.components
    assert_mean((X - means) ** 2 / (means * planted), 1)
    model = DPGDSTransformer(3, solver=solver, max_iter=200, **BURSTS).fit(X)
    assert np.median(np.abs(model.dispersion_ / planted - 1)) < 0.25
    rebuilt = model.delta_ * model.theta_[0] @ model.components_
    np.testing.assert_allclose(rebuilt, model.reconstruct(), rtol=1e-6)
    for found in (rebuilt, model.inverse_transform(model.transform(X))):
        assert found.sum() == pytest.approx(X.sum(), rel=0.03)
    model.set_params(n_components=6).fit(make_dpgds(200, 20, 3, random_state=0)[0])
    assert np.median(model.dispersion_) < 1.15
    assert not hasattr(
        model.set_params(likelihood="auto", max_iter=1).fit(X), "dispersion_"
    )


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_a_spike_is_one_burst(solver):
    X = np.random.default_rng(0).poisson(20, (150, 8))
    X[100, 0] = 350_000
    model = DPGDSTransformer((4, 2), solver=solver, max_iter=150, **BURSTS).fit(X)
    assert np.abs(model.reconstruct()[95:105, 1:] - 20).max() < 7


def seasonal(n_steps=280, width=16):
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(0, 0.07, (n_steps, width)), axis=0)
    holiday = rng.random(n_steps) < 0.1
    rates = (
        40
        * np.exp(walk)
        * (np.resize([1, 1, 1, 1, 1, 2, 0.5], n_steps) * 0.4**holiday)[:, None]
    )
    return rng.poisson(rates).astype(float), rates, holiday


@pytest.mark.parametrize("cls", [DPGDSRegressor, DPGDSTransformer])
def test_every_kind_of_gap_is_filled_well(cls):
    X, rates, holiday = seasonal()
    kinds = np.zeros((4, *X.shape), bool)
    kinds[0] = np.random.default_rng(1).random(X.shape) < 0.1
    kinds[1, [50, 51, 140]] = kinds[2, 200:225, 3] = kinds[3, [0, 1, -1]] = True
    gappy = np.where(kinds.any(axis=0), np.nan, X)
    model = cls(4, season=7, max_iter=80, random_state=0).fit(gappy, covariates=holiday)
    found = model.impute(gappy, covariates=holiday)
    np.testing.assert_array_equal(found[~np.isnan(gappy)], gappy[~np.isnan(gappy)])
    errors = np.abs(found / rates - 1)
    assert (
        np.array([np.median(errors[kind]) for kind in kinds]) < [0.1, 0.12, 0.3, 0.15]
    ).all()
    assert (
        kl_div(rates, found)[kinds[0]].sum()
        < 0.6 * kl_div(rates, model.reconstruct())[kinds[0]].sum()
    )


def test_impute_keeps_the_form(counts):
    X = counts.astype(float)
    X[4, 2:5] = X[9, 3] = np.nan
    model = DPGDSTransformer(2, max_iter=10, random_state=0).fit(X)
    expected = model.impute(X)
    assert np.isfinite(expected).all() and np.isnan(X).sum() == 4
    for form in (sparse.csc_matrix, sparse.coo_array):
        found = model.impute(form(X))
        assert type(found) is form and found.nnz == np.count_nonzero(expected)
        np.testing.assert_array_equal(found.toarray(), expected)
    frame = pd.DataFrame(X, pd.date_range("2020", periods=60)).astype("Int64")
    found = model.impute(frame)
    assert found.index.equals(frame.index) and found.dtypes[0] == "Int64"
    np.testing.assert_array_equal(found.astype(float), expected)
    with pytest.warns(UserWarning, match="feature names"):
        found = model.impute(pl.DataFrame(X).fill_nan(None))
    np.testing.assert_array_equal(found.to_numpy(), expected)
    np.testing.assert_array_equal(model.impute(counts), counts)


def test_a_column_that_was_never_observed(counts):
    X = np.where(np.arange(20) == 6, np.nan, counts)
    with pytest.warns(UserWarning, match="never been observed, first 'x6'"):
        found = DPGDSTransformer(2, max_iter=20, random_state=0).fit(X).impute(X)
    assert found[:, 6].mean() == pytest.approx(np.nanmean(X), rel=0.1)


@pytest.mark.parametrize(
    ("likelihood", "rate"), [("poisson", 0.2), ("poisson", 300), ("gamma", 300)]
)
def test_surprise_is_calibrated_on_the_forecasters_own_draws(likelihood, rate):
    rng = np.random.default_rng(0)
    model = DPGDSRegressor(2, likelihood=likelihood, max_iter=20, random_state=0)
    model.fit(rng.poisson(rate * rng.gamma(10, 0.1, (60, 300))))
    scores = []
    for seed in range(25):
        row = model.sample_forecast(n_draws=1, random_state=seed)[0]
        scores.extend(model.surprise(row)[0])
        model.update(row)
    tail = 2 * stats.norm.sf(2.5)
    assert np.mean(np.abs(scores) > 2.5) < tail + Z_LIMIT * np.sqrt(tail / len(scores))
    if rate > 100:
        assert_mean(scores, 0)
        assert_mean(np.square(scores), 1)


def test_an_anomaly_is_finite_and_leaves_later_rows_ordinary():
    X, _, holiday = seasonal()
    model = DPGDSRegressor(4, season=7, max_iter=60, random_state=0).fit(
        X[:240], covariates=holiday[:240]
    )
    X, known = X[240:], {"covariates": holiday[240:]}
    calm = model.surprise(X, **known)
    X[10, 2], X[20], X[30, 5] = 1e9, 0, np.nan
    scores, logs = model.surprise(X, **known), model.score_samples(X, **known)
    assert np.array_equal(np.isnan(scores), np.isnan(X)) and np.isfinite(logs).all()
    assert 30 < scores[10, 2] < np.inf and np.median(scores[20]) < -3
    assert sorted(np.argsort(logs)[:2]) == [10, 20]
    after = np.r_[11:14, 21:24]
    assert np.abs(scores[after]).max() < np.abs(calm[after]).max() + 1
    assert np.std(scores[after]) < 1.25 * np.std(calm[after])


def test_score_samples_is_the_forecasts_log_probability(counts):
    model = DPGDSRegressor(2, max_iter=20, random_state=0).fit(counts)
    draws = model.sample_forecast(n_draws=20_000)[:, 0, 0]
    value, row = np.median(draws), np.full((1, 20), np.nan)
    row[0, 0] = value
    assert_mean(draws == value, np.exp(model.score_samples(row)[0]))


def test_a_closed_cell_is_filled_with_zero(counts):
    X, exposure = counts.astype(float), np.ones(counts.shape)
    X[[10, 20], 3], exposure[10, 3] = np.nan, 0
    model = DPGDSRegressor(2, max_iter=10, random_state=0).fit(X, exposure=exposure)
    closed, open_ = model.impute(X, exposure=exposure)[[10, 20], 3]
    assert closed == 0 < open_
