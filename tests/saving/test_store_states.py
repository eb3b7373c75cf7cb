"""A model without stored states serves alike, and holds nothing of single rows."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.plotting import plot_trajectories

BOTH = [DPGDSTransformer, DPGDSRegressor]
SMALL = {"n_components": (4, 2), "max_iter": 10, "random_state": 0}
STREAM = SMALL | {"solver": "sgmcmc", "window": 10}
N_WEEKS = 6


def customers(n, n_features=8, n_weeks=N_WEEKS):
    """Return a Panel with an exposure, whose popular columns move on in time."""
    rng = np.random.default_rng(0)
    peaks = np.linspace(0, n_features, n_weeks)[:, None]
    rates = 3 / (1 + ((np.arange(n_features) - peaks) * 8 / n_features) ** 2)
    return Panel(
        rng.poisson(np.tile(rates, (n, 1))),
        np.repeat([f"secret{number:04}" for number in range(n)], n_weeks),
        times=np.tile(range(n_weeks), n),
        exposure=rng.uniform(1, 2, n * n_weeks),
    )


def pair(cls, **parameters):
    return [cls(**parameters, store_states=stores) for stores in (True, False)]


def reloaded(model):
    return pickle.loads(pickle.dumps(model))


def holds_an_id(model):
    saved = pickle.dumps(model)
    return any("secret".encode(coding) in saved for coding in ("utf-8", "utf-32-le"))


def array_shapes(plain):
    if isinstance(plain, np.ndarray):
        return [plain.shape]
    items = plain.values() if isinstance(plain, dict) else plain
    if not isinstance(plain, dict | list):
        return []
    return [shape for item in items for shape in array_shapes(item)]


@pytest.mark.parametrize(
    "more", [{"season": 7, "n_chains": 2}, {"scale": "per_step"}], ids=str
)
def test_a_series_is_served_alike(counts, quick, more):
    def features(model):
        return [model.fit_transform(counts), model.score(counts)]

    def forecasts(model):
        model = reloaded(model.fit(counts[:49]))
        return [
            model.components_,
            model.forecast_interval(3),
            model.top_m(m=2, new_only=True).to_numpy(),
            model.score(counts[49:]),
            model.reconstruct(counts[:49]),
            model.update(counts[49:]).forecast(2),
        ]

    for cls, results in zip(BOTH, (features, forecasts), strict=True):
        np.testing.assert_equal(*map(results, pair(cls, **quick, **more)))


def test_a_panel_is_served_alike(quick):
    panel = customers(20)
    ahead = {"exposure": np.ones((20, 1))}
    quick |= {"likelihood": "negative_binomial"}

    def features(model):
        model = reloaded(model.fit(panel))
        return [model.transform(panel), model.score(panel), model.delta_]

    def forecasts(model):
        model = reloaded(model.fit(panel))
        return [
            model.components_,
            model.transitions_,
            model.sample_forecast(1, panel, n_draws=5, **ahead),
            model.top_m(panel, 3, **ahead)["probability"].to_numpy(),
            model.forecast_activity(1, panel, **ahead),
            model.score(panel),
            model.fit(panel, np.arange(20.0)).predict(panel),
        ]

    for cls, results in zip(BOTH, (features, forecasts), strict=True):
        np.testing.assert_equal(*map(results, pair(cls, **quick)))


@pytest.mark.parametrize("cls", BOTH)
@pytest.mark.parametrize("as_panel", [True, False])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_nothing_is_kept_of_single_rows_or_sequences(cls, as_panel, method):
    def fitted(n, **more):
        panel = customers(n)
        parameters = SMALL if method == "fit" else STREAM | {"window": 200}
        learn = getattr(cls(**parameters, scale="per_step", **more), method)
        if as_panel:
            return learn(panel)
        return learn(panel.X, sequence_ids=panel.sequence_ids, exposure=panel.exposure)

    assert holds_an_id(fitted(5))
    few, many = (fitted(n, store_states=False) for n in (53, 211))
    assert not holds_an_id(many)
    sizes = {size for shape in array_shapes(many.__getstate__()) for size in shape}
    assert not sizes & {211, 212, 211 * N_WEEKS, 211 * N_WEEKS + 1}
    # One number for each further sequence would be more.
    assert len(pickle.dumps(many)) - len(pickle.dumps(few)) < 4 * (211 - 53)


def test_a_panels_last_sequence_leaves_no_state():
    full, compact = (m.fit(customers(9)) for m in pair(DPGDSRegressor, **SMALL))
    for last in (full._model.chains[0].last, full._model.best_posterior.last):
        assert last.theta[0].tobytes() in pickle.dumps(full)
        assert last.theta[0].tobytes() not in pickle.dumps(compact)


def test_a_wide_model_stays_under_five_megabytes():
    """The largest kind: in bursts, with a ranker, and with all the trends it keeps."""
    model = DPGDSRegressor(
        (256, 32, 8), likelihood="negative_binomial", max_iter=1, store_states=False
    )
    panel = customers(2, n_features=300, n_weeks=130)
    model.set_params(random_state=0).fit(panel)
    assert len(model._model.sequences.blend.ranker.trends.periods) > 100
    assert len(pickle.dumps(model)) < 5e6


@pytest.mark.parametrize("as_panel", [True, False])
def test_what_needs_the_states_names_the_parameter(counts, as_panel):
    X = Panel(counts, np.arange(60) // 6) if as_panel else counts
    model = DPGDSTransformer(**SMALL, scale="per_step").fit(X)
    model.set_params(store_states=False).fit(X)
    for name in ("theta_", "delta_"):
        with pytest.raises(AttributeError, match="store_states=False"):
            getattr(model, name)
    for call in (DPGDSTransformer.reconstruct, plot_trajectories):
        with pytest.raises(ValueError, match="store_states=False"):
            call(model)
    model.set_params(store_states=True, warm_start=True).fit(X)
    assert model.n_iter_ == 20
    assert model.theta_[0].shape == (60, 4)
    with pytest.raises(ValueError, match="'store_states' parameter"):
        model.set_params(store_states="no").fit(X)


def test_training_rows_are_imputed_without_their_states(counts):
    X = pd.DataFrame(counts, dtype=float)
    X.iloc[20:23, 3] = np.nan
    models = pair(DPGDSTransformer, **SMALL | {"max_iter": 100})
    full, compact = (model.fit(X).impute(X).iloc[20:23, 3] for model in models)
    # They differ by the noise of two samplers, which is less than that of a count.
    assert (abs(full - compact) < np.sqrt(full)).all()


@pytest.mark.parametrize("as_panel", [True, False])
def test_features_are_streamed_alike(counts, as_panel):
    batches = np.split(counts, 3)
    if as_panel:
        batches = [Panel(rows, np.arange(20) // 5) for rows in batches]
    models = pair(DPGDSTransformer, **STREAM)
    for model in models:
        for batch in batches:
            model.partial_fit(batch)
    np.testing.assert_equal(*(model.transform(batches[0]) for model in models))


@pytest.mark.parametrize(
    ("cls", "more", "known"),
    [
        (DPGDSRegressor, {}, {}),
        (DPGDSTransformer, {"season": 3}, {}),
        (DPGDSTransformer, {}, {"covariates": np.arange(30) % 2}),
        (DPGDSTransformer, {}, {"sequence_ids": np.zeros(30)}),
    ],
)
def test_a_stream_that_needs_its_past_drops_it_in_the_last_call(
    counts, cls, more, known
):
    full, compact = (
        cls(**STREAM, **more).partial_fit(counts[:30], **known) for _ in range(2)
    )
    full.partial_fit(counts[30:], **known)
    compact.set_params(store_states=False).partial_fit(counts[30:], **known)
    with pytest.raises(ValueError, match="store_states=False"):
        compact.partial_fit(counts[:30], **known)
    np.testing.assert_equal(compact.components_, full.components_)
