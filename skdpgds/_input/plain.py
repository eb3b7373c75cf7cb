"""What a Panel holds, as plain arrays and values that open beside any library.

Each form is a dict whose "form" names it. Saved Panels hold these names and keys, so a
change to any of them needs a new format of `Panel`.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.indexes import as_index, is_dated, pandas, zone_name
from .column_types import column_type, typed_column
from .frames import is_frame, is_pandas
from .ids import object_array, parts_of

_PLAIN_TYPES = {str, bytes, int, float, bool, type(None), datetime.date}

Form = dict[str, Any]


def to_plain(value: Any) -> Any:
    """Return a value without any object of pandas, Polars, Arrow or SciPy."""
    if type(value) is dict:
        items = {key: to_plain(item) for key, item in value.items()}
        return {"form": "dict", "items": items}
    if type(value) is list:
        return {"form": "list", "items": _plain_objects(object_array(value))}
    if type(value) is tuple:
        return tuple(map(to_plain, value))
    if isinstance(value, np.ndarray):
        is_vector_of_objects = value.dtype == object and value.ndim == 1
        return _plain_objects(value) if is_vector_of_objects else value
    if sparse.issparse(value):
        arrays = (value.data, value.indices, value.indptr)
        return {"form": "csr", "arrays": arrays, "shape": value.shape}
    if is_frame(value):
        return _plain_pandas_frame(value) if is_pandas(value) else _plain_frame(value)
    if nw.dependencies.is_pandas_series(value):
        return _plain_series(value)
    if nw.dependencies.is_pandas_index(value):
        return _plain_index(value)
    return _plain_scalar(value)


def from_plain(plain: Any) -> Any:
    """Undo `to_plain`."""
    if type(plain) is tuple:
        return tuple(map(from_plain, plain))
    if type(plain) is dict:
        return _READERS[plain["form"]](plain)
    return plain


def _each_plain(values: Iterable[Any]) -> list[Any]:
    return [to_plain(value) for value in values]


def _each_restored(forms: Iterable[Any]) -> list[Any]:
    return [from_plain(form) for form in forms]


# Labels.


def _plain_objects(items: np.ndarray) -> Any:
    """Treat a vector's items together where possible. There may be millions."""
    types = set(map(type, items))
    if types <= _PLAIN_TYPES:
        return items
    parts = parts_of(items) if types == {tuple} else None
    if parts is not None:
        return {"form": "tuples", "parts": _each_plain(parts)}
    pd = nw.dependencies.get_pandas()
    if pd and types == {pd.Timestamp} and len({str(item.tz) for item in items}) == 1:
        return {"form": "times", "index": _plain_index(pd.Index(items.tolist()))}
    return {"form": "objects", "items": _each_plain(items)}


