"""Relevance, coherence and diversity."""

import pickle
import tracemalloc
from functools import partial
from itertools import combinations
from math import log
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.decomposition import NMF, PCA, LatentDirichletAllocation
from sklearn.exceptions import NotFittedError, UndefinedMetricWarning
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel
from skdpgds.metrics import topic_coherence, topic_diversity

# Three topics of four words each, and one word that is heavy in all of them.
WORDS = [f"{topic}{word}" for topic in "abc" for word in range(4)] + ["the"]
TOPIC = np.random.default_rng(0).integers(3, size=120)
RATES = np.c_[np.eye(3).repeat(4, axis=1) * 2 + 0.02, np.full(3, 3)]
X = np.random.default_rng(1).poisson(RATES[TOPIC])
FRAME = pd.DataFrame(X, columns=WORDS)
TEXTS = [" ".join(np.repeat(WORDS, row)) for row in X]
QUICK = {"max_iter": 40, "random_state": 0}


@pytest.fixture(scope="module")
def model():
    return DPGDSTransformer((3, 2), **QUICK).fit(FRAME)


def top_of(factors, n):
    return [sorted(range(len(row)), key=lambda v: -row[v])[:n] for row in factors]


def counted_npmi(factors, rows, n):
    """Count row by row."""

    def npmi(a, b):
        seen = [(r[a] > 0, r[b] > 0) for r in rows if not np.isnan(r[a] + r[b])]
        p_both = np.mean([has_a and has_b for has_a, has_b in seen])
        p_a, p_b = np.mean(seen, axis=0)
        return log(p_both / (p_a * p_b)) / -log(p_both) if p_both else -1

    pairs = [combinations(top, 2) for top in top_of(factors, n)]
    return np.mean([[npmi(a, b) for a, b in of_factor] for of_factor in pairs])


@pytest.mark.parametrize("relevance", [0, 0.6, 1])
@pytest.mark.parametrize("layer", [0, 1])
def test_relevance_is_sievert_and_shirleys(model, layer, relevance):
    weights = model.project_components(layer)
    lift = weights / (model.factor_weights_[0] @ model.components_)
    scores = relevance * np.log(weights) + (1 - relevance) * np.log(lift)
    expected = [[WORDS[v] for v in top] for top in top_of(scores, 5)]
    assert model.top_features(layer, 5, relevance=relevance) == expected


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_relevance_holds_back_the_common_word(likelihood):
    model = DPGDSTransformer(3, likelihood=likelihood, **QUICK).fit(FRAME)
    assert [top[0] for top in model.top_features()] == ["the"] * 3
    telling = model.top_features(n=4, relevance=0.4)
    assert sorted(map(sorted, telling)) == [WORDS[:4], WORDS[4:8], WORDS[8:12]]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_oldest_saved_model_has_relevance():
    path = Path(__file__).parent / "saved/format_1/transformer_gibbs.pickle"
    model = pickle.loads(path.read_bytes())["model"]
    assert model.top_features(relevance=0) != model.top_features()


@pytest.mark.parametrize("relevance", [-0.1, 1.1, np.nan, "0.6", None])
def test_relevance_lies_from_zero_to_one(model, relevance):
    with pytest.raises(ValueError, match="'relevance'"):
        model.top_features(relevance=relevance)


@pytest.mark.parametrize("layer", [0, 1])
def test_scores_match_a_count(model, layer):
    factors = model.project_components(layer)
    # In so few rows, some pairs never meet.
    coherence = topic_coherence(model, FRAME[:30], layer=layer, n=7)
    assert coherence == pytest.approx(counted_npmi(factors, X[:30], 7))
    distinct = set().union(*top_of(factors, 5))
    diversity = topic_diversity(model, None, layer=layer, n=5)
    assert diversity == len(distinct) / (5 * len(factors))


def test_a_missing_cell_is_neither_there_nor_absent(model):
    gaps = FRAME.mask(np.random.default_rng(2).random(X.shape) < 0.2)
    gaps.iloc[::7] = np.nan
    expected = counted_npmi(model.components_, gaps.to_numpy(), 5)
    assert topic_coherence(model, gaps, n=5) == pytest.approx(expected)
    with pytest.raises(ValueError, match="no pair to score"):
        topic_coherence(model, FRAME * np.nan)


def test_equal_weights_go_to_the_first_column():
    model = NMF(2)
    model.components_ = np.ones((2, 40))
    model.components_[1, [1, 30]] = 2
    assert topic_diversity(model, None, n=3) == len({0, 1, 2} | {1, 30, 0}) / 6


