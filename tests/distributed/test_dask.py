"""One chain over a Dask collection, on clusters that these tests start."""

import gc
import pickle
import time

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from checks import search_and_chains
from distributed import Client, LocalCluster
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds._inference.sweep import Sweeper
from skdpgds._kernels.threads import allowed_threads
from skdpgds._utils import memory as _memory
from skdpgds.datasets import make_dpgds

X, _ = make_dpgds(240, 20, 3, random_state=0)
IDS = np.repeat(np.arange(8), [30, 5, 25, 90, 30, 1, 29, 30])
# The fourth sequence covers a whole chunk, and there is an empty one.
CHUNKS = (50, 0, 20, 40, 70, 60)


def local_cluster(**options):
    return LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, **options
    )


@pytest.fixture(scope="module")
def threads():
    with local_cluster(processes=False, protocol="inproc://") as cluster:
        yield cluster


@pytest.fixture
def client(threads):
    with Client(threads) as client:
        yield client


def small(**options):
    return DPGDSTransformer(
        **{"n_components": 3, "max_iter": 6, "random_state": 0} | options
    )


def chunked(values, chunks=CHUNKS):
    return da.from_array(values, (chunks, *values.shape[1:]))


def frame():
    table = pd.DataFrame(X, 1000 + np.arange(240)).add_prefix("word").assign(shop=IDS)
    return table, dd.from_pandas(table, npartitions=5)


def assert_freed(client):
    def n_held(dask_worker):
        return len(dask_worker.state.actors) + len(dask_worker.data)

    for _ in range(200):
        gc.collect()
        if not sum(client.run(n_held).values()):
            return
        time.sleep(0.05)
    raise AssertionError(client.run(n_held))


@pytest.mark.parametrize("scale", ["constant", "per_step"])
def test_the_fit_agrees_with_a_local_one_and_works_without_dask(client, scale):
    effort = np.random.default_rng(0).uniform(0.5, 1, 240)
    counts = np.random.default_rng(0).binomial(X, effort[:, None])
    known = {"sequence_ids": IDS, "exposure": effort}
    lazy = {"sequence_ids": chunked(IDS), "exposure": chunked(effort, (100, 140))}
    options = {"n_components": (3, 2), "max_iter": 40, "scale": scale}
    model = small(**options).fit(chunked(counts).map_blocks(sparse.csr_array), **lazy)
    local = small(**options).fit(counts, **known)
    assert [each.chunks[0] for each in model.theta_] == [(150, 90)] * 2
    means = np.asarray(model.theta_[0]) @ model.components_
    means *= (np.asarray(model.delta_) * effort / effort.mean())[:, None]
    errors = [np.abs(each - counts).sum() for each in (means, local.reconstruct())]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)
    one_factor = small(n_components=1, scale=scale).fit(counts, **known)
    assert errors[0] < 0.5 * np.abs(one_factor.reconstruct() - counts).sum()

    saved = pickle.dumps(model)
    assert b"dask" not in saved
    loaded = pickle.loads(saved)
    assert loaded.theta_[0].shape == (0, 3)
    assert loaded.score(counts, **known) == pytest.approx(
        local.score(counts, **known), rel=0.02
    )
    assert loaded.set_params(warm_start=True).fit(counts, **known).n_iter_ == 80
    with pytest.raises(ValueError, match="stayed on the cluster"):
        model.reconstruct()


def test_a_frame_with_a_column_of_labels(client):
    table, lazy = frame()
    model = small(half_lives=3, n_chains=2).fit(lazy, sequence_ids="shop")
    assert list(model.feature_names_in_) == list(table.columns[:-1])
    found = model.transform(lazy, sequence_ids="shop")
    expected = model.set_output(transform="pandas").transform(
        table, sequence_ids="shop"
    )
    pd.testing.assert_frame_equal(found.compute(), expected)
    again = model.transform(lazy.drop(columns="shop"), sequence_ids=lazy["shop"])
    pd.testing.assert_frame_equal(again.compute(), expected)
    assert (
        model.set_params(warm_start=True).fit(lazy, sequence_ids="shop").n_iter_ == 12
    )


@pytest.mark.parametrize(
    ("counts", "name"), [(X > 5, "bernoulli"), (X / 3, "gamma")], ids=["0 or 1", "real"]
)
def test_other_likelihoods_and_early_stopping(client, counts, name):
    model = small(early_stopping=True, max_iter=1000)
    model.fit(chunked(counts, (120, 120)), sequence_ids=IDS)
    assert model.likelihood_ == name and model.n_iter_ < 1000
    local = small(max_iter=200).fit(counts, sequence_ids=IDS)
    assert model.score(counts) == pytest.approx(local.score(counts), rel=0.03)
    one_factor = small(n_components=1, max_iter=40).fit(counts, sequence_ids=IDS)
    # Scores are negative, so this asks for at most 70% of one factor's loss.
    assert model.score(counts) > 0.7 * one_factor.score(counts)