def _plain_scalar(value: Any) -> Any:
    pd = nw.dependencies.get_pandas()
    if pd is None:
        return value
    if value is pd.NA or value is pd.NaT:
        return {"form": "missing", "name": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return {"form": "time", "index": _plain_index(pd.Index([value]))}
    if isinstance(value, pd.Interval):
        ends = to_plain((value.left, value.right))
        return {"form": "interval", "ends": ends, "closed": value.closed}
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return {"form": "datetime", "time": to_plain(pd.Timestamp(value))}
    return value


# pandas.


def _plain_index(index: Any) -> Form:
    pd = pandas()
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return {"form": "levels", "levels": _each_plain(levels)}
    name = to_plain(index.name)
    if isinstance(index, pd.RangeIndex):
        ends = (index.start, index.stop, index.step)
        return {"form": "range", "range": ends, "name": name}
    if isinstance(index, pd.PeriodIndex):
        ordinals = np.array(index.asi8)
        return {
            "form": "periods",
            "ordinals": ordinals,
            "freq": index.freqstr,
            "name": name,
        }
    if is_dated(index):
        zone = zone_name(index)
        return {
            "form": "dates",
            "values": np.array(index.tz_convert(None) if zone else index),
            "zone": zone,
            "name": name,
        }
    return {"form": "index", "series": _plain_series(index.to_series())}


def _read_periods(form: Form) -> Any:
    index = pandas().PeriodIndex.from_ordinals(form["ordinals"], freq=form["freq"])
    return index.set_names([from_plain(form["name"])])


def _read_dates(form: Form) -> Any:
    index = pandas().Index(form["values"], name=from_plain(form["name"]))
    if form["zone"]:
        index = index.tz_localize("UTC").tz_convert(form["zone"])
    return index


def _plain_series(series: Any) -> Form:
    """Leave out the index, which a Panel has dropped."""
    pd = pandas()
    name = to_plain(series.name)
    if "dictionary<" in str(series.dtype):  # Arrow's categories
        series = pd.Series(series.tolist(), dtype="category")
    if isinstance(series.dtype, pd.CategoricalDtype):
        return {
            "form": "categorical",
            "codes": np.array(series.cat.codes),
            "categories": to_plain(series.cat.categories),
            "ordered": series.cat.ordered,
            "name": name,
        }
    if series.dtype.kind in "Mm" or isinstance(series.dtype, pd.PeriodDtype):
        return {"form": "series", "values": to_plain(as_index(series)), "name": name}
    values = to_plain(series.to_numpy())
    return {
        "form": "series",
        "values": values,
        "name": name,
        "dtype": str(series.dtype),
    }


def _read_series(form: Form) -> Any:
    pd = pandas()
    values = from_plain(form["values"])
    name = from_plain(form["name"])
    # This pandas may not know the type's name, or may need Arrow for it.
    with suppress(TypeError, ValueError, NotImplementedError, ImportError):
        return pd.Series(values, dtype=form.get("dtype"), name=name)
    return pd.Series(values, name=name)


def _read_categorical(form: Form) -> Any:
    pd = pandas()
    categorical = pd.Categorical.from_codes(
        form["codes"], from_plain(form["categories"]), ordered=form["ordered"]
    )
    return pd.Series(categorical, name=from_plain(form["name"]))


def _read_index(form: Form) -> Any:
    series = from_plain(form["series"])
    return pandas().Index(series, dtype=series.dtype, tupleize_cols=False)


def _plain_pandas_frame(frame: Any) -> Form:
    return {
        "form": "pandas_frame",
        "labels": to_plain(frame.columns),
        "columns": _each_plain(column for _, column in frame.items()),
        "n_rows": len(frame),
    }


def _read_pandas_frame(form: Form) -> Any:
    pd = pandas()
    columns = dict(enumerate(_each_restored(form["columns"])))
    frame = pd.DataFrame(columns, index=pd.RangeIndex(form["n_rows"]))
    return frame.set_axis(from_plain(form["labels"]), axis=1)


# Polars and Arrow.


def _plain_frame(native: Any) -> Form:
    frame = nw.from_native(native, eager_only=True)
    columns = {}
    for column in frame.iter_columns():
        is_number = column.dtype.is_float() or column.dtype.is_integer()
        if (is_number and not column.null_count()) or column.dtype == nw.Datetime:
            values = column.to_numpy()
        else:
            values = object_array(column.to_list())
        columns[column.name] = (to_plain(values), column_type(column.to_native()))
    return {"form": "frame", "library": str(frame.implementation), "columns": columns}


def _read_frame(form: Form) -> Any:
    library = form["library"]
    columns = {
        name: typed_column(from_plain(values), described, library)
        for name, (values, described) in form["columns"].items()
    }
    return nw.from_dict(columns, backend=library).to_native()


def _read_tuples(form: Form) -> np.ndarray:
    return object_array(list(zip(*_each_restored(form["parts"]), strict=True)))


_READERS: dict[str, Callable[[Form], Any]] = {
    "categorical": _read_categorical,
    "csr": lambda form: sparse.csr_array(form["arrays"], shape=form["shape"]),
    "dates": _read_dates,
    "datetime": lambda form: from_plain(form["time"]).to_pydatetime(),
    "dict": lambda form: {key: from_plain(item) for key, item in form["items"].items()},
    "frame": _read_frame,
    "index": _read_index,
    "interval": lambda form: pandas().Interval(
        *from_plain(form["ends"]), closed=form["closed"]
    ),
    "levels": lambda form: pandas().MultiIndex.from_arrays(
        _each_restored(form["levels"])
    ),
    "list": lambda form: from_plain(form["items"]).tolist(),
    "missing": lambda form: getattr(pandas(), form["name"]),
    "objects": lambda form: object_array(_each_restored(form["items"])),
    "pandas_frame": _read_pandas_frame,
    "periods": _read_periods,
    "range": lambda form: pandas().RangeIndex(
        *form["range"], name=from_plain(form["name"])
    ),
    "series": _read_series,
    "time": lambda form: from_plain(form["index"])[0],
    "times": lambda form: from_plain(form["index"]).to_numpy(object),
    "tuples": _read_tuples,
}
