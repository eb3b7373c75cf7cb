"""The counts behind the cells, and their multinomial allocation."""

import numpy as np
import pytest
from checks import assert_cdf, assert_frequencies, assert_mean, assert_pmf
from scipy import special, stats

from skdpgds._inference.partition import Partition, Tally
from skdpgds._inference.sweep import Sweeper
from skdpgds._input.exposure import Exposure
from skdpgds._input.series import Series
from skdpgds._kernels import pad
from skdpgds._kernels.threads import team_of
from skdpgds._model.dynamics import Dynamics
from skdpgds._model.likelihoods import (
    LIKELIHOODS,
    Bernoulli,
    Gamma,
    NegativeBinomial,
    Poisson,
)
from skdpgds._model.priors import Priors
from skdpgds._model.state import Layer, Path


def allocate(core, X, theta, phi, likelihood=None, team=None, delta=1.0):
    rows = Series(np.asarray(X, float)).all_rows()
    layer = Layer(pad(theta), pad(phi), None, None)
    tally = Tally(layer)
    exposure = np.broadcast_to(delta, len(rows)) * rows.observed
    cells = rows.cells(by_column=len(rows) < rows.n_features)
    likelihood = likelihood or Poisson()
    evidence = core.allocate(
        cells, likelihood, exposure, layer, tally, 7, team or core.Team()
    )
    return tally, evidence


def repeated(core, count, left, right, n_draws):
    X, theta = np.full((n_draws, 1), count), np.tile(left, (n_draws, 1))
    counts = allocate(core, X, theta, np.array([right]))[0].counts
    assert (counts.sum(axis=1) == count).all()
    return counts


@pytest.mark.parametrize("width", [1, 3, 8, 17, 67, 131, 250])
@pytest.mark.parametrize("count", [1, 8, 21, 700, 10**10])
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


@pytest.mark.parametrize("count", [3, 200, 3000])
def test_a_margin_is_binomial(core, count):
    weights = np.array([5, 0.2, 3, 0.5, 1.3])
    counts = repeated(core, count, weights, np.ones(5), 20_000)
    for k in (0, 2, 3):
        assert_pmf(
            counts[:, k], stats.binom.pmf(range(count + 1), count, weights[k] / 10)
        )


def copies_of_a_cell(core, count, theta, phi, n_draws, by_column):
    """Return the counts of independent draws that stand side by side in one line."""
    if by_column:
        X = np.zeros((n_draws, n_draws + 1), np.int16)
        X[:, 0] = count
        shapes = (n_draws, 1), (n_draws + 1, 1)
    else:
        X = np.zeros((n_draws, n_draws), np.int16)
        X[0] = count
        shapes = (n_draws, 1), (n_draws, 1)
    tally = allocate(core, X, np.tile(theta, shapes[0]), np.tile(phi, shapes[1]))[0]
    draws, line = tally.counts, tally.loading_counts
    if not by_column:
        draws, line = line, draws
    assert (draws.sum(axis=1) == count).all()
    np.testing.assert_array_equal(draws.sum(axis=0), line[0])
    return draws


@pytest.mark.parametrize("width", [5, 32, 48, 130])
@pytest.mark.parametrize("count", [7, 224, 260, 2000, 70_000, 2**25])
def test_batches_of_large_counts(core, count, width):
    rng = np.random.default_rng(width)
    theta, phi = rng.gamma(1, size=width) + 0.01, rng.random(width) + 0.1
    shares = np.float32(theta) * np.float32(phi).astype(float)
    shares /= shares.sum()
    layer = Layer(pad(theta[None]), pad(np.tile(phi, (4000, 1))), None, None)
    tally, cells = Tally(layer), Series(np.full((1, 4000), count)).all_rows().cells()
    core.allocate(cells, Poisson(), np.ones(1), layer, tally, 3, core.Team())
    draws = tally.loading_counts
    assert (draws.sum(axis=1) == count).all()
    assert_frequencies(draws.sum(axis=0), shares)
    for part in (slice(0, 1), slice(1, None, 2)):
        found, law = draws[:, part].sum(axis=1), stats.binom(count, shares[part].sum())
        assert_cdf(
            law.cdf(found) - rng.random(4000) * law.pmf(found), stats.uniform.cdf
        )
        assert_mean((found[1:] - law.mean()) * (found[:-1] - law.mean()), 0)


