"""A Panel's one distribution: who comes, what a visit holds, and how large it is."""

import pickle
import tracemalloc
from itertools import product
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from skdpgds import DPGDSRegressor, Panel
from skdpgds._forecasting.panel.distribution import (
    Standing,
    VisitSpread,
    chance_of_any_visit,
    chance_of_each_visit,
    visit_forecast,
)
from skdpgds._forecasting.panel.links import learn_neighbours
from skdpgds._model.likelihoods import Bernoulli, Gamma, Poisson
from skdpgds.metrics import make_top_m_scorer
from skdpgds.preprocessing import count_events

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
QUICK = {"n_components": (4, 2), "max_iter": 20, "random_state": 0}
LIKELIHOODS = {"counts": Poisson(), "ones": Bernoulli(), "reals": Gamma()}


def assert_share(hits, chance, n):
    """Allow four standard errors of a share of n."""
    error = np.sqrt(np.clip(chance * (1 - chance), 1 / n, None) / n)
    np.testing.assert_array_less(np.abs(hits - chance), 4 * error)


def planted(kind, by_standing):
    """Return the forecast of one sequence's next rows, whose visits are all alike."""
    horizon = len(by_standing)
    sizes = [1.0] * 4 if kind == "ones" else [1.0, 2.5, 40.0, 1.3]
    return visit_forecast(
        by_standing=by_standing,
        visit_chances=chance_of_each_visit(by_standing[None])[0],
        chances=np.tile([0.05, 0.3, 0.6, 0.25], (horizon, 1)),
        sizes=np.tile(sizes, (horizon, 1)),
        closed=np.zeros(1, bool),
        likelihood=LIKELIHOODS[kind],
        spread=VisitSpread(np.array([0.5, 0.3]), correlation=0.4),
    )


def test_the_chances_of_visits_are_sums_over_all_paths():
    by_standing = np.random.default_rng(0).random((5, len(Standing)))
    paths = np.array([*product([0, 1], repeat=5)])
    chances = np.ones(len(paths))
    for number, path in enumerate(paths):
        for step, comes in enumerate(path):
            standing = Standing.LAPSED if path[:step].any() else Standing.AWAITED
            if step and path[step - 1]:
                standing = Standing.JUST_CAME
            chance = by_standing[step, standing]
            chances[number] *= chance if comes else 1 - chance
    each = chance_of_each_visit(by_standing[None])[0]
    np.testing.assert_allclose(each, chances @ paths)
    so_far = np.maximum.accumulate(paths, axis=1)
    np.testing.assert_allclose(
        chance_of_any_visit(by_standing[None])[0], chances @ so_far
    )


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_draws_have_exactly_the_distribution_that_is_scored(kind):
    by_standing = np.array([[0.5, 0, 0], [0.2, 0.9, 0], [0.1, 0.8, 0.4]])
    forecast = planted(kind, by_standing)
    n = 40_000
    draws = np.empty((n, 3, 4))
    forecast.draw_paths(None, np.random.default_rng(0), draws)

    came = np.maximum.accumulate(draws.any(axis=2), axis=1).mean(axis=0)
    assert_share(came, chance_of_any_visit(by_standing[None])[0], n)
    errors = draws.std(axis=0) / np.sqrt(n)
    np.testing.assert_array_less(
        np.abs(draws.mean(axis=0) - forecast.means), 4 * errors
    )
    for value in (0, 1, 2, 30):
        values = np.full((3, 4), float(value))
        below, above = forecast.tails(values)
        np.testing.assert_allclose(below + above, 1)
        halves = (draws < value).mean(axis=0) + (draws == value).mean(axis=0) / 2
        assert_share(halves, below, n)
        if kind != "reals" or value == 0:
            chances = np.exp(forecast.log_density(values))
            assert_share((draws == value).mean(axis=0), chances, n)
    for level in (0.5, 0.9, 0.99):
        quantile = forecast.quantile(level)
        slack = 4 * np.sqrt(level * (1 - level) / n)
        assert ((draws <= quantile).mean(axis=0) > level - slack).all()
        assert ((draws < quantile).mean(axis=0) < level + slack).all()


