"""Data as people have it, and mistakes as people make them."""

import copy
import pickle
import warnings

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


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("solver", ["gibbs", "sgmcmc"])
def test_every_form_gives_the_same_result(counts, form, solver):
    clean = np.minimum(counts, 400)
    clean[3, 3] = 400  # Its two halves overflow one byte when added.
    X = FORMS[form](clean)
    before = pickle.dumps(X)
    np.testing.assert_array_equal(
        results(X, solver=solver), results(clean, solver=solver)
    )
    assert (
        form.startswith(("pandas", "null", "mixed", "sparse fr"))
        or pickle.dumps(X) == before
    )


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


def test_what_cannot_fit_in_memory_is_refused_with_its_size(counts):
    with pytest.raises(MemoryError, match=r"need about [\d,.]+ GB"):
        DPGDSRegressor(10**7).fit(counts)
    with pytest.raises(MemoryError, match="fewer draws"):
        DPGDSRegressor(2, max_iter=2).fit(counts).sample_forecast(10**6, n_draws=10**7)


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


def dated(index):
    return pd.DataFrame(
        np.arange(3 * len(index)).reshape(-1, 3) % 7, index, list("abc")
    )


DAYS = pd.date_range("2020-01-01", periods=12)


@pytest.mark.parametrize(
    "as_type",
    [
        lambda i: i,
        lambda i: i.to_period("D"),
        lambda i: i.date,
        lambda i: i.astype(str),
    ],
)
@pytest.mark.parametrize(
    ("order", "message"),
    [
        ([3, 2, 1, 0], "newest first"),
        ([0, 2, 1, 3], "unsorted"),
        ([0, 1, 1, 2], "repeated"),
    ],
)
def test_a_disordered_time_index_is_refused(as_type, order, message):
    with pytest.raises(ValueError, match=message):
        DPGDSTransformer().fit(dated(as_type(DAYS[order])))


def test_each_sequence_has_its_own_dates():
    X, model = dated(DAYS.append(DAYS[:5])), DPGDSRegressor(2, max_iter=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.fit(X, sequence_ids=[0] * 12 + [1] * 5)
    assert model.forecast().index[0] == DAYS[5]


@pytest.mark.parametrize("index", [DAYS.delete(5), DAYS.delete(5).to_period("D")])
def test_uneven_spacing_warns(index):
    with pytest.warns(UserWarning, match="aggregate_by_time"):
        model = DPGDSRegressor(2, max_iter=2).fit(dated(index))
    assert isinstance(model.forecast(), np.ndarray)


@pytest.mark.parametrize(
    "index",
    [
        *[
            pd.date_range("2020-01-01", periods=30, freq=step, name="when")
            for step in ("3D", "B", "W-WED", "MS", "ME", "QE", "YS", "15min")
        ],
        pd.date_range("2020-01-01", periods=30, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2021-03-10", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-03-06", periods=30, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/Paris"),
        pd.date_range("2021-10-30", periods=30, freq="6h", tz="+05:30"),
        pd.period_range("1790", periods=30, freq="Y"),
        pd.period_range("2020-01-01", periods=30, freq="3D"),
        pd.period_range("2020-01-01", periods=30, freq="W"),
        pd.timedelta_range("0s", periods=30, freq="10min"),
    ],
    ids=lambda index: f"{index[0]} {index[1]}",
)
def test_forecasts_come_with_their_dates(index):
    X = dated(
        index[list(range(30))]
        if isinstance(index, pd.PeriodIndex)
        else type(index)(list(index), name=index.name)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = DPGDSRegressor(2, max_iter=2).fit(X[:20])
        frames = (
            model.forecast(10),
            model.forecast_interval(10)[1],
            model.forecast(9, X[20:21]),
        )
        frames += (model.update(X[20:21]).update(X[21:24]).forecast(6),)
    for frame in frames:
        assert list(frame.index) == list(index[-len(frame) :])
        assert (frame.index.name, list(frame.columns)) == (index.name, ["a", "b", "c"])


def test_a_few_rows_do_not_change_the_step():
    days = pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=20)))
    model = DPGDSRegressor(2, max_iter=2).fit(dated(days[:10]))
    assert model.update(dated(days[10:13])).forecast(7).index.equals(days[13:])
    model.fit(dated(days[:10].append(days[:3])), sequence_ids=[0] * 10 + [1] * 3)
    assert model.forecast(7).index.equals(days[3:10])


def test_update_refuses_rows_already_seen_and_warns_of_a_gap():
    model = DPGDSRegressor(2, max_iter=2).fit(dated(DAYS[:8]))
    with pytest.raises(ValueError, match="seen already"):
        model.update(dated(DAYS[7:]))
    with pytest.warns(UserWarning, match="Fill the gap"):
        model.update(dated(DAYS[10:]))
