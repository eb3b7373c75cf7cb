"""The gamma, Poisson, CRT and Dirichlet kernels against their exact distributions."""

import numpy as np
import pytest
from checks import Z_LIMIT, assert_cdf, assert_frequencies, assert_mean, assert_pmf
from scipy import special, stats

from skdpgds._inference.sweep import DirichletUpdate
from skdpgds._kernels import pad, padded
from skdpgds._kernels.threads import team_of
from skdpgds._model.priors import transition_prior
from skdpgds._model.state import Layer

N = 100_003


def log_gamma_cdf(shape):
    def cdf(logs):
        small = np.exp(shape * np.minimum(logs, -30) - special.gammaln(shape + 1))
        return np.where(logs < -30, small, special.gammainc(shape, np.exp(logs)))

    return cdf


@pytest.mark.parametrize("shape", [1e-8, 1e-3, 0.1, 0.999, 1, 2.5, 11.5, 300, 1e5, 1e8])
def test_gamma(core, shape):
    logs = core.draw_log_gammas(pad(np.full((1, N), shape)), 1)
    assert_cdf(logs, log_gamma_cdf(shape))
    assert_mean(logs, special.digamma(shape))
    assert_mean((logs - special.digamma(shape)) ** 2, special.polygamma(1, shape))


def test_gamma_of_mixed_shapes_are_independent(core):
    shapes = np.resize([1e-8, 0.3, 1, 7, 1e4], 5 * N)
    logs = core.draw_log_gammas(pad(shapes[None]), 2).reshape(N, 5)
    ranks = [log_gamma_cdf(shapes[k])(logs[:, k]) for k in range(5)]
    flat = np.transpose(ranks).ravel()
    assert_cdf(flat, stats.uniform.cdf)
    for lag in (1, 4, 8, 16, 32):
        for signal in (flat, np.abs(flat - 0.5)):
            correlation = np.corrcoef(signal[lag:], signal[:-lag])[0, 1]
            assert abs(correlation) < Z_LIMIT / np.sqrt(len(flat))


def test_rare_visible_draws_of_a_tiny_shape(core):
    shape, edges = 1e-5, np.array([-np.inf, -40, -10, -3, np.inf])
    logs = np.concatenate(
        [core.draw_log_gammas(pad(np.full((1, 10**6), shape)), key) for key in range(4)]
    )
    expected = np.diff(log_gamma_cdf(shape)(edges))
    assert_frequencies(np.histogram(logs, edges)[0], expected)


@pytest.mark.parametrize("rate", [1e-4, 0.019, 0.4, 1, 3.3, 9.99, 10, 14.5, 170.2, 5e4])
def test_poisson(core, rate):
    draws = core.draw_poisson_counts(pad(np.full((1, 4 * N), rate)), 1)
    top = int(rate + 12 * np.sqrt(rate) + 30)
    assert_pmf(draws, stats.poisson.pmf(range(top), np.float32(rate)))