@pytest.mark.parametrize("width", [20, 100])
def test_shares_too_small_for_a_sixteen_bit_token(core, width):
    theta = np.append(1, np.linspace(1e-6, 1.4e-5, width - 1))
    layer = Layer(pad(theta[None]), pad(np.ones((100_000, width))), None, None)
    tally, cells = Tally(layer), Series(np.full((1, 100_000), 200)).all_rows().cells()
    core.allocate(cells, Poisson(), np.ones(1), layer, tally, 3, core.Team())
    assert_frequencies(tally.counts[0], theta)


def concentrated(width, rng):
    """Return a theta with a shortlist: 12 factors hold 95%, and the last is one."""
    heavy = np.append(rng.choice(width - 1, 11, replace=False), width - 1)
    theta = np.full(width, 0.05 / (width - 12))
    theta[heavy] = 0.95 * rng.dirichlet(np.full(12, 20))
    return theta, heavy


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("width", [16, 30, 45, 200, 256, 300])
@pytest.mark.parametrize("count", [1, 8, 9, 150, 1024, 1025])
def test_rows_with_a_shortlist(core, count, width, by_column):
    rng = np.random.default_rng(width)
    (theta, heavy), phi = concentrated(width, rng), rng.random(width) + 0.1
    shares = theta * phi / (theta @ phi)
    draws = copies_of_a_cell(core, count, theta, phi, 1000, by_column)
    assert_frequencies(draws.sum(axis=0), shares)
    for part in (heavy[:3], np.setdiff1d(range(width), heavy)):
        pmf = stats.binom.pmf(range(count + 1), count, shares[part].sum())
        assert_pmf(draws[:, part].sum(axis=1), pmf)
    scores = draws[:, heavy[:6]].sum(axis=1) - count * shares[heavy[:6]].sum()
    assert_mean(scores[1:] * scores[:-1], 0)


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("count", [3, 17, 60, 5000])
def test_rows_without_a_shortlist(core, count, by_column):
    rng = np.random.default_rng(0)
    theta, phi = rng.random(90) + 0.5, rng.gamma(0.5, size=90)
    shares = theta * phi / (theta @ phi)
    draws = copies_of_a_cell(core, count, theta, phi, 1003, by_column)
    assert_frequencies(draws.sum(axis=0), shares)
    pmf = stats.binom.pmf(range(count + 1), count, shares[:40].sum())
    assert_pmf(draws[:, :40].sum(axis=1), pmf)


@pytest.mark.parametrize("by_column", [False, True])
def test_a_cell_that_the_shortlist_cannot_explain(core, by_column):
    theta, heavy = concentrated(200, np.random.default_rng(0))
    phi = np.ones(200)
    phi[heavy] = 1e-18
    draws = copies_of_a_cell(core, 300, theta, phi, 500, by_column)
    assert_frequencies(draws.sum(axis=0), np.where(phi == 1, theta, 0))


def test_rounding_revives_no_factor_outside_the_shortlist(core):
    # These 1e8 tokens are enough for errors of single precision to show.
    rng = np.random.default_rng(0)
    theta = np.where(rng.random((300, 60)) < 0.1, rng.random((300, 60)), 1e-18)
    theta[:, 0] = 1
    tally = allocate(core, np.full((300, 340), 1000), theta, rng.random((340, 60)))[0]
    assert tally.counts[theta < 1e-17].sum() == 0


@pytest.mark.parametrize("count", [2, 1000])
def test_weights_that_underflow(core, count):
    counts = repeated(core, count, [1e-30, 0, 3e-30], [2e-30, 1, 2e-30], 5000)
    assert_frequencies(counts.sum(axis=0), [1, 0, 3])


