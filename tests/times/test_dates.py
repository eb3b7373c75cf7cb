"""Dates in every form, and the dates that follow them."""

import datetime
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
DAYS = pd.date_range("2020-01-01", periods=40)


def dated(index):
    return pd.DataFrame(
        np.arange(3 * len(index)).reshape(-1, 3) % 7, index, list("abc")
    )


def tiny(season=None, **options):
    return DPGDSRegressor(2, max_iter=1, season=season, random_state=0, **options)


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), index_col=0, **options)


STEPS = [
    *["15min", "1h30min", "h", "6h", "D", "3D", "B", "W-WED", "2W-SUN", "bh"],
    *["MS", "ME", "BME", "SMS", "QS-FEB", "QE", "YS", "WOM-2TUE"],
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    pd.offsets.CustomBusinessDay(holidays=["2021-03-24", "2021-04-05", "2021-11-02"]),
    pd.offsets.CustomBusinessHour(start="07:00", end="12:00", weekmask="Mon Sat"),
    pd.DateOffset(months=2),
    pd.DateOffset(days=10),
]
ZONES = [
    *[None, "UTC", "Europe/Paris", "America/New_York", "Asia/Kathmandu"],
    "Australia/Lord_Howe",
    tz.gettz("Europe/Berlin"),
    datetime.timezone(datetime.timedelta(hours=-3.5)),
]
# Each is shortly before some of the zones change their clocks.
STARTS = [
    "2021-03-13 09:00",
    "2021-03-27 11:00",
    "2021-10-02 10:00",
    "2021-10-11 09:00",
]


@settings(max_examples=80)
@given(
    *map(st.sampled_from, (STEPS, ZONES, STARTS)), st.integers(4, 25), st.integers(1, 4)
)
def test_a_prefix_forecasts_the_rest(step, zone, start, n_train, n_new):
    index = pd.date_range(start, periods=32, freq=step, tz=zone, name="when")
    X = dated(index)
    model = pickle.loads(pickle.dumps(tiny().fit(X[:n_train])))
    frames = model.forecast(32 - n_train), model.forecast(3, X[n_train:29])
    later = n_train + n_new
    for frame in (*frames, model.update(X[n_train:later]).forecast(32 - later)):
        assert frame.index.name == "when"
        assert [str(each) for each in frame.index] == [
            str(each) for each in index[-len(frame) :]
        ]


SPELLINGS = {
    "no frequency": lambda i: pd.DatetimeIndex(list(i)),
    "dates": lambda i: pd.Index(i.date),
    "iso": lambda i: i.strftime("%Y-%m-%d"),
    "utc text": lambda i: i.strftime("%Y-%m-%d %H:%M:%S+00:00"),
    "month names": lambda i: i.strftime("%d %b %Y"),
    "categorical": pd.CategoricalIndex,
    "a level": lambda i: pd.MultiIndex.from_product([["shop"], i]),
}


@settings(max_examples=25)
@given(
    st.sampled_from(sorted(SPELLINGS)),
    st.sampled_from(["D", "B", "W", "MS", "ME", "QS"]),
    st.integers(12, 30),
)
def test_the_step_is_found_in_any_spelling(spelling, step, n_train):
    index = pd.date_range("2019-12-20", periods=36, freq=step)
    X = dated(SPELLINGS[spelling](index))
    model = tiny().fit(X[:n_train]).update(X[n_train : n_train + 1])
    found = model.forecast(35 - n_train).index
    assert list(found.tz_localize(None)) == list(index[n_train + 1 :])
    with pytest.raises(ValueError, match="seen already"):
        model.update(X[n_train : n_train + 2])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=30, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2021-03-06", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/Paris"),
        pd.period_range("1790", periods=30, freq="Y"),
        pd.period_range("2020-01-01", periods=30, freq="3D"),
        pd.period_range("2020-01-01", periods=30, freq="W"),
        pd.timedelta_range("0s", periods=30, freq="10min"),
    ],
    ids=lambda index: f"{index[0]} {index[1]}",
)
def test_periods_spans_and_steps_that_must_be_inferred(index):
    X = dated(
        index[list(range(30))]
        if type(index) is pd.PeriodIndex
        else type(index)(list(index))
    )
    model = tiny().fit(X[:20])
    frames = model.forecast_interval(10)[1], model.forecast(9, X[20:21])
    for frame in (*frames, model.update(X[20:21]).update(X[21:24]).forecast(6)):
        assert list(frame.index) == list(index[-len(frame) :])


