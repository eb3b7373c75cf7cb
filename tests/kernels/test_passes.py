"""The backward and forward passes, zeta, and the filter, against plain NumPy."""

import numpy as np
import pytest
from checks import assert_cdf, assert_frequencies, assert_mean
from scipy import optimize, special, stats

from skdpgds._inference.factorisation import Factorisation, set_loadings
from skdpgds._inference.local import LocalModel
from skdpgds._inference.partition import Partition, Tally
from skdpgds._input.series import Series
from skdpgds._kernels import pad
from skdpgds._kernels.threads import team_of
from skdpgds._model.dynamics import Dynamics
from skdpgds._model.likelihoods import Bernoulli, Gamma, Poisson
from skdpgds._model.priors import Priors
from skdpgds._model.state import LatentState, Layer, Path

TAU0 = 1.7


def random_path(widths, n_steps, bounds=None, delta=3.0, **choices):
    """Every row has the same theta, and every sequence that same state before it."""
    rng, layers, anchors = np.random.default_rng(0), [], []
    bounds = np.array(range(n_steps + 1) if bounds is None else bounds, np.int64)
    for below, width in zip((6, *widths), widths, strict=False):
        theta = rng.gamma(1, size=width)
        phi, pi = (rng.dirichlet(np.ones(n), width).T for n in (below, width))
        layers.append(
            Layer(pad(np.tile(theta, (n_steps, 1))), pad(phi), pad(pi), theta)
        )
        anchors.append(pad(np.tile(theta, (len(bounds) - 1, 1))))
    priors = Priors(widths, tau0=TAU0, **choices)
    dynamics = Dynamics.starting(priors)
    path = Path(priors, Poisson(), dynamics, layers, np.array([delta]), bounds, anchors)
    return path, [Tally(layer) for layer in layers]


@pytest.mark.parametrize(
    ("widths", "customers"), [((3, 2), 9), ((21, 35), 40), ((150, 19), 6), ((3, 70), 6)]
)
@pytest.mark.parametrize("mass", [1, 300])
def test_tables_go_to_their_sources(core, widths, customers, mass):
    path, tallies = random_path(widths, 4000)
    bottom, top = path.layers
    path.anchors[0] *= mass
    tallies[0].counts[:, 1] = customers * mass
    core.backward(path, tallies, 1, core.Team())
    weights = np.append(
        bottom.transitions[1] * path.anchors[0][0], top.loadings[1] * top.theta[0]
    )
    sent = np.append(tallies[0].transition_counts[1], tallies[1].loading_counts[1])
    assert_frequencies(sent, weights.astype(float))
    shape = TAU0 * weights.sum(dtype=float)
    tables = shape * np.diff(special.digamma([shape, shape + customers * mass]))[0]
    assert_mean(
        tallies[1].customers, tables * weights[widths[0] :].sum() / weights.sum()
    )
    assert tallies[0].transition_counts.sum() == tallies[0].transition_counts[1].sum()


@pytest.mark.parametrize("widths", [(3, 2), (150, 19)])
def test_theta_has_its_gamma_conditional(core, widths):
    path, tallies = random_path(widths, 5000)
    bottom, top = path.layers
    tallies[0].counts[:, 0], tallies[1].counts[:, 1] = 4, 2
    core.forward(
        path, tallies, np.full(5000, 3.0), np.ones(5000), [None] * 2, 1, core.Team()
    )
    top_shape = tallies[1].counts + TAU0 * path.anchors[1] @ top.transitions.T
    top_rate = TAU0 * (1 + np.log1p(3 / TAU0 / 2))
    shape = path.anchors[0] @ bottom.transitions.T + top.theta @ top.loadings.T
    shape = tallies[0].counts + TAU0 * shape
    for theta, a, rate in (
        (top.theta, top_shape, top_rate),
        (bottom.theta, shape, 2 * TAU0 + 3),
    ):
        assert_cdf(special.gammainc(a, rate * theta)[:, [0, 1, -1]], stats.uniform.cdf)


@pytest.mark.parametrize("mass", [1e-4, 0.02])
def test_a_wide_layer_that_is_mostly_off(core, mass):
    path, tallies = random_path((150,), 4000)
    path.anchors[0] *= mass
    (layer,) = path.layers
    core.forward(path, tallies, np.ones(4000), np.ones(4000), [None], 1, core.Team())
    shapes = TAU0 * (layer.transitions @ path.anchors[0][0]).astype(float)
    edges = np.array([0, 1.01e-18, 1e-17, 1e-15, 1e-10, 1e-3, 0.3, np.inf])
    below = special.gammainc(shapes[:, None], (TAU0 + 1) * edges)
    assert_frequencies(np.histogram(layer.theta, edges)[0], np.diff(below).sum(axis=0))
    assert_frequencies((layer.theta > edges[1]).sum(axis=0), 1 - below[:, 1])
    assert layer.theta.min() == np.float32(1e-18)


