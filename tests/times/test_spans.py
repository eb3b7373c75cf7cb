"""Text that names a span of dates, and not one."""

import pandas as pd
import polars as pl
import pytest

from skdpgds.preprocessing import count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONDAYS = pd.date_range("2022-08-01", periods=3, freq="W-MON")


def spans(starts, n_days, form="%Y-%m-%d", sign=" - "):
    ends = starts + pd.Timedelta(days=n_days)
    return list(starts.strftime(form) + sign + ends.strftime(form))


def counted(texts, freq, frame=pd.DataFrame):
    log = frame({"when": texts, "ward": ["east"] * len(texts)})
    return count_events(log, "when", "ward", freq=freq)


@pytest.mark.parametrize("sign", [" - ", "-", "\N{EN DASH}", " to ", "/", "..", " "])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%b %d, %Y", "%d %B %Y", "%Y%m%d"]
)
def test_weeks_are_read_in_any_spelling(form, sign):
    counts = counted(spans(MONDAYS, 6, form, sign), "W")
    assert list(counts.index) == list(MONDAYS)
    assert counts["east"].tolist() == [1, 1, 1]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("n_days", [4, 6, 7], ids=["working", "whole", "half-open"])
def test_a_span_is_dated_by_its_start(n_days, frame):
    assert list(counted(spans(MONDAYS, n_days), "W", frame).index) == list(MONDAYS)


def test_a_week_is_not_cut_into_days():
    with pytest.raises(ValueError, match="finer than the periods"):
        counted(spans(MONDAYS, 6), "D")


def test_months_are_not_taken_for_their_last_weeks():
    texts = ["2022-08-01/2022-08-31", "2022-09-01/2022-09-30"]
    assert list(counted(texts, "M").index.month) == [8, 9]
    with pytest.raises(ValueError, match="finer than the periods"):
        counted(texts, "W-WED")


def test_a_first_week_may_be_cut_short():
    texts = ["2022-08-04/2022-08-07", *spans(MONDAYS[1:], 6, sign="/")]
    assert list(counted(texts, "W").index) == list(MONDAYS)


def test_spans_with_clocks_have_no_zone():
    texts = [f"2022-08-01 0{hour}:00 - 2022-08-01 0{hour}:59" for hour in (3, 4)]
    hours = pd.date_range("2022-08-01 03:00", periods=2, freq="h")
    assert list(counted(texts, "h").index) == list(hours)


@pytest.mark.parametrize(
    "text", ["2022-08-15 - 08-21", "2022-08-15 - 21", "August 15-21, 2022"]
)
def test_a_shortened_span_is_refused(text):
    with pytest.raises(ValueError, match="looks like a span"):
        counted([text], "W")
