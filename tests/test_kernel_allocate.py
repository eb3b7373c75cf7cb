"""The counts behind the cells, and their multinomial allocation."""

import numpy as np
import pytest
from checks import assert_frequencies, assert_mean, assert_pmf
from scipy import special, stats

from skdpgds._inference.sweep import Tally
from skdpgds._input.series import Series
from skdpgds._kernels import pad
from skdpgds._kernels.threads import team_of
from skdpgds._model.likelihoods import Bernoulli, Gamma, Poisson
from skdpgds._model.state import Layer


def allocate(core, X, theta, phi, likelihood=None, team=None, delta=1.0):
    rows = Series(np.asarray(X, float)).all_rows()
    layer = Layer(pad(theta), pad(phi), None, None)
    tally = Tally(layer)
    exposure = np.broadcast_to(delta, len(rows)) * rows.observed
    cells, likelihood = rows.along_longer_axis(), likelihood or Poisson()
    evidence, _ = core.allocate(
        cells, likelihood, exposure, layer, tally, 7, team or core.Team()
    )
    return tally, evidence


def repeated(core, count, left, right, n_draws):
    X, theta = np.full((n_draws, 1), count), np.tile(left, (n_draws, 1))
    counts = allocate(core, X, theta, np.array([right]))[0].counts
    assert (counts.sum(axis=1) == count).all()
    return counts


@pytest.mark.parametrize("width", [1, 3, 8, 17, 67, 131, 250])
@pytest.mark.parametrize("count", [1, 21, 700, 10**10])
def test_multinomial(core, width, count):
    rng = np.random.default_rng(width)
    left, right = rng.gamma(0.5, size=width) + 1e-3, rng.random(width) + 0.01
    left[1::5] = 0
    shares = np.float32(left) * np.float32(right).astype(float)
    shares /= shares.sum()
    # Few enough huge draws that single-precision weights are exact within the error.
    counts = repeated(
        core, count, left, right, {1: 20_000, 10**10: 200}.get(count, 2000)
    )
    assert_frequencies(counts.sum(axis=0), shares)
    top = shares.argmax()
    variance = count * shares[top] * (1 - shares[top])
    assert_mean((counts[:, top] - count * shares[top]) ** 2, variance)


@pytest.mark.parametrize("count", [3, 200])
def test_a_margin_is_binomial(core, count):
    weights = np.array([5, 0.2, 3, 0.5, 1.3])
    counts = repeated(core, count, weights, np.ones(5), 20_000)
    for k in (0, 2, 3):
        assert_pmf(
            counts[:, k], stats.binom.pmf(range(count + 1), count, weights[k] / 10)
        )


@pytest.mark.parametrize("count", [2, 1000])
def test_weights_that_underflow(core, count):
    counts = repeated(core, count, [1e-30, 0, 3e-30], [2e-30, 1, 2e-30], 5000)
    assert_frequencies(counts.sum(axis=0), [1, 0, 3])


def test_weights_that_are_all_zero_count_as_equal(core):
    counts = repeated(core, 4, np.zeros(19), np.ones(19), 5000)
    assert_frequencies(counts.sum(axis=0), np.ones(19))


@pytest.mark.parametrize("shape", [(40, 300), (300, 40)])
def test_both_margins_on_any_number_of_threads(core, shape):
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(0.3, 100, shape))
    theta, phi = rng.gamma(0.5, size=(shape[0], 21)), rng.random((shape[1], 21))
    alone = allocate(core, X, theta, phi)
    with team_of(3) as team:
        together = allocate(core, X, theta, phi, team=team)
    assert alone[1] == together[1]
    for name, totals in (("counts", X.sum(axis=1)), ("loading_counts", X.sum(axis=0))):
        counts = getattr(alone[0], name)
        np.testing.assert_array_equal(counts, getattr(together[0], name))
        np.testing.assert_array_equal(counts.sum(axis=1), totals)
    assert_frequencies(alone[0].counts, theta * ((X / (theta @ phi.T)) @ phi))


def latent_counts(core, value, rate, likelihood):
    X = np.tile([value, 0], (30_000, 1))
    theta = np.ones((len(X), 1))
    return allocate(core, X, theta, np.ones((2, 1)), likelihood, delta=rate)[0].counts[
        :, 0
    ]


@pytest.mark.parametrize("rate", [1e-9, 0.3, 9.0, 40.0])
def test_counts_behind_a_one(core, rate):
    pmf = stats.poisson.pmf(range(150), rate) * (np.arange(150) > 0)
    assert_pmf(latent_counts(core, 1, rate, Bernoulli()), pmf)


@pytest.mark.parametrize(
    ("value", "rate"), [(1e-6, 0.1), (0.7, 2.0), (30, 8.0), (500, 900.0)]
)
def test_counts_behind_a_real_value(core, value, rate):
    n = np.arange(1, 1500)
    logs = stats.poisson.logpmf(n, rate) + stats.gamma.logpdf(value, n, scale=1 / 1.7)
    assert_pmf(
        latent_counts(core, value, rate, Gamma(1.7)),
        np.append(0, special.softmax(logs)),
    )


def test_counts_behind_a_missing_cell(core):
    draws = latent_counts(core, np.nan, 3.5, Poisson())
    assert_pmf(draws, stats.poisson.pmf(range(40), 3.5))


@pytest.mark.parametrize(
    "likelihood", [Poisson(), Bernoulli(), Gamma(1.7)], ids=lambda x: x.name
)
@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
def test_evidence_completes_the_log_likelihood(core, likelihood, shape):
    rng = np.random.default_rng(0)
    theta, phi = rng.gamma(1, size=(shape[0], 3)), rng.random((shape[1], 3))
    delta = rng.gamma(2, size=shape[0])
    rates = delta[:, None] * (theta @ phi.T)
    means = likelihood.mean_at(rates)
    X = likelihood.sample(means, None, rng).astype(float)
    X[rng.random(shape) < 0.1] = np.nan
    evidence = allocate(core, X, theta, phi, likelihood, delta=delta)[1]
    seen = ~np.isnan(X)
    found = evidence + likelihood.log_constant(X[seen]) - rates.sum()
    assert found == pytest.approx(
        likelihood.log_density(X[seen], means[seen]).sum(), rel=1e-5
    )
