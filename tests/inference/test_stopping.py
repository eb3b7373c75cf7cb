"""The warm-up, and early stopping."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._inference import chains, gibbs, warm_up
from skdpgds._inference import monitor as rules
from skdpgds._inference.monitor import Monitor
from skdpgds._inference.run import Schedule
from skdpgds._inference.sums import Sums
from skdpgds.datasets import make_dpgds

LARGE, _ = make_dpgds(150, 40, 6, delta=3000, random_state=0)


@pytest.mark.parametrize(
    ("options", "stops"),
    [
        ({}, True),
        ({"early_stopping": False}, False),
        ({"max_iter": 999}, False),
        ({"burn_in": 500}, False),
        ({"n_chains": 2}, False),
        ({"solver": "sgmcmc"}, False),
        ({"early_stopping": True, "max_iter": 999, "n_chains": 2}, True),
    ],
)
def test_auto_stops_only_a_large_default_fit(counts, options, stops, monkeypatch):
    monkeypatch.setattr(chains, "_LARGE_SWEEP", 1000)
    model = DPGDSTransformer(2, window=8, random_state=0, **options).fit(counts[:20])
    assert (model.n_iter_ < model.max_iter) == stops
    assert model.trace_["delta"].shape == (model.n_chains, model.n_iter_)


def test_a_small_fit_and_a_warm_start_run_every_iteration(counts, monkeypatch):
    model = DPGDSTransformer(2, warm_start=True, random_state=0).fit(counts)
    monkeypatch.setattr(chains, "_LARGE_SWEEP", 0)
    assert (model.n_iter_, model.fit(counts).n_iter_) == (1000, 2000)


@pytest.mark.parametrize("cls", [DPGDSTransformer, DPGDSRegressor])
@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_a_stopped_fit_reports_its_lengths_on_any_threads(cls, solver):
    one, two = (
        cls((6, 2), solver=solver, early_stopping=True, n_threads=n, random_state=0)
        for n in (1, 2)
    )
    np.testing.assert_array_equal(
        one.fit(LARGE).components_, two.fit(LARGE).components_
    )
    assert 0 < one.n_burn_in_ < one.n_iter_ == two.n_iter_ < 1000


def test_stopping_keeps_the_draws_that_a_fixed_schedule_would():
    early = DPGDSTransformer((6, 2), early_stopping=True, random_state=0).fit(LARGE)
    fixed = DPGDSTransformer(
        (6, 2), max_iter=early.n_iter_, burn_in=early.n_burn_in_, random_state=0
    )
    np.testing.assert_array_equal(fixed.fit(LARGE).components_, early.components_)


@pytest.mark.parametrize(("n_climbing", "burn_in"), [(0, 30), (100, 170), (900, 500)])
def test_burn_in_outlasts_a_climb(n_climbing, burn_in):
    sums = SimpleNamespace(n_draws=1, loadings=[np.zeros((1, 1))])
    schedule = Schedule("gibbs", 1000, 500, stops_early=True)
    monitor = Monitor(schedule, sums, 1)
    for iteration, _ in enumerate(monitor):
        monitor.record(-2000 + min(iteration, n_climbing), 1)
    assert burn_in <= monitor.n_burn_in <= burn_in + 20


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
@pytest.mark.parametrize(
    "variant", ["dense", "sparse", "gaps", "exposure", "gamma", "per_step"]
)
def test_the_warm_up_does_most_of_the_climbing(solver, variant, monkeypatch):
    rng, X, known = np.random.default_rng(0), LARGE, {}
    options = {"scale": "per_step"} if variant == "per_step" else {}
    if variant == "exposure":
        known["exposure"] = rng.uniform(0.3, 1, X.shape)
        X = rng.binomial(X, known["exposure"])
    X = {
        "sparse": sparse.csr_array(X),
        "gaps": np.where(rng.random(X.shape) < 0.2, np.nan, X),
        "gamma": X / 7,
    }.get(variant, X)

    def misfit():
        model = DPGDSTransformer((6, 2), solver=solver, max_iter=4, random_state=0)
        means = model.set_params(**options).fit(X, **known).reconstruct()
        values = X.toarray() if variant == "sparse" else X
        return np.nansum((np.sqrt(means) - np.sqrt(values)) ** 2)

    warm = misfit()
    monkeypatch.setattr(gibbs, "warm_up", lambda *_: None)
    assert warm < misfit() / 2


def test_the_progress_bar_shows_the_warm_up(capsys):
    DPGDSTransformer((6, 2), max_iter=3, verbose=1).fit(LARGE)
    shown = capsys.readouterr().err
    assert "warm-up: 100%" in shown and "bottom layer: 100%" in shown and "3/3" in shown


def test_draws_that_turn_out_to_have_climbed_are_dropped():
    model = DPGDSTransformer(2, max_iter=1).fit(LARGE)
    path = model._model.chains[0].path(np.array([0, len(LARGE)]))
    sums = Sums(path, matrices=True, theta=False)
    monitor = Monitor(Schedule("gibbs", 1000, 500, stops_early=True), sums, 1)
    for iteration, kept in enumerate(monitor):
        monitor.record(-2000 + 100 * (iteration > 60), 1)
        if kept:
            kept.add_scales(iteration > 60, path.likelihood, path.dynamics)
    assert monitor.n_burn_in > 60
    assert sums.delta[0] == sums.n_draws == len(monitor.delta) - monitor.n_burn_in


def rhythms(n_rows):
    """Large counts of 3 factors in 9 columns, so most default factors are spare."""
    rng, hours = np.random.default_rng(0), np.arange(n_rows)[:, None]
    states = np.exp(np.cos(hours / 4 + [0, 2, 4])) * rng.gamma(20, 1 / 20, (n_rows, 3))
    rates = 2000 * states @ rng.dirichlet(np.ones(9), 3)
    return rates, rng.poisson(rates)


def test_thinned_sweeps_unlearn_factors_that_were_spent_on_noise(monkeypatch):
    rates, X = rhythms(300)
    hidden = np.random.default_rng(1).random(X.shape) < 0.1

    def error():
        model = DPGDSTransformer(16, max_iter=60, random_state=0)
        means = model.fit(np.where(hidden, np.nan, X)).reconstruct()
        return np.square(np.sqrt(means) - np.sqrt(rates))[hidden].mean()

    annealed = error()
    monkeypatch.setattr(warm_up, "_NARROW", 0)
    assert annealed < error() / 2


@pytest.mark.parametrize(
    ("n_rows", "gaps", "n_draws"), [(60, 0, 200), (6, 0, 420), (60, 0.1, 500)]
)
def test_large_counts_keep_more_draws(n_rows, gaps, n_draws):
    X = rhythms(n_rows)[1].astype(float)
    X[np.random.default_rng(1).random(X.shape) < gaps] = np.nan
    model = DPGDSTransformer(3, early_stopping=True, random_state=0).fit(X)
    assert n_draws <= model.n_iter_ - model.n_burn_in_ <= n_draws + 20


@pytest.mark.parametrize(("shape", "longer"), [((40, 200), True), ((200, 40), False)])
def test_on_small_counts_only_a_wide_table_waits_for_finer_means(
    shape, longer, monkeypatch
):
    X = np.random.default_rng(0).poisson(1.0, shape)
    model = DPGDSTransformer(6, early_stopping=True, random_state=0)
    n_sweeps = model.fit(X).n_iter_
    monkeypatch.setattr(rules, "_FINE_SHIFT", rules._PRECISE_SHIFT)
    assert (n_sweeps > model.fit(X).n_iter_) == longer
