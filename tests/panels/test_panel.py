"""A Panel as a container, and from a log in each engine."""

import pickle
from contextlib import nullcontext

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.datasets import load_grocery_purchases
from skdpgds.preprocessing import count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DAYS = pd.to_datetime(
    ["2024-01-02", "2024-03-05", "2024-01-01", "2024-03-04", "2024-01-03"]
)
TABLE = pd.DataFrame({"who": [*"babab"], "day": DAYS, "tea": range(5), "jam": 1})
ROWS = [[2, 1], [0, 1], [4, 1], [3, 1], [1, 1]]
VALUES = TABLE[["tea", "jam"]].to_numpy()
FORMS = {
    "columns": lambda: Panel(TABLE, "who", times="day"),
    "polars": lambda: Panel(pl.from_pandas(TABLE), "who", times="day"),
    "levels": lambda: Panel(TABLE.set_index(["who", "day"]), "who"),
    "text": lambda: Panel(TABLE.astype({"day": str}).set_index("day"), "who"),
    "steps": lambda: Panel(VALUES, [*"babab"], times=[1, 8, 0, 7, 2]),
    "sparse": lambda: Panel(sparse.coo_matrix(VALUES), TABLE["who"], times=DAYS),
    "list": lambda: Panel.from_sequences([ROWS[:3], ROWS[3:]], [*"ba"]),
}


def dense(X):
    return X.toarray() if sparse.issparse(X) else X


@pytest.mark.parametrize("form", FORMS)
def test_rows_are_gathered_by_label_and_sorted_by_time(form):
    panel = pickle.loads(pickle.dumps(FORMS[form]()))
    assert dense(panel.X).tolist() == ROWS
    assert (
        sparse.issparse(panel.X)
        == sparse.issparse(panel.totals())
        == (form == "sparse")
    )
    assert (panel.ids.tolist(), panel.lengths.tolist()) == (["b", "a"], [3, 2])
    assert "".join(panel.sequence_ids) == "bbbaa" and panel.shape == (2, 2)
    assert panel.totals(as_frame=True).loc["a"].tolist() == [4, 2]
    assert panel.columns is None or list(panel.columns) == ["tea", "jam"]


@pytest.mark.parametrize(
    "key",
    [1, -1, [1], slice(1, None), [False, True], (np.array([1]), ...), pd.Series([1])],
)
def test_selections_keep_all_that_goes_with_the_rows(key):
    known = {"exposure": TABLE["tea"] + 1, "covariates": TABLE[["tea"]]}
    chosen = Panel(TABLE, "who", times="day", **known)[key]
    assert (chosen.ids.tolist(), chosen.X.tolist()) == (["a"], ROWS[3:])
    assert list(chosen.exposure) == [4, 2] and list(chosen.covariates["tea"]) == [3, 1]
    assert list(chosen.times) == [DAYS[3], DAYS[1]]


def test_a_sequence_that_is_drawn_twice_stays_two():
    features = DPGDSTransformer(2, max_iter=4).fit_transform(
        FORMS["steps"]()[[0, 0, 1]]
    )
    assert len(features) == 3 and (features[0] == features[1]).all()


