from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from skdpgds import DPGDSRegressor, DPGDSTransformer, plotting

plt.switch_backend("agg")
PLOTS = [getattr(plotting, name) for name in plotting.__all__]
# As formulas, these would fail to draw.
NAMES = [f"_$\\bad{{{v}$ a rather long column name" for v in range(20)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def frame(counts):
    return pd.DataFrame(counts, pd.period_range("2001-01", periods=60, freq="M"), NAMES)


@pytest.fixture(scope="module")
def model(frame):
    return DPGDSRegressor((200, 30, 5), max_iter=20, n_chains=2, random_state=0).fit(
        frame[:50]
    )


def drawn_texts(figure, monkeypatch):
    boxes, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer)

    figure.canvas.draw()
    monkeypatch.setattr(Text, "draw", record)
    figure.canvas.draw()
    return boxes


@pytest.mark.parametrize("plot", PLOTS)
def test_no_text_overlaps_or_is_cut_off(model, plot, monkeypatch):
    figure = np.ravel(plot(model))[0].figure
    boxes = drawn_texts(figure, monkeypatch)
    assert plot is plotting.plot_trace or any(
        "$\\bad" in text.get_text() for text in boxes
    )
    for box in boxes.values():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not [
        (a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])
    ]


@pytest.mark.parametrize("plot", PLOTS)
def test_the_smallest_model_draws_in_a_given_axes(plot):
    figure, ax = plt.subplots()
    axes = np.ravel(plot(DPGDSRegressor(1, max_iter=1).fit([[2]]), ax=ax))
    figure.canvas.draw()
    assert {each.figure for each in axes} == {figure}


def test_plots_show_the_model(model, frame):
    line = plotting.plot_trajectories(model, 1)[0].lines[2]
    np.testing.assert_array_equal(line.get_ydata(), model.theta_[1][:, 2])
    assert line.get_xdata()[0] == np.datetime64("2001-01")
    image = plotting.plot_transitions(model, 1).images[0].get_array()
    np.testing.assert_array_equal(image, model.transitions_[1][:10, :10])
    image = plotting.plot_topics(model, 2, image_shape=(4, 5))[1].images[0].get_array()
    np.testing.assert_array_equal(image.ravel(), model.project_components(2)[1])
    panel = plotting.plot_forecast(
        model, frame[50:], history=frame[40:50], features=NAMES[3]
    )[0]
    for line, values in zip(
        panel.lines, (model.forecast(10), frame[40:50], frame[50:]), strict=True
    ):
        np.testing.assert_array_equal(line.get_ydata(), values[NAMES[3]])
        np.testing.assert_array_equal(line.get_xdata(), values.index.to_timestamp())


def test_names_come_from_a_pipeline():
    pipeline = make_pipeline(CountVectorizer(), DPGDSTransformer(1, max_iter=4))
    panel = plotting.plot_topics(pipeline.fit(["war war war peace"] * 3))[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["war", "peace"]
