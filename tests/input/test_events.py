"""From a log of events to a matrix, in each engine."""

import doctest
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSTransformer
from skdpgds.preprocessing import aggregate_by_time, count_events

pytestmark = pytest.mark.filterwarnings("ignore:The dates cover only part")
CONNECTIONS = []


def in_duckdb(frame):
    connection = duckdb.connect()
    CONNECTIONS.append(connection)  # An old DuckDB's tables do not keep theirs open.
    if zone := frame["when"].dt.tz:
        connection.execute(f"set TimeZone = '{zone}'")
    return connection.from_df(frame)


ENGINES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "duckdb": in_duckdb,
}


def events(zone=None):
    """Ten days around the end of summer time, of which the third is empty."""
    rng = np.random.default_rng(0)
    minutes = rng.integers(14_400, size=3000)
    minutes = minutes[(minutes < 2400) | (minutes > 4800)]
    when = pd.Timestamp("2021-10-25", tz=zone) + pd.to_timedelta(minutes, "min")
    what = rng.choice(["tea", "jam", "oats"], len(when))
    return pd.DataFrame(
        {
            "when": when,
            "what": what,
            "n": rng.integers(200, size=len(when), dtype=np.uint8),
        }
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("zone", "freq"),
    [
        (None, "D"),
        (None, "90min"),
        ("Europe/Paris", "D"),
        ("Europe/Paris", "h"),
        ("Asia/Kolkata", "h"),
    ],
)
def test_every_engine_agrees_with_resampling(engine, zone, freq):
    log = events(zone)
    ones = pd.get_dummies(log["what"], dtype=int).set_index(log["when"])
    for value, weights in ((None, 1), ("n", log[["n"]].to_numpy())):
        expected = (ones * weights).resample(freq).sum()
        found = count_events(
            ENGINES[engine](log), "when", "what", value=value, freq=freq
        )
        assert list(map(str, found.index)) == list(map(str, expected.index))
        assert list(found.columns) == ["jam", "oats", "tea"]
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_nulls_are_counted(engine):
    log = events()
    log.loc[:2, "when"], log.loc[10:14, "what"] = pd.NaT, None
    with pytest.raises(ValueError, match="'when' is null in 3 and 'what' is null in 5"):
        count_events(ENGINES[engine](log), "when", "what", freq="D")


def test_a_dask_cluster_does_the_grouping():
    log = events("Europe/Paris")
    cluster = LocalCluster(
        n_workers=2, processes=False, protocol="inproc://", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        found = count_events(ENGINES["dask"](log), "when", "what", freq="D")
        n_run = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(n_run.values()) >= 3
    pd.testing.assert_frame_equal(found, count_events(log, "when", "what", freq="D"))


def test_sparse_columns_and_unknown_values():
    log = events().astype({"n": float})
    log.loc[0, "n"] = np.nan
    dense = count_events(log, "when", "what", value="n", freq="h")
    assert dense.isna().sum().sum() == 1
    found = count_events(log, "when", "what", value="n", freq="h", sparse=True)
    pd.testing.assert_frame_equal(found.sparse.to_dense(), dense)
    with pytest.raises(ValueError, match="no column 'day'"):
        count_events(log, "day", "what", freq="D")


@pytest.mark.filterwarnings("error")
def test_aggregation_reads_what_is_clear():
    counts, periods = aggregate_by_time(
        [[5], [-1], [3]], ["14. 3. 2020", "14. 3. 2020", "25. 3. 2020"], "D"
    )
    assert (counts[[0, -1], 0].tolist(), len(periods)) == ([4, 3], 12)
    counts, _ = aggregate_by_time(
        [[1], [2]], ["2020-01-01 00:00", "2020-01-01 04:40"], "1h30min"
    )
    assert counts.ravel().tolist() == [1, 0, 0, 2]


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("times", "freq", "message"),
    [
        (pd.date_range("2020-01-01", periods=5, freq="MS"), "W", "whole months"),
        (
            pd.date_range("2024-01-01", "2024-03-02"),
            "M",
            "only part of the period 2024-03",
        ),
        (
            [pd.Timestamp(0), *pd.date_range("2024-01-01", periods=30)],
            "D",
            "placeholder date",
        ),
    ],
)
def test_periods_that_would_mislead_warn(times, freq, message):
    with pytest.warns(UserWarning, match=message):
        aggregate_by_time(np.ones((len(times), 1)), times, freq)


