import copy

import numpy as np
import pytest
from checks import assert_mean
from scipy import sparse
from scipy.special import kl_div
from sklearn.dummy import DummyRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.svm import SVR

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_bouncing_balls, make_dpgds


def smoothed(X, gain):
    levels = X + 0.0
    for t in range(1, len(X)):
        levels[t] = (1 - gain) * levels[t - 1] + gain * X[t]
    return levels


def against_smoothing(X, model):
    """Return the one-step deviance over that of the best smoothing, in hindsight."""
    split, mean = int(0.8 * len(X)), X.mean(axis=0) + 0.01
    truth = X[split + 1 :]
    best = min(
        kl_div(truth, share * smoothed(X, gain)[split:-1] + (1 - share) * mean).sum()
        for gain in (1, 0.7, 0.5, 0.3, 0.1)
        for share in (0, 0.5, 0.8, 0.99)
    )
    return kl_div(truth, model.fit(X[:split]).predict(X[split:-1])).sum() / best


def test_the_model_wins_where_one_factor_leads_to_another():
    X, _ = make_dpgds(
        400, 60, 6, persistence=0, mass=2, tau0=2, delta=300, random_state=0
    )
    model = DPGDSRegressor(max_iter=400, random_state=0)
    assert against_smoothing(X, model) < 0.5
    assert model.blend_weights_["model"] > 0.8


def test_the_averages_win_where_each_column_goes_its_own_way(quick):
    rng = np.random.default_rng(0)
    X = rng.poisson(20 * np.exp(np.cumsum(rng.normal(0, 0.1, (200, 60)), axis=0)))
    model = DPGDSRegressor(**quick)
    assert against_smoothing(X, model) < 1.03
    assert model.blend_weights_["model"] < 0.1
    assert model.blend_weights_["fast_average"] > 0.5
    assert against_smoothing(X, model.set_params(blend=False)) > 1.5


def test_weights_come_from_rows_that_the_model_had_not_seen():
    # Noise that one factor per row can memorise, but not predict.
    X = np.random.default_rng(0).poisson(
        np.random.default_rng(1).gamma(0.3, 30, (30, 80))
    )
    model = DPGDSRegressor(30, max_iter=200, random_state=0).fit(X)
    assert model.blend_weights_["model"] < 0.3
    error_of_means = np.abs(X.mean(axis=0) - X).sum()
    assert np.abs(model.reconstruct() - X).sum() < 0.3 * error_of_means


def test_bare_forecast_is_the_recursion_on_means(counts, quick):
    model = DPGDSRegressor(**quick, blend=False).fit(counts)
    assert model.blend_weights_["model"] == sum(model.blend_weights_.values()) == 1
    bottom, top = model._model.best_posterior.last.theta
    for row in model.forecast(4):
        top = top @ model.transitions_[1]
        own, above = bottom @ model.transitions_[0], top @ model.loadings_[0]
        bottom = above + model.persistence_[0] * (own - above)
        np.testing.assert_allclose(row, model.delta_ * bottom @ model.components_)


@pytest.mark.parametrize(
    "options", [{}, {"scale": "per_step"}, {"initial_state": "average"}], ids=str
)
def test_update_agrees_with_forecast_and_with_itself(counts, quick, options):
    model, new = (
        DPGDSRegressor(**quick, **options, n_chains=2).fit(counts[:45]),
        counts[45:],
    )
    before, expected = model.forecast(3), model.forecast(3, X=new)
    np.testing.assert_array_equal(model.forecast(3), before)
    np.testing.assert_array_equal(model.predict(new)[-1], expected[0])
    np.testing.assert_array_equal(
        copy.deepcopy(model).update(new).forecast(3), expected
    )
    np.testing.assert_array_equal(
        model.update(new[:4]).forecast(3, X=new[4:]), expected
    )
    np.testing.assert_array_equal(model.update(new[4:]).forecast(3), expected)


@pytest.mark.parametrize("blend", [True, False])
def test_long_forecasts_keep_their_volume(counts, quick, blend):
    totals = DPGDSRegressor(**quick, blend=blend).fit(counts).forecast(500).sum(axis=1)
    assert np.abs(np.log(totals / counts[-10:].sum(axis=1).mean())).max() < np.log(3)


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "gamma"])
def test_draws_and_intervals_agree_with_the_forecast(likelihood, quick):
    delta = 1 if likelihood == "bernoulli" else 30
    X, _ = make_dpgds(80, 8, 2, likelihood=likelihood, delta=delta, random_state=0)
    model = DPGDSRegressor(**quick, n_chains=2).fit(X)
    means, draws = (
        model.forecast(3),
        model.sample_forecast(3, n_draws=20_000, random_state=0),
    )
    assert draws.shape == (20_000, 3, 8)
    assert_mean(draws, means)
    lower, upper = model.forecast_interval(3, coverage=0.8)
    error = 4.5 * np.sqrt(0.1 * 0.9 / len(draws))
    assert (
        max((draws < lower).mean(0).max(), (draws > upper).mean(0).max()) < 0.1 + error
    )
    assert (
        min((draws <= lower).mean(0).min(), (draws >= upper).mean(0).min())
        > 0.1 - error
    )
    np.testing.assert_array_equal(
        model.sample_forecast(n_draws=5), model.sample_forecast(n_draws=5)
    )


