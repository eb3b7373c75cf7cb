"""The transformer's features where users put them, and scorers of any estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_absolute_error, mean_poisson_deviance
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from skdpgds import DPGDSTransformer
from skdpgds.metrics import make_forecast_scorer, make_top_m_scorer, top_m_precision
from skdpgds.model_selection import split_counts

IDS = np.arange(60) // 10


def small(**options):
    return DPGDSTransformer((3, 2), max_iter=20, **{"random_state": 0} | options)


def regimes(labels, seed=0):
    topics = 100 * np.kron(np.eye(3), np.ones(4)) + 0.2
    return np.random.default_rng(seed).poisson(topics[labels])


@pytest.mark.parametrize("place", [0, 1, 2])
def test_any_place_in_a_cached_pipeline_with_frames_out(counts, place, tmp_path):
    X, model = pd.DataFrame(counts).add_prefix("word"), small(half_lives=2)
    expected = small(half_lives=2).fit_transform(X)
    steps = [FunctionTransformer(feature_names_out="one-to-one") for _ in range(2)]
    steps.insert(place, model)
    pipeline = make_pipeline(*steps, memory=str(tmp_path)).set_output(
        transform="pandas"
    )
    for _ in range(2):
        found = pipeline.fit_transform(X)
        np.testing.assert_array_equal(found, expected)
        assert list(found.columns) == list(pipeline.get_feature_names_out())
    assert found.columns[-1] == "layer1_factor1_half_life2"


def test_unions_route_sequences_to_the_transformer_alone(counts):
    expected = small().fit_transform(counts, sequence_ids=IDS)
    for union in (
        make_union(small(), StandardScaler()),
        make_column_transformer((small(), slice(20)), (StandardScaler(), [0])),
    ):
        with sklearn.config_context(enable_metadata_routing=True):
            fitted = union.fit_transform(counts, sequence_ids=IDS)
            again = union.transform(counts, sequence_ids=IDS)
        np.testing.assert_array_equal(fitted[:, :5], expected)
        np.testing.assert_array_equal(again, fitted)
        assert union.get_feature_names_out()[0].endswith("__layer0_factor0")


def test_a_classifier_under_cross_val_predict():
    labels = np.repeat([0, 1, 2, 2, 0, 1], 10)
    pipeline = make_pipeline(small(normalize=True), LogisticRegression())
    with sklearn.config_context(enable_metadata_routing=True):
        params = {"groups": IDS, "sequence_ids": IDS}
        found = cross_val_predict(
            pipeline, regimes(labels), labels, cv=GroupKFold(6), params=params
        )
    assert (found == labels).mean() > 0.95


@pytest.mark.parametrize("n_first", [6, 60])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("partial_fit", {"solver": "sgmcmc"}),
        ("fit", {"warm_start": True}),
        ("fit", {"warm_start": True, "n_chains": 3}),
    ],
)
def test_a_factor_keeps_its_column(method, options, n_first):
    model = DPGDSTransformer(3, max_iter=40, random_state=0, **options)
    first = regimes(np.repeat([0, 1, 0, 2, 0, 1], n_first // 6))
    before = getattr(model, method)(first).components_.argmax(axis=1) // 4
    assert sorted(before) == [0, 1, 2]
    assert list(model.factor_weights_[0]) == sorted(model.factor_weights_[0])[::-1]
    assert model.factor_weights_[0].sum() == pytest.approx(1)
    later = regimes(np.repeat([2, 1, 2, 0, 2, 2, 2, 1, 2, 2, 2, 2], 10), seed=1)
    getattr(pickle.loads(pickle.dumps(model)), method)(later)
    after = getattr(model, method)(later).components_.argmax(axis=1) // 4
    assert list(after) == list(before)


def test_one_search_compares_features_with_a_baseline(counts):
    def scores(scoring, X):
        pipeline = make_pipeline(small(), Ridge())
        grid = {"dpgdstransformer": [small(), StandardScaler(), "passthrough"]}
        search = GridSearchCV(pipeline, grid, scoring=scoring, cv=TimeSeriesSplit(2))
        return search.fit(X[:-1], X[1:]).cv_results_["mean_test_score"]

    found = scores(make_top_m_scorer(m=5), counts)
    assert found.min() > 0.25
    np.testing.assert_array_equal(
        found, scores(make_scorer(top_m_precision, m=5), counts)
    )
    # Where three regimes take turns, a fixed ranking scores a third.
    assert scores(make_top_m_scorer(m=4), regimes(np.arange(60) % 3)).min() > 0.9


def test_the_forecast_scorer_takes_any_regressor(counts):
    X, y = counts[:-1], counts[1:] + 1
    model = KNeighborsRegressor().fit(X, y)
    pair = y.ravel(), model.predict(X).ravel()
    for metric, loss in (
        ("deviance", mean_poisson_deviance(*pair)),
        ("absolute_error", mean_absolute_error(*pair)),
        ("quantile_loss", mean_absolute_error(*pair) / 2),
    ):
        assert make_forecast_scorer(metric)(model, X, y) == pytest.approx(-loss)
    with pytest.raises(ValueError, match="also positive"):
        make_forecast_scorer()(Ridge().fit(X, -y), X, y)


def test_held_out_tokens_score_any_invertible_transformer(counts):
    words = np.array([f"word{v:02}" for v in range(counts.shape[1])])
    texts = [" ".join(np.repeat(words, row)) for row in counts]
    pipeline = make_pipeline(CountVectorizer(), NMF(3, random_state=0)).fit(texts)
    shown, hidden = split_counts(pipeline[0].transform(texts), random_state=0)
    means = pipeline[1].inverse_transform(pipeline[1].transform(shown))
    scorer = make_top_m_scorer(m=5, task="heldout")
    assert scorer(pipeline, texts) == top_m_precision(hidden, means, m=5)
    with pytest.raises(TypeError, match="inverse_transform"):
        scorer(Ridge(), counts)


def test_held_out_tokens_keep_their_column_names(counts):
    pl = pytest.importorskip("polars")  # It does not load under Wine 8.
    X = pl.DataFrame(counts, schema=[f"word{v}" for v in range(20)])
    with pytest.raises(ValueError, match="same order"):
        make_top_m_scorer(m=5, task="heldout")(small().fit(X), X[:, ::-1])


def test_an_alias_reaches_the_scorer_or_is_refused(counts):
    def scores(model, scorer, **params):
        options = {"cv": TimeSeriesSplit(2), "error_score": "raise"}
        return cross_val_score(model, counts, scoring=scorer, params=params, **options)

    with sklearn.config_context(enable_metadata_routing=True):
        expected = scores(small(), make_forecast_scorer(), sequence_ids=IDS)
        model = small().set_fit_request(sequence_ids="shop")
        model.set_score_request(sequence_ids="shop")
        scorer = make_forecast_scorer().set_score_request(sequence_ids="shop")
        np.testing.assert_array_equal(scores(model, scorer, shop=IDS), expected)
        with pytest.raises(ValueError, match="alias 'shop'"):
            scores(model, make_forecast_scorer(), shop=IDS)
