"""The type of a Polars or Arrow column, as plain values, and columns of that type.

Those libraries join and stack only columns of one type, and NumPy forgets it.
"""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .ids import parts_of

# The name of a narwhals type, and its arguments. Saved Panels hold these.
ColumnType = dict[str, Any]

_ARGUMENTS = {
    "Datetime": ("time_unit", "time_zone"),
    "Decimal": ("precision", "scale"),
    "Duration": ("time_unit",),
    "Enum": ("categories",),
}
_WITHOUT_ARGUMENTS = nw.String, nw.Binary, nw.Boolean, nw.Categorical, nw.Date, nw.Time
# Early versions of narwhals know no arguments of a Decimal, and cannot cast to one.
_KNOWS_DECIMALS = hasattr(nw.Decimal(), "scale")


def column_type(column: Any) -> ColumnType | None:
    """Return a column's type; or None for pandas, an array or an unusual type."""
    series = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series) or series.implementation.is_pandas():
        return None
    described = describe_dtype(series.dtype)
    if described and series.implementation.is_pyarrow():
        # Arrow tells apart more types than narwhals does, such as two of text.
        schema = series.to_frame().to_native().schema.remove_metadata()
        described["arrow"] = schema.serialize().to_pybytes()
    if described and series.dtype == nw.Decimal and not _KNOWS_DECIMALS:
        native = series.to_native()
        dtype = native.type if series.implementation.is_pyarrow() else native.dtype
        described["arguments"] = {"precision": dtype.precision, "scale": dtype.scale}
    return described


def describe_dtype(dtype: Any) -> ColumnType | None:
    """Return a narwhals type as plain values, unless it is an unusual one."""
    name = type(dtype).__name__
    if dtype == nw.Struct:
        fields = {field.name: describe_dtype(field.dtype) for field in dtype.fields}
        return {"name": name, "fields": fields} if all(fields.values()) else None
    if not (name in _ARGUMENTS or dtype.is_numeric() or dtype in _WITHOUT_ARGUMENTS):
        return None
    known = [key for key in _ARGUMENTS.get(name, ()) if hasattr(dtype, key)]
    return {"name": name, "arguments": {key: getattr(dtype, key) for key in known}}


def dtype_of(described: ColumnType | None) -> Any:
    """Return the narwhals type that was described, if any was."""
    if described is None:
        return None
    if "fields" in described:
        fields = described["fields"]
        return nw.Struct({name: dtype_of(field) for name, field in fields.items()})
    if described["name"] == "Decimal" and not _KNOWS_DECIMALS:
        return nw.Decimal()
    return getattr(nw, described["name"])(**described["arguments"])


def typed_column(values: np.ndarray, described: ColumnType | None, library: Any) -> Any:
    """Return a library's own column, in the described type if that holds the values.

    Dates are in UTC if the type has a zone. Tuples become a struct.
    """
    if described and described["name"] == "Decimal" and not _KNOWS_DECIMALS:
        return _decimal_column(values, described["arguments"], library)
    dtype = dtype_of(described)
    column = _narwhals_column(values, dtype, library)
    is_arrow = column.implementation.is_pyarrow()
    if not (described and "arrow" in described and is_arrow and column.dtype == dtype):
        return column.to_native()
    pa = nw.get_native_namespace(column)
    schema = pa.ipc.read_schema(pa.py_buffer(described["arrow"]))
    return column.to_native().cast(schema.field(0).type)


def _narwhals_column(values: np.ndarray, dtype: Any, library: Any) -> nw.Series[Any]:
    parts = parts_of(values)
    if parts is not None:
        return _struct_column(values, dtype, library, n_fields=len(parts))
    if values.dtype.kind in "Mm" and np.datetime_data(values.dtype)[0] == "s":
        values = values.astype(f"{values.dtype.kind}8[ms]")  # Polars has no seconds.
    items = values.tolist() if values.dtype.kind in "OSU" else values
    if dtype is None:
        return nw.new_series("", items, backend=library)
    if dtype in (nw.Int128, nw.UInt128):  # No narrower type may hold the values.
        return nw.new_series("", values.tolist(), dtype, backend=library)
    column = nw.new_series("", items, backend=library)
    if dtype == nw.Datetime and column.dtype == nw.Datetime and dtype.time_zone:
        column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(
            dtype.time_zone
        )
    return column.cast(dtype) if _holds(dtype, column) else column


def _decimal_column(values: np.ndarray, arguments: dict[str, Any], library: Any) -> Any:
    column = nw.new_series("", values.tolist(), backend=library)
    namespace = nw.get_native_namespace(column)
    is_arrow = column.implementation.is_pyarrow()
    decimal = namespace.decimal128 if is_arrow else namespace.Decimal
    return column.to_native().cast(decimal(**arguments))


def _struct_column(
    tuples: np.ndarray, dtype: Any, library: Any, n_fields: int
) -> nw.Series[Any]:
    if dtype is None:
        names = [f"field_{place}" for place in range(n_fields)]
    else:
        names = [field.name for field in dtype.fields]
    rows = [dict(zip(names, row, strict=True)) for row in tuples]
    column = nw.new_series("", rows, backend=library)
    if column.implementation.is_pyarrow():
        # Early versions sort the fields by their names, and no cast reorders them.
        pa = nw.get_native_namespace(column)
        inferred = column.to_native().type
        in_order = pa.struct([inferred.field(name) for name in names])
        column = nw.from_native(pa.chunked_array([rows], in_order), series_only=True)
    return column if dtype is None else column.cast(dtype)


def _holds(dtype: Any, column: nw.Series[Any]) -> bool:
    """Tell whether a cast keeps the values. Times ahead may outgrow their type."""
    if column.dtype.is_temporal() != dtype.is_temporal():
        return False
    if dtype.is_temporal():
        if (column.dtype == nw.Duration) != (dtype == nw.Duration):
            return False
        return bool((column.cast(dtype).cast(column.dtype) == column).all())
    if dtype.is_integer() and column.dtype.is_integer() and len(column):
        limits = np.iinfo(type(dtype).__name__.lower())
        return bool(limits.min <= column.min() and column.max() <= limits.max)
    return True
