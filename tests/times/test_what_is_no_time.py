"""Dates that only label sequences, and single values where each row needs one."""

import numpy as np
import pandas as pd
import pytest

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
X = np.random.default_rng(0).poisson(2, (20, 3))
PATIENT = np.arange(4).repeat(5)
VISIT = np.tile(np.arange(5), 4)
ENROLLED = pd.DatetimeIndex(["2021-06-07", "2021-02-01"]).repeat(10)
VISITED = ENROLLED + pd.to_timedelta(VISIT, "D")


def features(index=None, *, with_exposure=False, **keywords):
    frame = pd.DataFrame(X, index)
    if with_exposure:
        keywords["exposure"] = pd.Series(1.0 + VISIT, frame.index)
    model = DPGDSTransformer(2, max_iter=2, random_state=0)
    return model.fit_transform(frame, sequence_ids=PATIENT, **keywords)


@pytest.mark.parametrize("keywords", [{}, {"times": VISITED, "with_exposure": True}])
@pytest.mark.parametrize(
    "index",
    [
        [ENROLLED, PATIENT, VISIT],
        [VISIT, ENROLLED.to_period("M")],
        [ENROLLED.strftime("%Y-%m-%d"), VISIT],
        ENROLLED,
    ],
    ids=["dates", "periods", "text", "alone"],
)
def test_a_date_that_stays_the_same_in_each_sequence_is_a_label(index, keywords):
    np.testing.assert_array_equal(features(index, **keywords), features(**keywords))


def test_a_date_that_repeats_only_in_places_is_still_refused():
    with pytest.raises(ValueError, match="repeated times"):
        features([ENROLLED + pd.to_timedelta(VISIT // 2, "D"), VISIT])


@pytest.mark.parametrize("name", ["times", "exposure", "covariates"])
@pytest.mark.parametrize(
    "value",
    [3, np.float64(3), np.array(3), "21", pd.Timestamp("2021"), {1, 2}],
    ids=repr,
)
def test_a_single_value_is_no_value_for_each_row(name, value):
    model = DPGDSRegressor(2, max_iter=2, blend=False, random_state=0).fit(X)
    for rows in (None, X[:2]):
        with pytest.raises(ValueError, match=f"{name} is a single .* one entry"):
            model.forecast(2, rows, **{name: value})


def test_a_panel_takes_no_cohort_for_its_times():
    panel = Panel(pd.DataFrame(X, [ENROLLED, VISITED]), PATIENT)
    assert list(panel.times) == list(VISITED)


def test_a_single_exposure_is_refused_after_a_fit_on_a_panel():
    model = DPGDSRegressor(2, max_iter=2, blend=False).fit(Panel(X, PATIENT))
    with pytest.raises(ValueError, match="one entry for each row"):
        model.forecast(2, X[:5], exposure=3)