@pytest.mark.parametrize("per_step", [False, True])
def test_delta_has_its_gamma_conditional(core, per_step):
    path, _ = random_path((19, 2), 6, per_step=per_step)
    observed = np.array([1.0, 1, 0, 1, 1, 1])
    rows = Series(np.where(observed, 1, np.nan)[:, None] * np.ones(6)).all_rows()
    partition, rng = Partition(path, rows, core.Team()), np.random.default_rng(0)
    tally = partition.tallies[0]
    tally.carried[:] = [3, 0, 2, 5, 1, 0]
    tally.customers[:] = [7, 0, 2, 95, 2, 7]
    counts = tally.customers - tally.carried
    masses = observed * path.layers[0].theta.sum(axis=1)
    if not per_step:
        counts, masses = counts.sum(), masses.sum()
    draws = [partition.draw_delta(rng) or path.delta for _ in range(4000)]
    shape, rate = path.priors.epsilon0 + counts, path.priors.epsilon0 + masses
    ranks = special.gammainc(shape, rate * np.array(draws))
    assert ranks.shape == (4000, 6 if per_step else 1)
    for column in ranks.T:
        assert_cdf(column, stats.uniform.cdf)


@pytest.mark.parametrize(
    "bounds", [[0, 1, 90, 203], range(0, 3001, 30)], ids=["by layer", "by sequence"]
)
def test_passes_do_not_depend_on_the_threads(core, bounds):
    results, n = [], bounds[-1]
    for n_threads in (1, 3):
        path, tallies = random_path((20, 9, 4), n, bounds=bounds)
        tallies[0].counts[...] = np.random.default_rng(0).poisson(3, (n, 20))
        with team_of(n_threads) as team:
            core.backward(path, tallies, 1, team)
            core.forward(path, tallies, np.ones(n), np.ones(n), [None] * 3, 2, team)
        results.append([[each.theta for each in path.layers], [*map(vars, tallies)]])
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("dynamics", ["paper", "balanced"])
@pytest.mark.parametrize("delta", [0.01, 3.0, 1e4])
def test_steady_zeta_is_the_limit_of_the_recursion(core, dynamics, delta):
    for n_steps, steady in ((1, True), (3000, False)):
        path, tallies = random_path(
            (2, 2), n_steps, [0, n_steps], delta, dynamics=dynamics, steady_state=steady
        )
        tallies[0].counts[...] = 1000 * delta
        core.backward(path, tallies, 0, core.Team())
        exposure = np.full(n_steps, delta)
        _, found = core.ScaleDensity(path, tallies, exposure, 1, core.Team())([0.5], 0)
        limit = closed = np.exp(0.5) * delta / TAU0
        for c in (1 + (dynamics == "balanced"), 1):
            limit = optimize.brentq(
                lambda z, c=c, b=limit: np.log1p((z + b) / c) - z, 0, 99
            )
            if limit < 4:  # Beyond, the paper's closed form underflows.
                closed = (
                    -special.lambertw(-c * np.exp(-c - closed), -1).real - c - closed
                )
        assert found == pytest.approx(TAU0 * limit, rel=1e-8)
        assert delta > 1 or closed == pytest.approx(limit, rel=1e-8)


def filtered(core, path, X, likelihood=None, n_rounds=8):
    start = LatentState([layer.strengths for layer in path.layers], path.delta[0])
    model = LocalModel(
        path.priors,
        likelihood or Poisson(),
        path.dynamics,
        path.layers,
        start,
        core.Team(),
    )
    return model.filter_rows(Series(np.array(X, float)).all_rows(), start, n_rounds)[
        1
    ].theta


def test_filter_with_one_factor_is_the_conjugate_update(core):
    path, _ = random_path((1,), 1)
    X = np.random.default_rng(0).poisson(2, (20, 6)).astype(float)
    X[5], X[7, :2] = np.nan, np.nan
    theta, phi = path.layers[0].strengths[0], path.layers[0].loadings[:, 0]
    for row, found in zip(X, filtered(core, path, X)[0], strict=True):
        theta = (TAU0 * theta + np.nansum(row)) / (TAU0 + 3 * phi[~np.isnan(row)].sum())
        assert found[0] == pytest.approx(theta, rel=1e-5)