def test_doubtful_dates_are_refused():
    with pytest.raises(ValueError, match="ambiguous"):
        aggregate_by_time([[1], [1]], ["4. 3. 2020", "5. 3. 2020"], "D")
    with pytest.raises(ValueError, match="43905"):
        aggregate_by_time([[1], [1]], [pd.Timestamp("2020-03-04"), 43905], "D")


def test_the_how_to_goes_from_a_log_to_a_table_in_under_ten_lines():
    page = Path(__file__).parents[2] / "docs/how_to/data.rst"
    section = page.read_text().partition("Dates and labels")[0]
    lines = doctest.DocTestParser().get_doctest(section, {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner().run(lines)
    assert failed == 0 < attempted < 10


@pytest.mark.parametrize("engine", ["pandas", "polars"])
@pytest.mark.parametrize("offsets", [("+01:00", "+02:00"), ("-08:00", "+09:00")])
def test_mixed_offsets_fall_in_their_own_local_day(engine, offsets):
    when = [f"2024-03-30T{hour}:30{offsets[0]}" for hour in ("00", "23")]
    when += [f"2024-04-01T{hour}:30{offsets[1]}" for hour in ("00", "12", "23")]
    log = ENGINES[engine](pd.DataFrame({"when": when, "what": "tea"}))
    assert list(count_events(log, "when", "what", freq="D")["tea"]) == [2, 0, 3]


@pytest.mark.parametrize("engine", ENGINES)
def test_several_label_columns(engine):
    log = events().assign(big=lambda log: log["n"] > 150)
    found = count_events(ENGINES[engine](log), "when", ["what", "big"], freq="D")
    expected = pd.crosstab(log["when"].dt.floor("D"), [log["what"], log["big"]])
    assert list(found.columns) == list(expected.columns)
    assert found.columns.names == ["what", "big"]
    np.testing.assert_array_equal(found.loc[expected.index], expected)
    with pytest.raises(ValueError, match="column must name"):
        count_events(log, "when", None, freq="D")


def test_a_new_batch_is_counted_into_a_model_s_columns():
    log = events()
    known = count_events(log, "when", "what", freq="D")[["tea", "jam"]].assign(rye=1)
    model = DPGDSTransformer(2, max_iter=1).fit(known)
    for like in (model, make_pipeline(model), known, list(known)):
        with pytest.warns(UserWarning, match=r"1 of the 3 labels.*\['oats'\]"):
            found = count_events(log, "when", "what", freq="D", like=like)
        np.testing.assert_array_equal(found, known.assign(rye=0))
        assert list(found.columns) == ["tea", "jam", "rye"]


@pytest.mark.parametrize("engine", ["pandas", "polars", "duckdb"])
def test_decimal_amounts(engine):
    log = events().assign(n=Decimal("0.25"))
    found = count_events(ENGINES[engine](log), "when", "what", value="n", freq="D")
    np.testing.assert_array_equal(
        4 * found, count_events(log, "when", "what", freq="D")
    )


def test_an_index_like_a_column_and_a_null_in_a_dictionary():
    log = events()
    indexed = dd.from_pandas(log.set_index("when", drop=False), npartitions=2)
    assert count_events(indexed, "when", "what", freq="D").to_numpy().sum() == len(log)
    what = pa.array(["tea", None, "jam"]).dictionary_encode()
    with pytest.raises(ValueError, match="'what' is null in 1"):
        table = pa.table({"when": log["when"][:3].to_numpy(), "what": what})
        count_events(table, "when", "what", freq="D")
