"""Input that could be misread is read rightly, or told of. Sound input is not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.preprocessing import count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
X = np.random.default_rng(0).poisson(9, (48, 3))
IDS, STEPS = np.divmod(np.arange(48), 6)
TABLE = pd.DataFrame(X, columns=[*"abc"]).assign(shop=IDS)


def quick(cls=DPGDSRegressor):
    return cls(2, max_iter=4, random_state=0)


def counted(times, freq="D", items="tea"):
    return count_events(pd.DataFrame({"t": times, "i": items}), "t", "i", freq=freq)


@pytest.mark.parametrize("rows_together", [1, 3])
def test_sequences_that_take_turns_are_told_of(rows_together):
    order = np.argsort(STEPS // rows_together, kind="stable")
    with pytest.warns(UserWarning, match=r"labels come back.*Panel"):
        quick().fit(X[order], sequence_ids=IDS[order], times=STEPS[order])
    quick().fit(X, sequence_ids=IDS % 2).fit(X, sequence_ids=IDS % 2, times=STEPS)


@pytest.mark.parametrize("form", [pd.DataFrame, np.array, sparse.csr_array])
def test_a_column_of_labels_is_not_counted_in_silence(form):
    with pytest.warns(UserWarning, match="equals sequence_ids"):
        quick().fit(form(TABLE), sequence_ids=IDS)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas])
def test_a_named_column_of_labels_is_remembered(form):
    model = make_pipeline(features := quick(DPGDSTransformer), Ridge())
    model.fit(form(TABLE), X[:, 0], dpgdstransformer__sequence_ids="shop")
    expected = model[-1].predict(features.transform(TABLE[[*"abc"]], sequence_ids=IDS))
    np.testing.assert_array_equal(model.predict(form(TABLE)), expected)
    assert len(features.get_feature_names_out(TABLE.columns)) == 2


def test_many_sequences_without_their_labels_are_told_of():
    model = quick().fit(X, sequence_ids=IDS)
    with pytest.warns(UserWarning, match=r"no sequence_ids.*Panel"):
        model.predict(X)
    model.predict(X[:12])
    quick().fit(X[:6]).predict(X)


def test_one_series_and_its_next_values_are_forecast():
    x = pd.Series(X[:, 0], pd.date_range("2024", periods=48))
    model, framed = quick().fit(x[:30], x[1:31]), quick().fit(x[:30].to_frame())
    assert model.target_ == "next_step"
    np.testing.assert_array_equal(model.predict(x[30:]), framed.predict(x[30:])[:, 0])
    assert model.score(x[30:-1], x[31:].to_numpy()) == framed.score(x[30:-1], x[31:])


def test_a_sparse_target_is_scored():
    model = quick().fit(X, y := sparse.csr_array(X[:, :2] // 9))
    assert model.score(X, y) == model.score(X, y.toarray())


def test_a_level_that_names_the_sequence_is_not_its_time():
    cohorts = pd.period_range("2020-01", periods=8, freq="M")[IDS]
    frame = pd.DataFrame(X, pd.MultiIndex.from_arrays([cohorts, cohorts + STEPS]))
    assert str(quick().fit(frame, sequence_ids=IDS).forecast().index[0]) == "2021-02"


def test_dates_for_the_rows_ahead_label_them():
    days = pd.to_datetime(["2024-05-01", "2024-05-02"])
    assert list(quick().fit(X).forecast_table(2, times=days)["time"][::3]) == list(days)


@pytest.mark.parametrize(("before", "level"), [(0, 300), (400, 30)])
def test_a_new_level_is_kept(before, level):
    rng = np.random.default_rng(5)
    rows = rng.poisson(30, (220, 5))
    rows[:, 1] = rng.poisson(np.where(np.arange(220) < 205, before, level))
    found = DPGDSRegressor(random_state=0).fit(rows).forecast(14)[:, 1]
    assert found == pytest.approx(level, abs=0.12 * abs(level - before))


@pytest.mark.parametrize(
    ("ending", "utc"),
    [
        ("GMT+1", "09:00"),
        ("UTC-3", "13:00"),
        ("GMT+5:30", "04:30"),
        ("GMT-0800", "18:00"),
        ("-05:00", "15:00"),
    ],
)
@pytest.mark.parametrize("day", ["2024-01-15", "15 Jan 2024"])
def test_an_offset_keeps_its_sign(day, ending, utc):
    found = counted([f"{day} {hour}:00:00 {ending}" for hour in (10, 11)], "30min")
    assert found.index[0] == pd.Timestamp(f"2024-01-15 {utc}", tz="UTC")


@pytest.mark.parametrize(
    "slot", ["{:02}:00-{:02}:00", "{}:00 - {}:00", "{0:02}:00-{0:02}:59"]
)
def test_a_slot_is_read_as_its_start(slot):
    found = counted([f"2024-01-15 {slot.format(h, h + 1)}" for h in (8, 9, 9, 11)], "h")
    assert (
        found["tea"].tolist() == [1, 2, 0, 1]
        and str(found.index[0]) == "2024-01-15 08:00:00"
    )


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y %H:%M", "%d-%b-%y"])
def test_a_log_that_reads_in_one_way_is_read(form):
    days = pd.date_range("2024-01-05", periods=40)
    assert list(counted(days.strftime(form)).index) == list(days)


def test_a_year_of_two_digits_is_not_decades_ahead():
    months = pd.date_range("1966", periods=48, freq="MS").strftime("%b-%y")
    assert quick().fit(pd.DataFrame(X, months)).forecast().index[0].year == 1970


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame(np.vstack([X, X.sum(axis=0)])), "total of all the others"),
        (pd.DataFrame(np.vstack([X.sum(axis=0), X])), "Row 0 of X is the total"),
        (pd.DataFrame(X, [*map(str, range(1970, 2017)), "Mean"]), "'Mean' among"),
        (pd.DataFrame(X, range(2020, 1972, -1)), "newest first"),
        (pd.DataFrame(X[:12], range(202412, 202400, -1)), "newest first"),
    ],
)
def test_rows_that_are_no_run_of_steps_are_told_of(frame, message):
    with pytest.warns(UserWarning, match=message):
        quick().fit(frame)


@pytest.mark.parametrize("other", ["Green tea", "green  tea ", "green\xa0tea"])
def test_labels_that_are_typed_in_two_ways_are_told_of(other):
    with pytest.warns(UserWarning, match="kept apart"):
        counted(["2024-01-01"] * 2, items=["green tea", other])


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("cell", ["1,200", "<5"])
def test_a_dirty_cell_is_shown(read, cell):
    with pytest.raises(ValueError, match=f"'{cell}' at row 2"):
        quick().fit(read(io.StringIO(f'a,b\n1,2\n3,4\n5,"{cell}"\n')))


def test_a_totals_row_in_a_log_is_shown():
    with pytest.raises(ValueError, match=r"cannot be read as dates.*'Total'"):
        counted(["2024-01-01", "2024-01-02", "Total"])
