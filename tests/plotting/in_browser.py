"""Click, slide and search on the page of `explore`, in headless Chromium.

`make test-browser` runs this file. Its name keeps it out of `make test`.
"""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from skdpgds import DPGDSTransformer, plotting
from skdpgds.datasets import make_dpgds

NAMES = [f"word{column}" for column in range(40)]
YEARS = np.arange(1990, 2020).repeat(3)
PATIENCE = 30  # seconds, after which a page that has not changed fails its test
GREY = "rgb(233, 237, 241)"
ORANGE = "rgb(245, 163, 92)"


@pytest.fixture(scope="module")
def browser():
    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    assert all(programs), "Install Debian's chromium and chromium-driver."
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    options.add_argument("--headless")
    options.add_argument("--no-sandbox")  # Chromium has none for root, as in CI.
    options.add_argument("--disable-dev-shm-usage")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # offline
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.fixture
def show(browser, tmp_path):
    """Open a page. Any error in it, such as a refused request, fails the test."""

    def open_page(page, *, in_notebook=False):
        path = tmp_path / "page.html"
        if in_notebook:
            path.write_text(f"<meta charset=utf-8>{page._repr_html_()}", "utf-8")
        else:
            page.save(path)
        browser.set_window_size(1300, 1200)
        browser.get(path.as_uri())

    yield open_page
    assert browser.get_log("browser") == []


@pytest.fixture(scope="module")
def model():
    X, _ = make_dpgds(90, 40, (6, 3), persistence=0.5, random_state=0)
    model = DPGDSTransformer((6, 3, 2), max_iter=60, random_state=0)
    return model.fit(pd.DataFrame(X, columns=NAMES))