def test_it_cannot_be_changed():
    X = np.ones((2, 3, 4))
    panel, X[0] = Panel.from_sequences(X), 5
    assert panel.totals().max() == 3
    with pytest.raises(ValueError, match="read-only"):
        panel.X[0] = 2
    with pytest.raises(AttributeError):
        panel.ids = None
    with pytest.raises(TypeError, match="totals"):
        np.asarray(panel)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Panel(VALUES, ["a", np.nan, "a", "b", "b"]), "missing labels"),
        (lambda: Panel(VALUES, [*"aaabb"], times=[0, 1, 1, 0, 1]), "a has two rows"),
        (lambda: Panel(VALUES[:0], []), "empty"),
        (lambda: Panel.from_sequences([]), "empty"),
        (lambda: Panel(TABLE, "whom"), "neither a column"),
        (lambda: Panel(-VALUES, [*"aaabb"]), "Negative"),
        (lambda: Panel(VALUES, [*"aaabb"], exposure=[1, 2]), "each row"),
        (lambda: Panel.from_sequences([ROWS, [[1]]]), "Sequence 1 has shape"),
        (lambda: Panel.from_sequences([ROWS, ROWS], [1, 1]), "repeated"),
        (lambda: DPGDSRegressor().fit(np.ones((3, 4, 2))), "Panel.from_sequences"),
        (lambda: DPGDSRegressor().fit([VALUES, VALUES[:2]]), "Panel.from_sequences"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


LOG = pd.DataFrame(
    {
        "who": [9, 9, 9, 4, 4],
        "when": pd.to_datetime(
            [
                "2024-01-02 09:00",
                "2024-01-07 23:00",
                "2024-01-16 08:00",
                "2024-01-10 10:00",
                "2024-01-22 10:00",
            ]
        ),
        "what": ["tea", "tea", "jam", "jam", "oats"],
    }
)
ENGINES = {
    "pandas": lambda log: log,
    "polars": lambda log: pl.from_pandas(log).lazy(),
    "dask": lambda log: dd.from_pandas(log, 2),
    "duckdb": duckdb.from_df,
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("end", "lengths", "totals"),
    [
        (None, [3, 4], [[1, 1, 0], [1, 0, 2]]),
        ("last_event", [3, 3], [[1, 1, 0], [1, 0, 2]]),
        ("2024-01-16", [2, 3], [[1, 0], [1, 2]]),
        (pd.Timestamp("2024-02-01"), [4, 5], [[1, 1, 0], [1, 0, 2]]),
    ],
)
def test_a_log_becomes_a_sequence_for_each_label(engine, end, lengths, totals):
    ends_on_tuesday = end == "2024-01-16"
    told = pytest.warns(match="only part") if ends_on_tuesday else nullcontext()
    with told:
        panel = count_events(
            ENGINES[engine](LOG), "when", "what", by="who", freq="W", end=end
        )
    assert (panel.ids.tolist(), panel.lengths.tolist()) == ([4, 9], lengths)
    assert panel.totals().toarray().tolist() == totals
    assert panel[1].X.toarray()[:3, -1].tolist() == [2, 0, 0]
    assert [str(each.times[0].date()) for each in panel] == ["2024-01-08", "2024-01-01"]


@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
@pytest.mark.parametrize(
    ("freq", "last"), [("2W", "01-08 00"), ("D", "01-21 00"), ("6h", "01-21 18")]
)
def test_any_part_of_a_log_ends_with_the_same_period(zone, freq, last):
    log = LOG.assign(when=LOG["when"].dt.tz_localize(zone))
    for part in (log, log[3:]):
        panel = count_events(
            part, "when", "what", by="who", freq=freq, end="2024-01-21"
        )
        assert f"{panel.times[-1]:%m-%d %H}" == last


def test_like_fixes_the_columns_but_not_the_start():
    with pytest.warns(UserWarning, match="left out"):
        panel = count_events(
            LOG, "when", "what", by="who", freq="W", like=["oats", "x"]
        )
    assert list(panel.columns) == ["oats", "x"] and panel.lengths.tolist() == [3, 4]


def test_bad_ends_and_too_many_periods_are_refused():
    for end, message in (
        ("never", "'end' parameter"),
        ("2020-01-01", "before the first"),
    ):
        with pytest.raises(ValueError, match=message):
            count_events(LOG, "when", "what", by="who", freq="W", end=end)
    when = pd.Timestamp("2024") + pd.to_timedelta(80 * np.arange(100_000) + 1, "s")
    log = pd.DataFrame({"when": when, "who": range(100_000), "what": 0})
    with pytest.raises(MemoryError, match="coarser freq"):
        count_events(log, "when", "what", by="who", freq="s")


def test_the_grocery_log():
    log = load_grocery_purchases()
    panel = count_events(log, "date", "category", by="household", freq="W")
    assert panel.totals().sum() == len(log) and panel.lengths.max() == 53