def test_draws_move_together_within_a_factor_and_over_time():
    X, truth = make_dpgds(200, 12, 3, mass=5, delta=100, random_state=0)
    draws = DPGDSRegressor(3, max_iter=200, random_state=0).fit(X).sample_forecast(2)
    a, b = np.argsort(truth.components[truth.theta[0][-1].argmax()])[-2:]
    assert np.corrcoef(draws[:, 0, a], draws[:, 0, b])[0, 1] > 0.3
    assert np.corrcoef(draws[:, 0, a], draws[:, 1, a])[0, 1] > 0.2
    # A shared volume would move the main columns of the other factors as well.
    other_factors = np.delete(truth.components, truth.theta[0][-1].argmax(), axis=0)
    for column in other_factors.argmax(axis=1):
        assert np.corrcoef(draws[:, 0, a], draws[:, 0, column])[0, 1] < 0.2


@pytest.mark.parametrize("likelihood", ["poisson", "gamma"])
def test_intervals_cover(likelihood):
    X, _ = make_dpgds(300, 40, (6, 3), likelihood=likelihood, delta=60, random_state=0)
    model, covered = (
        DPGDSRegressor((6, 3), max_iter=200, random_state=0).fit(X[:240]),
        [],
    )
    for t in range(240, 295):
        (lower, upper), truth = model.forecast_interval(5), X[t : t + 5]
        covered.extend(((lower <= truth) & (truth <= upper))[model.forecast(5) > 5])
        model.update(X[t : t + 1])
    assert 0.85 < np.mean(covered) < 0.97


def test_draws_are_overdispersed_only_where_the_data_are():
    rng = np.random.default_rng(0)
    rates = np.hstack([np.full((400, 10), 30), rng.gamma(3, 10, (400, 10))])
    model = DPGDSRegressor(2, max_iter=50, random_state=0).fit(rng.poisson(rates))
    draws = model.sample_forecast()[:, 0]
    ratios = draws.var(axis=0) / draws.mean(axis=0)  # truly 1 and 11
    assert ratios[:10].max() < 2 < 7 < ratios[10:].min()


def test_bouncing_balls_beat_the_last_frame():
    (train, train_ids), (test, ids) = (
        make_bouncing_balls(n, 30, random_state=n) for n in (15, 5)
    )
    model = DPGDSRegressor(60, max_iter=60, random_state=0).fit(
        train, sequence_ids=train_ids
    )
    chances, within = model.predict(test, sequence_ids=ids), ids[1:] == ids[:-1]
    assert 0 < chances.min() < chances.max() < 1
    assert ((test[1:] - chances[:-1])[within] ** 2).sum() < (test[1:] ^ test[:-1])[
        within
    ].sum()

    # The blend beats the last frame whatever the topics are.
    model.set_params(blend=False).fit(train, sequence_ids=train_ids)
    bare_chances = model.predict(test, sequence_ids=ids)
    bare_error = np.square(test[1:] - bare_chances[:-1])[within].sum()
    error_of_means = np.square(test[1:] - train.mean(axis=0))[within].sum()
    assert bare_error < 0.7 * error_of_means


def test_shifted_rows_are_the_forecasting_job(counts, quick):
    X = counts.astype(float)
    X[5, 3] = np.nan
    plain = DPGDSRegressor(**quick).fit(X[:-1])
    for y in (X[1:], sparse.csr_array(X[1:])):
        shifted = DPGDSRegressor(**quick).fit(X[:-1], y)
        assert shifted.target_ == plain.target_ == "next_step"
        np.testing.assert_array_equal(shifted.predict(X), plain.predict(X))
    assert DPGDSRegressor(**quick).fit(counts[:-2], counts[2:]).target_ == "y"


def test_score_is_the_share_of_deviance_explained(counts, quick):
    model, test = DPGDSRegressor(**quick).fit(counts[:45]), counts[45:]
    predicted = model.predict(test[:-1])
    expected = d2_tweedie_score(test[1:].ravel(), predicted.ravel(), power=1)
    assert model.score(test[:-1], test[1:]) == pytest.approx(expected)
    predicted = np.vstack([model.forecast(), predicted])
    expected = d2_tweedie_score(test.ravel(), predicted.ravel(), power=1)
    assert model.score(test) == pytest.approx(expected)


def test_readout_sees_the_volume_under_a_scale_per_step(counts, quick):
    X = counts * np.repeat([1, 3, 1, 9], 15)[:, None]
    model = DPGDSRegressor(**quick, scale="per_step").fit(X, X.sum(axis=1))
    assert model.score(X, X.sum(axis=1)) > 0.95


def test_readout(quick):
    X, truth = make_dpgds(200, 20, 4, random_state=0)
    y = np.column_stack(
        [truth.theta[0][:, 0] - 3, np.maximum(truth.theta[0][:, 1] - 3, 0)]
    )
    model = DPGDSRegressor(**quick | {"max_iter": 200}).fit(X[:150], y[:150])
    predicted = model.predict(X[150:])
    assert model.score(X[150:], y[150:]) > 0.6
    assert predicted[:, 0].min() < 0 == predicted[:, 1].min()
    assert model.set_params(readout=SVR(), max_iter=5).fit(X, y).predict(X).shape == (
        200,
        2,
    )
    model.set_params(readout=DummyRegressor(strategy="constant", constant=-7)).fit(
        X, X[:, 0]
    )
    assert (model.predict(X) == -7).all()
    assert model.readout_ is not model.readout