def test_rows_without_zeros_say_nothing(model):
    with pytest.warns(UndefinedMetricWarning, match="shorter documents"):
        assert topic_coherence(model, FRAME + 1) == 0


@pytest.mark.parametrize("peer", [NMF, LatentDirichletAllocation])
def test_scikit_learns_models_are_scored_alike(peer):
    model = peer(3, max_iter=5, random_state=0).fit(FRAME)
    expected = counted_npmi(model.components_, X, 4)
    assert topic_coherence(model, FRAME, n=4) == pytest.approx(expected)
    panel = Panel(FRAME.iloc[:, ::-1], np.arange(120) // 10)
    assert topic_coherence(model, panel, n=4) == pytest.approx(expected)
    assert topic_diversity(model, FRAME, n=13) == 1 / 3
    with pytest.raises(ValueError, match="'layer'"):
        topic_diversity(model, FRAME, layer=1)


def test_a_pipeline_is_judged_on_the_counts_that_reach_the_model():
    pipeline = make_pipeline(
        CountVectorizer(),
        FunctionTransformer(lambda counts: counts.toarray() // 2),
        DPGDSTransformer(3, **QUICK),
        LogisticRegression(),
    ).fit(TEXTS, TOPIC)
    expected = counted_npmi(pipeline[2].components_, X // 2, 4)
    for estimator in (pipeline, pipeline[:3]):
        assert topic_coherence(estimator, TEXTS, n=4) == pytest.approx(expected)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_finds_the_number_of_topics_and_is_saved(routing):
    search = GridSearchCV(
        make_pipeline(CountVectorizer(), DPGDSTransformer(**QUICK)),
        {"dpgdstransformer__n_components": [1, 3]},
        scoring={"npmi": partial(topic_coherence, n=4), "distinct": topic_diversity},
        refit="npmi",
        cv=2,
        error_score="raise",
    )
    with config_context(enable_metadata_routing=routing):
        saved = pickle.dumps(search.fit(TEXTS))
    assert search.best_index_ == 1
    assert b"_topic_scores" not in saved
    assert pickle.loads(saved).score(TEXTS) == topic_coherence(search, TEXTS, n=4)


def test_a_panel_is_judged_on_its_rows_and_a_stretch_on_its_own():
    steps = np.arange(120) % 10
    ids = np.arange(120) // 10
    panel = Panel(FRAME, ids, times=steps)
    model = DPGDSRegressor(3, blend=False, **QUICK).fit(panel)
    reordered = Panel(FRAME.iloc[:, ::-1], ids)
    stretch = panel.by_period()[4:8]
    for rows, samples in [(X, reordered), (X[(steps >= 4) & (steps < 8)], stretch)]:
        expected = counted_npmi(model.components_, rows, 4)
        assert topic_coherence(model, samples, n=4) == pytest.approx(expected)


def test_what_goes_with_the_rows_is_not_asked_for():
    labelled = FRAME.assign(shop=np.arange(120) // 60)
    model = DPGDSTransformer(3, **QUICK)
    model.fit(labelled, sequence_ids="shop", covariates=np.arange(120) % 2)
    expected = counted_npmi(model.components_, X, 4)
    assert topic_coherence(model, labelled, n=4) == pytest.approx(expected)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(labelled, 2)
    assert topic_coherence(model, lazy, n=4) == pytest.approx(expected)


def test_sparse_rows_stay_sparse():
    n = 20_000
    wide = sparse.csr_array(sparse.eye(n) + sparse.eye(n, k=1))
    model = DPGDSTransformer(2, max_iter=2, random_state=0).fit(wide[:20])
    tracemalloc.start()
    topic_coherence(model, wide, n=200)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < n * 200 * 8 / 4  # a quarter of just one factor's columns, if dense


def test_mistakes_are_named(model):
    for error, message, estimator, rows, options in [
        (TypeError, "Got PCA", PCA(2).fit(X), X, {}),
        (NotFittedError, "not fitted", NMF(), X, {}),
        (ValueError, "'n'", model, FRAME, {"n": 1}),
        (ValueError, "'layer'", model, FRAME, {"layer": 2}),
        (ValueError, "12 features", model, X[:, 1:], {}),
        (ValueError, "same order", model, FRAME.iloc[:, ::-1], {}),
        (ValueError, "Negative", model, -FRAME, {}),
    ]:
        with pytest.raises(error, match=message):
            topic_coherence(estimator, rows, **options)