def test_staying_away_counts_once_in_a_row_s_score():
    forecast = planted("ones", np.tile([0.25, 0, 0], (1, 1)))
    score = forecast.row_log_density
    assert score(np.zeros((1, 4))) == pytest.approx(np.log(0.75))
    assert score(np.array([[0, 1, np.nan, 0]])) == pytest.approx(
        np.log(0.25 * 0.95 * 0.3 * 0.75)
    )
    assert score(np.full((1, 4), np.nan)) == 0


def churners(n=900, n_weeks=24, seed=0):
    """Customers come at rates of their own, until they leave. Visits vary in size."""
    rng = np.random.default_rng(seed)
    is_alive = np.arange(n_weeks) < rng.geometric(0.03, (n, 1))
    comes = is_alive & (rng.random((n, n_weeks)) < rng.beta(3, 2, (n, 1)))
    comes[:, 0] = True
    tastes = rng.dirichlet(np.full(30, 0.5), (n, 1))
    rates = 12 * tastes * rng.gamma(2, 0.5, (n, n_weeks, 1))
    return rng.poisson(rates) * comes[..., None]


WEEKS = churners()
PAST = Panel.from_sequences(WEEKS[:, :20])
AHEAD = WEEKS[:, 20:]


@pytest.fixture(scope="module")
def model():
    return DPGDSRegressor(**QUICK).fit(PAST)


def test_the_chance_of_coming_is_calibrated_and_beats_the_own_rate(model):
    chances = model.forecast_activity(4, PAST)
    came = np.maximum.accumulate(AHEAD.any(axis=2), axis=1)
    assert (np.diff(chances, axis=1) >= 0).all()
    for third in np.array_split(np.argsort(chances[:, -1]), 3):
        assert_share(came[third].mean(axis=0), chances[third].mean(axis=0), len(third))
    own_rate = WEEKS[:, :20].any(axis=2).mean(axis=1)
    by_rate = 1 - (1 - own_rate) ** 4
    brier, by_rate = (
        np.mean((p - came[:, -1]) ** 2) for p in (chances[:, -1], by_rate)
    )
    assert brier < 0.6 * by_rate


@pytest.mark.parametrize("blend", [True, False])
def test_draws_means_intervals_and_activity_agree(model, blend):
    if not blend:
        model = DPGDSRegressor(**QUICK, blend=False).fit(PAST)
    few = PAST[:8]
    n = 16_000  # Some visits are rare, and the error of their mean needs hundreds.
    draws = model.sample_forecast(3, few, n_draws=n)
    came = np.maximum.accumulate(draws.any(axis=3), axis=2).mean(axis=1)
    assert_share(came, model.forecast_activity(3, few), n)
    totals = draws.sum(axis=3)
    gaps = np.abs(totals.mean(axis=1) - model.forecast(3, few).sum(axis=2))
    np.testing.assert_array_less(gaps, 4 * totals.std(axis=1) / np.sqrt(n))
    _, upper = model.forecast_interval(3, few, coverage=0.8)
    slack = 4.5 * np.sqrt(0.09 / n)
    assert ((draws <= upper[:, None]).mean(axis=1) > 0.9 - slack).all()
    assert ((draws < upper[:, None]).mean(axis=1) < 0.9 + slack).all()


def test_top_m_gives_the_chances_of_drawn_visits(model):
    regular = PAST[[np.argmax(model.forecast_activity(1, PAST))]]
    draws = model.sample_forecast(1, regular, n_draws=8000)[0, :, 0]
    visits = draws[draws.any(axis=1)] > 0
    top = model.top_m(regular, 30)
    assert_share(visits.mean(axis=0)[top["feature"]], top["probability"], len(visits))


def test_a_drawn_silence_lowers_the_chance_of_the_next_visit(model):
    comes = model.sample_forecast(4, PAST[:200], n_draws=300).any(axis=3)
    was_silent = ~comes[..., :3].any(axis=2)
    has_both = was_silent.any(axis=1) & ~was_silent.all(axis=1)
    last, was_silent = comes[has_both, :, 3], was_silent[has_both]
    after_silence = last.mean(axis=1, where=was_silent).mean()
    assert after_silence < last.mean(axis=1, where=~was_silent).mean() - 0.1


def test_the_band_of_a_visit_s_total_holds_it(model):
    came = AHEAD[:, 0].any(axis=1)
    totals = model.sample_forecast(1, PAST[came], n_draws=500)[:, :, 0].sum(axis=2)
    visits = np.where(totals > 0, totals, np.nan)
    lower, upper = np.nanquantile(visits, [0.05, 0.95], axis=1)
    actual = AHEAD[came, 0].sum(axis=1)
    assert_share(np.mean((lower <= actual) & (actual <= upper)), 0.9, came.sum())


