import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel, plotting

plt.switch_backend("agg")
PLOTS = [name for name in plotting.__all__ if name != "explore"]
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
    return DPGDSRegressor(
        (200, 30, 5), season=(3, 12), max_iter=20, n_chains=2, random_state=0
    ).fit(frame[:50])


def drawn(plot, model, X, **options):
    arguments = (model, X) if plot == "plot_surprise" else (model,)
    return np.ravel(getattr(plotting, plot)(*arguments, **options))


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
def test_no_text_overlaps_or_is_cut_off(model, frame, plot, monkeypatch):
    figure = drawn(plot, model, frame[50:])[0].figure
    boxes = drawn_texts(figure, monkeypatch)
    assert plot == "plot_trace" or any("$\\bad" in text.get_text() for text in boxes)
    for box in boxes.values():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not [
        (a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])
    ]


@pytest.mark.parametrize("plot", PLOTS)
def test_the_smallest_model_draws_in_a_given_axes(plot):
    figure, ax = plt.subplots()
    axes = drawn(
        plot,
        DPGDSRegressor(1, max_iter=1, season=2 if plot == "plot_seasons" else None).fit(
            [[2]] * (1 + (plot == "plot_seasons"))
        ),
        [[3]],
        ax=ax,
    )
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


def test_seasons_and_surprises_are_drawn_where_they_belong():
    days = pd.date_range("2024-01-03", periods=90)
    rates = np.where(days.day_of_week == 5, 60, 20)[:, None] * [1, 2]
    X = pd.DataFrame(np.random.default_rng(0).poisson(rates), days, [1002, 1001])
    model = DPGDSRegressor(2, max_iter=10, random_state=0).fit(X[:70])
    panel = plotting.plot_seasons(model, features=1001)[0]
    assert (
        panel.get_xticklabels()[panel.lines[0].get_ydata().argmax()].get_text() == "Sat"
    )
    assert panel.lines[0].get_ydata().max() == model.seasonal_profiles_[0][:, 1].max()
    X.loc["2024-03-20", 1001] = 300
    assert (
        plotting.plot_surprise(model, X[70:])
        .get_xlabel()
        .startswith("1. 1001, 2024-03-20: +")
    )
    history = plotting.plot_forecast(model, history=X)[0].lines[1]
    np.testing.assert_array_equal(history.get_xdata(), days)


def test_a_pipelines_rows_are_drawn_on_the_models_scale(counts):
    pipeline = make_pipeline(
        FunctionTransformer(np.sqrt), DPGDSRegressor(2, max_iter=4)
    )
    prices = np.arange(60.0)
    pipeline.fit(counts[:50], dpgdsregressor__covariates=prices[:50])
    lines = plotting.plot_forecast(
        pipeline, counts[50:], features=3, covariates=prices[50:]
    )[0].lines
    np.testing.assert_array_equal(lines[1].get_ydata(), np.sqrt(counts[50:, 3]))


@pytest.mark.parametrize(
    "plot", ["plot_topics", "plot_transitions", "plot_hierarchy", "plot_trajectories"]
)
def test_factors_are_named_by_relevance(plot):
    X = np.array([[10, 9, 0], [10, 0, 9]]).repeat(20, axis=0)
    frame = pd.DataFrame(X * 10, columns=["the", "war", "tax"])
    model = DPGDSTransformer(2, max_iter=40, random_state=0).fit(frame)

    def first_name(**options):
        texts = drawn(plot, model, None, **options)[0].findobj(Text)
        return re.search("the|war|tax", " ".join(t.get_text() for t in texts))[0]

    assert first_name(relevance=1) == "the"
    assert first_name() != "the"


def band_of(panel, number):
    """Return the lower and the upper end of a band at each of its times."""
    x, y = panel.collections[number].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy().T


def test_bands_are_of_the_shown_chains_means_at_each_time(counts, model):
    assert not plotting.plot_trajectories(model)[0].collections
    options = {"max_iter": 30, "keep_draws": 10, "n_chains": 3}
    fits = (DPGDSTransformer((3, 2), random_state=s, **options) for s in range(20))
    model = next(fit for fit in fits if fit.fit(counts)._model.best > 0)
    (panel,) = plotting.plot_trajectories(model, 1, times=np.arange(60) // 4)
    draws = model.draws_["theta_1"][model._model.best, :, :, 1]
    expected = np.quantile(draws.reshape(10, 15, 4).mean(axis=2), [0.05, 0.95], axis=0)
    np.testing.assert_allclose(band_of(panel, 1), expected, rtol=1e-5)


def test_a_sequences_band_is_of_its_own_rows_and_factors(counts):
    model = DPGDSTransformer(4, max_iter=30, keep_draws=10, random_state=0)
    model.fit(Panel(counts, np.arange(60) // 10))
    (panel,) = plotting.plot_trajectories(model, sequence=2)
    heaviest = np.argsort(-model.theta_[0][20:30].sum(axis=0))
    for number, factor in enumerate(heaviest):
        draws = model.draws_["theta_0"][0, :, 20:30, factor]
        expected = np.quantile(draws, [0.05, 0.95], axis=0)
        np.testing.assert_allclose(band_of(panel, number), expected, rtol=1e-5)
