"""What the page of `explore` holds. `in_browser.py` tests what it shows."""

import json
import pickle
import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel, plotting

QUICK = {"max_iter": 4, "random_state": 0}
ROUNDING = 0.005  # to three digits


@pytest.fixture
def data_of(tmp_path):
    def saved_data(model, **options):
        plotting.explore(model, **options).save(tmp_path / "page.html")
        document = (tmp_path / "page.html").read_text("utf-8")
        return json.loads(re.search('application/json">(.*?)</script>', document)[1])

    return saved_data


@pytest.fixture(scope="module")
def model(counts):
    frame = pd.DataFrame(counts, pd.period_range("2001-01", periods=60, freq="M"))
    return DPGDSTransformer((4, 2), **QUICK).fit(frame)


def test_a_pipeline_names_the_columns(data_of):
    pipeline = make_pipeline(
        CountVectorizer(analyzer=str.split), DPGDSTransformer(1, **QUICK)
    )
    assert data_of(pipeline.fit(["war </script>"] * 3))["names"] == ["</script>", "war"]


def test_courses_are_on_the_training_dates_or_those_given(data_of, model):
    courses = data_of(model)["courses"]
    assert courses["kind"] == "date"
    assert courses["times"][1].startswith("2001-02-01")
    np.testing.assert_allclose(courses["theta"][1], model.theta_[1].T, rtol=ROUNDING)
    courses = data_of(model, times=np.r_[np.full(20, np.nan), [5, 3] * 20])["courses"]
    assert courses["times"] == [3, 5]
    expected = model.theta_[0][21::2].mean(axis=0)
    np.testing.assert_allclose(np.array(courses["theta"][0])[:, 0], expected, ROUNDING)
    with pytest.raises(ValueError, match="all missing"):
        plotting.explore(model, times=np.full(60, np.nan))
    with pytest.raises(ValueError, match="one for each row"):
        plotting.explore(model, times=[1, 2])


def test_a_panels_course_is_the_mean_over_its_sequences(data_of, counts):
    panel = Panel(counts[:9], [*"aaaabbbcc"], times=[1, 2, 3, 4, 2, 3, 4, 3, 4])
    model = DPGDSRegressor(3, blend=False, **QUICK).fit(panel)
    theta = pd.DataFrame(model.theta_[0])
    steps = np.array([0, 1, 2, 3, 0, 1, 2, 0, 1])
    for times, groups in [(None, steps), (panel.times, np.asarray(panel.times))]:
        courses = data_of(model, times=times)["courses"]
        means = theta.groupby(groups).mean()
        assert courses["times"] == means.index.tolist()
        np.testing.assert_allclose(courses["theta"][0], means.T, rtol=ROUNDING)


def test_a_large_model_has_a_small_page(data_of, tmp_path):
    X = sparse.random(1200, 10_000, 0.002, random_state=np.random.default_rng(0)) > 0
    model = DPGDSTransformer((256, 32), max_iter=2, random_state=0).fit(X * 1)
    names = [f"a column with a long name, number {column}" for column in range(10_000)]
    courses = data_of(model, feature_names=names)["courses"]
    assert (tmp_path / "page.html").stat().st_size < 10e6
    assert courses["times"][:2] == [0, 2]
    pairs = model.theta_[1].reshape(600, 2, -1).mean(axis=1)
    np.testing.assert_allclose(courses["theta"][1], pairs.T, rtol=ROUNDING)


def test_without_plotly_the_error_names_the_extra(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r"needs plotly.*\[explore\]"):
        plotting.explore(model)


@pytest.mark.parametrize("as_panel", [False, True])
def test_a_model_without_states_has_no_courses(data_of, counts, as_panel):
    X = Panel(counts, np.arange(60) // 6) if as_panel else counts
    data = data_of(DPGDSTransformer(2, **QUICK).fit(X))
    small = DPGDSTransformer(2, store_states=False, **QUICK).fit(X)
    assert data["courses"] is not None
    assert data_of(small, times=range(60)) == data | {"courses": None}


def test_a_clusters_states_are_shown_while_they_are_there(data_of, counts):
    distributed = pytest.importorskip("dask.distributed")
    X = pytest.importorskip("dask.array").from_array(counts, chunks=(30, 20))
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options):
        model = DPGDSTransformer(2, **QUICK).fit(X, sequence_ids=np.arange(60) // 6)
        theta = data_of(model)["courses"]["theta"]
        np.testing.assert_allclose(theta[0], np.asarray(model.theta_[0]).T, ROUNDING)
    assert data_of(model)["courses"] is None
    assert data_of(pickle.loads(pickle.dumps(model)))["courses"] is None