def test_a_silent_sequence_s_silence_is_no_surprise(model):
    gone = np.zeros((1, 20, 30), int)
    gone[0, :3] = 2
    assert np.abs(model.surprise(Panel.from_sequences(gone))[-1]).max() < 0.1
    assert model.score_samples(Panel.from_sequences(gone))[-1] > np.log(0.9)


def test_one_series_has_a_chance_of_activity_too():
    X = np.random.default_rng(0).poisson([0.1, 0.15], (600, 2))
    model = DPGDSRegressor(1, max_iter=40, random_state=0).fit(X)
    chances = model.forecast_activity(5)
    draws = model.sample_forecast(5, n_draws=3000, random_state=1)
    came = np.maximum.accumulate(draws.any(axis=2), axis=1).mean(axis=0)
    assert_share(came, chances, 2300)  # Both are shares of draws: 3,000 and 10,000.
    # Rates this small are all but Poisson.
    expected = model.forecast(5).sum(axis=1).cumsum()
    assert_share(chances, -np.expm1(-expected), 10_000)


def test_a_closed_or_hardly_open_row_stays_empty():
    hours = np.random.default_rng(0).uniform(6, 10, PAST.X.shape[0])
    panel = Panel(PAST.X, PAST.sequence_ids, exposure=hours)[:300]
    model = DPGDSRegressor(**QUICK).fit(panel)
    ahead = np.tile([0, 1e-4, 8], (300, 1))
    chances = model.forecast_activity(3, panel, exposure=ahead).max(axis=0)
    assert chances[0] == 0 and chances[1] < 1e-3 and chances[2] > 0.5


def test_a_model_of_format_4_asks_for_a_new_fit():
    path = Path(__file__).parents[1] / "saved" / "format_4" / "panel_forecasts.pickle"
    saved = pickle.loads(path.read_bytes())
    with pytest.raises(ValueError, match="Fit it again"):
        saved["model"].forecast_activity(2, saved["panel"])
    assert saved["model"].fit(saved["panel"]).forecast_activity(2, saved["panel"]).all()


def test_activity_runs_partition_by_partition(model):
    who, week, item = np.nonzero(WEEKS[:60, :20])
    day = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * week, "D")
    log = pd.DataFrame({"who": who, "day": day, "item": item})

    def activity(part):
        panel = count_events(
            part, "day", "item", by="who", freq="W", end="2024-05-19", like=range(30)
        )
        chances = model.forecast_activity(2, panel)[:, -1]
        return pd.DataFrame({"who": panel.ids, "chance": chances})

    expected = activity(log)
    lazy = dd.from_pandas(log, 4).shuffle("who", npartitions=3)
    found = lazy.map_partitions(activity, meta=expected[:0]).compute(scheduler="sync")
    pd.testing.assert_frame_equal(found.sort_values("who", ignore_index=True), expected)


