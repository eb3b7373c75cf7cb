"""Data as people have it, and mistakes as people make them."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from skdpgds import DPGDSRegressor, DPGDSTransformer


def messy(X, kind, index_type):
    """Unsorted, with every entry split in two, and with stored zeros."""
    X = X.T if kind is sparse.csc_array else X
    columns = np.tile(np.arange(X.shape[1])[::-1], 2 * len(X)).astype(index_type)
    data = (
        np.hstack([X[:, ::-1] // 2, X[:, ::-1] - X[:, ::-1] // 2])
        .ravel()
        .astype(np.uint8)
    )
    if kind is sparse.coo_array:
        rows = np.repeat(np.arange(len(X)), 2 * X.shape[1]).astype(index_type)
        return kind((data, (rows, columns)), shape=X.shape)
    indptr = (2 * X.shape[1] * np.arange(len(X) + 1)).astype(index_type)
    return kind((data, columns, indptr))


FORMS = {
    "list": np.ndarray.tolist,
    "float32": lambda X: X.astype(np.float32),
    "big-endian": lambda X: X.astype(">i4"),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "objects": lambda X: X.astype(object),
    "csr_matrix": sparse.csr_matrix,
    "lil": sparse.lil_array,
    "dok": sparse.dok_array,
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Int64"),
    "mixed": lambda X: pd.DataFrame(X).astype(
        {0: "Float32", 1: object, 2: "Sparse[int]"}
    ),
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(int, 0)),
    "polars": pl.DataFrame,
} | {
    f"messy {kind.__name__} {index.__name__}": lambda X, k=kind, i=index: messy(X, k, i)
    for kind in (sparse.csr_array, sparse.csc_array, sparse.coo_array)
    for index in (np.int32, np.int64)
}


def results(X, **parameters):
    model = DPGDSRegressor((3, 2), max_iter=4, window=25, random_state=0).set_params(
        **parameters
    )
    return np.vstack([model.fit(X).predict(X), model.forecast(2)])


def contents(X):
    """A pandas frame's pickle changes with its caches, so read its cells instead."""
    return (
        (X.to_csv(), list(X.dtypes)) if isinstance(X, pd.DataFrame) else pickle.dumps(X)
    )


@pytest.fixture(scope="module", params=["gibbs", "sgmcmc"])
def reference(request, counts):
    clean = np.minimum(counts, 400)
    clean[3, 3] = 400  # Its two halves overflow one byte when added.
    return clean, request.param, results(clean, solver=request.param)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result_and_is_left_alone(reference, form):
    clean, solver, expected = reference
    X = FORMS[form](clean.copy())
    before = contents(X)
    np.testing.assert_array_equal(results(X, solver=solver), expected)
    assert contents(X) == before


def test_small_and_boolean_types(counts):
    small = np.minimum(counts, 255)
    np.testing.assert_array_equal(results(small.astype(np.uint8)), results(small))
    on = counts > 5
    expected = results(on.astype(float), likelihood="bernoulli")
    frames = pd.DataFrame(on), pd.DataFrame(on).astype("boolean"), pl.DataFrame(on)
    for X in (on, sparse.coo_array(on), *frames):
        np.testing.assert_array_equal(results(X), expected)


def test_every_way_to_mark_a_missing_cell(counts):
    X = counts.astype(float)
    X[4], X[7, 2] = np.nan, np.nan
    for form in (
        sparse.csc_array(X),
        np.ma.masked_array(counts, np.isnan(X)),
        pd.DataFrame(X).astype("Int32"),
        pd.DataFrame(X).astype(pd.SparseDtype(float, np.nan)),
        pl.DataFrame(X).fill_nan(None).cast(pl.Int32),
    ):
        np.testing.assert_array_equal(results(form), results(X))


def test_nullable_booleans_with_gaps_are_still_bernoulli(counts):
    on = np.where(counts == 3, np.nan, counts > 5)
    for X in (
        pd.DataFrame(on).astype("boolean"),
        pl.DataFrame(on).fill_nan(None).cast(pl.Boolean),
    ):
        np.testing.assert_array_equal(results(X), results(on, likelihood="bernoulli"))