def test_poisson_of_mixed_rates_are_independent(core):
    rates = np.float32([0, 0.3, 7, 12, 900, 3e7, 1e11])
    draws = core.draw_poisson_counts(pad(np.tile(rates, N // 4)[None]), 2).reshape(
        -1, 7
    )
    assert not draws[:, 0].any()
    scores = (draws[:, 1:] - rates[1:].astype(float)) / np.sqrt(rates[1:])
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)
    assert_mean(scores**3, rates[1:] ** -0.5)
    assert_mean(scores[:, 1:] * scores[:, :-1], 0)
    assert_mean(scores[1:] * scores[:-1], 0)


def table_counts(core, customers, shape, n_draws):
    return core.draw_table_counts(
        np.full(n_draws, customers), np.full(n_draws, 1.0 * shape), 3
    )


def crt_pmf(customers, shape):
    pmf = np.eye(1, min(customers, 1500) + 1)[0]
    for seated in range(customers):
        opens = shape / (shape + seated)
        pmf = (1 - opens) * pmf + opens * np.append(0, pmf[:-1])
    return pmf


@pytest.mark.parametrize(
    ("customers", "shape"),
    [
        (0, 1.0),
        (1, 1e-8),
        (2, 0.5),
        (12, 2.0),
        (13, 2.0),
        (17, 3.0),
        (90, 4.4),
        (600, 23.0),
        (33, 100.0),
        (500, 1e-8),
        (1025, 0.2),
        (1026, 500.0),
        (1400, 5000.0),
        (20_000, 0.05),
        (20_000, 4.0),
        (20_000, 150.0),
    ],
)
def test_crt(core, customers, shape):
    draws = table_counts(core, customers, shape, 30_000)
    assert_pmf(draws, crt_pmf(customers, shape))


@pytest.mark.parametrize(
    ("customers", "shape"), [(4 * 10**6, 20), (10**9, 0.3), (10**12, 40), (10**9, 1e5)]
)
def test_crt_of_huge_counts(core, customers, shape):
    draws = table_counts(core, customers, shape, 1000)
    ends = np.array([shape, shape + customers])
    mean = shape * np.diff(special.digamma(ends))[0]
    variance = mean + shape**2 * np.diff(special.polygamma(1, ends))[0]
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


@pytest.mark.parametrize(
    ("customers", "shape"), [(3 * 10**6, 4e4), (10**6, 3e6), (10**12, 1e11)]
)
def test_crt_of_a_huge_shape(core, customers, shape):
    shape = float(np.float32(shape))
    ends = [shape, shape + customers]
    mean = shape * np.diff(special.digamma(ends))[0]
    variance = mean + shape**2 * np.diff(special.polygamma(1, ends))[0]
    scores = (table_counts(core, customers, shape, 20_000) - mean) / np.sqrt(variance)
    assert_mean(np.column_stack([scores, scores**2]), [0, 1])
    assert_cdf(scores, stats.norm.cdf)


def test_crts_of_one_batch_keep_apart(core):
    customers, shapes = np.array([300, 0, 5, 300, 40]), np.array([3.0, 1, 9, 0.2, 80])
    draws = core.draw_table_counts(
        np.tile(customers, 20_000), np.tile(shapes, 20_000), 5
    )
    draws = draws.reshape(-1, 5)
    for column, *arguments in zip(draws.T, customers, shapes, strict=True):
        assert_pmf(column, crt_pmf(*arguments))
    scores = draws - draws.mean(axis=0)
    assert_mean(scores[1:, [0, 3]] * scores[:-1, [0, 0]], 0)


def draw_dirichlets(core, prior, counts, width, **options):
    matrix, tally = padded(len(prior), width), padded(len(prior), width, np.int64)
    tally[...] = np.reshape(counts, (-1, 1))
    prior = pad(np.tile(np.reshape(prior, (-1, 1)), width))
    core.draw_dirichlets(
        [DirichletUpdate(matrix, tally, prior, **options)], 5, core.Team()
    )
    return matrix


def test_dirichlet(core):
    prior, counts = np.array([0.3, 0.5, 1.5, 0.2]), np.array([0, 2, 0, 40])
    shapes, means = prior + counts, np.zeros((4, 20_005))
    matrix = draw_dirichlets(core, prior, counts, 20_005, mean_sum=means)
    np.testing.assert_allclose(matrix.sum(axis=0), 1, rtol=1e-6)
    np.testing.assert_allclose(means[:, -1], shapes / shapes.sum(), rtol=1e-6)
    for row, shape in zip(matrix, shapes, strict=True):
        assert_cdf(row, stats.beta(shape, shapes.sum() - shape).cdf)


def test_dirichlet_whose_gammas_all_underflow_is_a_random_corner(core):
    prior = np.array([1e-8, 3e-8, 6e-8])
    matrix = draw_dirichlets(core, prior, [0, 0, 0], 20_005)
    assert np.mean(matrix.max(axis=0) > 0.999) > 0.9999
    assert_pmf(matrix.argmax(axis=0), prior)


def test_dirichlet_with_counts_beyond_32_bits(core):
    counts = np.array([2**33, 3 * 2**33])
    matrix = draw_dirichlets(core, [0.1, 0.1], counts, 2001)
    np.testing.assert_allclose(matrix[0].mean(dtype=float), 0.25, rtol=1e-6)
    assert matrix[0].std(dtype=float) == pytest.approx(
        np.sqrt(3 / 16 / counts.sum()), rel=0.1
    )


@pytest.mark.parametrize("n_threads", [1, 3])
def test_dirichlets_in_the_background_equal_those_in_front(core, n_threads):
    def update():
        counts = padded(500, 70, np.int64)
        counts[::7] = 3
        return DirichletUpdate(padded(500, 70), counts, pad(np.full((1, 70), 0.1)))

    expected, first, second, front = (update() for _ in range(4))
    core.draw_dirichlets([expected], 5, core.Team())
    with team_of(n_threads) as team:
        core.start_dirichlets([first], 5, team)
        core.start_dirichlets([second], 5, team)
        core.draw_dirichlets([front], 5, team)
        team.finish_background()
        for found in (first, second, front):
            np.testing.assert_array_equal(found.matrix, expected.matrix)


def test_the_kernels_transition_prior_is_the_models(core):
    strengths, out = np.random.default_rng(0).gamma(1, size=19), padded(19, 19)
    core.write_transition_prior(Layer(None, None, None, strengths, 2.5), out)
    np.testing.assert_allclose(out, transition_prior(strengths, 2.5), rtol=1e-6)


def test_wrong_arrays_are_refused(core):
    with pytest.raises(ValueError, match="layout"):
        core.draw_log_gammas(np.ones((1, 5), np.float32), 0)
    with pytest.raises(TypeError, match="type"):
        core.draw_log_gammas(np.ones((1, 16)), 0)


def test_project_treats_every_row_alike(core):
    rng = np.random.default_rng(0)
    rows, matrix = rng.random((70, 13)), rng.random((13, 301))
    product = core.project(rows, matrix)
    np.testing.assert_allclose(product, rows @ matrix, rtol=1e-13)
    np.testing.assert_array_equal(core.project(rows[41:42], matrix), product[41:42])
