"""A pickled Panel holds plain values, and every one that was released still opens."""

import io
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from saved.make_panels import COUNTS, COVARIATES, SEQUENCE, STEP, panels
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel, _panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The log-likel")
SAVED = Path(__file__).parents[1] / "saved" / "panels"
PANDAS = int(pd.__version__.partition(".")[0])
PANELS = panels()


def with_covariates(frame):
    return Panel(COUNTS, SEQUENCE, covariates=frame)


TABLE = pl.DataFrame(COVARIATES)
OTHERS = {
    "polars_covariates": with_covariates(
        TABLE.with_columns(
            kind=pl.col("soil").cast(pl.Enum([*"cabd"])),
            group=pl.col("soil").cast(pl.Categorical),
            staff=pl.Series([1, 2, None, 4, 5, 6], dtype=pl.Int8),
            cost=pl.col("price").cast(pl.Decimal(6, 2)),
        )
    ),
    "arrow_covariates": with_covariates(pa.table(COVARIATES)),
    "extension_covariates": with_covariates(
        pd.DataFrame(COVARIATES)
        .astype({"price": "float32[pyarrow]", "soil": "string", "open": "boolean"})
        .assign(
            band=pd.cut(STEP, 2),
            rare=pd.arrays.SparseArray(STEP),
            text=["a", None, "b"] * 2,
        )
    ),
    "no_sequences": PANELS["times_zoned"][:0],
}


def assert_same(actual, expected):
    if isinstance(expected, pd.DataFrame):
        assert_same(actual.columns, expected.columns)
        for name, column in expected.items():
            assert_same(actual[name], column)
    elif isinstance(expected, pd.Series) and expected.dtype == "category":
        assert_same(actual.cat.categories, expected.cat.categories)
        assert_same(actual.cat.codes, expected.cat.codes)
        assert actual.cat.ordered == expected.cat.ordered
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(actual, expected)
    elif isinstance(expected, pd.Index):
        # As text, times show their zone, and not the unit that this pandas prefers.
        assert list(map(str, actual)) == list(map(str, expected))
        assert (type(actual), actual.names) == (type(expected), expected.names)
    elif isinstance(expected, pl.DataFrame):
        # To Polars 1.0, categories that were made apart are never equal.
        assert (actual.schema, actual.rows()) == (expected.schema, expected.rows())
    elif isinstance(expected, pa.Table):
        assert actual.schema == expected.schema and actual.equals(expected)
    elif sparse.issparse(expected):
        assert_same(actual.toarray(), expected.toarray())
        assert actual.indices.dtype == np.int32
    elif isinstance(expected, np.ndarray):
        assert (actual.tolist(), actual.dtype) == (expected.tolist(), expected.dtype)
        assert list(map(type, actual)) == list(map(type, expected))
    else:
        assert actual == expected


def assert_whole(opened, panel):
    for name in ("X", "ids", "lengths", "times", "exposure", "covariates", "columns"):
        assert_same(getattr(opened, name), getattr(panel, name))
    assert opened._boolean == panel._boolean and not opened.ids.flags.writeable


def modules_in(saved):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(saved)).load()
    return {module for module in modules if not module.startswith("numpy")}


@pytest.mark.parametrize("name", [*PANELS, *OTHERS])
def test_a_panel_is_saved_whole_as_plain_values(name):
    panel = (PANELS | OTHERS)[name]
    saved = pickle.dumps(panel)
    assert modules_in(saved) <= {"skdpgds._panel", "datetime", "decimal", "uuid"}
    assert_whole(pickle.loads(saved), panel)


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("*/*.pickle")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_released_panels_open_whole_and_are_fitted(path):
    if path.parent.name == "format_0_pandas_3" and PANDAS < 3:
        pytest.skip("It holds objects of a later pandas.")
    saved = path.read_bytes()
    if b"pytz" in saved:  # Format 0 holds the zones of pandas 2 as they were.
        pytest.importorskip("pytz")
    opened = pickle.loads(saved)
    assert_whole(opened, PANELS[path.stem])
    assert_whole(pickle.loads(pickle.dumps(opened[::-1])), PANELS[path.stem][::-1])
    assert len(DPGDSTransformer(2, max_iter=2).fit_transform(opened)) == 2


def outline(plain):
    """Return the names of a saved value's forms, and their keys."""
    if type(plain) is dict:
        keys = {(plain["form"], key) for key in plain} if "form" in plain else set()
        return keys.union(*map(outline, plain.values()))
    if type(plain) in (list, tuple):
        return set().union(*map(outline, plain))
    return set()


def test_the_saved_form_is_that_of_the_present_format(monkeypatch):
    """If this fails, raise the Panel's format version and read the old one too."""
    folder = SAVED / f"format_{_panel.FORMAT_VERSION}_pandas_{min(PANDAS, 3)}"
    states = []
    monkeypatch.setattr(Panel, "__setstate__", lambda _, state: states.append(state))
    for name, panel in PANELS.items():
        pickle.loads((folder / f"{name}.pickle").read_bytes())
        state = panel.__getstate__()
        assert (set(state), outline(state)) == (set(states[-1]), outline(states[-1]))


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(_panel, "FORMAT_VERSION", _panel.FORMAT_VERSION + 1)
        saved = pickle.dumps(PANELS["log"])
    with pytest.raises(ValueError, match="Upgrade skdpgds"):
        pickle.loads(saved)


def test_a_selection_does_not_carry_the_other_ids():
    assert b"oak" not in pickle.dumps(PANELS["ids_text"][0])


def test_a_mapped_panel_is_read_in_place(tmp_path):
    joblib.dump(PANELS["log"], tmp_path / "panel")
    mapped = joblib.load(tmp_path / "panel", mmap_mode="r")
    assert_same(mapped.totals(), PANELS["log"].totals())


@pytest.mark.parametrize("name", [name for name in PANELS if name.startswith("ids_")])
def test_a_model_saves_any_ids_as_text(name):
    model = DPGDSRegressor(2, max_iter=2, blend=False).fit(PANELS[name])
    assert modules_in(pickle.dumps(model)) == {"skdpgds._regressor"}