@pytest.mark.parametrize(
    ("value", "parameters", "message"),
    [
        (-1, {}, "Negative values in data: -1 at row 7, column 2"),
        (np.inf, {}, "infinity: inf at row 7, column 2"),
        (1e40, {}, "above the limit"),
        (1e14, {}, "add up to 1e\\+14, above the limit"),
        (0.5, {"likelihood": "poisson"}, "fraction 0.5.*likelihood='gamma'"),
        (2, {"likelihood": "bernoulli"}, "only 0 and 1"),
    ],
)
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_bad_values(value, parameters, message, form):
    good = np.ones((9, 4))
    bad = good.copy()
    bad[7, 2] = value
    model = DPGDSTransformer(2, max_iter=2, **parameters)
    for method in (model.fit, copy.deepcopy(model).fit(good).transform):
        with pytest.raises(ValueError, match=message):
            method(form(bad))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_components", bad) for bad in (0, (), (4, 0), 2.5, "4", None, True)],
        *[(name, "other") for name in DPGDSRegressor().get_params()],
        *[
            (name, bad)
            for name in ("tau0", "gamma0", "eta0", "epsilon0")
            for bad in (0, np.nan)
        ],
        *[
            (name, 0)
            for name in ("max_iter", "window", "n_chains", "n_jobs", "n_threads")
        ],
        *[("burn_in", bad) for bad in (1.0, -1, 1000)],
        *[("layers", bad) for bad in ([3], [0, 0], [])],
        ("learning_decay", 2),
        ("learning_offset", 0.5),
        *[("season", bad) for bad in (1, 7.5, (7, 0), True)],
        ("random_state", -1),
        ("inference", "other"),
        ("normalize", "other"),
    ],
)
def test_bad_parameters_are_named(counts, name, value):
    cls = DPGDSRegressor if name in DPGDSRegressor().get_params() else DPGDSTransformer
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        cls(**{name: value}).fit(counts)


def test_bad_calls(counts):
    model = DPGDSRegressor(2, max_iter=2).fit(counts)
    outside = sparse.csr_array(counts)
    outside.indices[0] = 20
    for call, message in [
        (lambda: model.predict(counts[:, 1:]), "19 features.*expecting 20"),
        (lambda: model.predict(outside), "indices outside"),
        (lambda: model.predict(counts, sequence_ids=[1, 2]), "one label for each row"),
        (lambda: model.predict(counts[:2], sequence_ids=[1, np.nan]), "missing labels"),
        (lambda: model.fit(counts * np.nan), "Every cell"),
        (lambda: model.fit(counts.astype(str)), "not numbers"),
        (lambda: model.fit(counts, counts[1:, 0]), "y has 59 rows"),
        (lambda: model.fit(pd.DataFrame([[1, 2]], columns=["a", "a"])), "than once"),
        (lambda: model.forecast(0), "'horizon'"),
        (lambda: model.forecast_interval(coverage=90), "'coverage'"),
        (lambda: model.top_features(1), "'layer'"),
        (lambda: model.top_features(feature_names=["a"]), "one name for each"),
        (
            lambda: DPGDSRegressor(steady_state=True, scale="per_step").fit(counts),
            "constant",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for method in ("forecast", "reconstruct", "top_features", "sample_forecast"):
        with pytest.raises(NotFittedError):
            getattr(DPGDSRegressor(), method)()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(
    "column", [["x", "y"], ["1", "2"], np.array([0, 1], "datetime64[D]")]
)
def test_a_date_or_text_column_is_named(frame, column):
    with pytest.raises(ValueError, match="Column 'when' of X"):
        DPGDSTransformer().fit(frame({"a": [1, 2], "when": column}))


@pytest.mark.parametrize(
    "labels", [list("abc"), [10, 20, 30], [("a", 1), ("a", 2), ("b", 1)]]
)
def test_columns_in_another_order_are_refused(counts, labels):
    X = pd.DataFrame(counts[:, :3], columns=pd.Index(labels))
    model = DPGDSRegressor(2, max_iter=2, warm_start=True).fit(X)
    for method in (
        model.predict,
        model.update,
        model.reconstruct,
        model.score,
        model.fit,
    ):
        with pytest.raises(ValueError, match="same order"):
            method(X.iloc[:, ::-1])