@pytest.mark.parametrize(
    "likelihood", [Poisson(), Bernoulli(), Gamma(1.7)], ids=lambda x: x.name
)
def test_filter_reaches_the_fixed_point_of_em(core, likelihood):
    path, _ = random_path((37,), 1)
    layer, x = path.layers[0], np.array([1, 0, 1, 1, 0, 1.0])
    x *= 1 if likelihood.name == "bernoulli" else [3, 0, 40, 1, 0, 9]
    theta = filtered(core, path, [x], likelihood, 200)[0][0].astype(float)
    rates = 3 * layer.loadings @ theta
    root = np.sqrt(rates * 1.7 * np.maximum(x, 1e-9))
    counts = {
        "poisson": x,
        "bernoulli": x * rates / -np.expm1(-rates),
        "gamma": (x > 0) * root * special.i0e(2 * root) / special.i1e(2 * root),
    }[likelihood.name]
    shares = theta * (3 * counts / rates @ layer.loadings)
    expected = (TAU0 * layer.transitions @ layer.strengths + shares) / (TAU0 + 3)
    np.testing.assert_allclose(theta, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("persistence", "n_rows"), [(0.5, 400), ((0.8, 0.3), 400), (None, 40_000)]
)
def test_filter_settles_on_the_mass_of_steady_rows(core, persistence, n_rows):
    path, _ = random_path((20, 9, 4), 1, persistence=persistence)
    theta = filtered(core, path, np.tile([9, 0, 3, 12, 0, 6], (n_rows, 1)))
    np.testing.assert_allclose([layer[-1].sum() for layer in theta], 10, rtol=1e-3)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_a_step_of_the_warm_up_is_one_of_em(core, missing):
    rng = np.random.default_rng(0)
    theta, phi = rng.gamma(2, 300, (30, 19)), rng.dirichlet(np.ones(21), 19).T
    X = rng.poisson(1.5 * theta @ phi.T).astype(float)
    X[rng.random(X.shape) < missing] = np.nan
    factors = Factorisation(Series(X).all_rows(), Poisson(), theta, core.Team())
    loadings, seen, X = pad(phi), ~np.isnan(X), np.nan_to_num(X)
    set_loadings(loadings, [factors.step(loadings)])
    counts = theta * (X / (theta @ phi.T) @ phi)
    theta = (counts + 0.3) / (seen @ phi + 0.3 / theta.mean(axis=0))
    phi = phi * ((X / (theta @ phi.T)).T @ theta) / (seen.T @ theta)
    np.testing.assert_allclose(factors.theta @ loadings.T, theta @ phi.T, rtol=3e-3)


def steady_zeta(below, rate, inertia):
    return optimize.brentq(
        lambda z: np.log1p((below + inertia * z) / rate) - z, 1e-300, 99, xtol=1e-15
    )


def slow_filter(path, X):
    """The filter under learned dynamics, as docs/method.rst gives it."""
    weights, delta = path.dynamics, path.delta[0]
    down, moves = zip(
        *((each.loadings, each.transitions) for each in path.layers), strict=True
    )
    theta = [layer.strengths for layer in path.layers]
    for x in X:
        for level in reversed(range(len(theta))):
            shape = weights.inertia[level] * moves[level] @ theta[level]
            if level + 1 < len(theta):
                shape += weights.pull[level] * down[level + 1] @ theta[level + 1]
            theta[level] = shape / weights.rate[level]
        seen = not np.isnan(x).all()
        theta[0] = 0.97 * theta[0] + 0.03 * theta[0].mean()
        for _ in range(32):
            counts = theta[0] * (np.nan_to_num(x) / (down[0] @ theta[0]) @ down[0])
            theta[0] = (TAU0 * shape + counts) / (TAU0 * weights.rate[0] + delta * seen)
        zeta = steady_zeta(delta / TAU0, weights.rate[0], weights.inertia[0]) * seen
        for level in range(1, len(theta) * seen):
            rate, inertia = weights.rate[level - 1], weights.inertia[level - 1]
            own = weights.rate[level], weights.inertia[level]
            zeta = steady_zeta(weights.pull[level - 1] * zeta, *own)
            gain, mass = -np.expm1(-zeta), theta[level].sum()
            mix = theta[level] + theta[level].mean()
            for _ in range(4):
                mix *= theta[level - 1] / (down[level] @ mix) @ down[level]
            moved = theta[level] + gain * (mix - theta[level])
            gap = 4 * TAU0 * (mix.sum() ** 0.5 - mass**0.5) ** 2
            gain *= (1 + gap * (rate - inertia**2 / rate)) / 4
            gain = min(gain / (1 + 30 / (delta * mass)), 1)
            theta[level] = moved / moved.sum() * (mass + gain * (mix.sum() - mass))
        yield list(theta)


@pytest.mark.parametrize("widths", [(5, 3), (20, 17, 4)])
def test_the_filter_of_slow_layers_is_its_twin(core, widths):
    path, _ = random_path(widths, 1, persistence=None)
    levels = np.repeat([2, 0, 300, 5], 15)[:, None]  # with a silence and a wide gap
    X = np.random.default_rng(0).poisson(levels, (60, 6)).astype(float)
    X[7] = np.nan
    expected = zip(*slow_filter(path, X), strict=True)
    for found, twin in zip(filtered(core, path, X), expected, strict=True):
        np.testing.assert_allclose(found, twin, rtol=2e-3)
