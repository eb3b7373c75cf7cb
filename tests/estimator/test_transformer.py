from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import kl_div

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._input import series
from skdpgds.datasets import make_dpgds


def test_attributes(counts, quick):
    model = DPGDSTransformer(**quick | {"n_components": (5, 3, 2)}).fit(counts)
    assert model.components_.shape == (5, 20)
    assert [each.shape for each in model.loadings_] == [(3, 5), (2, 3)]
    assert [each.shape for each in model.theta_] == [(60, 5), (60, 3), (60, 2)]
    for matrix in (model.components_, *model.loadings_, *model.transitions_):
        np.testing.assert_allclose(matrix.sum(axis=1), 1)
    for theta in model.theta_:
        assert (np.diff(theta.sum(axis=0)) <= 0).all()
    assert (
        model.trace_["log_likelihood"].shape == model.trace_["delta"].shape == (1, 30)
    )
    assert (model.likelihood_, model.n_iter_, model.n_burn_in_) == ("poisson", 30, 15)
    expected = model.loadings_[1] @ model.loadings_[0] @ model.components_
    np.testing.assert_allclose(model.project_components(2), expected)
    assert model.top_features(2, 3)[1][0] == f"x{expected[1].argmax()}"
    rates = model.delta_ * model.theta_[0] @ model.components_
    np.testing.assert_allclose(model.reconstruct(), rates)


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_planted_factors_and_transitions_come_back(solver):
    X, truth = make_dpgds(500, 40, 5, persistence=0.3, mass=4, delta=80, random_state=0)
    model = DPGDSTransformer(5, solver=solver, max_iter=400, random_state=0).fit(X)
    distances = np.abs(truth.components[:, None] - model.components_).sum(axis=2) / 2
    planted, found = linear_sum_assignment(distances)
    assert distances[planted, found].max() < 0.05
    transitions = model.transitions_[0][np.ix_(found, found)]
    assert np.abs(transitions - truth.transitions[0]).max() < 0.12
    assert model.delta_ == pytest.approx(truth.delta, rel=0.3)


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_layers_stay_alive_and_forecasts_keep_the_volume(solver):
    X, _ = make_dpgds(300, 40, (8, 4, 2), random_state=0)
    model = DPGDSTransformer(
        (8, 4, 2), solver=solver, max_iter=300, random_state=0
    ).fit(X)
    filtered = np.split(model.transform(X), [8, 12], axis=1)
    for theta, features in zip(model.theta_, filtered, strict=True):
        assert 0.5 < features.sum() / theta.sum() < 2
        assert 0.5 < theta.sum() / model.theta_[0].sum() < 2
    bare = DPGDSRegressor(
        (8, 4, 2), solver=solver, max_iter=300, blend=False, random_state=0
    )
    assert bare.fit(X).predict(X)[:-1].sum() == pytest.approx(X[1:].sum(), rel=0.1)


@pytest.mark.parametrize("scale", ["constant", "per_step"])
def test_no_row_sees_later_rows(core, counts, quick, scale):
    changed = np.vstack([counts[:23], 3 * counts[:22:-1]])
    for method in (
        DPGDSTransformer(**quick, scale=scale).fit(counts).transform,
        DPGDSRegressor(**quick, scale=scale).fit(counts).predict,
        DPGDSRegressor(**quick, scale=scale).fit(counts, counts[:, 0]).predict,
    ):
        whole = method(counts)
        np.testing.assert_array_equal(method(changed)[:23], whole[:23])
        np.testing.assert_array_equal(method(counts[:1]), whole[:1])
        np.testing.assert_array_equal(method(counts[:23]), whole[:23])
        assert not np.allclose(method(changed)[23], whole[23])


def test_the_smoother_sees_later_rows_and_repeats(counts, quick):
    model = DPGDSTransformer(**quick, inference="smooth").fit(counts)
    np.testing.assert_array_equal(model.transform(counts), model.transform(counts))
    gap = counts.astype(float)
    gap[30] = np.nan
    busier = np.vstack([gap[:31], 5 * gap[31:]])
    assert model.transform(busier)[30].sum() > 1.5 * model.transform(gap)[30].sum()


