"""New sequences on other days, or with another step, than those of the fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skdpgds import DPGDSRegressor, Panel

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def counts(n_rows):
    return np.random.default_rng(0).poisson(2, (n_rows, 3))


def panel_at(times, n_sequences=2):
    rows = np.tile(np.arange(len(times)), n_sequences)
    ids = np.arange(n_sequences).repeat(len(times))
    return Panel(counts(len(rows)), ids, times=times[rows])


def tiny():
    return DPGDSRegressor(2, max_iter=2, blend=False, season=None, random_state=0)


def dates(freq, n_rows=6, tz=None):
    return pd.date_range("2023-01-15", periods=n_rows, freq=freq, tz=tz)


def times_ahead(model, X, horizon=3, **keywords):
    return model.forecast_table(horizon, X, **keywords)["time"].unique().tolist()


THE_15TH = pd.DateOffset(months=1, day=15)
SAME_LENGTH = [
    ("W-MON", "W-FRI"),
    ("2W-SUN", "2W-TUE"),
    ("MS", "ME"),
    ("ME", "MS"),
    ("MS", THE_15TH),
    (THE_15TH, "MS"),
    ("QS-JAN", "QE-FEB"),
    ("YS", "YS-JUL"),
]


@pytest.mark.parametrize("tz", [None, "Europe/Lisbon"])
@pytest.mark.parametrize(("fitted", "new"), SAME_LENGTH, ids=str)
def test_a_sequence_goes_on_from_its_own_day(fitted, new, tz):
    model = tiny().fit(panel_at(dates(fitted, tz=tz)))
    for n_rows in (1, 2, 7):
        times = dates(new, n_rows + 3, tz)
        assert times_ahead(model, panel_at(times[:n_rows])) == list(times[n_rows:])


@pytest.mark.parametrize(("fitted", "new"), SAME_LENGTH, ids=str)
def test_so_it_does_after_a_fit_on_rows(fitted, new):
    model = tiny().fit(counts(6), times=dates(fitted))
    times = dates(new, 8)
    assert times_ahead(model, panel_at(times[:5])[-1:]) == list(times[5:])
    with pytest.warns(UserWarning, match="Panel"):
        assert times_ahead(model, panel_at(times[:5])) == list(times[5:])


def test_one_late_row_does_not_move_a_series_to_another_weekday():
    mondays = dates("W-MON", 10)
    model = tiny().fit(counts(6), times=mondays[:6])
    with pytest.warns(UserWarning, match="read as the next step"):
        model.update(counts(1), times=mondays[6:7] + pd.Timedelta(days=1))
    assert times_ahead(model, None) == list(mondays[7:])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (dates("W"), dates("10D")),
        (dates("W"), dates("MS", 2)),
        (dates("MS"), dates("4W")),
        (dates("D", 20), dates("B", 20)),
        (dates("B", 20), dates("D", 20)),
        (dates("W").to_period("W"), dates("MS").to_period("M")),
        (dates("W").to_period("W"), dates("W").to_period("W-WED")),
        (np.arange(6), 7 * np.arange(6)),
    ],
)
def test_another_step_is_told(fitted, new):
    on_panel = tiny().fit(panel_at(fitted))
    on_rows = tiny().fit(counts(len(fitted)), times=fitted)
    for model in (on_panel, on_rows):
        with pytest.warns(UserWarning, match="another step"):
            model.predict(panel_at(new))


def test_a_gap_in_a_new_panel_is_told():
    model = tiny().fit(panel_at(dates("W")))
    with pytest.warns(UserWarning, match="unevenly spaced"):
        model.predict(panel_at(dates("W", 9).delete(4)))


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (dates("ME"), dates("BME", 12)),
        (dates("ME"), dates("MS").to_period("M")),
        (dates("D", tz="UTC"), dates("D", 90, tz="Europe/Lisbon")),
        (dates("W"), np.arange(6)),
    ],
)
def test_the_same_step_in_other_terms_draws_no_warning(fitted, new):
    tiny().fit(panel_at(fitted)).predict(panel_at(new))


@pytest.mark.parametrize("n_days", [7, 14])
@pytest.mark.parametrize("form", [pd.Series, pl.Series, list])
def test_time_spans_may_be_weeks_apart(form, n_days):
    spans = pd.to_timedelta(3 + n_days * np.arange(8), "D")
    given = form(spans[:5].to_pytimedelta().tolist())
    model = tiny().fit(counts(5), times=given)
    assert times_ahead(model, None) == list(spans[5:])
    panel = Panel(counts(5), np.zeros(5), times=given)
    assert times_ahead(tiny().fit(panel), panel) == list(spans[5:])


def test_periods_may_be_older_than_nanoseconds_reach():
    years = pd.period_range("1400", periods=12, freq="Y")
    frame = pd.DataFrame(counts(12), years)
    model = tiny().fit(frame[:6]).update(frame[6:9])
    assert model.forecast(3).index.equals(years[9:])


@pytest.mark.parametrize(
    ("fitted", "new"), [(dates("W"), dates("10D", 9)), (np.arange(6), 7 * np.arange(9))]
)
def test_a_panel_with_another_step_goes_on_by_its_own(fitted, new):
    model = tiny().fit(panel_at(fitted))
    with pytest.warns(UserWarning, match="another step"):
        assert times_ahead(model, panel_at(new[:6])) == list(new[6:])
