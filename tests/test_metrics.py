"""Top-M on sparse rows, and what the scorers judge."""

import pickle
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.decomposition import NMF
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer, mean_absolute_error, ndcg_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import MaxAbsScaler

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.metrics import (
    make_forecast_scorer,
    make_top_m_scorer,
    top_m_precision,
    top_m_recall,
)

ROW = st.lists(st.integers(0, 2), min_size=6, max_size=6)
ERROR = make_forecast_scorer("absolute_error")
QUICK = {"n_components": 3, "max_iter": 10, "random_state": 0}


@settings(max_examples=150)
@given(true=ROW.filter(any), scores=ROW, m=st.integers(1, 5))
def test_ties_count_as_their_mean_over_all_orders(true, scores, m):
    true = np.array(true)
    orders = np.array([*permutations(range(6))])
    is_named = np.argsort(-np.array(scores)[orders], kind="stable").argsort() < m
    named = np.where(is_named, true[orders], 0)
    mth = np.sort(true)[-m]
    room = m - (true > mth).sum() if mth else 0
    hits = (named > mth).sum(axis=1) + np.minimum((named == mth).sum(axis=1), room)
    assert top_m_precision(true, scores, m=m) == pytest.approx(hits.mean() / m)
    assert top_m_recall(true, scores, m=m) == pytest.approx(
        (named > 0).sum(axis=1).mean() / (true > 0).sum()
    )


class Echo(BaseEstimator):
    def predict(self, X):
        return X


@settings(max_examples=100)
@given(true=ROW.filter(any), scores=ROW, m=st.integers(1, 5), rule_out=st.booleans())
def test_ndcg_and_hit_rate_are_means_over_all_orders(true, scores, m, rule_out):
    relevant = np.array(true) > 0
    scores = np.array(scores, float)
    if rule_out:
        scores[scores == 0] = -np.inf
    orders = np.array([*permutations(range(6))])
    ranked = np.take_along_axis(orders, np.argsort(-scores[orders], kind="stable"), 1)
    hits = (relevant & (scores > -np.inf))[ranked[:, :m]]
    discounts = 1 / np.log2(np.arange(m) + 2)
    expected = {
        "ndcg": hits @ discounts / discounts[: relevant.sum()].sum(),
        "hit_rate": 1.0 * hits.any(axis=1),
    }
    for metric, by_order in expected.items():
        found = make_top_m_scorer(metric, m=m)(Echo(), [scores], [true])
        assert found == pytest.approx(by_order.mean())
        by_index = make_top_m_scorer(metric, m=m, ties="index")
        assert by_index(Echo(), [scores], [true]) == pytest.approx(by_order[0])


def test_ndcg_is_that_of_scikit_learn():
    rng = np.random.default_rng(4)
    counts = rng.poisson(0.5, (60, 30))
    scores = counts + rng.integers(4, size=counts.shape)
    found = make_top_m_scorer("ndcg", m=8)(Echo(), scores, counts)
    assert found == pytest.approx(ndcg_score(counts > 0, scores, k=8))


def test_a_scorer_that_was_pickled_without_new_only_still_works():
    scorer = make_top_m_scorer("recall", m=1)
    del scorer.__dict__["new_only"]
    scorer = pickle.loads(pickle.dumps(scorer))
    assert scorer == make_top_m_scorer("recall", m=1)
    assert scorer(Echo(), [[3, 2, 1]], [[1, 0, 1]]) == 0.5


def test_on_rows_of_ones_precision_is_the_usual_precision_at_k():
    rng = np.random.default_rng(3)
    baskets = 1 * (rng.random((50, 40)) < 0.4)
    scores = rng.random(baskets.shape) + 0.3 * baskets
    at_k = np.take_along_axis(baskets, np.argsort(-scores)[:, :7], axis=1).mean()
    assert top_m_precision(baskets, scores, m=7) == pytest.approx(at_k)
    assert top_m_precision(baskets, baskets, m=7) == 1
    assert top_m_precision(baskets, 0 * scores, m=7) == pytest.approx(baskets.mean())


def test_columns_that_tie_at_the_cut_cannot_stand_in_for_a_larger_one():
    assert top_m_precision([9, 2, 2, 2, 2], [0, 1, 1, 1, 0], m=3) == 2 / 3
    assert top_m_precision([9, 2, 2, 2, 2], [1, 0, 0, 1, 1], m=3) == 1


def test_a_forecast_of_nothing_scores_as_chance_does():
    true = np.eye(3, 1000) + np.eye(3, 1000, 5)
    assert top_m_precision(true, true, m=10) == pytest.approx(0.2)
    assert top_m_precision(true, 0 * true, m=10) == pytest.approx(0.002)
    assert top_m_precision(true, 0 * true, m=10, ties="index") == 1


def test_minus_infinity_rules_a_column_out():
    assert top_m_recall([1, 1, 0, 1], [0, -np.inf, -np.inf, -np.inf], m=3) == 1 / 3
    with pytest.raises(ValueError, match="infinity"):
        top_m_recall([1, 1, 0], [0, np.inf, 1], m=1)


