"""top_m among some columns, and scorers of what is new."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import BaseEstimator

from skdpgds import DPGDSRegressor, Panel
from skdpgds.metrics import make_top_m_scorer, top_m_recall

QUICK = {"n_components": 3, "max_iter": 10, "random_state": 0, "n_threads": 1}
WIDTH = 150
NAMES = [f"item{number}" for number in range(WIDTH)]
COUNTS = np.random.default_rng(2).poisson(2 / (np.arange(WIDTH) + 5), (240, WIDTH))
FRAME = pd.DataFrame(COUNTS, columns=NAMES)
IDS = np.arange(240) // 6
PANEL = Panel(FRAME, sequence_ids=IDS)
NEW_RECALL = make_top_m_scorer("recall", m=5, new_only=True)


@cache
def fitted(kind, blend=False):
    X = PANEL if kind == "panel" else FRAME[:20]
    return DPGDSRegressor(blend=blend, **QUICK).fit(X)


def check_among(model, X, among, m, new_only):
    everything = model.top_m(X, model.n_features_in_, new_only=new_only)
    allowed = everything[everything["feature"].isin(among)]
    expected = allowed.groupby("sequence").head(m)
    found = model.top_m(X, m, new_only=new_only, among=among)
    assert len(found) and found["feature"].isin(among).all()
    np.testing.assert_allclose(found["probability"], expected["probability"], rtol=1e-4)
    both = found.merge(allowed, on=["sequence", "feature"])
    np.testing.assert_allclose(both["probability_x"], both["probability_y"], rtol=1e-4)
    assert (found["rank"] == found.groupby("sequence").cumcount() + 1).all()


@pytest.mark.parametrize("new_only", [False, True])
@pytest.mark.parametrize("blend", [False, True])
@pytest.mark.parametrize("kind", ["panel", "series"])
def test_among_leaves_the_probabilities_as_they_are(kind, blend, new_only):
    X = PANEL[:8] if kind == "panel" else None
    for among in (NAMES[::7], NAMES[-20:], [NAMES[3], NAMES[-1]]):
        check_among(fitted(kind, blend), X, among, m=4, new_only=new_only)


@pytest.mark.parametrize("new_only", [False, True])
def test_among_works_on_a_released_model(new_only):
    path = Path(__file__).parents[1] / "saved/format_4/panel_forecasts.pickle"
    saved = pickle.loads(path.read_bytes())
    model = saved["model"]
    panel = saved["panel"]
    if new_only:  # Its sequences have had nearly everything.
        first_rows = np.append(0, np.cumsum(panel.lengths)[:-1])
        rows = panel.X[first_rows] * (np.arange(panel.shape[1]) == 0)
        panel = Panel(rows, sequence_ids=panel.ids)
    features = model.top_m(panel, panel.shape[1])["feature"].unique()
    check_among(model, panel, sorted(features)[::2], m=2, new_only=new_only)


CHOSEN = ["item9", "item2", "item40"]
MASK = np.isin(NAMES, CHOSEN)
FORMS = {
    "set": set(CHOSEN),
    "repeats": CHOSEN * 2,
    "keys": dict.fromkeys(CHOSEN).keys(),
    "array": np.array(CHOSEN),
    "index": pd.Index(CHOSEN),
    "categories": pd.Series(CHOSEN, index=[7, 8, 9], dtype="category"),
    "polars": pl.Series(CHOSEN),
    "frame": pl.DataFrame({"item": CHOSEN}),
    "positions": [9, 2, 40],
    "mask": MASK,
    "polars mask": pl.Series(MASK),
    "labelled mask": pd.Series(MASK, NAMES)[::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_among_takes_any_collection(form):
    found = fitted("series").top_m(among=FORMS[form])
    assert sorted(found["feature"]) == sorted(CHOSEN)


def test_among_may_name_one_column_or_none():
    assert list(fitted("series").top_m(among="item9")["feature"]) == ["item9"]
    assert fitted("panel", blend=True).top_m(PANEL, among=[]).empty


def test_among_reads_numbers_as_labels_where_the_labels_are_numbers():
    frame = pd.DataFrame(COUNTS[:20, :3], columns=[2, 70, 0])
    model = DPGDSRegressor(blend=False, **QUICK).fit(frame)
    assert list(model.top_m(among=[0])["feature"]) == [0]
    with pytest.raises(ValueError, match="does not have, first 1"):
        model.top_m(among=[1])
    model.fit(COUNTS[:20, :3])
    assert list(model.top_m(among=[1])["feature"]) == [1]
    assert list(model.top_m(frame, among=[70])["feature"]) == [70]
    with pytest.raises(ValueError, match=r"'tea'.*positions from 0 to 2"):
        model.top_m(among=["tea"])


@pytest.mark.parametrize(
    ("among", "message"),
    [
        (["item2", "tea"], "first 'tea'.*Leave out"),
        ([-1], "first -1"),
        ([True, False], "mask of 2 values"),
        ([[1, 2], [3, 4]], "one flat list"),
        (FRAME, "frame of 150 columns"),
    ],
)
def test_among_names_what_is_wrong(among, message):
    with pytest.raises(ValueError, match=message):
        fitted("panel").top_m(PANEL, among=among)


def test_a_ranking_that_cannot_fit_is_refused(monkeypatch):
    model = fitted("panel")
    many = PANEL[np.zeros(5000, int)]
    monkeypatch.setattr("skdpgds._utils.memory._limits", lambda: iter([10**6]))
    with pytest.raises(MemoryError, match="smaller m"):
        model.top_m(many, WIDTH)


@pytest.mark.parametrize(
    "method", ["forecast", "forecast_table", "forecast_activity", "top_m"]
)
def test_a_model_of_rows_says_that_it_answers_for_one_sequence(method):
    answer = getattr(fitted("series"), method)
    with pytest.warns(UserWarning, match="last of the Panel's 3.*fit it on a Panel"):
        answer(X=PANEL[:3])


def new_recall(past, row, scores):
    """Return the recall of one row's new columns, in a list that may be empty."""
    is_new = ~past.any(axis=0)
    if not row[is_new].any():
        return []
    return [top_m_recall(row[is_new], scores[is_new], m=5)]