@pytest.mark.parametrize("options", [{}, {"inference": "smooth"}])
@pytest.mark.parametrize("ids", [IDS, None], ids=["sequences", "one"])
def test_transform_is_lazy_and_equals_the_local_result(options, ids):
    def refuse(*_, **__):
        raise AssertionError("it computed")

    model = small(n_components=(3, 2), half_lives=4, **options).fit(X)
    with dask.config.set(scheduler=refuse):
        found = model.transform(
            chunked(X), sequence_ids=ids if ids is None else chunked(ids)
        )
    expected = model.transform(X, sequence_ids=ids)
    model.fit(X[::-1])
    assert found.chunks[0] == tuple(filter(None, CHUNKS))
    np.testing.assert_array_equal(found.compute(scheduler="sync"), expected)


def test_bad_values_and_lengths_give_the_usual_errors(client):
    bad = X.copy()
    bad[200, 4] = -1
    with pytest.raises(ValueError, match=r"-1 at row 50, column 4.*from row 150"):
        small().fit(chunked(bad), sequence_ids=IDS)
    with pytest.raises(ValueError, match="sequence_ids has 239 rows"):
        small().fit(chunked(X), sequence_ids=IDS[1:])
    with pytest.raises(ValueError, match="fraction"):
        small(likelihood="poisson").fit(chunked(X / 2), sequence_ids=IDS)
    assert_freed(client)


@pytest.mark.parametrize(
    ("model", "counts", "ids", "reason"),
    [
        (small(), X, None, "no sequence_ids"),
        (small(solver="sgmcmc"), X, IDS, "solver='gibbs'"),
        (small(likelihood="negative_binomial"), X, IDS, "another likelihood"),
        (small(), np.where(X == 7, np.nan, X), IDS, "single cells are missing"),
        (DPGDSRegressor(2, max_iter=2, random_state=0), X, IDS, "Only the transformer"),
    ],
)
def test_the_rest_is_fitted_locally_if_it_fits(
    client, monkeypatch, model, counts, ids, reason
):
    expected = model.fit(counts, sequence_ids=ids).components_
    lazy = da.from_array(counts, (100, 7))
    np.testing.assert_array_equal(
        model.fit(lazy, sequence_ids=ids).components_, expected
    )
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_memory, "_limits", lambda: [1000])
    with pytest.raises(MemoryError, match=reason):
        model.fit(lazy, sequence_ids=ids)


def after_some_sweeps(monkeypatch, action):
    calls, sweep = iter(range(3)), Sweeper.sweep

    def interrupted(*arguments):
        if next(calls, None) == 2:
            action()
        sweep(*arguments)

    monkeypatch.setattr(Sweeper, "sweep", interrupted)