@pytest.mark.parametrize(
    ("zone", "last", "hours"),
    [
        ("Africa/Cairo", "2024-04-24", [0, 1, 0]),
        ("America/Sao_Paulo", "2017-10-13", [0, 1, 0]),
        ("America/Havana", "2023-11-03", [0, 0, 0]),
    ],
)
def test_clocks_that_change_at_midnight(zone, last, hours):
    model = tiny().fit(dated(pd.date_range(end=last, periods=9, tz=zone)))
    future = model.forecast(3)
    assert list(future.index.date) == list(pd.date_range(last, periods=4).date[1:])
    assert list(future.index.hour) == hours
    assert model.update(future[:2].round()).forecast().index[0] == future.index[2]


@pytest.mark.parametrize(
    "spelling",
    [*SPELLINGS.values(), lambda i: i.to_period("D"), lambda i: i.strftime("%d/%m/%Y")],
)
@pytest.mark.parametrize(
    ("order", "message"),
    [([23, 22, 21, 20], "newest first"), ([20, 22, 21, 23], "unsorted")],
)
def test_disorder_is_refused(spelling, order, message):
    with pytest.raises(ValueError, match=message):
        DPGDSTransformer().fit(dated(spelling(DAYS[order])))


def test_repeats_and_rows_that_are_no_dates_are_refused():
    with pytest.raises(ValueError, match="repeated"):
        tiny().fit(dated(DAYS[[0, 1, 1, 2]]))
    with pytest.raises(ValueError, match="'Total' at row 40"):
        tiny().fit(dated([*DAYS.strftime("%Y-%m-%d"), "Total"]))
    with pytest.raises(ValueError, match="missing dates"):
        tiny().fit(dated(DAYS.insert(3, pd.NaT)))


@pytest.mark.parametrize("index", [DAYS.delete(5), DAYS.delete(5).to_period("D")])
def test_uneven_spacing_warns(index):
    with pytest.warns(UserWarning, match="aggregate_by_time"):
        assert isinstance(tiny().fit(dated(index)).forecast(), np.ndarray)


def test_each_sequence_has_its_own_dates_and_a_few_rows_keep_the_step():
    days = pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=20)))
    model = tiny().fit(dated(days[:10]))
    assert model.update(dated(days[10:13])).forecast(7).index.equals(days[13:])
    model.fit(dated(days[:10].append(days[:3])), sequence_ids=[0] * 10 + [1] * 3)
    assert model.forecast(7).index.equals(days[3:10])


@pytest.mark.parametrize(
    "train", [DAYS, DAYS.to_period("D"), DAYS.tz_localize("Asia/Tokyo")]
)
def test_every_new_date_is_read(train):
    model, X = tiny(solver="sgmcmc").fit(dated(train[:20])), dated(DAYS)
    for method in (model.update, model.partial_fit):
        with pytest.raises(ValueError, match="seen already"):
            method(X[19:25])
        with pytest.raises(ValueError, match="another step"):
            method(X[20::7])
    for method in (
        model.predict,
        model.score,
        model.surprise,
        lambda X: model.forecast(1, X),
    ):
        with pytest.warns(UserWarning, match="seen already"):
            method(X[10:25])
        with pytest.warns(UserWarning, match="row 2 is dated 2020-01-24.*Fill the gap"):
            method(X.iloc[[20, 21, 23, 24]])
    model.update(through_csv(X[20:21]))
    assert model.forecast().index[0] == train[21]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pl.DataFrame])