def find(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def texts(browser, selector):
    elements = browser.find_elements(By.CSS_SELECTOR, selector)
    return [element.get_attribute("textContent") for element in elements]


def bar_names(browser):
    ticks = browser.find_elements(By.CSS_SELECTOR, "#columns .ytick text")
    return [tick.text for tick in sorted(ticks, key=lambda tick: tick.rect["y"])]


def tiles(browser, layer):
    """Return a layer's tiles by factor. The first slice is the root around them."""
    _, *slices = browser.find_elements(By.CSS_SELECTOR, f"#layer-{layer} .slice path")
    number = "return Number(arguments[0].__data__.data.data.label)"
    return sorted(slices, key=lambda tile: browser.execute_script(number, tile))


def fills(browser, layer):
    return [tile.value_of_css_property("fill") for tile in tiles(browser, layer)]


def links(browser, kind, chosen=None):
    """Return the percentage that a list shows for each factor."""
    pattern = re.compile(r"(\d+)% (?:#(\d+)|itself)")
    pairs = [pattern.match(text).groups() for text in texts(browser, f"#{kind} button")]
    return {int(factor or chosen): int(share) for share, factor in pairs}


def largest(amounts, n=5):
    shares = np.rint(100 * amounts / amounts.sum())
    return {k: shares[k] for k in np.argsort(-amounts)[:n] if shares[k]}


def course(browser, axis):
    return browser.execute_script(f"return byId('course').data[0].{axis}")


def test_tiles_and_bars_are_sized_by_weight(browser, show, model):
    show(plotting.explore(model))
    for layer, weights in enumerate(model.factor_weights_):
        boxes = [tile.rect for tile in tiles(browser, layer)]
        areas = np.array([box["width"] * box["height"] for box in boxes])
        np.testing.assert_allclose(areas / areas.sum(), weights, atol=0.01)
    columns = [NAMES.index(name) for name in bar_names(browser)]
    bars = browser.find_elements(By.CSS_SELECTOR, "#columns .bars .point path")
    widths = np.array([bar.rect["width"] for bar in bars])
    overall = model.factor_weights_[0] @ model.components_
    expected = np.r_[model.components_[0, columns], overall[columns]]
    np.testing.assert_allclose(widths, expected * widths.max() / expected.max(), atol=3)


def test_a_click_shows_a_factor_and_its_relatives(browser, show, model):
    show(plotting.explore(model, times=YEARS))
    ActionChains(browser).click(tiles(browser, 1)[2]).perform()
    assert bar_names(browser) == model.top_features(1, 15, relevance=0.6)[2]
    weights = model.factor_weights_
    transitions = model.transitions_[1]
    children = largest(model.loadings_[0][2])
    assert links(browser, "children") == children
    assert links(browser, "parents") == largest(weights[2] * model.loadings_[1][:, 2])
    assert links(browser, "to", 2) == largest(transitions[2])
    assert links(browser, "from", 2) == largest(weights[1] * transitions[:, 2])
    assert fills(browser, 1) == [GREY, GREY, ORANGE]
    assert {k for k, fill in enumerate(fills(browser, 0)) if fill != GREY} == {
        *children
    }
    yearly = model.theta_[1][:, 2].reshape(30, 3).mean(axis=1)
    np.testing.assert_allclose(course(browser, "y"), yearly, rtol=0.005)
    assert "2005" in texts(browser, "#course .xtick")

    find(browser, "#children button").click()
    child = next(iter(children))
    assert bar_names(browser) == model.top_features(0, 15, relevance=0.6)[child]
    assert not find(browser, "#children").find_element(By.XPATH, "..").is_displayed()


def test_the_slider_ranks_the_columns_again(browser, show, model):
    show(plotting.explore(model))
    Select(find(browser, "#factor")).select_by_value("0 3")
    seen = set()
    for key, relevance in [(Keys.HOME, 0), (Keys.RIGHT, 0.1), (Keys.END, 1)]:
        find(browser, "#relevance").send_keys(key)
        assert find(browser, "#relevance-value").text == f"{relevance:.1f}"
        assert bar_names(browser) == model.top_features(0, 15, relevance=relevance)[3]
        seen.add(tuple(bar_names(browser)))
    assert len(seen) == 3


def test_a_search_finds_a_columns_factors(browser, show, model):
    show(plotting.explore(model))
    find(browser, "#search").send_keys("WORD3")
    for button in browser.find_elements(By.CSS_SELECTOR, "#matches button"):
        assert button.text.startswith("word3")
    for place in (0, 1):
        browser.find_elements(By.CSS_SELECTOR, "#matches button")[place].click()
        column = NAMES.index(texts(browser, "#matches button")[place])
        assert (column == 3) == (place == 0)
        amounts = model.factor_weights_[0] * model.components_[:, column]
        assert links(browser, "found") == largest(amounts, 3)
        green = {k for k, fill in enumerate(fills(browser, 0)) if fill != GREY}
        assert green == {*largest(amounts, 6)}
        assert find(browser, "#factor").get_property("value") == f"0 {amounts.argmax()}"
    find(browser, "#search").send_keys("(")
    assert find(browser, "#matches").text == "No column has that in its name."
    assert links(browser, "found") == {}


@pytest.mark.parametrize("in_notebook", [False, True])
def test_names_stay_text(browser, show, in_notebook):
    names = ["</script><b>x", "<!--<script>", "<i>a</i><br>b", "&amp; \"'", "$x$ $data"]
    names += ["%{x}", "2020-01-01", "7", "7", "日本語", "__proto__"]
    X = np.random.default_rng(0).poisson(3, (4, len(names)))
    model = DPGDSTransformer((2, 1), max_iter=4, random_state=0).fit(X)
    page = plotting.explore(model, feature_names=names, times=names[:4])
    show(page, in_notebook=in_notebook)
    if in_notebook:
        browser.switch_to.frame(0)
    assert sorted(bar_names(browser)) == sorted(names)
    assert texts(browser, "#course .xtick") == names[:4]
    top = model.top_features(1, 5, names, relevance=0.6)[0]
    assert texts(browser, "#layer-1 .slicetext .line") == top[:3]
    assert texts(browser, "#parents button") == [f"100% #0 {', '.join(top)}"]
    find(browser, "#search").send_keys("<i>")
    assert texts(browser, "#matches button") == [names[2]]
    assert names[2] in find(browser, "#legend").text


@pytest.mark.parametrize("in_notebook", [False, True])
def test_the_page_follows_the_windows_width(browser, show, model, in_notebook):
    show(plotting.explore(model), in_notebook=in_notebook)
    if in_notebook:
        browser.switch_to.frame(0)
    fits = """
        const page = document.documentElement;
        const fills = (chart) => chart.querySelector("svg").clientWidth == chart.clientWidth;
        return Math.abs(innerWidth - arguments[0]) < 60
            && page.scrollWidth <= page.clientWidth
            && (!frameElement || page.scrollHeight <= page.clientHeight)
            && [...document.querySelectorAll(".js-plotly-plot")].every(fills);
    """  # noqa: E501
    for width in (520, 1600):
        browser.set_window_size(width, 800)
        WebDriverWait(browser, PATIENCE, poll_frequency=0.05).until(
            lambda browser, width=width: browser.execute_script(fits, width)
        )


def test_the_smallest_model_has_a_page(browser, show):
    show(plotting.explore(DPGDSTransformer(1, max_iter=1).fit([[2]])))
    assert bar_names(browser) == ["x0"]
    assert texts(browser, "#links button") == ["100% itself"] * 2
    assert find(browser, "#course .point").is_displayed()


def test_a_model_without_states_has_all_but_the_course(browser, show, counts):
    model = DPGDSTransformer(3, store_states=False, max_iter=4, random_state=0)
    show(plotting.explore(model.fit(counts)))
    ActionChains(browser).click(tiles(browser, 0)[1]).perform()
    assert bar_names(browser) == model.top_features(0, 15, relevance=0.6)[1]
    assert "no states" in find(browser, "#course-note").text
    assert texts(browser, "#course *") == []
