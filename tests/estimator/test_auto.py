"""Widths that suit the data, the sample that they learn from, and short series."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import normalize

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds._fit import sample
from skdpgds._fit.sample import learning_sample
from skdpgds._fit.sizing import Size, auto_widths
from skdpgds._input.sequences import bounds_of
from skdpgds._input.series import Series
from skdpgds._utils import memory

BRIEF = {"n_components": "auto", "max_iter": 4, "random_state": 0}


@pytest.mark.parametrize(
    ("size", "for_features", "for_forecasts"),
    [
        (Size(300, 50_000, 10**6), (256, 32, 8), (32, 16, 8)),
        (Size(20, 50_000, 10**6), (80, 32, 8), (32, 16, 8)),
        (Size(300, 50_000, 7000), (70, 32, 8), (32, 16, 8)),
        (Size(300, 200, 50_000), (50, 25, 8), (32, 16, 8)),
        (Size(2**17, 10**6, 10**7), (64, 32, 8), (32, 16, 8)),
        (Size(300, 64, 5000), (32, 8, 4), (32, 8, 4)),
        (Size(1000, 14, 5000), (14, 1, 1), (14, 1, 1)),
        (Size(1, 1, 0), (1, 1, 1), (1, 1, 1)),
    ],
)
def test_the_rule_of_the_manual(size, for_features, for_forecasts):
    assert auto_widths(size, for_features=True) == for_features
    assert auto_widths(size, for_features=False) == for_forecasts


def dense_counts(n_rows, n_features=12):
    return 1 + np.random.default_rng(0).poisson(0.1, (n_rows, n_features))


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
@pytest.mark.parametrize("as_panel", [False, True])
def test_the_widths_follow_the_job(solver, as_panel):
    X, y = dense_counts(400), np.arange(400.0)
    if as_panel:
        X, y = Panel(X, np.arange(400) // 4), y[:100]
    options = BRIEF | {"solver": solver}
    features = DPGDSTransformer(**options).fit(X)
    assert features.n_components == "auto"
    assert features.n_components_ == (48, 32, 8)
    assert features.transform(X).shape[1] == (3 if as_panel else 1) * 88
    assert DPGDSRegressor(**options).fit(X, y).n_components_ == (48, 32, 8)
    assert DPGDSRegressor(**options, blend=False).fit(X).n_components_ == (32, 16, 8)


def test_given_widths_are_shown_too(counts):
    assert DPGDSTransformer(3, max_iter=2).fit(counts).n_components_ == (3,)
    assert not hasattr(DPGDSTransformer(), "n_components_")
    with pytest.raises(ValueError, match=r"n_components.*'auto'"):
        DPGDSTransformer("wide").fit(counts)


def test_a_first_fit_fixes_the_widths_and_a_stream_expects_more_rows():
    model = DPGDSTransformer(**BRIEF, warm_start=True).fit(dense_counts(20))
    model = pickle.loads(pickle.dumps(model))
    assert model.fit(dense_counts(400)).n_components_ == (20, 2, 1)
    stream = DPGDSTransformer(**BRIEF, solver="sgmcmc").partial_fit(dense_counts(20))
    assert stream.partial_fit(dense_counts(20)).n_components_ == (48, 32, 8)
    shallow = DPGDSTransformer(3, max_iter=2, warm_start=True).fit(dense_counts(20))
    with pytest.raises(ValueError, match="n_components was"):
        shallow.set_params(n_components="auto").fit(dense_counts(20))


@pytest.mark.parametrize(
    ("n_sequences", "longest", "n_runs"),
    [(20_000, 3, 2500), (900, 90, 550), (9, 9000, 9)],
)
def test_a_sample_has_runs_from_many_sequences(n_sequences, longest, n_runs):
    lengths = np.random.default_rng(0).integers(longest, size=n_sequences) + 1
    numbers = np.arange(lengths.sum())
    X = np.column_stack([numbers, np.arange(n_sequences).repeat(lengths)]) + 1
    found = learning_sample(Series(X, bounds_of(lengths)), width=40)
    rows, owners = found.dense().T
    assert 5000 <= len(rows) < 5700
    assert len(set(owners)) == len(found.bounds) - 1 >= 0.95 * n_runs
    assert np.flatnonzero(np.diff(owners)).tolist() == (found.bounds[1:-1] - 1).tolist()
    assert (np.diff(rows)[np.diff(owners) == 0] == 1).all()


def test_a_sample_of_sparse_rows_still_fills_its_factors():
    X = sparse.random(60_000, 10, density=0.02, format="csr", random_state=0)
    found = learning_sample(Series(X, np.arange(0, 60_001, 6)), width=40)
    assert found.summary.n_cells == pytest.approx(4000, rel=0.1)


@pytest.fixture
def tastes(monkeypatch):
    """A Panel that is over thrice its sample, with a label that lies in one column."""
    monkeypatch.setattr(sample, "_SAMPLE_ROWS", 600)
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.5, 2, size=(600, 16))
    X = rng.poisson(rates.repeat(6, axis=0))
    return Panel(X, np.arange(3600) // 6), np.sqrt(rates[:, 0])


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_factors_from_a_sample_serve_all_rows(tastes, solver):
    panel, y = tastes
    options = BRIEF | {"solver": solver, "max_iter": 20}
    model = DPGDSTransformer(**options).fit(panel)
    assert len(model._model.chains[0].layers[0].theta) < 3600 / 3
    assert [theta.shape for theta in model.theta_] == [(3600, k) for k in (64, 32, 8)]
    assert np.corrcoef(model.reconstruct().ravel(), panel.X.ravel())[0, 1] > 0.7

    features = model.transform(panel)
    roots = np.sqrt(features)
    assert RidgeCV().fit(roots[:400], y[:400]).score(roots[400:], y[400:]) > 0.7
    compact = DPGDSTransformer(**options, store_states=False, n_threads=1).fit(panel)
    np.testing.assert_array_equal(compact.transform(panel), features)


def test_only_the_states_of_a_large_panel_need_its_memory(tastes, monkeypatch):
    panel = Panel(sparse.csr_array(dense_counts(300_000)), np.arange(300_000) // 6)
    monkeypatch.setattr(memory, "_limits", lambda: [200e6])
    with pytest.raises(MemoryError, match="store_states=False"):
        DPGDSTransformer(**BRIEF).fit(panel)
    assert DPGDSTransformer(**BRIEF, store_states=False).fit(panel).n_iter_ == 4


def eras(n_rows=160):
    """Four eras, each with three topics of its own that come and go."""
    rng = np.random.default_rng(0)
    is_open = np.eye(4).repeat(n_rows // 4, axis=0).repeat(3, axis=1)
    activity = is_open * rng.gamma(1, 10, (n_rows, 12))
    return rng.poisson(activity.repeat(4, axis=1))


def test_the_top_layer_of_a_short_series_has_distinct_factors():
    model = DPGDSTransformer((12, 8, 4), max_iter=600, random_state=0).fit(eras())
    directions = normalize(model.project_components(2))
    cosines = directions @ directions.T
    assert cosines[np.triu_indices(4, 1)].mean() < 0.5
    assert model.persistence_[1] < 0.97