def test_times_date_rows_that_have_no_index(form):
    X = dated(DAYS)
    model = tiny(season=7).fit(form(X[:30].to_numpy()), times=DAYS[:30].to_numpy())
    model.update(form(X[30:33].to_numpy()), times=list(DAYS[30:33].date))
    expected = tiny(season=7).fit(X[:30]).update(X[30:33]).forecast(2)
    np.testing.assert_array_equal(model.forecast(2), expected)
    assert list(model.forecast_table(2)["time"]) == list(DAYS[33:35].repeat(3))


def test_times_that_disagree_are_refused():
    X = dated(DAYS).reset_index(drop=True)
    with pytest.raises(ValueError, match="index of times disagrees"):
        tiny().fit(X, times=pd.Series(DAYS, X.index[::-1]))
    with pytest.raises(ValueError, match="times disagrees"):
        tiny().fit(dated(DAYS), times=DAYS.shift(1))
    with pytest.raises(ValueError, match="needs 40 rows"):
        tiny().fit(X, times=DAYS[1:])


def test_forecast_table():
    X = dated(DAYS)
    model = tiny().fit(X)
    table = model.forecast_table(4, coverage=0.5)
    assert list(table.columns) == ["time", "feature", "mean", "lower", "upper"]
    wide = model.forecast(4), *model.forecast_interval(4, coverage=0.5)
    for name, expected in zip(table.columns[2:], wide, strict=True):
        found = table.pivot(index="time", columns="feature", values=name)
        pd.testing.assert_frame_equal(
            found, expected, check_names=False, check_freq=False
        )
    plain = tiny().fit(X.to_numpy()).forecast_table(2)
    assert plain[["time", "feature"]].to_numpy().tolist() == [
        [t, v] for t in (1, 2) for v in range(3)
    ]
    years = tiny().fit(X.to_numpy(), times=np.arange(1800, 2000, 5)).forecast_table(2)
    assert list(years["time"].unique()) == [2000, 2005]


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_polars_table_comes_back_in_its_types(zone):
    times = pl.date_range(
        datetime.date(2021, 3, 1), datetime.date(2021, 3, 30), eager=True
    )
    times = (
        times
        if zone is None
        else times.cast(pl.Datetime("us")).dt.replace_time_zone(zone)
    )
    X = pl.DataFrame(dated(DAYS[:26]).to_dict("list"))
    table = tiny().fit(X, times=times[:26]).forecast_table(4)
    assert table["time"].dtype == times.dtype
    assert table["time"].to_list()[::3] == times[26:].to_list()
    assert table["feature"].to_list() == list("abc") * 4


@pytest.mark.parametrize(
    "columns",
    [
        pd.Index([30, 10, 20], name="sku"),
        pd.Index([1, "b", 2.5]),
        pd.MultiIndex.from_tuples(
            [("n", 1), ("n", 2), ("s", 1)], names=["shop", "item"]
        ),
        pd.interval_range(0, 30, 3),
        pd.CategoricalIndex(["z", "x", "y"], ordered=True),
        pd.period_range("2020", periods=3, freq="Y"),
    ],
    ids=lambda columns: type(columns).__name__,
)
def test_labels_come_back_as_they_went_in_and_match_their_text(columns):
    X = dated(DAYS).set_axis(columns, axis=1)
    model = pickle.loads(pickle.dumps(tiny().fit(X[:30])))
    pd.testing.assert_index_equal(model.forecast().columns, columns)
    read = through_csv(X[30:], header=list(range(columns.nlevels)))
    np.testing.assert_array_equal(model.predict(read), model.predict(X[30:]))
    for other in (X[30:], read):
        with warnings.catch_warnings(), pytest.raises(ValueError, match="same order"):
            model.update(other.iloc[:, ::-1])


