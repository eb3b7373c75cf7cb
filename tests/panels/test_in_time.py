"""A Panel as it stood at a date, and a Panel whose samples are its periods."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    TimeSeriesSplit,
    cross_validate,
    train_test_split,
)
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds._utils import memory
from skdpgds.metrics import make_forecast_scorer, make_top_m_scorer
from skdpgds.preprocessing import aggregate_by_time, count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
BIRDS = [*"abcdefgh"]


def regressor(**options):
    return DPGDSRegressor(2, max_iter=6, random_state=0, **options)


def transformer(**options):
    return DPGDSTransformer(2, max_iter=6, random_state=0, **options)


def sightings(start="2021-03-01", days=84, zone=None, seed=0):
    """Return a log of 30 sites, which open one after another."""
    rng = np.random.default_rng(seed)
    sites = rng.integers(30, size=1500)
    shares = rng.uniform(sites / 40, 1)
    offsets = pd.to_timedelta(np.floor(shares * days * 24 * 60), "min")
    birds = np.array(BIRDS)[(sites + rng.poisson(1.0, len(sites))) % len(BIRDS)]
    at = pd.Timestamp(start, tz=zone) + offsets
    return pd.DataFrame({"at": at, "bird": birds, "site": 100 + sites})


def counted(log, freq="W", **options):
    return count_events(log, "at", "bird", by="site", freq=freq, like=BIRDS, **options)


def rebuilt(panel, times=None):
    """Return the same rows in a Panel that was not told its period."""
    times = panel.times if times is None else times
    return Panel(panel.X, panel.sequence_ids, times=times)


def assert_same_rows(actual, expected):
    assert actual.lengths.tolist() == expected.lengths.tolist()
    assert list(actual.times) == list(expected.times)
    assert (actual.X != expected.X).nnz == 0


LOG = sightings()
PANEL = counted(LOG)
SUNDAYS = pd.date_range("2021-03-07", periods=12, freq="7D")
RECALL = make_top_m_scorer("recall", m=2)
SCORERS = {
    "score": lambda model, X: model.score(X),
    "recall": RECALL,
    "heldout": make_top_m_scorer(m=2, task="heldout"),
    "deviance": make_forecast_scorer(horizon=2),
    "quantiles": make_forecast_scorer("quantile_loss"),
}


@pytest.fixture(scope="module")
def model():
    return regressor().fit(PANEL.by_period()[:8])


@pytest.mark.parametrize("zone", [None, "Europe/Lisbon", "America/Havana"])
@pytest.mark.parametrize(
    ("freq", "days", "when", "end"),
    [
        ("W", 84, "2021-04-04", "2021-04-04"),
        ("W", 84, "2021-04-10", "2021-04-04"),
        ("W-WED", 84, datetime.date(2021, 4, 7), "2021-04-07"),
        ("W", 84, "2021-04-04 23:00", "2021-03-28"),
        ("D", 40, "2021-03-14", "2021-03-14"),  # Havana skips this midnight,
        ("D", 40, np.datetime64("2021-03-28"), "2021-03-28"),  # and Lisbon an hour.
        ("M", 200, "2021-05", "2021-05-31"),
        ("M", 200, "2021-05-30", "2021-04-30"),
        ("Q", 500, pd.Period("2021Q3"), "2021-09-30"),
        ("h", 30, "2021-03-28", "2021-03-28"),
        ("h", 30, "2021-03-28 09:00", "2021-03-28 08:59:59"),
    ],
)
def test_until_equals_counting_the_log_up_to_then(zone, freq, days, when, end):
    log = sightings(days=days, zone=zone)
    panel = counted(
        log, freq, end=pd.Period(log["at"].max().date(), freq.replace("h", "D"))
    )
    expected = counted(log, freq, end=end)
    for source in (panel, rebuilt(panel)):
        assert_same_rows(source.until(when), expected)
        assert_same_rows(source.snapshots([when]), expected)
        assert source.until(when).ids.tolist() == expected.ids.tolist()


def test_a_zoned_moment_is_read_in_the_panels_zone():
    panel = counted(sightings(zone="Asia/Tokyo"))
    sunday_ends = pd.Timestamp("2021-04-04 15:00", tz="UTC")
    assert panel.until(sunday_ends).lengths.max() == 5
    assert panel.until(sunday_ends - pd.Timedelta("1s")).lengths.max() == 4
    with pytest.warns(UserWarning, match="when has a time zone"):
        PANEL.until(sunday_ends)


@pytest.mark.parametrize(
    ("times", "too_soon", "when"),
    [
        (np.array([10, 20, 30, 40]), 29, 30),
        (pd.to_timedelta([0, 2, 4, 6], "h"), "3h", pd.Timedelta("4h")),
        (pd.period_range("2021-01", periods=4, freq="M"), "2021-03-30", "2021-03-31"),
        (pd.period_range("2021-01", periods=4, freq="2M"), "2021-06-29", "2021-06-30"),
        (pd.date_range("2021-01", periods=4, freq="ME"), "2021-03-30", "2021-03-31"),
        (pd.bdate_range("2021-03-03", periods=4), "2021-03-04", "2021-03-05"),
    ],
)
def test_other_times_end_their_third_period(times, too_soon, when):
    rows = [0, 1, 2, 3, 2, 3]
    X = np.arange(12).reshape(6, 2)
    panel = Panel(X, [*"bbbbaa"], times=times[rows], exposure=np.arange(1, 7))
    assert panel.until(too_soon).lengths.tolist() == [2]
    assert panel.until(when).exposure.tolist() == [1, 2, 3, 5]
    assert panel.until(when).until(too_soon).until(too_soon).lengths.tolist() == [2]
    assert [label for label, _ in panel.snapshots([when, too_soon]).ids] == [*"bab"]
    assert list(panel.by_period().periods) == list(times)


def test_sequences_with_gaps_or_single_rows_share_a_calendar():
    weeks = pd.date_range("2021-03-01", periods=6, freq="7D")
    for ids, rows in [("aaabbb", [0, 1, 4, 2, 3, 5]), ("abcdef", [*range(6)])]:
        panel = Panel(np.ones((6, 2)), [*ids], times=weeks[rows])
        assert panel.until("2021-03-27").lengths.sum() == 3


def test_an_end_at_the_last_event_does_not_tell_of_later_events():
    log = LOG[::6]
    panel = counted(log, end="last_event")
    expected = counted(log[log["at"] < "2021-04-26"], end="last_event")
    assert_same_rows(panel.until("2021-04-25"), expected)
    assert_same_rows(
        pickle.loads(pickle.dumps(panel)).snapshots("2021-04-25"), expected
    )


@pytest.mark.parametrize("blend", [True, False])
@pytest.mark.parametrize(
    ("freq", "end", "following"),
    [
        ("M", "2021-03-31", "2021-04-01"),
        ("M", "2021-04-30", "2021-05-01"),
        ("W", "2021-03-14", "2021-03-15"),
        ("3D", "2021-03-06", "2021-03-07"),
        ("12h", "2021-03-01", "2021-03-02"),
    ],
)
def test_a_short_log_keeps_its_calendar(freq, end, following, blend):
    log = sightings(days=2 if freq == "12h" else 84, zone="Europe/Lisbon")
    panel = pickle.loads(pickle.dumps(counted(log, freq, end=end)))
    assert panel.lengths.max() <= 2
    for training in (panel, rebuilt(panel)):
        table = regressor(blend=blend).fit(training).forecast_table(1, panel)
        assert set(table["time"]) == {pd.Timestamp(following, tz="Europe/Lisbon")}
    assert_same_rows(panel.until(end), panel)


def test_snapshots_hold_each_pair_as_it_stood():
    pairs = [(103, SUNDAYS[9]), (100, SUNDAYS[2]), (103, SUNDAYS[4])]
    index = pd.MultiIndex.from_tuples(pairs)
    as_text = [(str(site), str(day.date())) for site, day in pairs]
    for when in (pairs, index, index.to_frame(), index.to_numpy(), as_text):
        snapshots = PANEL.snapshots(when)
        assert snapshots.ids.tolist() == (as_text if when is as_text else pairs)
        for position, (site, day) in enumerate(pairs):
            expected = counted(LOG, end=day)
            assert_same_rows(snapshots[position], expected[expected.ids == site])


def test_dates_stand_for_every_sequence_that_had_begun():
    expected = [(site, day) for day in SUNDAYS[[2, 6]] for site in PANEL.until(day).ids]
    assert PANEL[::-1].snapshots(["2021-04-18", "2021-03-21"]).ids.tolist() == expected


def test_an_id_of_several_parts_may_take_a_level_for_each():
    log = LOG.assign(shore=LOG["site"] % 2)
    panel = count_events(log, "at", "bird", by=["shore", "site"], freq="W")
    index = pd.MultiIndex.from_tuples([(1, 103, SUNDAYS[9]), (0, 100, SUNDAYS[4])])
    snapshots = panel.snapshots(index)
    assert_same_rows(snapshots, PANEL.snapshots(index.droplevel(0)))
    fitted = regressor().fit(snapshots, pd.Series([1.0, 2.0], index))
    assert fitted.predict(snapshots).shape == (2,)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_fit_on_snapshots_learns_from_each_row_once(method):
    snapshots = PANEL.snapshots(SUNDAYS[[3, 6, 9]])
    # Half of the sites lose their last snapshot, and the rest are shuffled.
    is_kept = [site % 2 == 0 or day < SUNDAYS[9] for site, day in snapshots.ids]
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_kept))
    snapshots = pickle.loads(pickle.dumps(snapshots[chosen]))
    last_days = np.where(PANEL.sequence_ids % 2, SUNDAYS[6], SUNDAYS[9])
    rows = np.flatnonzero(PANEL.times < last_days)
    once = Panel(PANEL.X[rows], PANEL.sequence_ids[rows], times=PANEL.times[rows])

    def fitted(*data, **options):
        return getattr(regressor(solver="sgmcmc", **options), method)(*data)

    expected = fitted(once)
    np.testing.assert_array_equal(fitted(snapshots).theta_[0], expected.theta_[0])
    np.testing.assert_array_equal(
        fitted(snapshots).predict(once), expected.predict(once)
    )

    y = snapshots.totals()[:, [0]].toarray().ravel() / snapshots.lengths
    with_target = fitted(snapshots, y)
    bare = fitted(once, blend=False)
    np.testing.assert_array_equal(with_target.components_, bare.components_)
    assert with_target.score(snapshots, y) > 0.9
    assert with_target.partial_fit(snapshots, y).score(snapshots, y) > 0.9
    with pytest.raises(ValueError, match="one entry for each sequence"):
        fitted(snapshots, np.ones(len(once)))


def test_a_pipeline_learns_labels_at_several_dates():
    index = pd.MultiIndex.from_tuples(PANEL.snapshots(SUNDAYS[[5, 9]]).ids)
    y = pd.Series(index.get_level_values(0) % 8 < 4, index).sample(
        frac=1, random_state=0
    )
    snapshots = PANEL.snapshots(y.index)
    pipeline = make_pipeline(transformer(), LogisticRegression())
    pipeline.set_output(transform="pandas")
    opened = pickle.loads(pickle.dumps(clone(pipeline).fit(snapshots, y)))
    assert opened[0].transform(snapshots).index.equals(y.index)
    scores = cross_validate(pipeline, snapshots, y, cv=2, n_jobs=2, error_score="raise")
    assert scores["test_score"].min() > 0.5
    with pytest.raises(ValueError, match="not the Panel's ids, in their order"):
        pipeline.fit(snapshots, y[::-1])


def test_snapshots_that_cannot_fit_in_memory_are_refused(monkeypatch):
    panel = Panel(np.ones((500, 100)), np.zeros(500), times=np.arange(500))
    monkeypatch.setattr(memory, "_limits", lambda: [10**7])
    with pytest.raises(MemoryError, match="fewer dates"):
        panel.snapshots(np.arange(500))


@pytest.mark.parametrize("make", [regressor, transformer])
def test_a_fit_on_a_stretch_is_a_fit_on_its_rows(make):
    rows = np.flatnonzero((PANEL.times > SUNDAYS[2]) & (PANEL.times < SUNDAYS[7]))
    alone = Panel(PANEL.X[rows], PANEL.sequence_ids[rows], times=PANEL.times[rows])
    stretch = PANEL.by_period()[1:][np.arange(2, 7), ...]
    assert stretch.shape == (5, len(BIRDS))
    np.testing.assert_array_equal(
        make().fit(stretch).theta_[0], make().fit(alone).theta_[0]
    )


@pytest.mark.parametrize("name", SCORERS)
def test_no_later_event_changes_a_fold(name, model):
    score = SCORERS[name]
    earlier = counted(LOG, end=SUNDAYS[9]).by_period()
    expected = score(regressor().fit(earlier[:8]), earlier[8:])
    assert score(model, PANEL.by_period()[8:10]) == expected
    assert score(model, PANEL.by_period()[9:10]) != expected


def test_a_stretch_is_judged_alone_after_all_earlier_rows(model):
    before = PANEL.until(SUNDAYS[8])
    after = PANEL.until(SUNDAYS[9])
    after = after[np.isin(after.ids, before.ids)]
    truth = after.X[after.lengths.cumsum() - 1].toarray()
    stretch = PANEL.by_period()[9]
    error = np.abs(truth - model.predict(before)).mean()
    assert make_forecast_scorer("absolute_error")(model, stretch) == pytest.approx(
        -error
    )

    top = model.top_m(before, 2)["feature"].map(BIRDS.index).to_numpy().reshape(-1, 2)
    n_hits = np.take_along_axis(truth > 0, top, axis=1).sum(axis=1)
    came = truth.any(axis=1)
    recall = np.mean(n_hits[came] / (truth[came] > 0).sum(axis=1))
    assert RECALL(model, stretch) == pytest.approx(recall)


def test_the_transformer_scores_only_the_stretch():
    periods = PANEL.by_period()
    fitted = transformer().fit(periods[:8])
    parts = [PANEL.until(SUNDAYS[week]) for week in (7, 9)]
    n_rows = [part.lengths.sum() for part in parts]
    totals = np.multiply([fitted.score(part) for part in parts], n_rows)
    expected = np.diff(totals) / np.diff(n_rows)
    assert fitted.score(periods[8:10]) == pytest.approx(expected[0])


def test_held_out_tokens_come_only_from_the_stretch(model):
    silent = counted(LOG[LOG["at"] < "2021-04-26"], end=SUNDAYS[9])
    with pytest.warns(UserWarning, match="No row to score"):
        assert SCORERS["heldout"](model, silent.by_period()[8:]) == 0


def test_other_methods_read_a_stretch_as_the_panel_up_to_its_end(model):
    features = transformer().set_output(transform="pandas").fit(PANEL)
    calls = [
        model.predict,
        model.top_m,
        model.surprise,
        model.score_samples,
        model.reconstruct,
        lambda X: model.impute(X).toarray(),
        lambda X: model.forecast_activity(2, X),
        lambda X: model.forecast_table(2, X),
        lambda X: model.sample_forecast(1, X, 3),
        lambda X: features.transform(X).reset_index(),
        lambda X: clone(features).set_params(pooling=None).fit(PANEL).transform(X),
    ]
    for call in calls:
        expected = call(PANEL.until(SUNDAYS[5]))
        np.testing.assert_array_equal(call(PANEL.by_period()[3:6]), expected)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_search_runs_in_time_and_refits_on_all(n_jobs, model):
    search = GridSearchCV(
        make_pipeline(regressor()),
        {"dpgdsregressor__n_components": [2]},
        scoring=RECALL,
        cv=TimeSeriesSplit(2, test_size=2),
        n_jobs=n_jobs,
        return_train_score=True,
        error_score="raise",
    )
    search = pickle.loads(pickle.dumps(search.fit(PANEL.by_period())))
    first_fold = search.cv_results_["split0_test_score"][0]
    assert first_fold == RECALL(model, PANEL.by_period()[8:10])
    np.testing.assert_array_equal(
        search.best_estimator_[-1].forecast_activity(4, PANEL),
        regressor().fit(PANEL).forecast_activity(4, PANEL),
    )


@pytest.mark.parametrize("name", [*SCORERS, "transformer"])
@pytest.mark.parametrize("periods", [slice(2, 4), slice(7, 10), slice(6, 8)])
def test_periods_that_the_model_has_learned_draw_a_warning(name, periods, model):
    if name == "transformer":
        model = transformer().fit(PANEL.by_period()[:8])
    with pytest.warns(UserWarning, match="has learned from.*TimeSeriesSplit"):
        SCORERS.get(name, SCORERS["score"])(model, PANEL.by_period()[periods])


def test_the_end_of_a_fit_is_its_latest_row_in_any_sequence():
    log = LOG[(LOG["site"] < 129) | (LOG["at"] < "2021-05-10")]
    panel = counted(log, end="last_event")
    with pytest.warns(UserWarning, match="up to 2021-05-17"):
        regressor().fit(panel).score(panel.by_period()[-1])


def test_a_stream_of_stretches_knows_how_far_it_has_learned():
    periods = PANEL.by_period()
    stream = regressor(solver="sgmcmc").partial_fit(periods[:4])
    assert stream.partial_fit(periods[4:8]).score(periods[8:]) > 0
    with pytest.warns(UserWarning, match="up to 2021-04-19"):
        stream.score(periods[6:])


def two_sequences(first, second):
    ids = [0] * len(first) + [1] * len(second)
    times = np.append(first, second)
    return Panel(np.ones((len(ids), 2)), ids, times=times)


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        (Panel(np.ones((4, 2)), [0, 0, 1, 1]), "no times.*times="),
        (PANEL[:0], "empty"),
        (
            two_sequences(SUNDAYS, SUNDAYS + pd.Timedelta(days=2)),
            "one calendar.*count_",
        ),
        (
            two_sequences(SUNDAYS, pd.date_range("2021-03-07", periods=9)),
            "one calendar",
        ),
        (two_sequences([0, 7, 14], [3, 10, 17]), "one calendar"),
    ],
)
def test_a_panel_without_one_calendar_is_refused(panel, message):
    for call in (lambda: panel.until(5), lambda: panel.snapshots([5]), panel.by_period):
        with pytest.raises(ValueError, match=message):
            call()


PERIODS = PANEL.by_period()
MISTAKES = {
    "first period.*Give 2021-03-07 or later": lambda: PANEL.until("2021-03-06"),
    "2020-01-01.*first period": lambda: PANEL.snapshots(["2020-01-01", "2021-04-04"]),
    "times are dates": lambda: PANEL.until(5),
    "times are step numbers": lambda: two_sequences([1], [1]).until("2021-04-04"),
    "when is missing": lambda: PANEL.until(None),
    "ambiguous": lambda: PANEL.until("03/04/2021"),
    "one date.*snapshots": lambda: PANEL.until(SUNDAYS),
    "when their period ends": lambda: two_sequences(SUNDAYS[:1], SUNDAYS[:1]).until(
        "2022"
    ),
    "'2021-04' among": lambda: PANEL.snapshots(["2021-04", "2021-05-02"]),
    "when is empty": lambda: PANEL.snapshots([]),
    "not in the Panel, first 7": lambda: PANEL.snapshots([(7, SUNDAYS[5])]),
    "id first": lambda: PANEL.snapshots([(SUNDAYS[5], 100)]),
    "lack an id or a date": lambda: PANEL.snapshots([(100, None)]),
    "had not begun.*129": lambda: PANEL.snapshots([(129, SUNDAYS[1])]),
    "holds snapshots": lambda: PANEL.snapshots(SUNDAYS).by_period(),
    "No period": lambda: PERIODS[:0],
    "follows 11.*TimeSeriesSplit": lambda: PERIODS[::-1],
    "shuffle=False": lambda: train_test_split(PERIODS, random_state=0),
    "consecutive": lambda: cross_validate(
        regressor(), PERIODS, cv=KFold(3, shuffle=True, random_state=0)
    ),
    "Leave y out": lambda: regressor(readout=Ridge()).fit(PERIODS, np.ones(12)),
    "y was given beside": lambda: transformer().fit(PERIODS, np.ones(len(PANEL))),
    "Leave sample_weight out": lambda: (
        regressor().fit(PANEL).score(PERIODS, sample_weight=np.ones(12))
    ),
    "fitted on plain rows": lambda: regressor().fit(PANEL.X[:20]).score(PERIODS),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("form", ["text", "dates", "zoned"])
@pytest.mark.parametrize("in_pandas", [True, False])
def test_times_may_be_an_arrow_dictionary(form, in_pandas):
    pa = pytest.importorskip("pyarrow")
    zone = "Asia/Tokyo" if form == "zoned" else None
    days = pd.date_range("2021-05-03", periods=3, tz=zone).repeat(2)
    times = pa.array(days.astype(str).tolist() if form == "text" else days)
    times = times.dictionary_encode()
    if in_pandas:
        times = pd.Series(times, dtype=pd.ArrowDtype(times.type))
    X = np.ones((6, 2))
    assert Panel(X, [0, 1] * 3, times=times).times.tolist() == [*days[::2]] * 2
    assert aggregate_by_time(X, times, "D")[0].tolist() == [[2, 2]] * 3


def test_imputed_sparse_rows_have_narrow_indices():
    X = np.random.default_rng(0).poisson(2.0, (20, 4)).astype(float)
    X[3, 1] = np.nan
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    imputed = transformer().fit(X).impute(X)
    assert imputed.indices.dtype == imputed.indptr.dtype == np.int32


def test_a_negative_total_is_refused_by_its_sequence_column_and_time():
    days = pd.date_range("2021-05-03", periods=4)
    log = pd.DataFrame(
        {"day": days, "bird": [*"uvuv"], "site": [7, 7, 9, 9], "n": [1, 2, 3, -4]}
    )
    with pytest.warns(UserWarning, match="negative"):
        panel = count_events(log, "day", "bird", by="site", value="n", freq="D")
    with pytest.raises(ValueError, match=r"-4 .* 9, .* 'v' .* 2021-05-06.*count_ev"):
        regressor().fit(panel)
