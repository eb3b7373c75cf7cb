"""SGMCMC's own steps, streams, warm starts, chains and convergence."""

import gc
import tracemalloc
import warnings
from itertools import islice

import numpy as np
import pytest
from checks import assert_mean
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._inference import thermostat
from skdpgds._inference.diagnostics import still_climbing
from skdpgds._inference.sgmcmc import tlasgr_step
from skdpgds._inference.sweep import DirichletUpdate
from skdpgds._inference.windows import random_windows
from skdpgds._input import series
from skdpgds._kernels import pad, padded
from skdpgds._model.priors import Priors
from skdpgds._model.state import Layer
from skdpgds.datasets import make_dpgds

COUNTS = np.array([[9, 0, 2], [1, 4, 0], [0, 0, 30]])
PRIORS = Priors((3,), gamma0=5.0, epsilon0=2.0)


def log_posterior(logs, beta):
    nu, xi = np.exp(logs[:-1]), np.exp(logs[-1])
    total = stats.gamma.logpdf(nu, 5 / 3, scale=1 / beta).sum() + logs.sum()
    total += stats.gamma.logpdf(xi, 2, scale=1 / 2)
    for k, column in enumerate(COUNTS.T):
        alpha = nu[k] * np.where(np.arange(3) == k, xi, nu)
        total += stats.dirichlet_multinomial.logpmf(column, alpha, column.sum())
    return total