def test_ctrl_c_frees_the_workers(client, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    model = small().fit(X)
    before = joblib.hash(model)
    after_some_sweeps(monkeypatch, interrupt)
    with pytest.raises(KeyboardInterrupt) as kept_alive:
        model.fit(chunked(X), sequence_ids=IDS)
    assert_freed(client)
    assert joblib.hash(model) == before and kept_alive


@pytest.fixture(scope="module")
def processes():
    with local_cluster(host="127.0.0.1") as cluster:
        yield cluster


def test_joblib_hands_searches_and_chains_to_a_cluster(processes, counts):
    with Client(processes) as client, joblib.parallel_config("dask"):
        found = search_and_chains(counts, -1)
        n_run = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert client.submit(allowed_threads).result() == 1
    assert sum(n_run.values()) >= 2
    np.testing.assert_array_equal(found, search_and_chains(counts, None))


def test_processes_give_the_same_chain_and_a_lost_one_a_clear_error(
    threads, processes, monkeypatch
):
    lazy = {"X": chunked(X), "sequence_ids": IDS}
    with Client(threads):
        expected = small(n_components=(3, 2)).fit(**lazy).components_
    with Client(processes):
        model = small(n_components=(3, 2)).fit(**lazy)
        np.testing.assert_array_equal(model.components_, expected)
        after_some_sweeps(monkeypatch, processes.workers[0].process.process.kill)
        with pytest.raises(RuntimeError, match="worker was lost"):
            model.fit(**lazy)
    np.testing.assert_array_equal(model.components_, expected)


TABLE = pd.DataFrame(X).add_prefix("c").assign(shop=IDS)


def quick(**options):
    return DPGDSTransformer(3, max_iter=6, random_state=0, **options)


@pytest.mark.parametrize("inference", ["filter", "smooth"])
@pytest.mark.parametrize("labels", ["shop", IDS])
def test_lazy_features_line_up_with_their_frame(inference, labels, tmp_path):
    for part in range(4):  # The files' row numbers repeat.
        TABLE[60 * part :][:60].to_csv(tmp_path / f"{part}.csv", index=False)
    model = quick(inference=inference).fit(TABLE, sequence_ids="shop")
    lazy, expected = dd.read_csv(tmp_path / "*.csv"), model.transform(TABLE)
    rows = lazy if isinstance(labels, str) else lazy.drop(columns="shop")
    features = model.transform(rows, sequence_ids=labels)
    with dask.config.set(scheduler="sync"):
        found = features.assign(shop=lazy["shop"]).compute()
        np.testing.assert_array_equal(found, np.column_stack([expected, IDS]))
        np.testing.assert_array_equal(features.partitions[2], expected[120:180])
        fewer = model.transform(lazy[lazy["shop"] != 3])  # One partition is left empty.
        np.testing.assert_array_equal(fewer, model.transform(TABLE[IDS != 3]))


def test_a_mask_outlasts_the_joining_of_blocks():
    masked, model = np.ma.masked_greater(X, 60), quick().fit(X)
    parts = [[X[:50, :9], masked[:50, 9:]], [masked[50:, :9], X[50:, 9:]]]
    lazy = da.block([[da.from_array(p, asarray=False) for p in row] for row in parts])
    whole = np.ma.vstack([np.ma.hstack(row) for row in parts])
    found = model.transform(lazy, sequence_ids=IDS).compute(scheduler="sync")
    np.testing.assert_array_equal(found, model.transform(whole, sequence_ids=IDS))


@pytest.mark.parametrize("form", ["polars", "categories", "sparse", "zoned", "chunks"])
def test_keywords_beside_a_collection_are_read_as_local_ones(form):
    kinds = pd.Categorical(np.array([*"abc"])[np.arange(240) % 3])
    known = {
        "polars": {"covariates": pl.DataFrame({"kind": list(kinds)})},
        "categories": {"covariates": pd.DataFrame({"kind": kinds})},
        "sparse": {"covariates": sparse.coo_matrix(np.eye(3)[kinds.codes][:, 1:])},
        "zoned": {
            "times": pd.date_range("2021-03-20", periods=240, freq="h", tz="CET")
        },
        "chunks": {"exposure": da.from_array(1.0 + kinds.codes, ((9, 100, 31, 100),))},
    }[form] | {"sequence_ids": IDS}
    frame = TABLE.drop(columns="shop")
    model = quick(season=24 if form == "zoned" else None).fit(frame, **known)
    found = model.transform(dd.from_pandas(frame, 4), **known).compute(scheduler="sync")
    np.testing.assert_array_equal(found, model.transform(frame, **known))


def test_a_source_s_own_error_is_not_taken_for_a_lost_worker(client):
    def read(_):
        raise ConnectionRefusedError("no database")

    with pytest.raises(ConnectionRefusedError, match="no database"):
        quick().fit(dd.from_map(read, range(2), meta=TABLE[:0]), sequence_ids="shop")


def test_a_fit_holds_on_to_its_workers_and_theta_needs_its_client():
    with (
        local_cluster(processes=False, protocol="inproc://") as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=1, maximum=2, interval="50ms", wait_count=10)
        model = quick().set_params(max_iter=40)
        assert model.fit(dd.from_pandas(TABLE, 4), sequence_ids="shop").n_iter_ == 40
    with pytest.raises(ValueError, match="client has closed"):
        model.theta_  # noqa: B018
    assert model.transform(TABLE).shape == (240, 3)


def test_a_model_without_states_leaves_nothing_on_the_cluster(client):
    labels = chunked(IDS)
    expected = small().fit(chunked(X), sequence_ids=labels).transform(X)
    model = small(store_states=False).fit(chunked(X), sequence_ids=labels)
    assert_freed(client)
    np.testing.assert_array_equal(model.transform(chunked(X)).compute(), expected)
    with pytest.raises(AttributeError, match="store_states=False"):
        _ = model.theta_


def test_only_the_draws_of_single_rows_stay_behind(client):
    model = small(keep_draws=3).fit(chunked(X), sequence_ids=chunked(IDS))
    assert set(model.draws_) == {"components", "transitions_0", "delta"}
    np.testing.assert_allclose(model.draws_["delta"], model.trace_["delta"][:, 3:])
    assert model.theta_[0].shape == (240, 3)
