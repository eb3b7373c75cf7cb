"""Odd but valid input gives finite results."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer

GAPS = np.arange(24).reshape(6, 4) * [1, 0, 1, 1] * (np.arange(6) % 2)[:, None]
ODD = {
    "empty rows and columns": GAPS,
    "all zero": np.zeros((6, 4)),
    "all zero, sparse": sparse.csr_array((6, 4)),
    "all true": np.ones((6, 4), bool),
    "constant real": np.full((6, 4), 0.5),
    "one row": GAPS[1:2],
    "two rows": GAPS[1:3],
    "one column": GAPS[:, :1],
    "one cell": np.array([[3]]),
    "missing column": np.where([0, 0, 1, 0], np.nan, GAPS),
    "only the last row": np.where(np.arange(6)[:, None] < 5, np.nan, GAPS),
}


def assert_all_finite(X, **parameters):
    parameters["random_state"] = 0
    transformer = DPGDSTransformer(**parameters).fit(X)
    regressor = DPGDSRegressor(**parameters).fit(X)
    amounts = [
        transformer.components_,
        *transformer.transitions_,
        transformer.transform(X),
        transformer.reconstruct(),
        regressor.predict(X),
        regressor.forecast(3),
        *regressor.forecast_interval(2),
        regressor.sample_forecast(2, n_draws=3),
    ]
    scores = [
        regressor.score_samples(X),
        np.nan_to_num(regressor.surprise(X), posinf=np.inf, neginf=np.inf),
        transformer.score(X),
        regressor.score(X),
        *transformer.trace_.values(),
    ]
    assert all(np.isfinite(each).all() for each in amounts + scores)
    assert all(each.min() >= 0 for each in amounts)


@pytest.mark.parametrize("name", ODD)
def test_degenerate_data(name, quick):
    assert_all_finite(ODD[name], **quick)


@pytest.mark.filterwarnings("ignore:.*never been observed")
@pytest.mark.parametrize("name", [name for name in ODD if "real" not in name])
def test_degenerate_data_with_bursts_effects_and_imputation(name):
    X = sparse.csr_array(ODD[name]).toarray().astype(float)
    X = np.vstack([X, np.full(X.shape[1], np.nan)])
    known = {"exposure": np.arange(len(X)) + 1, "covariates": np.arange(len(X)) % 3}
    model = DPGDSRegressor(
        2, likelihood="negative_binomial", season=2, max_iter=30, random_state=0
    )
    model.fit(X, **known)
    results = (
        model.impute(X, **known),
        model.score_samples(X, **known),
        model.dispersion_,
    )
    assert all(np.isfinite(each).all() for each in results)


@pytest.mark.parametrize("count", [10**9, 2**32 + 5, 10**12])
def test_huge_counts_are_kept(core, count):
    X = np.ones((8, 5), np.int64)
    X[3, 2] = X[4, 2] = count
    model = DPGDSTransformer((3, 2), max_iter=30, random_state=0).fit(X)
    assert model.reconstruct()[3, 2] == pytest.approx(count, rel=1e-3)
    assert model.inverse_transform(model.transform(X))[4, 2] == pytest.approx(
        count, rel=1e-3
    )


def test_a_long_silence_is_survived(counts):
    model = DPGDSRegressor((4, 2), max_iter=50, blend=False, random_state=0).fit(counts)
    X = np.vstack([np.zeros((2000, 20)), counts])
    assert model.predict(X)[-40:].sum() == pytest.approx(counts[-40:].sum(), rel=0.25)


SHAPES = arrays.array_shapes(min_dims=2, max_dims=2, max_side=9)
MATRICES = st.one_of(
    arrays.arrays(st.sampled_from([bool, np.uint8, np.uint32]), SHAPES),
    arrays.arrays(
        np.float32, SHAPES, elements=st.floats(0, 2.0**40, width=32) | st.just(np.nan)
    ),
    arrays.arrays(np.float64, SHAPES, elements=st.floats()),
)
HYPERPARAMETER = st.sampled_from([1e-6, 0.1, 3.0, 1e6])
PARAMETERS = st.fixed_dictionaries(
    {
        "n_components": st.lists(st.integers(1, 20), min_size=1, max_size=4),
        "max_iter": st.integers(1, 12),
        "solver": st.sampled_from(["gibbs", "sgmcmc"]),
    },
    optional={
        "likelihood": st.just("gamma"),
        "dynamics": st.just("paper"),
        "scale": st.just("per_step"),
        "steady_state": st.booleans(),
        "window": st.integers(2, 5),
        "learning_offset": st.just(1),
        **dict.fromkeys(["tau0", "gamma0", "eta0", "epsilon0"], HYPERPARAMETER),
    },
)


def fair_errors(X, parameters):
    """List the complaints that this input deserves, and whether one is certain."""
    values = X[~np.isnan(X)].astype(float)
    positive = values[values > 0]
    certain = {
        "Negative values": (values < 0).any(),
        "infinity": np.isinf(values).any(),
        "above the limit of 1e+30": (values > 1e30).any(),
        "Every cell": not len(values),
        "scale='constant'": parameters.get("steady_state") and "scale" in parameters,
    }
    if any(certain.values()):
        return [words for words, holds in certain.items() if holds], True
    possible = {
        "above the limit of 1e+13": values.sum() > 1e13,
        "below the limit of 1e-30": len(positive) and positive.mean() < 1e-30,
    }
    return [words for words, holds in possible.items() if holds], False


@settings(max_examples=120, suppress_health_check=list(HealthCheck))
@given(MATRICES, PARAMETERS)
def test_a_finite_result_or_the_error_that_the_input_deserves(X, parameters):
    errors, certain = fair_errors(X, parameters)
    try:
        assert_all_finite(X, **parameters)
    except ValueError as error:
        if not any(words in str(error) for words in errors):
            raise
    else:
        assert not certain