@pytest.mark.parametrize("seed", range(3))
def test_forces_match_finite_differences(seed):
    logs, beta = np.random.default_rng(seed).normal(0, 1.5, 4), 0.7
    layer = Layer(None, None, None, np.exp(logs[:-1]), np.exp(logs[-1]), beta)
    expected = [
        (log_posterior(logs + step, beta) - log_posterior(logs - step, beta)) / 2e-5
        for step in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(
        thermostat.forces(layer, COUNTS, PRIORS), expected, atol=1e-6
    )


def test_the_thermostat_finds_the_posterior_of_the_gibbs_kernel(core):
    rng, means = np.random.default_rng(0), []
    tally = type("Tally", (), {"initial_counts": np.zeros(3, np.int64)})
    tally.transition_counts = padded(3, 3, np.int64)
    tally.transition_counts[...] = COUNTS
    for exact in (True, False):
        layer, draws = Layer(None, None, None, np.ones(3)), []
        momenta = thermostat.resting_momenta(layer)
        for key in range(10_000):
            if exact:
                drawn = core.draw_strengths(layer, tally, PRIORS, 0, key, core.Team())
                layer.stickiness, layer.strength_rate = drawn
            else:
                momenta = thermostat.move_strengths(layer, COUNTS, momenta, PRIORS, rng)
            draws.append(np.log([*layer.strengths, layer.stickiness]))
        means.append(np.reshape(draws, (20, -1, 4)).mean(axis=1))
    assert_mean(means[0] - means[1], 0)


def test_tlasgr_keeps_the_mean_and_variance_of_the_dirichlet(core):
    shapes, n = np.array([0.1, 6.1, 24.1]), 4000
    matrix, counts, information = (
        pad(np.full((3, n), 1 / 3)),
        padded(3, n, np.int64),
        None,
    )
    counts[...] = [[0], [2], [8]]
    for key in range(80):
        update = DirichletUpdate(matrix, counts, pad(np.full((1, n), 0.1)))
        information = tlasgr_step(update, information, 3.0, 0.2)
        core.draw_dirichlets([update], key, core.Team())
    exact = stats.dirichlet(shapes)
    assert_mean(matrix.T, exact.mean())
    assert_mean((matrix.T - exact.mean()) ** 2, exact.var())


def test_windows_read_every_row_equally_often():
    visits = np.zeros(103)
    for start, stop, _ in islice(
        random_windows(103, 20, np.random.default_rng(0)), 3000
    ):
        visits[start:stop] += 1
    assert visits.min() > 400
    assert np.ptp(visits) <= 1


def peak_memory(action, *arguments):
    gc.collect()  # Empties Python's free lists, whatever tests have run before.
    tracemalloc.start()
    action(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_a_memory_map_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_MAX_ROWS_PER_PIECE", 100)
    X, _ = make_dpgds(4000, 400, 3, delta=3, random_state=0)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = DPGDSTransformer(3, solver="sgmcmc", max_iter=20, random_state=0)
    assert peak_memory(model.fit, mapped) < X.nbytes / 4
    np.testing.assert_array_equal(np.array(model.components_), model.fit(X).components_)


def test_memory_does_not_grow_with_max_iter(counts, quick):
    X = np.tile(counts, 20)
    DPGDSTransformer(**quick).fit(X)  # A first fit's caches would flatter the second.
    short, long = (
        peak_memory(DPGDSTransformer(**quick | {"max_iter": n}).fit, X)
        for n in (30, 300)
    )
    assert long < 1.05 * short


def worst_topic_error(model, truth):
    """Return the largest total variation from a planted topic to its nearest match."""
    gaps = np.abs(truth.components[:, None] - model.components_)
    return gaps.sum(axis=2).min(axis=1).max() / 2


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("cls", [DPGDSTransformer, DPGDSRegressor])
def test_partial_fit_learns_from_a_stream(cls, seed):
    X, truth = make_dpgds(1200, 30, 4, mass=4, delta=60, random_state=0)
    model, errors = cls(4, solver="sgmcmc", random_state=seed), []
    for chunk in np.split(X, [1, 3, *range(100, 1200, 100)]):
        errors.append(worst_topic_error(model.partial_fit(chunk), truth))
    assert errors[-1] < 0.1 < errors[0]
    assert model.trace_["delta"].shape == (1, model.n_iter_)
    assert len(model.theta_[0]) == 100
    if cls is DPGDSRegressor:
        assert model.forecast().sum() == pytest.approx(X[-3:].sum() / 3, rel=0.4)
    assert not hasattr(cls(), "partial_fit")


@pytest.mark.parametrize("cuts", [[], [1, 3]])
def test_a_stream_finds_its_factors_in_its_first_long_stretch(cuts):
    X, truth = make_dpgds(100, 30, 4, mass=4, delta=60, random_state=1)
    errors = []
    for seed in range(3):
        model = DPGDSTransformer(4, solver="sgmcmc", random_state=seed)
        for chunk in np.split(X, cuts):
            model.partial_fit(chunk)
        errors.append(worst_topic_error(model, truth))
    assert np.median(errors) < 0.1


@pytest.mark.parametrize(("second", "bounds"), [(0, [0, 60]), (1, [0, 30, 60])])
def test_a_stream_keeps_the_boundary_between_two_calls(counts, second, bounds):
    model = DPGDSRegressor(2, solver="sgmcmc", random_state=0)
    for rows, label in zip(np.split(counts, 2), (0, second), strict=True):
        model.partial_fit(rows, sequence_ids=np.full(30, label))
    assert model._model.buffer.recent.bounds.tolist() == bounds


def test_single_rows_do_not_wash_out_what_a_stream_has_taught():
    X, truth = make_dpgds(500, 30, 4, mass=2, random_state=0)
    model = DPGDSTransformer(4, solver="sgmcmc", random_state=0).partial_fit(X[:400])
    before = model.score(X[:400])
    for row in X[400:]:
        model.partial_fit([row])
    assert model.score(X[:400]) > 1.02 * before
    assert worst_topic_error(model, truth) < 0.1


def test_rows_weigh_the_same_one_at_a_time_and_together():
    old, new = (make_dpgds(240, 20, 3, random_state=seed)[0] for seed in (0, 1))
    one_factor = DPGDSTransformer(1, max_iter=20, random_state=0).fit(new[:120, ::-1])
    moves = []
    for size in (1, 120):
        model = DPGDSTransformer(3, solver="sgmcmc", random_state=0).partial_fit(old)
        before = model.score(new[120:, ::-1])
        for start in range(0, 120, size):
            model.partial_fit(new[start : start + size, ::-1])
        assert model.score(new[120:, ::-1]) > one_factor.score(new[120:, ::-1]) + 10
        moves.append(
            [
                model._model.chains[0].n_steps_taken,
                model.score(new[120:, ::-1]) - before,
            ]
        )
    assert moves[0][0] == pytest.approx(moves[1][0])
    assert moves[0][1] == pytest.approx(moves[1][1], rel=0.25)


def test_a_readout_learns_from_single_rows(counts):
    model = DPGDSRegressor(3, solver="sgmcmc", random_state=0)
    for row in counts:
        model.partial_fit([row], [row.sum()])
    assert model.score(counts, counts.sum(axis=1)) > 0.8


def test_a_warm_start_continues_the_same_chain(counts):
    whole = DPGDSTransformer((4, 2), max_iter=40, burn_in=30, random_state=0).fit(
        counts
    )
    parts = DPGDSTransformer((4, 2), max_iter=20, warm_start=True, random_state=0)
    parts.fit(counts).fit(counts)
    assert (parts.n_iter_, parts.n_burn_in_) == (40, 30)
    np.testing.assert_array_equal(parts.trace_["delta"], whole.trace_["delta"])
    np.testing.assert_array_equal(parts.components_, whole.components_)


def test_a_warm_start_takes_new_rows_and_another_solver(counts, quick, monkeypatch):
    def error(model):
        return np.abs(model.fit(counts).reconstruct() - counts).sum()

    model = DPGDSRegressor(**quick | {"max_iter": 150}, warm_start=True)
    other = {"gibbs": "sgmcmc", "sgmcmc": "gibbs"}[quick["solver"]]
    warm = error(model.fit(counts[:50]).set_params(solver=other, max_iter=2))
    # A new chain's warm-up comes within a tenth of the posterior's own error, so only
    # a chain without one can be a tenth worse.
    new = DPGDSRegressor(**quick | {"solver": other, "max_iter": 2})
    assert warm < error(new)
    monkeypatch.setattr("skdpgds._inference.gibbs.warm_up", lambda *_: None)
    assert warm < 0.9 * error(new)
    with pytest.raises(ValueError, match="n_components was"):
        model.set_params(n_components=3).fit(counts)


def test_chains_that_start_far_apart_agree_on_delta():
    X, _ = make_dpgds(200, 30, 4, random_state=0)
    model = DPGDSTransformer(4, max_iter=400, n_chains=4, random_state=0).fit(X)
    trace = model.trace_["delta"]
    assert trace[:, 0].max() > 30 * trace[:, 0].min()
    assert np.ptp(np.log(trace[:, 200:].mean(axis=1))) < np.log(1.25)
    each = [p.expected_rows(p.theta[0], p.delta) for p in model._model.posteriors]
    np.testing.assert_allclose(model.reconstruct(), np.mean(each, axis=0))


def test_convergence_warning():
    # The counts are too small for EM, so one layer starts without a warm-up.
    X, _ = make_dpgds(200, 50, 8, delta=50, random_state=0)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        DPGDSTransformer(8, max_iter=16, random_state=0).fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        DPGDSTransformer(8, max_iter=600, random_state=0).fit(X)


@pytest.mark.parametrize("length", [4, 10, 500])
def test_noise_is_rarely_taken_for_climbing(length):
    traces = np.random.default_rng(0).normal(-20, 5, (300, length))
    assert np.mean([still_climbing(trace) for trace in traces]) < 0.03


def test_a_long_run_with_a_scale_per_step_keeps_the_volume():
    X, _ = make_dpgds(120, 40, 4, likelihood="gamma", delta=30, mass=5, random_state=0)
    model = DPGDSTransformer(4, solver="sgmcmc", scale="per_step", random_state=0)
    assert model.fit(X).reconstruct().sum() == pytest.approx(X.sum(), rel=0.03)