@pytest.mark.parametrize(
    ("form", "step"),
    [
        *[(form, "D") for form in ("%d%b%Y", "%d-%b-%y", "%Y.%m.%d", "%Y%m%d")],
        *[(form, "D") for form in ("%A, %B %d, %Y", "%Y年%m月%d日", "%Y년 %m월 %d일")],
        *[(form, "MS") for form in ("%m/%Y", "%b %y", "%YM%m", "%B %Y", "%Y年%m月")],
        *[(form, "h") for form in ("%a %b %d %H:%M:%S %Y", "%m/%d/%Y %I:%M %p")],
        *[(form, "h") for form in ("%Y%m%dT%H%M", "%d/%b/%Y:%H:%M:%S +0000")],
        ("%G-W%V", "W-MON"),
    ],
)
def test_more_spellings_are_dates_with_an_order_and_gaps(form, step):
    index = pd.date_range("2020-11-16", periods=42, freq=step)
    X = dated(index.strftime(form).str.upper()[:40])
    assert list(tiny().fit(X).forecast(2).index.tz_localize(None)) == list(index[40:])
    with pytest.raises(ValueError, match="newest first"):
        tiny().fit(X[::-1])
    with pytest.warns(UserWarning, match="unevenly"):
        tiny().fit(X.drop(X.index[20:23]))


@pytest.mark.parametrize(
    "index",
    [DAYS.strftime(form) for form in ("%b-%d", "%d/%m", "Tag %j, %Y", "%Y%m%d%H")],
    ids=lambda index: index[0],
)
def test_text_that_looks_like_time_but_cannot_be_read_warns(index):
    with pytest.warns(UserWarning, match="cannot be read as a date.*to_datetime"):
        tiny().fit(dated(index[:28]))


@pytest.mark.parametrize("form", ["row{}", "{}", "doc-{}", "week {}", "SKU{:06}"])
def test_other_labels_are_no_dates(form):
    X = dated([form.format(n) for n in range(40, 0, -1)])
    assert isinstance(tiny().fit(X).forecast(), np.ndarray)


def test_text_whose_offset_changes_keeps_its_local_hours():
    hours = pd.date_range("2021-03-24", periods=170, freq="h", tz="Europe/Paris")
    X = dated([each.isoformat() for each in hours]) + 50 * (hours.hour == 8)[:, None]
    future = tiny(season=24).fit(X).forecast(24)
    assert future.index[0] == hours[-1] + pd.Timedelta(hours=1)
    assert future["a"].idxmax().hour == 8 and future["a"].max() > 40


def test_an_absent_hour_is_a_gap():
    with pytest.warns(UserWarning, match="unevenly"):
        tiny().fit(dated(pd.date_range("2020", periods=100, freq="h").delete(60)))


@pytest.mark.parametrize("offset", ["+02:00", "-05:00", "+05:30"])
def test_a_polars_table_takes_any_fixed_offset(offset):
    times = pl.Series(list(DAYS.strftime(f"%Y-%m-%dT00:00{offset}")))
    model = tiny().fit(pl.from_pandas(dated(DAYS)), times=times)
    assert model.forecast_table()["time"][0] == pd.Timestamp(
        f"2020-02-10T00:00{offset}"
    )


@pytest.mark.parametrize("with_freq", [True, False])
def test_retail_quarters_keep_their_phase(with_freq):
    step = pd.offsets.FY5253Quarter(weekday=6, startingMonth=12, variation="nearest")
    index = pd.date_range("1995", periods=52, freq=step)
    X = dated(index if with_freq else pd.DatetimeIndex(list(index)))
    X += 80 * (np.arange(52) % 4 == 1)[:, None]
    future = tiny(season=4).fit(X[:48]).forecast(4)
    assert list(future.index) == list(index[48:])
    assert list(future["a"] > 40) == [False, True, False, False]