def orders(n, n_rows, width, size=3, seed=0):
    """Every row has `size` units, from a long tail or from a few favourites."""
    rng = np.random.default_rng(seed)
    rows = np.arange(n * n_rows).repeat(size)
    items = (width * rng.random(len(rows)) ** 3).astype(int)
    favourites = rng.integers(width, size=(n, 5))
    is_favourite = rng.random(len(rows)) < 0.3
    items[is_favourite] = favourites[rows // n_rows, rows % 5][is_favourite]
    X = sparse.csr_array((np.ones(len(rows), int), (rows, items)), (n * n_rows, width))
    return Panel(X, np.arange(n).repeat(n_rows))


def with_bot(panel, rows):
    """Put a sequence where a fit will hold it out."""
    position = np.random.default_rng(0).permutation(len(panel) + 1)[0]
    cut = panel.lengths[:position].sum()
    X = sparse.vstack([panel.X[:cut], sparse.csr_array(rows), panel.X[cut:]], "csr")
    return Panel(X, np.insert(panel.sequence_ids, [cut] * rows.shape[0], -1))


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def wide_model():
    return DPGDSRegressor(**QUICK).fit(orders(500, 6, 8000))


def test_expected_rows_have_the_size_of_real_ones_in_a_wide_catalogue(wide_model):
    totals = wide_model.predict(orders(150, 5, 8000, seed=1)).sum(axis=1)
    assert totals.mean() == pytest.approx(3, rel=0.07)


def test_activity_holds_no_matrix_of_sequences_by_columns(wide_model):
    many = orders(20_000, 2, 8000)
    peak = peak_bytes(lambda: wide_model.forecast_activity(2, many))
    assert peak < 20_000 * 8000 / 10


def test_a_newcomer_s_chances_are_those_of_a_first_visit(model):
    newcomer = Panel(np.zeros((2, 30), int), ["new", "new"])
    first_visits = (WEEKS[:, 0] > 0).sum(axis=1)
    total = model.top_m(newcomer, 30)["probability"].sum()
    assert total == pytest.approx(first_visits[first_visits > 0].mean(), rel=0.05)


def test_one_heavy_sequence_does_not_move_the_others_forecasts():
    people = orders(250, 10, 50)
    heavy = np.zeros((10, 50), int)
    heavy[:, -2:] = 3000
    usual, moved = (
        DPGDSRegressor(**QUICK).fit(panel).predict(people).sum(axis=0)
        for panel in (people, with_bot(people, heavy))
    )
    assert moved[-2:].sum() < 2 * usual[-2:].sum()
    assert moved.sum() == pytest.approx(usual.sum(), rel=0.1)


def test_a_sequence_with_every_column_costs_little_memory():
    people = orders(150, 10, 4000)
    model = DPGDSRegressor(**QUICK | {"max_iter": 4})
    crawl = np.eye(200, dtype=int).repeat(20, axis=1)
    usual = peak_bytes(lambda: model.fit(people))
    assert peak_bytes(lambda: model.fit(with_bot(people, crawl))) < 3 * usual
    scorer = make_top_m_scorer("precision", m=10)
    greedy = with_bot(people, np.ones((3, 4000), int))
    usual = peak_bytes(lambda: scorer(model, people))
    assert peak_bytes(lambda: scorer(model, greedy)) < 2 * usual


def test_neighbours_are_each_column_s_ridge_regression_on_the_others():
    had = 1.0 * (np.random.default_rng(0).random((80, 7)) < 0.4)
    had[:, 2] = 0
    links = learn_neighbours(sparse.csr_array(had, dtype=np.float32), penalty=5.0)
    weights = sparse.csr_array((links.weights, links.columns, links.starts), (7, 7))
    for column in range(7):
        others = had * (np.arange(7) != column)
        ridge = np.linalg.solve(
            others.T @ others + 5 * np.eye(7), others.T @ had[:, column]
        )
        np.testing.assert_allclose(weights.toarray()[:, column], ridge, atol=1e-5)


def fashions(n=300, n_weeks=30, width=80):
    """What everyone buys moves on by two items a week."""
    rng = np.random.default_rng(0)
    centres = 10 + 2 * np.arange(n_weeks)[:, None]
    X = rng.poisson(
        2 * stats.norm.pdf(np.arange(width), centres, 4), (n, n_weeks, width)
    )
    X = X.reshape(-1, width)
    return Panel(X, np.arange(n).repeat(n_weeks), times=np.tile(range(n_weeks), n))


def test_what_is_popular_now_comes_from_the_fit_and_not_from_the_call():
    panel = fashions()
    model = DPGDSRegressor(**QUICK).fit(panel)
    dormant = Panel(
        panel.X[:30] * (np.arange(30) < 3)[:, None], [0] * 30, times=range(30)
    )
    assert model.top_m(dormant, 5)["feature"].between(62, 76).all()
    together = model.top_m(panel, 5)
    pd.testing.assert_frame_equal(model.top_m(panel[:1], 5), together[:5])
    # An earlier row is forecast with what was popular before it.
    assert model.top_m(dormant.until(14), 5)["feature"].between(32, 46).all()


def test_far_rows_of_the_calendar_do_not_reach_the_trends_of_earlier_ones():
    panel = fashions()
    trends = DPGDSRegressor(**QUICK).fit(panel)._model.panel.blend.ranker.trends
    early = (
        DPGDSRegressor(**QUICK).fit(panel.until(19))._model.panel.blend.ranker.trends
    )
    np.testing.assert_allclose(trends.latest[:20], early.latest, rtol=1e-5)
