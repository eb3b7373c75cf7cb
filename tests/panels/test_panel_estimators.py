"""Both estimators on a Panel, by themselves and inside scikit-learn."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    StratifiedKFold,
    cross_val_predict,
    train_test_split,
)
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel, plotting
from skdpgds._inference import blocks, chains
from skdpgds.metrics import (
    make_forecast_scorer,
    make_top_m_scorer,
    top_m_precision,
    top_m_recall,
)
from skdpgds.preprocessing import count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
QUICK = {"n_components": (6, 3), "max_iter": 40, "random_state": 0}
NAMES = [f"item{v}" for v in range(60)]


def shoppers(n=400):
    """Each has a kind, which sets where it shops, and a few favourites of its own."""
    rng = np.random.default_rng(0)
    kinds, lengths = rng.integers(2, size=n), rng.integers(1, 12, n)
    rates = 0.01 + 0.12 * (np.arange(60) // 30 == kinds[:, None])
    rates += 1.2 * (rng.random((n, 60)) < 0.04)
    X = rng.poisson(rates.repeat(lengths, axis=0)) * (
        rng.random((lengths.sum(), 1)) < 0.8
    )
    weeks = np.concatenate([np.arange(-length, 0) for length in lengths])
    times = pd.Timestamp("2024-07-01") + pd.to_timedelta(7 * weeks, "D")
    ids = np.array([f"c{each}" for each in rng.permutation(n)])
    return Panel(
        pd.DataFrame(X, columns=NAMES), ids.repeat(lengths), times=times
    ), kinds


PANEL, KINDS = shoppers()
TRAIN, TEST = PANEL[:280], PANEL[280:]


def parts_of(panel):
    return np.split(panel.X, np.cumsum(panel.lengths)[:-1])


def prefixes(panel):
    """Return the rows before each later row as a Panel, and those later rows."""
    parts = parts_of(panel)
    past = [each[:t] for each in parts for t in range(1, len(each))]
    return Panel.from_sequences(past), np.vstack([each[1:] for each in parts])


@pytest.fixture(scope="module")
def model():
    return DPGDSRegressor(**QUICK).fit(TRAIN)


@pytest.fixture(scope="module")
def bare():
    return DPGDSRegressor(**QUICK, blend=False).fit(TRAIN)


@pytest.fixture(scope="module")
def one_factor():
    """A baseline that knows only which items are popular.

    The blend ranks well whatever the topics are, so only bare models test the sampler.
    """
    return DPGDSRegressor(1, max_iter=40, blend=False, random_state=0).fit(TRAIN)


def test_pooled_features_summarise_those_of_the_rows():
    model = DPGDSTransformer(**QUICK, half_lives=2).fit(TRAIN)
    found = model.set_output(transform="pandas").transform(TEST)
    rows = (
        model.set_params(pooling=None)
        .transform(TEST)
        .groupby(TEST.sequence_ids, sort=False)
    )
    assert list(found.index) == list(TEST.ids)
    for name, expected in (
        ("layer0_factor2_mean", rows["layer0_factor2"].mean()),
        ("layer1_factor1_last", rows["layer1_factor1"].last()),
        ("layer1_factor0_half_life2", rows["layer1_factor0_half_life2"].last()),
    ):
        np.testing.assert_allclose(found[name], expected)
    shares = found.filter(regex="layer0.*share").sum(axis=1)
    np.testing.assert_allclose(shares, model.theta_[0].sum(axis=1).mean())
    model.set_params(
        pooling=("last", "mean"), normalize=True, layers=[0], half_lives=None
    )
    np.testing.assert_allclose((found := model.transform(TEST)).sum(axis=1), 2)
    assert model.inverse_transform(found).shape == TEST.shape


def test_the_fit_fixes_the_output(model):
    pooled = DPGDSTransformer(**QUICK).fit(TRAIN)
    frame = pd.DataFrame(TEST[0].X, columns=NAMES)
    np.testing.assert_array_equal(pooled.transform(frame), pooled.transform(TEST)[:1])
    np.testing.assert_array_equal(model.predict(frame), model.predict(TEST)[:1])
    for call in (model.forecast, model.top_m, lambda: pooled.update(TEST)):
        with pytest.raises(ValueError, match="Pass a Panel"):
            call()
    by_row = DPGDSTransformer(**QUICK).fit(TRAIN.X, sequence_ids=TRAIN.sequence_ids)
    expected = by_row.transform(TEST.X, sequence_ids=TEST.sequence_ids)
    np.testing.assert_array_equal(by_row.transform(TEST), expected)


def test_the_bare_forecast_is_that_of_the_same_rows():
    model = DPGDSRegressor(**QUICK, blend=False, likelihood="poisson")
    rows = clone(model).fit(TRAIN.X, sequence_ids=TRAIN.sequence_ids)
    expected = rows.predict(TEST, horizon=2)[np.cumsum(TEST.lengths) - 1]
    np.testing.assert_allclose(model.fit(TRAIN).predict(TEST, horizon=2), expected)


def test_the_blend_learns_each_sequence_s_favourites(model, bare, one_factor):
    scorer, (past, truth) = make_top_m_scorer("recall", m=5), prefixes(TEST)
    favourites = top_m_recall(truth, past.totals(), m=5)
    assert scorer(model, TEST) > max(favourites, 1.3 * scorer(bare, TEST))
    assert scorer(bare, TEST) > 1.5 * scorer(one_factor, TEST)
    assert model.score(TEST) > bare.score(TEST) + 0.05
    assert model.predict(past).sum() == pytest.approx(truth.sum(), rel=0.1)
    assert sum(model.blend_weights_.values()) == pytest.approx(1)
    assert bare.blend_weights_["model"] == 1


def test_the_chances_are_the_shares_of_hits(model):
    past, truth = prefixes(TEST)
    top = model.top_m(past[truth.any(axis=1)], m=5)
    columns = top["feature"].map(NAMES.index)
    top["hit"] = truth[top["sequence"], columns] > 0
    fifths = top.groupby(pd.qcut(top["probability"], 5), observed=True)[
        ["hit", "probability"]
    ]
    errors = np.sqrt(
        fifths.mean()["probability"].pipe(lambda p: p * (1 - p)) / fifths.size()
    )
    assert (fifths.mean().diff(axis=1)["probability"].abs() < 4 * errors).all()


@pytest.mark.parametrize("which", ["model", "bare"])
@pytest.mark.parametrize("ties", ["mean", "index"])
@pytest.mark.parametrize("metric", [top_m_precision, top_m_recall])
def test_a_scorer_judges_top_m_after_every_row(which, ties, metric, request):
    model, (past, truth) = request.getfixturevalue(which), prefixes(TEST)
    top, scores = model.top_m(past, m=3), np.zeros(truth.shape)
    scores[top["sequence"], top["feature"].map(NAMES.index)] = 1
    kept = truth.any(axis=1)
    scorer = make_top_m_scorer(metric.__name__[6:], m=3, ties=ties)
    assert scorer(model, TEST) == pytest.approx(
        metric(truth[kept], scores[kept], m=3, ties=ties)
    )


def test_other_scores_cover_all_rows_but_the_first(model):
    past, truth = prefixes(TEST)
    error = np.abs(model.predict(past) - truth).mean()
    assert make_forecast_scorer("absolute_error")(model, TEST) == pytest.approx(-error)
    assert model.score(TEST) == pytest.approx(model.score(past, truth))
    assert make_top_m_scorer(m=3, task="heldout")(model, TEST) > 0
    assert (
        np.isfinite(model.surprise(TEST)).all() and model.score_samples(TEST).max() < 0
    )
    assert len(model.score_samples(TEST)) == len(model.reconstruct(TEST)) == len(TEST.X)


@pytest.mark.parametrize("which", ["model", "bare"])
def test_the_table_of_the_top_m(which, request):
    model = request.getfixturevalue(which)
    whole, short = model.top_m(TEST, m=99), model.top_m(TEST, m=4)
    assert list(short.columns) == ["sequence", "rank", "feature", "probability"]
    assert list(short["sequence"]) == list(TEST.ids.repeat(4))
    pd.testing.assert_frame_equal(
        whole[whole["rank"] <= 4].reset_index(drop=True), short
    )
    by_sequence = whole.groupby("sequence")
    assert (by_sequence["feature"].nunique() == 60).all()
    assert (by_sequence["probability"].diff().dropna() <= 0).all()
    had = TEST.totals(as_frame=True).stack() > 0
    new = model.top_m(TEST, m=60, new_only=True).set_index(["sequence", "feature"])
    assert set(new.index) == set(had[~had].index)


@pytest.mark.parametrize("blend", [True, False])
def test_certain_columns_go_by_their_means(blend):
    X = np.random.default_rng(0).poisson([100, 400, 200, 800, 50], (60, 8, 5))
    panel = Panel.from_sequences(X)
    top = (
        DPGDSRegressor(2, max_iter=30, blend=blend, random_state=0)
        .fit(panel)
        .top_m(panel, 3)
    )
    assert top["feature"].tolist() == [3, 1, 2] * 60 and top["probability"].min() > 0.99


def test_one_series_has_a_top_m_too():
    X = np.random.default_rng(0).poisson([0.1, 2, 0.7, 0, 0], (200, 5))
    model = DPGDSRegressor(2, max_iter=50, random_state=0).fit(X)
    top, draws = model.top_m(m=3), model.sample_forecast(n_draws=20_000)[:, 0] > 0
    assert top["feature"].tolist() == [1, 2, 0]
    expected = draws[draws.any(axis=1)].mean(axis=0)[[1, 2, 0]]
    np.testing.assert_allclose(top["probability"], expected, atol=0.02)
    assert set(model.top_m(new_only=True)["feature"]) == {3, 4}
    assert model.update([[0, 0, 0, 1, 0]]).top_m(new_only=True)["feature"].tolist() == [
        4
    ]


def test_forecasts_lead_with_an_axis_of_sequences(model):
    few = TEST[:4]
    means, (lower, upper) = model.forecast(3, few), model.forecast_interval(3, few)
    np.testing.assert_array_equal(means[:, 2], model.predict(few, horizon=3))
    quantiles = model.forecast_quantiles(3, few, quantiles=(0.05, 0.95))
    np.testing.assert_array_equal(quantiles.swapaxes(0, 1), [lower, upper])
    draws = model.sample_forecast(3, few, n_draws=2000)
    assert (
        np.abs(draws.mean(axis=1) - means) < 5 * np.sqrt(2 * means / 2000) + 0.002
    ).all()
    table = model.forecast_table(3, few).set_index(["sequence", "time", "feature"])
    assert table.loc[(few.ids[1], "2024-07-15", "item7"), "mean"] == means[1, 2, 7]


def test_each_sequence_keeps_its_own_calendar():
    days = pd.Timestamp("2024") + pd.to_timedelta(
        np.add.outer(range(70), 7 * np.arange(5)).ravel(), "D"
    )
    panel = Panel(np.ones((350, 1), int), np.arange(70).repeat(5), times=days)
    table = DPGDSRegressor(1, max_iter=4).fit(panel).forecast_table(1, panel)
    assert list(table["time"]) == list(days[4::5] + pd.Timedelta(days=7))


def test_columns_are_matched_by_name(model):
    frame = pd.DataFrame(TEST.X, columns=NAMES).assign(item3=0)
    expected = model.predict(Panel(frame, TEST.sequence_ids))
    other = (
        frame.drop(columns="item3").iloc[:, ::-1].assign(new=np.arange(len(frame)) < 9)
    )
    np.testing.assert_array_equal(
        model.predict(Panel(other, TEST.sequence_ids)), expected
    )
    with pytest.warns(UserWarning, match="not seen in fit"):
        model.predict(Panel(other.assign(new=5), TEST.sequence_ids))


def test_exposure_and_covariates_beside_a_panel_are_of_the_rows_ahead():
    rng = np.random.default_rng(0)
    hours, offers = rng.uniform(1, 3, 1200), rng.integers(2, size=1200)
    X = rng.poisson(np.outer(hours * 3**offers, [0.1, 0.2, 0.4]))
    panel = Panel(X, np.arange(1200) // 12, exposure=hours, covariates=offers)
    model, few = DPGDSRegressor(2, max_iter=40, random_state=0).fit(panel), panel[:50]
    ahead = {
        "exposure": np.tile([2, 0, 2], (50, 1)),
        "covariates": np.tile([0, 0, 1], (50, 1)),
    }
    totals = model.forecast(3, few, **ahead).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(totals, [1.4, 0, 4.2], rtol=0.15)
    usual, offered = (
        model.top_m(
            few, 1, exposure=np.ones((50, 1)), covariates=np.full((50, 1, 1), each)
        )
        for each in (0, 1)
    )
    assert offered["probability"].mean() > usual["probability"].mean()
    with pytest.raises(ValueError, match="exposure covers only the rows ahead"):
        model.predict(few)


def test_a_season_follows_each_sequence_s_dates():
    days = pd.Timestamp("2024") + pd.to_timedelta(
        np.add.outer(range(40), range(30)).ravel(), "D"
    )
    X = np.random.default_rng(0).poisson(
        np.where(days.day_of_week == 5, 12, 1)[:, None], (1200, 3)
    )
    panel = Panel(X, np.arange(40).repeat(30), times=days)
    model = DPGDSRegressor(1, max_iter=30, random_state=0).fit(panel)
    saturday = days[29::30].day_of_week == 4
    np.testing.assert_array_equal(model.predict(panel).mean(axis=1) > 5, saturday)


@pytest.mark.parametrize("readout", [None, Ridge()])
def test_a_target_for_each_sequence(readout):
    y = pd.Series(1.0 * KINDS, PANEL.ids)
    model = DPGDSRegressor(**QUICK, readout=readout).fit(TRAIN, y[:280])
    assert model.score(TEST, y[280:]) > 0.6 and model.predict(TEST).shape == (120,)
    before = pickle.dumps(model)
    for bad, message in ((np.ones(len(TRAIN.X)), "each sequence"), (y[279::-1], "ids")):
        with pytest.raises(ValueError, match=message):
            model.fit(TRAIN, bad)
    with pytest.raises(ValueError, match="empty"):
        model.fit(TRAIN[:0])
    assert pickle.dumps(model) == before


def test_the_default_readout_finds_a_trait_in_one_small_column():
    y = np.sqrt(PANEL.totals()[:, :2] / PANEL.lengths[:, None])
    assert DPGDSRegressor(1, max_iter=10).fit(TRAIN, y[:280]).score(TEST, y[280:]) > 0.9


ODD = {
    "one row each": Panel(PANEL.X[:20], range(20)),
    "one sequence": Panel(PANEL.X[:20], [0] * 20),
    "one row": Panel(PANEL.X[:1], [0]),
    "all empty": Panel(sparse.csr_array((30, 9)), np.arange(30) // 3),
    "one column": Panel(PANEL.X[:90, :1], np.arange(90) // 3),
    "boolean": Panel(PANEL.X[:90] > 0, np.arange(90) // 3),
    "real": Panel(PANEL.X[:90] / 7, np.arange(90) // 3),
    "gaps": Panel(
        np.where(
            np.eye(90, 60) + (np.arange(90)[:, None] % 7 == 3), np.nan, PANEL.X[:90]
        ),
        np.arange(90) // 3,
    ),
}


@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
@pytest.mark.parametrize("name", ODD)
def test_odd_panels_give_finite_results(name, solver):
    panel, options = ODD[name], QUICK | {"max_iter": 6, "solver": solver, "n_chains": 2}
    model = DPGDSRegressor(**options).fit(panel)
    top = model.top_m(panel, m=1)
    assert len(top) == len(panel) and top["probability"].between(0, 1).all()
    filled = model.impute(panel)
    for found in (
        model.forecast_quantiles(2, panel),
        filled.data if sparse.issparse(filled) else filled,
        model.fit(panel, np.arange(len(panel))).predict(panel),
        DPGDSTransformer(**options).fit_transform(panel),
    ):
        assert np.isfinite(found).all()


def test_results_depend_on_neither_threads_nor_blocks(model, monkeypatch):
    monkeypatch.setattr("skdpgds._kernels.threads._WORK_PER_THREAD", 1)
    whole = model.top_m(PANEL)
    monkeypatch.setattr(blocks, "_ROWS_IN_BLOCK", 100)
    pd.testing.assert_frame_equal(model.top_m(PANEL), whole, check_exact=True)
    one, two = (
        DPGDSRegressor(**QUICK, n_threads=n).fit(TRAIN).top_m(TEST) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_a_large_default_fit_is_brief_and_as_good(
    model, bare, one_factor, likelihood, monkeypatch
):
    monkeypatch.setattr(chains, "_LARGE_SWEEP", 0)
    brief = DPGDSRegressor((6, 3), likelihood=likelihood, random_state=0).fit(TRAIN)
    scorer = make_top_m_scorer("recall", m=5)
    assert brief.n_iter_ < 100 and scorer(brief, TEST) > 0.97 * scorer(model, TEST)
    brief_bare = clone(brief).set_params(blend=False).fit(TRAIN)
    assert brief_bare.n_iter_ < 100
    assert scorer(brief_bare, TEST) > 0.9 * scorer(bare, TEST)
    assert scorer(brief_bare, TEST) > 1.5 * scorer(one_factor, TEST)


def test_sgmcmc_learns_from_batches_and_from_further_sequences(model, one_factor):
    scorer = make_top_m_scorer("recall", m=5)
    stream, target = (DPGDSRegressor(**QUICK, solver="sgmcmc") for _ in range(2))
    batched = clone(stream).set_params(max_iter=100).fit(TRAIN)
    for part in np.split(np.arange(280), [1, 100, 110, 200]):
        stream = pickle.loads(pickle.dumps(stream.partial_fit(TRAIN[part])))
        target.partial_fit(TRAIN[part], KINDS[part])
    assert min(scorer(batched, TEST), scorer(stream, TEST)) > 0.95 * scorer(model, TEST)
    assert target.score(TEST, KINDS[280:]) > 0.6

    bare_batched = clone(batched).set_params(blend=False).fit(TRAIN)
    bare_stream = clone(stream).set_params(blend=False)
    # After a first batch of one sequence, the topics' quality varies with the seed.
    for part in np.split(np.arange(280), [100, 110, 200]):
        bare_stream.partial_fit(TRAIN[part])
    assert scorer(bare_batched, TEST) > 1.4 * scorer(one_factor, TEST)
    assert scorer(bare_stream, TEST) > 1.4 * scorer(one_factor, TEST)


def test_splits_searches_and_pipelines_need_no_routing(tmp_path):
    train, test, y_train, y_test = train_test_split(
        PANEL, KINDS, stratify=KINDS, random_state=0
    )
    totals = FunctionTransformer(lambda panel: panel.totals(as_frame=True))
    union = make_union(DPGDSTransformer(**QUICK), totals).set_output(transform="pandas")
    both = union.fit(train).transform(test)
    assert list(both.index) == list(test.ids) and both.notna().all(axis=None)
    steps = DPGDSTransformer(**QUICK), LogisticRegression()
    pipeline = make_pipeline(*steps, memory=str(tmp_path))
    assert pipeline.fit(train, y_train).score(test, y_test) > 0.85
    found = cross_val_predict(pipeline, PANEL, KINDS, cv=StratifiedKFold(2))
    assert (found == KINDS).mean() > 0.85
    grid, scorer = {"blend": [False, True]}, make_top_m_scorer("recall", m=5)
    search = GridSearchCV(DPGDSRegressor(**QUICK), grid, scoring=scorer, cv=2, n_jobs=2)
    assert search.fit(PANEL).best_params_ == {"blend": True}


def test_a_lazy_log_is_ranked_and_transformed_partition_by_partition(model):
    t, v = np.nonzero(TEST.X)
    log = pd.DataFrame(
        {"who": TEST.sequence_ids[t], "when": TEST.times[t], "what": np.array(NAMES)[v]}
    )
    features = DPGDSTransformer(**QUICK).set_output(transform="pandas").fit(TRAIN)

    def counted(part):
        return count_events(part, "when", "what", by="who", freq="W", end="2024-06-30")

    lazy = dd.from_pandas(log, 5).shuffle("who", npartitions=3)
    for apply in (
        lambda part: (
            model.top_m(counted(part), 3).set_index(["sequence", "rank"]).reset_index()
        ),
        lambda part: features.transform(counted(part)).reset_index(),
    ):
        expected = apply(log)
        found = lazy.map_partitions(apply, meta=expected[:0]).compute(scheduler="sync")
        found = found.sort_values([*found.columns[:2]], ignore_index=True)
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_plots_show_one_sequence(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    for plot in (
        plotting.plot_topics,
        plotting.plot_transitions,
        plotting.plot_hierarchy,
    ):
        plot(model)
    line = plotting.plot_trajectories(model, 0, sequence=TRAIN.ids[1])[0].lines[0]
    own = model.theta_[0][TRAIN.ids[1] == TRAIN.sequence_ids]
    np.testing.assert_array_equal(line.get_ydata(), own[:, own.sum(axis=0).argmax()])
    shown = {
        "history": TEST,
        "sequence": TEST.ids[2],
        "features": ["item4"],
        "horizon": 3,
    }
    forecast, past = plotting.plot_forecast(model, **shown)[0].lines
    np.testing.assert_array_equal(
        forecast.get_ydata(), model.forecast(3, TEST)[2, :, 4]
    )
    assert past.get_xdata()[-1] + np.timedelta64(7, "D") == forecast.get_xdata()[0]
    with pytest.raises(ValueError, match="No sequence"):
        plotting.plot_trajectories(model, sequence="nobody")
    pyplot.close("all")