def test_a_series_has_had_its_training_rows():
    model = fitted("series")
    recalls = []
    for row in range(20, 40):
        means = model.forecast(1, FRAME[20:row] if row > 20 else None)
        recalls += new_recall(COUNTS[:row], COUNTS[row], np.ravel(means))
    assert NEW_RECALL(model, FRAME[20:40]) == pytest.approx(np.mean(recalls))


def test_labelled_sequences_start_with_nothing():
    model = fitted("series")
    scorer = make_top_m_scorer("recall", m=5)
    alone = {"X": FRAME[30:40], "sequence_ids": np.arange(10)}
    assert NEW_RECALL(model, **alone) == scorer(model, **alone)


class Popular(BaseEstimator):
    def predict(self, X):
        return np.tile(-np.arange(WIDTH), (len(X), 1))


def test_other_estimators_have_had_what_x_shows():
    scores = -np.arange(WIDTH)
    recalls = []
    for row in range(1, 30):
        recalls += new_recall(COUNTS[:row], COUNTS[row], scores)
    expected = pytest.approx(np.mean(recalls))
    assert NEW_RECALL(Popular(), COUNTS[:29], COUNTS[1:30]) == expected
    assert NEW_RECALL(Popular(), FRAME[:29][NAMES[::-1]], FRAME[1:30]) == expected

    by_sequence = COUNTS.reshape(40, 6, WIDTH)
    recalls = []
    for rows in by_sequence:
        recalls += new_recall(rows[:5], rows[5], scores)
    expected = pytest.approx(np.mean(recalls))
    past = Panel.from_sequences(by_sequence[:, :5])
    last = by_sequence[:, 5]
    assert NEW_RECALL(Popular(), past, last) == expected
    assert NEW_RECALL(Popular(), past.totals(), last, sequence_ids=past.ids) == expected


def test_new_only_is_refused_where_there_is_no_past():
    with pytest.raises(ValueError, match="does not hold counts in the columns of y"):
        NEW_RECALL(Popular(), -np.ones((9, 3)), COUNTS[:9])
    with pytest.raises(ValueError, match="not the next row"):
        NEW_RECALL(Popular(), COUNTS[:9], COUNTS[50:59])
    with pytest.raises(ValueError, match="task='forecast'"):
        make_top_m_scorer(task="heldout", new_only=True)


@pytest.mark.parametrize("new_only", [False, True])
def test_a_panels_ndcg_and_hit_rate_judge_top_m(new_only):
    model = fitted("panel")
    first, second = COUNTS[::6], COUNTS[1::6]
    table = model.top_m(Panel(first, sequence_ids=np.arange(40)), 5, new_only=new_only)
    named = table["feature"].map(NAMES.index).to_numpy(int).reshape(40, 5)
    relevant = (second > 0) & ~(new_only & (first > 0))
    hits = np.take_along_axis(relevant, named, axis=1)[relevant.any(axis=1)]
    discounts = 1 / np.log2(np.arange(2, 7))
    ideal = [discounts[:n].sum() for n in relevant.sum(axis=1) if n]
    expected = {"ndcg": hits @ discounts / ideal, "hit_rate": hits.any(axis=1)}
    panel = Panel.from_sequences(np.stack([first, second], axis=1))
    for metric, by_row in expected.items():
        scorer = make_top_m_scorer(metric, m=5, new_only=new_only)
        assert scorer(model, panel) == pytest.approx(by_row.mean())
