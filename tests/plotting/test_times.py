"""A column of any library gives a plot its times."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

from skdpgds import DPGDSRegressor, plotting

pa = pytest.importorskip("pyarrow")
dd = pytest.importorskip("dask.dataframe")
plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
X = np.random.default_rng(0).poisson(2, (8, 3))
DAYS = pd.date_range("2022-05-30", periods=8)
STEPS = np.arange(40, 48)
# Each kind of time, and where it is drawn.
TIMES = {
    "numbers": (STEPS, STEPS),
    "dates": (DAYS, DAYS),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    "days": (DAYS.date, DAYS),
    "text": (DAYS.strftime("%Y-%m-%d"), DAYS),
    "spans": (pd.to_timedelta(STEPS, "D"), STEPS),
}
COLUMNS = {
    "pandas": lambda column: column,
    "categories": lambda column: column.astype("category"),
    "nullable": lambda column: column.convert_dtypes(),
    "arrow in pandas": lambda column: column.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": lambda column: pa.chunked_array([pa.array(column)]),
    "arrow array": pa.array,
    "dask": lambda column: dd.from_pandas(column, 2),
    "list": list,
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return DPGDSRegressor(2, max_iter=2, blend=False, random_state=0).fit(X)


def drawn_at(model, times, ax=None):
    (panel,) = plotting.plot_trajectories(model, times=times, ax=ax)
    return panel.lines[-1].get_xdata()


@pytest.mark.parametrize("kind", TIMES)
def test_trajectories_are_drawn_at_any_column(model, kind):
    times, expected = TIMES[kind]
    _, ax = plt.subplots()
    for library, as_column in COLUMNS.items():
        positions = drawn_at(model, as_column(pd.Series(times)), ax)
        np.testing.assert_array_equal(positions, expected, err_msg=library)


@pytest.mark.parametrize("library", COLUMNS)
def test_surprises_are_named_by_any_column(model, library):
    times = COLUMNS[library](pd.Series(DAYS.tz_localize("Asia/Tokyo")))
    spiked = X.copy()
    spiked[2, 0] = 90
    panel = plotting.plot_surprise(model, spiked, times=times, n_named=1)
    assert "2022-06-01:" in panel.get_xlabel()


def test_periods_frames_and_labels(model):
    years = pd.Series(pd.period_range("1400", periods=8, freq="Y"))
    assert drawn_at(model, years)[1] == np.datetime64("1401-01-01")
    np.testing.assert_array_equal(drawn_at(model, pl.DataFrame({"t": STEPS})), STEPS)
    assert list(drawn_at(model, pd.Series([*"abcdefgh"]))) == [*"abcdefgh"]


@pytest.mark.parametrize("times", [8, "abcdefgh", STEPS[1:], X])
def test_each_row_needs_one_time(model, times):
    with pytest.raises(ValueError, match="one for each row"):
        drawn_at(model, times)


@pytest.mark.parametrize("kind", TIMES)
def test_rows_with_the_same_time_are_averaged(model, kind):
    times, expected = TIMES[kind]
    groups = np.array([5, 5, 5, 0, 2, 2, 0, 5])
    line = plotting.plot_trajectories(model, times=times[groups])[0].lines[1]
    np.testing.assert_array_equal(line.get_xdata(), expected[[0, 2, 5]])
    means = pd.Series(model.theta_[0][:, 1]).groupby(groups).mean()
    np.testing.assert_allclose(line.get_ydata(), means)


def test_repeated_labels_keep_their_order(model):
    line = plotting.plot_trajectories(model, times=[*"zzzaazbb"])[0].lines[0]
    assert list(line.get_xdata()) == [*"zab"]
    assert line.get_ydata()[1] == pytest.approx(model.theta_[0][3:5, 0].mean())


def test_a_fit_on_repeated_times_names_the_cure_for_documents():
    with pytest.raises(ValueError, match=r"documents, sort .* fit without times"):
        DPGDSRegressor().fit(X, times=DAYS[:4].repeat(2))