def test_pieces_do_not_show_in_the_result(counts, quick, monkeypatch):
    ids = np.repeat([0, 1, 2], [14, 21, 25])
    models = [
        cls(**quick, scale="per_step").fit(counts)
        for cls in (DPGDSTransformer, DPGDSRegressor)
    ]

    def results():
        methods = models[0].transform, models[1].predict, models[1].score
        return [
            method(counts, sequence_ids=each)
            for method in methods
            for each in (None, ids)
        ]

    whole, smooth = results(), models[0].reconstruct(counts, sequence_ids=ids)
    monkeypatch.setattr(series, "_MAX_ROWS_PER_PIECE", 7)
    for found, expected in zip(results(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    pieced = models[0].reconstruct(counts, sequence_ids=ids)
    monkeypatch.undo()
    models[0]._model = replace(models[0]._model, seed=1)
    noise = np.abs(models[0].reconstruct(counts, sequence_ids=ids) - smooth).sum()
    assert np.abs(pieced - smooth).sum() < 1.5 * noise


def test_the_smoothers_pieces_follow_the_non_zeros(counts, quick, monkeypatch):
    wide = np.hstack([counts, np.zeros((len(counts), 180), counts.dtype)])
    ids = np.repeat([0, 1], [25, 35])
    model = DPGDSTransformer(**quick, inference="smooth").fit(wide)
    whole = model.transform(wide, sequence_ids=ids)
    # Room for all non-zeros, but for only six dense rows.
    monkeypatch.setattr(series, "_CELLS_PER_PIECE", counts.size)
    np.testing.assert_array_equal(model.transform(wide, sequence_ids=ids), whole)
    monkeypatch.setattr(series, "_CELLS_PER_PIECE", np.count_nonzero(counts) // 2)
    assert not np.array_equal(model.transform(wide, sequence_ids=ids), whole)


def test_sequences_are_independent(counts, quick):
    ids = np.repeat(["a", "b", "a", "c"], [20, 1, 30, 9])
    for cls, name in ((DPGDSTransformer, "transform"), (DPGDSRegressor, "predict")):
        method = getattr(cls(**quick).fit(counts, sequence_ids=ids), name)
        alone = method(counts[21:51], sequence_ids=ids[21:51])
        np.testing.assert_array_equal(method(counts, sequence_ids=ids)[21:51], alone)


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_no_transition_is_learned_across_a_boundary(solver):
    # Each sequence keeps to one column, and the next always takes the other.
    ids = np.arange(240) // 2
    X = 50 * np.eye(2, dtype=int)[ids % 2]
    model = DPGDSTransformer(2, solver=solver, max_iter=200, random_state=0)
    across = model.fit(X).transitions_[0].diagonal().mean()
    within = model.fit(X, sequence_ids=ids).transitions_[0].diagonal().mean()
    assert across < 0.65 < 0.75 < within


def test_initial_state(counts, quick):
    model = DPGDSTransformer(**quick, initial_state="last").fit(counts[:40])
    following = model.transform(counts[40:])
    whole = model.set_params(initial_state="average").transform(counts)
    np.testing.assert_allclose(following, whole[40:], rtol=1e-4)


@pytest.mark.parametrize("likelihood", ["poisson", "bernoulli", "gamma"])
@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
@pytest.mark.parametrize(
    "options", [{}, {"scale": "per_step"}, {"steady_state": True}], ids=str
)
def test_missing_cells_are_filled_better_than_by_column_means(
    likelihood, solver, options
):
    delta = 3 if likelihood == "bernoulli" else 30
    X, _ = make_dpgds(
        120, 40, 4, likelihood=likelihood, delta=delta, mass=5, random_state=0
    )
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    hidden[[0, 50, 51, -1]] = True
    shown = np.where(hidden, np.nan, X)
    model = DPGDSTransformer(
        4, solver=solver, likelihood=likelihood, max_iter=150, **options
    )
    model.set_params(random_state=0).fit(shown)
    baseline = kl_div(X, np.nanmean(shown, axis=0) + 0.01)[hidden].sum()
    for filled in (model.reconstruct(), model.reconstruct(shown)):
        assert kl_div(X, filled)[hidden].sum() < 0.9 * baseline
        assert filled.sum() == pytest.approx(X.sum(), rel=0.06)
        assert likelihood != "bernoulli" or filled.max() < 1
    assert np.shape(model.delta_) == ((120,) if "scale" in options else ())


def test_auto_likelihood(counts):
    found = [
        DPGDSTransformer(2, max_iter=2).fit(X).likelihood_
        for X in (counts > 0, 1.0 * (counts > 0), counts / 3)
    ]
    assert found == ["bernoulli", "poisson", "gamma"]


def test_real_values_do_not_depend_on_their_unit(quick):
    X, _ = make_dpgds(40, 10, 2, likelihood="gamma", random_state=0)
    small, large = (
        DPGDSRegressor(**quick).fit(X * unit) for unit in (2.0**-30, 2.0**20)
    )
    np.testing.assert_allclose(small.reconstruct() * 2.0**50, large.reconstruct())
    np.testing.assert_allclose(small.forecast() * 2.0**50, large.forecast(), rtol=1e-5)


def test_output_options(counts, quick):
    model = DPGDSTransformer(**quick)
    features = model.fit_transform(counts)
    np.testing.assert_array_equal(features, model.transform(counts))
    rates = model.delta_ * features[:, :4] @ model.components_
    np.testing.assert_allclose(model.inverse_transform(features), rates)
    model.set_params(layers=[1, 0])
    assert model.get_feature_names_out()[[0, 2]].tolist() == [
        "layer1_factor0",
        "layer0_factor0",
    ]
    np.testing.assert_allclose(model.inverse_transform(model.transform(counts)), rates)
    shares = model.set_params(layers=[1], normalize=True).transform(counts)
    np.testing.assert_allclose(
        shares, features[:, 4:] / features[:, 4:].sum(1, keepdims=True)
    )
    assert model.inverse_transform(shares).sum() == pytest.approx(
        counts.sum(), rel=0.05
    )


def test_silent_unless_verbose(counts, quick, capfd):
    DPGDSRegressor(**quick).fit(counts).predict(counts)
    assert capfd.readouterr() == ("", "")
    DPGDSRegressor(**quick, verbose=1).fit(counts)
    assert "20/20" in capfd.readouterr().err
