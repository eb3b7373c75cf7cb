"""A Panel's ids: of any type, paired with what comes beside it, and given back."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel, plotting
from skdpgds.metrics import make_forecast_scorer, make_top_m_scorer

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
QUICK = {"n_components": 2, "max_iter": 4, "random_state": 0}
N_WARDS = 12
N_DAYS = 4
WARD = np.arange(N_WARDS).repeat(N_DAYS)
DAY = np.tile(np.arange(N_DAYS), N_WARDS)
DATES = pd.date_range("2023-05-01", periods=N_WARDS, unit="us")
CASES = pd.DataFrame(
    np.random.default_rng(0).poisson(1 + WARD[:, None] % 3, (len(WARD), 3)),
    columns=["flu", "falls", "burns"],
)
TARGET = np.arange(N_WARDS) % 3 + 1.0
SHUFFLE = np.random.default_rng(1).permutation(N_WARDS)
NAMES = [f"ward {number}" for number in range(N_WARDS)]
IDS = {
    "from zero": pd.Index(np.arange(N_WARDS)),
    "from one": pd.Index(np.arange(N_WARDS) + 1),
    "named": pd.Index(np.arange(N_WARDS) + 1, name="ward"),
    "far apart": pd.Index(5000 + 7 * SHUFFLE),
    "text": pd.Index(NAMES),
    "bytes": pd.Index([bytes([250, number, 0]) for number in range(N_WARDS)]),
    "dates": DATES,
    "zoned dates": DATES.tz_localize("Asia/Tokyo"),
    "pairs": pd.MultiIndex.from_product([[3, 4, 5], DATES[:4]]),
}


@pytest.fixture(params=IDS)
def ids(request):
    return IDS[request.param]


def wards(ids, **keywords):
    return Panel(CASES, ids[WARD], times=DATES[DAY], **keywords)


def regressor(**parameters):
    return DPGDSRegressor(**QUICK, blend=False, **parameters)


def pipeline():
    return make_pipeline(DPGDSTransformer(**QUICK), Ridge())


def folds(model, panel, y):
    splits = KFold(2, shuffle=True, random_state=0)
    return cross_val_score(model, panel, y, cv=splits, error_score="raise").tolist()


def test_a_target_in_another_order_is_refused_wherever_it_is_seen(ids):
    panel = wards(ids)
    y = pd.Series(TARGET, ids)
    model = regressor().fit(panel, y)
    steps = pipeline().fit(panel, y)
    assert model.score(panel, y, y) == model.score(panel, TARGET, TARGET)
    shuffled = y.iloc[SHUFFLE]
    model.fit(panel, shuffled.loc[panel.ids])
    for call in (
        lambda: regressor().fit(panel, shuffled.to_frame()),
        lambda: regressor(solver="sgmcmc").partial_fit(panel, shuffled),
        lambda: pipeline().fit(panel, shuffled),
        lambda: model.score(panel, shuffled),
        lambda: model.score(panel, y, sample_weight=shuffled),
        lambda: make_forecast_scorer()(model, panel, shuffled),
        lambda: make_top_m_scorer(m=1)(steps, panel, shuffled),
        lambda: folds(pipeline(), panel, shuffled),
        lambda: pipeline().fit(panel[:6], y.iloc[[11, 6, 7, 8, 9, 10]]),
    ):
        with pytest.raises(ValueError, match="is not the Panel's ids"):
            call()


def test_ids_are_recognised_as_text_and_with_their_levels_swapped():
    numbers = IDS["named"]
    pairs = IDS["pairs"]
    for ids, index in ((numbers, numbers.astype(str)), (pairs, pairs.swaplevel())):
        y = pd.Series(TARGET, index)
        regressor().fit(wards(ids), y)
        with pytest.raises(ValueError, match="ids"):
            pipeline().fit(wards(ids), y[::-1])


@pytest.mark.parametrize("kind", ["from zero", "from one", "text", "pairs"])
@pytest.mark.parametrize("model", [regressor(), pipeline()], ids=["alone", "steps"])
def test_row_numbers_go_by_position_after_any_splits(kind, model):
    y = pd.Series(TARGET)
    panel, _, y, _ = train_test_split(wards(IDS[kind]), y, test_size=2, random_state=0)
    panel = pickle.loads(pickle.dumps(panel))  # as on its way to a worker
    expected = folds(model, panel, y.to_numpy())
    assert folds(model, panel, y) == expected
    assert folds(model, panel, y.reset_index(drop=True)) == expected


def test_a_panel_without_ids_takes_the_rows_of_any_table():
    panel = Panel.from_sequences(CASES.to_numpy().reshape(N_WARDS, N_DAYS, -1))
    expected = folds(pipeline(), panel, TARGET)
    for index in (IDS["named"], IDS["text"], 2 * SHUFFLE):
        assert folds(pipeline(), panel, pd.Series(TARGET, index)) == expected


def test_the_regressor_refuses_labels_of_something_else():
    with pytest.raises(ValueError, match="ids"):
        regressor().fit(wards(IDS["named"]), pd.Series(TARGET, NAMES))


def test_an_index_that_could_mean_either_is_never_read_in_silence():
    panel = wards(pd.Index(SHUFFLE))
    y = pd.Series(TARGET)
    with pytest.raises(ValueError, match="ids"):
        folds(regressor(), panel, y)
    with pytest.warns(UserWarning, match="read as row numbers"):
        assert panel[y > 2].ids.tolist() == SHUFFLE[TARGET > 2].tolist()


def test_a_scorer_refuses_the_shuffled_target_of_rows():
    y = CASES["flu"] + 1
    model = regressor().fit(CASES, y)
    with pytest.raises(ValueError, match="another order"):
        make_forecast_scorer()(model, CASES, y[::-1])


def test_a_mask_selects_by_its_ids(ids):
    panel = wards(ids)
    mask = pd.Series(TARGET > 2, ids).iloc[SHUFFLE]
    assert list(panel[mask].ids) == list(panel.ids[TARGET > 2])
    assert list(panel[6:][mask].ids) == list(panel.ids[[8, 11]])
    with pytest.raises(ValueError, match="0 entries for"):
        panel[mask.iloc[1:]]


def test_the_rows_ahead_are_matched_by_id_and_date(ids):
    panel = wards(ids, exposure=1.0 + DAY, covariates=pd.DataFrame({"heat": DAY % 2}))
    model = regressor().fit(panel)
    beds = 1.0 + np.arange(2 * N_WARDS).reshape(N_WARDS, 2)
    heat = beds % 3 / 2
    expected = model.forecast(2, panel, exposure=beds, covariates=heat)
    days = {
        DATES[N_DAYS + step]: pd.DataFrame(
            {"beds": beds[:, step], "heat": heat[:, step]}, ids
        )
        for step in range(2)
    }
    plan = pd.concat(days).sample(frac=1, random_state=0)
    ahead = {"exposure": plan["beds"], "covariates": plan[["heat"]]}
    np.testing.assert_array_equal(model.forecast(2, panel, **ahead), expected)
    np.testing.assert_allclose(model.forecast(2, panel[3:6], **ahead), expected[3:6])

    first = days[DATES[N_DAYS]][::-1]
    means = model.predict(panel, exposure=first["beds"], covariates=first[["heat"]])
    np.testing.assert_allclose(means, expected[:, 0])
    undated = pd.concat(days.values())
    ahead = {"exposure": undated[["beds"]], "covariates": undated[["heat"]]}
    np.testing.assert_array_equal(model.forecast(2, panel, **ahead), expected)


def test_rows_ahead_without_ids_go_by_position_and_their_dates_are_checked():
    panel = wards(IDS["from zero"], exposure=1.0 + DAY)
    model = regressor().fit(panel)
    beds = pd.DataFrame({"beds": 1.0 + np.arange(2 * N_WARDS)})
    expected = model.forecast(2, panel, exposure=beds.to_numpy().reshape(-1, 2))
    dates = DATES[N_DAYS : N_DAYS + 2]
    for index in (beds.index, beds.index[::-1], [0, 1] * N_WARDS, [*dates] * N_WARDS):
        means = model.forecast(2, panel, exposure=beds.set_axis(index))
        np.testing.assert_array_equal(means, expected)
    with pytest.warns(UserWarning, match="not those of the rows to forecast"):
        model.forecast(2, panel, exposure=beds.set_axis(dates.repeat(N_WARDS)))


def test_ids_of_any_type_come_back_and_choose_a_plot(ids):
    panel = wards(ids)
    model = pickle.loads(pickle.dumps(regressor().fit(panel)))
    assert model.top_m(panel, 1)["sequence"].tolist() == ids.tolist()
    assert model.forecast_table(1, panel)["sequence"][::3].tolist() == ids.tolist()
    totals = FunctionTransformer(lambda panel: panel.totals(as_frame=True))
    union = make_union(DPGDSTransformer(**QUICK), totals).set_output(transform="pandas")
    index = union.fit_transform(panel).index
    assert index.tolist() == ids.tolist() and index.nlevels == ids.nlevels

    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    line = plotting.plot_trajectories(model, sequence=ids[5])[0].lines[0]
    assert line.get_ydata().tolist() in model.theta_[0][WARD == 5].T.tolist()
    axes = plotting.plot_forecast(
        model, history=panel, sequence=panel.ids[5], features=["flu"], horizon=1
    )
    assert axes[0].lines[1].get_ydata().ravel().tolist() == [*CASES["flu"][WARD == 5]]
    pyplot.close("all")


@pytest.mark.parametrize(
    "labels",
    [
        [2**64 - 1, 2**64 - 2, 0],
        [2**63 + 8, 2**63 + 9, -1],
        [2**60, 2**60 + 1, 0.5],
        [b"k", b"k\x00", b"\x80"],
        [("a", 1), ("a", 2), ("b",)],
        [(1, 2), (1, 3), (2, 3)],
    ],
)
def test_labels_in_a_list_are_neither_changed_nor_merged(labels):
    rows = np.ones((3, 2), int)
    assert Panel(rows, labels).ids.tolist() == labels
    assert Panel.from_sequences(rows[:, None], labels).ids.tolist() == labels
    model = DPGDSTransformer(**QUICK).fit(rows, sequence_ids=[0, 1, 2])
    np.testing.assert_array_equal(
        model.transform(rows, sequence_ids=labels),
        model.transform(rows, sequence_ids=[0, 1, 2]),
    )


@pytest.mark.parametrize(
    ("labels", "message"),
    [([("a", 1.0), ("a", np.nan)], "missing"), (pd.Series([[1], [2]]), "cannot be")],
)
def test_what_is_no_label_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        Panel(np.ones((2, 2)), labels)


def test_features_of_rows_say_which_rows_they_are_of():
    model = DPGDSTransformer(**QUICK, pooling=None).set_output(transform="pandas")
    expected = model.fit_transform(wards(IDS["text"]))
    keys = list(zip(IDS["text"][WARD], DATES[DAY], strict=True))
    assert expected.index.tolist() == keys
    assert model.transform(Panel(CASES, WARD)).index[6] == (1, 2)
    assert model.transform(wards(IDS["pairs"])).index[6] == (3, DATES[1], DATES[2])

    # Rows that are no Panel stay in their own order.
    mixed = np.random.default_rng(0).permutation(len(CASES))
    features = model.transform(
        CASES.iloc[mixed], sequence_ids=WARD[mixed], times=DATES[DAY][mixed]
    )
    np.testing.assert_allclose(features.sort_index(), expected)


def test_keys_that_are_left_among_the_counts_draw_a_warning():
    table = CASES.assign(ward=70 + WARD, day=DAY)
    pairs = pd.MultiIndex.from_arrays([WARD % 2 == 0, table["ward"]])
    for labels in (table["ward"], table["ward"].astype(str), pairs):
        with pytest.warns(UserWarning, match="'ward' of X equals sequence_ids"):
            Panel(table, labels, times="day")
    with pytest.warns(UserWarning, match="'day' of X equals times"):
        Panel(table[::-1], "ward", times=DAY[::-1])


def test_a_list_of_matrices_is_told_how_to_become_a_panel():
    model = regressor().fit(wards(IDS["text"]))
    matrices = [CASES[:2], CASES[2:7]]
    for call in (
        lambda: model.top_m(matrices),
        lambda: model.score(matrices),
        lambda: model.predict(np.array([*map(np.array, matrices)], object)),
        lambda: Panel(matrices, ["a", "b"]),
    ):
        with pytest.raises(ValueError, match="from_sequences"):
            call()


NUMBERS = pl.Series(np.arange(N_WARDS))
POLARS_IDS = [
    pl.Series(NAMES, dtype=pl.Categorical),
    pl.Series(NAMES, dtype=pl.Enum([*NAMES[::-1], "closed"])),
    pl.Series(NAMES).cast(pl.Binary),
    NUMBERS.cast(pl.UInt8),
    pl.Series([decimal.Decimal(10**20 + n) for n in NUMBERS], dtype=pl.Decimal(30, 0)),
    pl.Series(DATES.to_numpy()).cast(pl.Date),
    pl.Series(DATES.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
    pl.DataFrame({"name": NAMES, "floor": NUMBERS.cast(pl.Int8)}).to_struct(),
]
POLARS_TIMES = [
    pl.Series(DATES.to_numpy()).cast(pl.Date),
    pl.Series(DATES.to_numpy()).cast(pl.Datetime("ms")),
    pl.Series(DATES.to_numpy()).dt.replace_time_zone("America/Lima"),
    pl.Series([datetime.timedelta(hours=n) for n in NUMBERS], dtype=pl.Duration("ns")),
    NUMBERS.cast(pl.Int16),
]


@pytest.mark.parametrize("library", ["polars", "arrow"])
@pytest.mark.parametrize(
    ("labels", "times"),
    [(labels, POLARS_TIMES[0]) for labels in POLARS_IDS]
    + [(NUMBERS, times) for times in POLARS_TIMES[1:]],
    ids=lambda column: type(column.dtype).__name__,
)
def test_keys_come_back_in_the_types_that_they_came_in(labels, times, library):
    table = pl.from_pandas(CASES).with_columns(
        sequence=labels.gather(WARD), time=times.gather(DAY)
    )
    past = table.filter(pl.Series(DAY < N_DAYS - 1))
    if library == "arrow":
        past = past.to_arrow()
    panel = pickle.loads(pickle.dumps(Panel(past, "sequence", times="time")))
    model = regressor().fit(panel)
    forecasts = model.forecast_table(1, panel[2:])
    top = model.top_m(panel, 1)
    if library == "arrow":
        assert forecasts.schema.field("time") == past.schema.field("time")
        assert top["sequence"].to_pylist() == labels.to_arrow().to_pylist()
    else:
        assert len(forecasts.join(table, on=["sequence", "time"])) == len(forecasts)
        assert top["sequence"].dtype == labels.dtype
        assert top["sequence"].to_list() == labels.to_list()


def test_arrow_results_join_with_their_source():
    for labels in (
        pa.array(NAMES),
        pa.array(NAMES, pa.large_string()),
        pa.array(NAMES).dictionary_encode(),
    ):
        table = pa.table({**CASES.to_dict("list"), "sequence": labels.take(WARD)})
        panel = Panel(table, "sequence")
        top = regressor().fit(panel).top_m(panel, 1)
        assert len(top.join(table, "sequence", join_type="inner")) == len(table)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pd.DataFrame])
def test_sequences_may_differ_in_the_types_of_their_columns(make):
    first = make({"flu": [1, 2], "falls": [True, False]})
    second = make({"falls": [3], "flu": [4.0]})
    assert Panel.from_sequences([first, second]).X.tolist() == [[1, 1], [2, 0], [4, 3]]
    with pytest.raises(ValueError, match="'flu'"):
        Panel.from_sequences([first, make({"flu": ["many"], "falls": [3]})])


def test_scorers_skip_the_samplers_of_a_pipeline():
    imblearn = pytest.importorskip("imblearn")
    sampler = imblearn.FunctionSampler(func=lambda X, y: (X[2:], y[2:]), validate=False)
    steps = DPGDSTransformer(**QUICK), sampler, Ridge()
    panel = wards(IDS["text"])
    model = clone(imblearn.pipeline.make_pipeline(*steps)).fit(panel, TARGET)
    error = np.abs(model.predict(panel) - TARGET).mean()
    scorer = make_forecast_scorer("absolute_error")
    assert scorer(model, panel, TARGET) == pytest.approx(-error)


@pytest.mark.parametrize("model", [DecisionTreeClassifier(), LinearSVC(dual=False)])
def test_sparse_rows_and_totals_suit_trees_and_svms(model):
    rows, columns = np.nonzero(CASES.to_numpy())
    X = sparse.csr_array((CASES.to_numpy()[rows, columns] * 1.0, (rows, columns)))
    for panel in (Panel(X, WARD), Panel(X, WARD)[::-1]):
        model.fit(panel.X, WARD % 3)
        model.fit(panel.totals(), TARGET)
