"""The hand-made features of a Panel."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import clone, config_context
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline, make_union

from skdpgds import DPGDSTransformer, Panel, _summarizer
from skdpgds.preprocessing import ColumnSummarizer

LENGTHS = [5, 1, 8, 3]
IDS = np.repeat(["d", "b", "c", "a"], LENGTHS)
TIMES = np.concatenate([np.arange(8 - length, 8) for length in LENGTHS])
X = np.random.default_rng(0).poisson(1.0, (len(IDS), 3))
FRAME = pd.DataFrame(X, columns=["milk", "tea", "jam"])
PANEL = Panel(FRAME, IDS, times=TIMES)


def by_pandas(values):
    """Return the features of one sequence."""
    rows = pd.DataFrame(values, dtype=float)
    mean = rows.mean().fillna(0)
    recent = rows.ewm(alpha=0.3).mean().iloc[-1].fillna(0)
    return np.sqrt([*mean, *recent, *(mean / (mean.sum() or 1))])


def summarised(panel):
    return ColumnSummarizer().fit_transform(panel).toarray()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_means_skip_what_is_missing(form):
    values = X.astype(float)
    values[[1, 4, 9], [0, 2, 2]] = np.nan
    values[13] = np.nan  # a last row
    values[14:, 1] = np.nan  # a sequence's whole column
    values[5] = 0  # a sequence without a count
    exposure = np.full(len(X), 2.0)
    exposure[2] = values[2] = 0
    features = summarised(Panel(form(values), IDS, exposure=exposure))
    values[2] = np.nan
    expected = [by_pandas(values[label == IDS]) for label in "dbca"]
    np.testing.assert_allclose(features, expected)


def test_a_column_that_has_long_been_missing_stays_within_its_values():
    values = np.full((300, 2), 4.0)
    values[5:, 0] = np.nan
    features = summarised(Panel(values, np.zeros(300)))
    np.testing.assert_allclose(features[0, :2], 2)
    assert 0 <= features[0, 2] <= 2


def test_columns_are_matched_by_name():
    fitted = ColumnSummarizer().fit(PANEL)
    later = Panel(FRAME[["jam", "milk"]].assign(new=3), IDS)
    with pytest.warns(UserWarning, match="not seen in fit"):
        features = fitted.transform(later)
    expected = summarised(Panel(FRAME.assign(tea=0), IDS))
    np.testing.assert_allclose(features.toarray(), expected)
    names = fitted.get_feature_names_out()
    assert list(names[[0, 4, 8]]) == ["milk_mean", "tea_recent_mean", "jam_share"]
    with pytest.raises(ValueError, match="not equal to feature_names_in_"):
        fitted.get_feature_names_out(["a", "b", "c"])
    assert fitted.fit(Panel(X, IDS)).get_feature_names_out()[0] == "x0_mean"
    assert not hasattr(fitted, "feature_names_in_")


def test_snapshots_and_periods_see_only_their_past():
    fitted = ColumnSummarizer().set_output(transform="pandas").fit(PANEL.by_period())
    expected = fitted.transform(PANEL.until(5))
    pd.testing.assert_frame_equal(fitted.transform(PANEL.by_period()[4:6]), expected)
    snapshots = fitted.transform(PANEL.snapshots([5, 7]))
    np.testing.assert_allclose(snapshots.loc[("c", 5)], expected.loc["c"])
    np.testing.assert_allclose(snapshots.loc[("c", 7)], by_pandas(X[IDS == "c"]))


def test_a_union_pairs_them_with_the_factors_by_id():
    union = make_union(DPGDSTransformer(2, max_iter=2), ColumnSummarizer())
    with config_context(transform_output="pandas"):
        by_config = union.fit_transform(PANEL)
    by_clone = clone(union.set_output(transform="pandas")).fit_transform(PANEL)
    for features in (by_config, by_clone):
        assert list(features.index) == list("dbca")
        assert features.columns[-1] == "columnsummarizer__jam_share"
        np.testing.assert_array_equal(features.iloc[:, 6:], summarised(PANEL))
    as_polars = ColumnSummarizer().set_output(transform="polars").fit_transform(PANEL)
    np.testing.assert_array_equal(as_polars["milk_mean"], summarised(PANEL)[:, 0])


def test_they_pass_through_cross_validation():
    y = np.arange(20) % 2
    values = np.random.default_rng(0).poisson(5 * np.eye(2)[y.repeat(3)])
    pipeline = make_pipeline(ColumnSummarizer(), LogisticRegression(solver="liblinear"))
    scores = cross_val_score(pipeline, Panel(values, np.arange(60) // 3), y, cv=2)
    assert list(scores) == [1, 1]


def test_a_pickle_holds_plain_values(monkeypatch):
    labels = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])
    panel = Panel(FRAME.set_axis(labels, axis=1), IDS)
    fitted = ColumnSummarizer().fit(panel)
    expected = fitted.transform(panel).toarray()
    saved = pickle.dumps(fitted)
    texts = {text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)}
    modules = {text for text in texts if text.startswith(("skdpgds", "pandas."))}
    assert modules == {"skdpgds._summarizer"}
    backward = Panel(FRAME.set_axis(labels, axis=1).iloc[:, ::-1], IDS)
    features = pickle.loads(saved).transform(backward)
    np.testing.assert_allclose(features.toarray(), expected)
    monkeypatch.setattr(_summarizer, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade skdpgds"):
        pickle.loads(saved)


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        ColumnSummarizer().transform(PANEL)
    fitted = ColumnSummarizer().fit(PANEL)
    with pytest.raises(TypeError, match=r"Pass skdpgds\.Panel"):
        fitted.transform(X)
    with pytest.raises(ValueError, match="has 2 features"):
        fitted.transform(Panel(X[:, :2], IDS))
    with pytest.raises(ValueError, match="order"):
        fitted.fit(PANEL, pd.Series(range(4), list("abcd")))
    with pytest.raises(ValueError, match="Negative values"):
        fitted.fit(Panel(-X, IDS))
    assert list(fitted.feature_names_in_) == list(FRAME)
