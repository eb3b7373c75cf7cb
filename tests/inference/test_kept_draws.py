"""keep_draws: true draws, evenly spaced, in the attributes' units and order."""

import pickle

import numpy as np
import pytest

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds._inference import chains, monitor
from skdpgds._input import series
from skdpgds._utils import memory
from skdpgds.datasets import make_dpgds

SMALL = {"n_components": (4, 2), "random_state": 0}
MATRICES = {
    "components": (4, 20),
    "transitions_0": (4, 4),
    "transitions_1": (2, 2),
    "loadings_0": (2, 4),
}
STATES = {"theta_0": (60, 4), "theta_1": (60, 2)}


def as_panel(counts):
    return Panel(counts, np.arange(len(counts)) // 6)


def shapes(model):
    return {name: draws.shape[2:] for name, draws in model.draws_.items()}


def rates(model, chain=0):
    """Return (n_draws, n_steps, n_features)."""
    draws = {name: values[chain] for name, values in model.draws_.items()}
    delta = draws["delta"].reshape(len(draws["delta"]), -1, 1)
    return (delta * draws["theta_0"]) @ draws["components"]


def coverage(model, truth):
    lower, upper = np.quantile(rates(model), [0.05, 0.95], axis=0)
    true_rates = truth.delta * truth.theta[0] @ truth.components
    return ((lower <= true_rates) & (true_rates <= upper)).mean()


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_bands_of_the_rates_hold_the_truth(solver):
    """On these data, SGMCMC's own steps would hold only 83%."""
    X, truth = make_dpgds(n_components=(8, 4), random_state=1)
    model = DPGDSTransformer((8, 4), solver=solver, keep_draws=100, random_state=1)
    assert 0.85 < coverage(model.fit(X), truth) < 0.95


@pytest.mark.parametrize("scale", ["constant", "per_step"])
def test_a_streams_states_are_drawn_piece_by_piece(scale, monkeypatch):
    """Its matrices move too little, so its bands miss more often than a fit's."""
    X, truth = make_dpgds(600, 30, 4, delta=10, random_state=0)
    monkeypatch.setattr(series, "_MAX_ROWS_PER_PIECE", 250)
    model = DPGDSTransformer(4, solver="sgmcmc", scale=scale, keep_draws=50)
    model.set_params(random_state=0).partial_fit(X)
    assert 0.75 < coverage(model, truth) < 0.95


@pytest.mark.parametrize("cls", [DPGDSTransformer, DPGDSRegressor])
@pytest.mark.parametrize("form", [np.asarray, as_panel])
def test_draws_have_the_attributes_axes_and_change_no_mean(counts, quick, cls, form):
    X = form(counts)
    plain, drawn = (cls(**quick, n_chains=2, keep_draws=n).fit(X) for n in (0, 7))
    expected = MATRICES | STATES | {"delta": ()}
    if drawn.likelihood_ == "negative_binomial":
        expected["dispersion"] = (20,)
    assert shapes(drawn) == expected
    assert {draws.shape[:2] for draws in drawn.draws_.values()} == {(2, 7)}
    np.testing.assert_equal(pickle.loads(pickle.dumps(drawn)).draws_, drawn.draws_)
    np.testing.assert_equal(drawn.theta_, plain.theta_)


def test_each_warm_start_replaces_the_draws_and_changes_no_mean(counts, quick):
    plain, drawn = (DPGDSTransformer(**quick, warm_start=True) for _ in range(2))
    earlier = drawn.set_params(keep_draws=7).fit(counts).draws_["delta"]
    assert (drawn.fit(counts).draws_["delta"] != earlier).all()
    np.testing.assert_equal(drawn.theta_, plain.fit(counts).fit(counts).theta_)
    with pytest.raises(AttributeError, match="keep_draws"):
        _ = drawn.set_params(keep_draws=0).fit(counts).draws_


@pytest.mark.parametrize(
    "likelihood", ["poisson", "negative_binomial", "bernoulli", "gamma"]
)
def test_draws_scatter_around_their_chains_means(likelihood):
    delta = 2 if likelihood == "bernoulli" else 30
    X, _ = make_dpgds(
        80, 20, (3, 2), likelihood=likelihood, delta=delta, random_state=0
    )
    model = DPGDSTransformer((3, 2), likelihood=likelihood, n_chains=2, max_iter=200)
    model.set_params(keep_draws=100, random_state=0).fit(X)
    for chain, posterior in enumerate(model._model.posteriors):
        means = posterior.in_data_units()
        draws = {name: values[chain] for name, values in model.draws_.items()}
        draws["theta_0"] = draws["theta_0"] * draws["delta"][:, None, None]
        for name, mean in {
            "components": means.components,
            "loadings_0": means.loadings[0],
            "transitions_0": means.transitions[0],
            "theta_0": means.theta[0] * means.delta[0],
            "theta_1": means.theta[1],
        }.items():
            # The means average these very sweeps' conditional means, so the errors are
            # uncorrelated. Were the draws such means themselves, there would be none.
            error = np.linalg.norm(draws[name].mean(axis=0) - mean)
            expected_error = np.linalg.norm(draws[name].std(axis=0)) / np.sqrt(100)
            assert 0.01 < error / expected_error < 3, name


def iterations_of(model):
    """Find each chain's draws in its trace of delta."""
    traces = model.trace_["delta"].astype(np.float32)
    return np.array(
        [
            [np.flatnonzero(trace == delta).item() for delta in draws]
            for trace, draws in zip(traces, model.draws_["delta"], strict=True)
        ]
    )


@pytest.mark.parametrize("form", [np.asarray, as_panel])
@pytest.mark.parametrize(
    ("stops", "n_draws"), [(False, 7), (True, 7), (True, 175)], ids=str
)
def test_draws_are_evenly_spaced_however_the_fit_ends(counts, form, stops, n_draws):
    parameters = SMALL | {"max_iter": 500, "early_stopping": stops, "n_chains": 2}
    model = DPGDSTransformer(**parameters, keep_draws=n_draws).fit(form(counts // 5))
    iterations = iterations_of(model)
    assert iterations.shape == (2, n_draws)
    (step,) = set(np.diff(iterations).ravel())
    assert model.n_burn_in_ <= iterations.min()
    assert iterations.max() >= model.n_iter_ - step
    assert (model.n_iter_ < 500) == stops
    if n_draws == 7:
        assert step > 1
        plain = DPGDSTransformer(**parameters).fit(form(counts // 5))
        np.testing.assert_equal(model.components_, plain.components_)


def test_a_burn_in_that_ended_too_soon_leaves_no_draw(counts, monkeypatch):
    verdicts = iter([True])
    monkeypatch.setattr(monitor, "still_climbing", lambda _: next(verdicts, False))
    model = DPGDSTransformer(**SMALL, early_stopping=True, keep_draws=300)
    model.fit(counts // 5)
    assert model.n_burn_in_ > 100
    assert iterations_of(model).min() >= model.n_burn_in_


@pytest.mark.parametrize("cls", [DPGDSTransformer, DPGDSRegressor])
def test_a_stream_has_all_its_draws_after_a_single_row(counts, cls):
    model = cls(**SMALL, solver="sgmcmc", keep_draws=10).partial_fit(counts[:59])
    n_steps_taken = model._model.chains[0].n_steps_taken
    model.partial_fit(counts[59:])
    assert model.draws_["theta_0"].shape == (1, 10, 1, 4)
    assert len(np.unique(model.draws_["components"][0, :, 0].max(axis=1))) == 10
    # The row weighs what it would without draws.
    assert model._model.chains[0].n_steps_taken == pytest.approx(n_steps_taken + 8 / 60)


def test_without_stored_states_no_row_has_draws(counts, quick):
    model = DPGDSTransformer(**quick, keep_draws=3, scale="per_step")
    assert shapes(model.fit(counts)) == MATRICES | STATES | {"delta": (60,)}
    assert shapes(model.set_params(store_states=False).fit(counts)) == MATRICES
    model.set_params(scale="constant").fit(counts)
    assert shapes(model) == MATRICES | {"delta": ()}


@pytest.mark.parametrize("n_draws", [-1, 2.5, True, None, 16])
def test_impossible_numbers_are_refused(counts, quick, n_draws):
    with pytest.raises(ValueError, match="keep_draws"):
        DPGDSTransformer(**quick, keep_draws=n_draws).fit(counts)


def test_too_many_draws_are_refused_before_the_fit(counts, quick, monkeypatch):
    class Started(Exception):
        pass

    def start(*_):
        raise Started

    monkeypatch.setattr(memory, "_limits", lambda: [10**9])
    monkeypatch.setattr(chains, "_run_chain", start)
    model = DPGDSTransformer(**quick | {"max_iter": 10_000}, keep_draws=5000)
    X = np.tile(counts, (100, 1))
    with pytest.raises(MemoryError, match="lower keep_draws"):
        model.fit(X)
    with pytest.raises(Started):
        model.set_params(store_states=False).fit(X)
