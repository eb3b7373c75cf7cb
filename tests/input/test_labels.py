"""What goes with the rows is matched to them by dates and labels, or refused."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skdpgds import DPGDSRegressor, DPGDSTransformer

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
DAYS = pd.date_range("2023-05-01", periods=50)
X = pd.DataFrame(np.random.default_rng(0).poisson(9, (50, 3)), DAYS, list("xyz"))
HOURS = pd.Series(np.random.default_rng(1).uniform(6, 10, 50), DAYS)


def tiny(cls=DPGDSRegressor, **options):
    return cls(2, max_iter=2, random_state=0, **options)


@pytest.mark.parametrize("keyword", ["exposure", "covariates"])
@pytest.mark.parametrize(
    "index",
    [
        DAYS.strftime("%d %B %Y"),
        DAYS.strftime("%d/%m/%Y"),
        pd.Index(DAYS.date),
        DAYS.to_period("D"),
        pd.Index(DAYS, dtype=pd.ArrowDtype(pa.timestamp("us"))),
    ],
    ids=lambda index: repr(index[1]),
)
def test_dates_are_compared_in_any_form(keyword, index):
    known = HOURS.set_axis(index)
    model = tiny().fit(X[:40], **{keyword: known[:40]})
    model.forecast(3, **{keyword: known[40:43]})
    model.predict(X[40:45], horizon=2, **{keyword: known[40:47]})
    for call, rows in (
        (lambda **data: model.forecast(3, **data), [41, 42, 43]),
        (lambda **data: model.predict(X[40:42], horizon=2, **data), [40, 41, 43, 44]),
        (lambda **data: model.predict(X[40:42], **data), [41, 40]),
        (lambda **data: tiny().fit(X[:2].to_numpy(), times=DAYS[:2], **data), [1, 0]),
    ):
        with pytest.raises(ValueError, match=f"index of {keyword}"):
            call(**{keyword: known.iloc[rows]})


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_an_exposure_s_columns_are_checked_without_x(frame):
    model = tiny().fit(X, exposure=X + 1)
    model.forecast(exposure=frame({name: [1.0] for name in "xyz"}))
    with pytest.raises(ValueError, match="Column 0 of exposure is 'z'"):
        model.forecast(exposure=frame({name: [1.0] for name in "zyx"}))


def test_a_target_may_be_later_but_not_in_another_order():
    model = tiny().fit(X[:-2], X[2:][["x", "y"]])
    for y in (X[::-1], X.sample(frac=1, random_state=0), X.shift(9, freq="D")[::-1]):
        for method in (tiny().fit, model.score):
            with pytest.raises(ValueError, match="index of y is in another order"):
                method(X, y[["x", "y"]])
    with pytest.raises(ValueError, match="Column 0 of y is 'y'"):
        model.score(X, X[["y", "x"]])
    with pytest.raises(ValueError, match="Column 0 of y is 'z'"):
        tiny().fit(X[:40]).score(X[40:-1], X[41:].iloc[:, ::-1])


@pytest.mark.parametrize(
    "name", ["y", "exposure", "covariates", "times", "sequence_ids"]
)
def test_nothing_is_read_from_under_a_mask(name):
    values = np.ma.masked_equal(np.arange(1, 51), 7)
    with pytest.raises(ValueError, match=f"{name} .*(masked|NaN)"):
        tiny().fit(X.to_numpy(), **{name: values})


def test_keywords_without_rows_are_refused():
    model = tiny().fit(X, exposure=HOURS)
    with pytest.raises(ValueError, match="exposure was given without X"):
        model.reconstruct(exposure=HOURS)
    with pytest.raises(ValueError, match="sequence_ids was given without X"):
        model.forecast(exposure=[8], sequence_ids=[0])


def test_closed_days_leave_the_job_a_forecast():
    is_open = np.outer(DAYS.day_of_week < 5, [1, 1, 1]) | [[1, 0, 0]]
    is_open[3] = 0
    closed = X * is_open
    model = tiny().fit(closed[:-1], closed[1:], exposure=is_open[:-1])
    assert model.target_ == "next_step"


class TestUndatedRows:
    rates = np.resize([8, 8, 8, 8, 50], 90)
    rows = np.random.default_rng(0).poisson(rates[:, None], (90, 6)).astype(float)

    @pytest.fixture
    def model(self):
        return tiny(season=5).fit(self.rows[:62])

    @pytest.mark.parametrize("rows", [np.s_[62:], np.s_[62:65], np.s_[2:30]])
    def test_rows_in_phase_pass(self, model, rows):
        assert np.abs(model.surprise(self.rows[rows])).mean() < 1.2

    @pytest.mark.parametrize("rows", [np.s_[:62], np.s_[10:14], np.s_[65:]])
    def test_rows_out_of_phase_are_told_to_give_times(self, model, rows):
        for method in (model.predict, model.surprise, model.score):
            with pytest.warns(UserWarning, match="do not fit that phase.*times="):
                method(self.rows[rows])

    def test_a_copy_with_gaps_keeps_its_place(self, model):
        gappy = self.rows[:62].copy()
        gappy[19], gappy[4, 0] = np.nan, np.nan
        assert model.impute(gappy)[np.isnan(gappy)].min() > 35

    def test_missing_rows_are_not_the_zeros_of_training(self):
        rows = np.array(X, float)
        rows[20:23] = 0
        model = tiny(DPGDSTransformer).set_params(max_iter=30).fit(rows)
        rows[20:23] = np.nan
        assert model.impute(rows)[20:23].min() > 5


@pytest.mark.parametrize("library", ["pandas", "category", "polars"])
def test_categories_and_truth_values_are_covariates(library):
    rng = np.random.default_rng(0)
    sky, sale = rng.choice(["clear", "rain", "snow"], 400), rng.random(400) < 0.3
    rates = 50 * 0.5 ** (sky == "rain") * 0.25 ** (sky == "snow") * 2**sale
    make = {
        "pandas": pd.DataFrame,
        "category": lambda columns: pd.DataFrame(columns).astype(
            {"record": "category"}
        ),
        "polars": pl.DataFrame,
    }[library]
    known = make({"record": sky, "sale": sale})
    model = tiny().fit(rng.poisson(rates[:, None], (400, 3)), covariates=known)
    model = pickle.loads(pickle.dumps(model))
    assert model.covariate_names_ == ["record=rain", "record=snow", "sale"]
    found = np.exp(model.covariate_effects_).mean(axis=1)
    np.testing.assert_allclose(found, [0.5, 0.25, 2], rtol=0.1)
    snow = model.forecast(covariates=make({"record": ["snow"], "sale": [False]}))
    np.testing.assert_allclose(snow, 12.5, rtol=0.2)
    with pytest.raises(ValueError, match="'fog', a level that was not seen in fit"):
        model.forecast(covariates=make({"record": ["fog"], "sale": [False]}))


def test_decimals_and_a_series_are_numbers():
    expected = tiny().fit(X[["x"]]).forecast(2)
    for same in (X["x"], X[["x"]].map(Decimal), X["x"].map(Decimal)):
        pd.testing.assert_frame_equal(tiny().fit(same).forecast(2), expected)
    gappy = X["x"].mask(DAYS.day == 9)
    found = tiny().fit(gappy).impute(gappy)
    assert found.name == "x" and found.index.equals(DAYS) and found.notna().all()
    series = pl.Series("x", X["x"].to_numpy())
    np.testing.assert_array_equal(tiny().fit(series, times=DAYS).forecast(2), expected)


def test_names_without_an_order_and_features_of_another_width_are_refused():
    model = tiny(DPGDSTransformer).fit(X)
    for names in ({"x", "y", "z"}, dict.fromkeys("xyz").keys()):
        with pytest.raises(ValueError, match="does not have that order"):
            model.top_features(feature_names=names)
    with pytest.raises(ValueError, match="5 columns, but transform gives 2"):
        model.inverse_transform(-np.ones((1, 5)))