def test_empty_rows_are_skipped_and_only_those_warn():
    assert top_m_precision([[0, 0, 0], [0, 4, 0]], [[1, 0, 0], [0, 1, 0]], m=1) == 1
    with pytest.warns(UndefinedMetricWarning):
        assert top_m_recall(np.zeros((2, 3)), np.ones((2, 3)), m=1) == 0


def test_tables_are_paired_by_their_labels(counts):
    true = pd.DataFrame(counts + np.arange(20) / 20).add_prefix("c")
    assert top_m_precision(true, true.iloc[::-1, ::-1], m=3) == 1
    assert top_m_precision(true.iloc[0], true.iloc[0, ::-1], m=3) == 1
    assert top_m_precision(true, pl.from_pandas(true.iloc[:, ::-1]), m=3) == 1
    by_position = top_m_precision(true[1:].to_numpy(), true[:-1].to_numpy(), m=3)
    assert top_m_precision(true[1:], true[:-1], m=3) == by_position < 1


def test_a_sparse_vector_is_one_row():
    row = sparse.coo_array(np.array([0, 3, 0, 1]))
    assert top_m_recall(row, [0, 2, 1, 0], m=2) == 0.5


@pytest.mark.parametrize("scaled", [False, True])
def test_a_fitted_target_is_what_is_scored(counts, scaled):
    y = counts[1:] if scaled else 50.0 - counts[1:, 0]
    model = make_pipeline(MaxAbsScaler() if scaled else None, DPGDSRegressor(**QUICK))
    predicted = model.fit(counts[:-1], y).predict(counts[:-1])
    assert ERROR(model, counts[:-1], y) == pytest.approx(
        -mean_absolute_error(y, predicted)
    )


def test_a_y_in_other_units_than_the_forecasts_is_told_of(counts):
    model = make_pipeline(MaxAbsScaler(), DPGDSRegressor(**QUICK)).fit(counts)
    with pytest.warns(UserWarning, match="y is not used"):
        ERROR(model, counts[:-1], counts[1:])


def test_one_column_may_be_predicted_as_a_vector(counts):
    model = Ridge().fit(counts[:-1], y := counts[1:, :1])
    expected = -mean_absolute_error(y, model.predict(counts[:-1]))
    assert ERROR(model, counts[:-1], y) == pytest.approx(expected)


def test_a_search_with_several_metrics_takes_sample_weights(counts):
    def best(top):
        scoring = {"top": top, "error": "neg_mean_absolute_error"}
        search = GridSearchCV(Ridge(), {}, scoring=scoring, refit="top", cv=2)
        return search.fit(
            counts[:-1], counts[1:], sample_weight=np.arange(59)
        ).best_score_

    assert best(make_top_m_scorer(m=3)) == best(make_scorer(top_m_precision, m=3))


@pytest.mark.parametrize("wrapper", ["plain", "alias", "search", "union"])
def test_row_data_reach_features_that_another_model_follows(counts, wrapper):
    X, y, ids, scorer = counts[:-1], counts[1:], np.arange(59) // 2, ERROR
    features = DPGDSTransformer(**QUICK)
    found = features.fit_transform(X, sequence_ids=ids)
    expected = -mean_absolute_error(y, Ridge().fit(found, y).predict(found))
    with sklearn.config_context(enable_metadata_routing=True):
        name = "shop" if wrapper == "alias" else "sequence_ids"
        if wrapper == "alias":
            features.set_fit_request(sequence_ids=name).set_transform_request(
                sequence_ids=name
            )
            scorer = make_forecast_scorer("absolute_error").set_score_request(
                sequence_ids=name
            )
        model = make_pipeline(
            make_union(features) if wrapper == "union" else features, Ridge()
        )
        if wrapper == "search":
            model = GridSearchCV(model, {}, scoring=scorer, cv=TimeSeriesSplit(2))
        model.fit(X, y, **{name: ids})
    assert scorer(model, X, y, sequence_ids=ids) == pytest.approx(expected)


def test_a_wrapper_that_drops_row_data_is_told_of(counts):
    inner = make_pipeline(DPGDSTransformer(**QUICK), Ridge())
    model = MultiOutputRegressor(inner).fit(counts[:-1], y := counts[1:, :2])
    with pytest.warns(UserWarning, match="does not pass.*sequence_ids"):
        ERROR(model, counts[:-1], y, sequence_ids=np.arange(59) // 9)


def test_tokens_are_held_out_after_a_column_of_texts_is_counted(counts):
    texts = pd.Series(
        [" ".join(np.repeat([f"w{v}" for v in range(20)], r)) for r in counts]
    )
    scorer, topics = make_top_m_scorer(m=3, task="heldout"), NMF(3, random_state=0)
    expected = scorer(make_pipeline(CountVectorizer(), topics).fit(texts), texts)
    frame, words = (
        texts.to_frame("text"),
        make_column_transformer((CountVectorizer(), "text")),
    )
    assert scorer(make_pipeline(words, topics).fit(frame), frame) == pytest.approx(
        expected
    )