def test_weights_that_are_all_zero_count_as_equal(core):
    counts = repeated(core, 4, np.zeros(19), np.ones(19), 5000)
    assert_frequencies(counts.sum(axis=0), np.ones(19))


@pytest.mark.parametrize("shape", [(40, 300), (300, 40)])
@pytest.mark.parametrize("concentrated_share", [0, 0.3, 0.8])
def test_both_margins_on_any_number_of_threads(core, shape, concentrated_share):
    rng = np.random.default_rng(0)
    X = rng.poisson(rng.gamma(0.3, 100, shape))
    theta, phi = rng.gamma(2, size=(shape[0], 70)), rng.random((shape[1], 70))
    theta[rng.random(shape[0]) < concentrated_share] **= 8
    alone = allocate(core, X, theta, phi)
    with team_of(3) as team:
        together = allocate(core, X, theta, phi, team=team)
    assert alone[1] == together[1]
    for name, totals in (("counts", X.sum(axis=1)), ("loading_counts", X.sum(axis=0))):
        counts = getattr(alone[0], name)
        np.testing.assert_array_equal(counts, getattr(together[0], name))
        np.testing.assert_array_equal(counts.sum(axis=1), totals)
    ratios = X / (theta @ phi.T)
    assert_frequencies(alone[0].counts, theta * (ratios @ phi))
    assert_frequencies(alone[0].loading_counts, phi * (ratios.T @ theta))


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


@pytest.mark.parametrize(
    ("value", "rate"), [(1, 0.5), (6, 2.0), (40, 0.01), (300, 30.0)]
)
def test_bursts_behind_a_count(core, value, rate):
    # By the link's definition: a Poisson number of logarithmic sizes adds up to it.
    sizes, sums, pmf = (
        stats.logser.pmf(range(value + 1), 0.75),
        np.eye(1, value + 1)[0],
        [],
    )
    for n in range(value + 1):
        pmf.append(stats.poisson.pmf(n, rate) * sums[value])
        sums = np.convolve(sums, sizes)[: value + 1]
    likelihood = NegativeBinomial.planted(np.array([4.0, 2.0]))
    assert_pmf(latent_counts(core, value, rate, likelihood), pmf)


def test_an_unknown_link_is_refused(core):
    unknown = type("Unknown", (Poisson,), {"code": 4})()
    with pytest.raises(ValueError, match="unknown link code 4"):
        allocate(core, [[1]], np.ones((1, 1)), np.ones((1, 1)), unknown)


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
@pytest.mark.parametrize(("width", "uneven"), [(3, False), (3, True), (80, True)])
def test_a_sweep_reports_the_log_likelihood(core, name, shape, width, uneven):
    rng = np.random.default_rng(0)
    likelihood = LIKELIHOODS[name].planted(rng.uniform(1.2, 6, shape[1]))
    likelihood = Gamma(1.7) if name == "gamma" else likelihood
    theta = rng.gamma(1, 3 / width, (shape[0], width))
    phi = rng.dirichlet(np.ones(shape[1]), width).T
    rates, exposure = 20 * theta @ phi.T, None
    if uneven:
        table = np.float32(rng.gamma(3, 1 / 3, (7, shape[1])))
        exposure = Exposure(rng.gamma(2, size=shape[0]), table, np.arange(shape[0]) % 7)
        rates *= exposure.dense()
    means = likelihood.mean_at(rates)
    X = likelihood.sample(means, None, rng).astype(float)
    expected = likelihood.log_density(X, means)
    X[rng.random(shape) < 0.1 * uneven] = np.nan
    layer = Layer(pad(theta), pad(phi), pad(np.eye(width)), np.ones(width))
    rows = Series(X, exposure=exposure).all_rows()
    priors, delta = Priors((width,)), np.array([20.0])
    path = Path(
        priors, likelihood, Dynamics.starting(priors), [layer], delta, rows.bounds
    )
    sweeper = Sweeper(Partition(path, rows, core.Team()), rng)
    sweeper.propagate_counts()
    assert sweeper.log_likelihood == pytest.approx(
        expected[~np.isnan(X)].sum(), rel=1e-5
    )
