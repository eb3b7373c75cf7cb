"""Take a log's columns into a query, and its totals out, with no label changed."""

from __future__ import annotations

from collections.abc import Collection
from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
from narwhals import __version__ as narwhals_version
from narwhals.dependencies import is_duckdb_relation

from .._time.indexes import as_index, pandas
from .._utils.optional import require
from .frames import frame_values, is_dask_collection, is_pandas

# Values of these types may be numbers, but have to be converted first.
_NOT_YET_NUMBERS = (nw.Object, nw.Decimal)
_NESTED_TYPES = (nw.List, nw.Array, nw.Struct)
# NumPy has no such integers, so they leave Polars as text.
_POLARS_LONG_NUMBERS = (nw.Int128, nw.UInt128)
# DuckDB gives these to pandas as floats, or not at all, so they leave it as text.
_DUCKDB_LONG_NUMBERS = ("DECIMAL", "HUGEINT", "UHUGEINT", "BIGNUM", "VARINT")
_NARWHALS_RELEASE = tuple(int(part) for part in narwhals_version.split(".")[:2])
_FIRST_WITH_DASK_PLUGIN = (2, 29)  # Earlier releases read Dask's tables themselves.


def select_roles(table: Any, roles: dict[str, Any]) -> Any:
    """Return a narwhals frame of the wanted columns, under the names of their roles.

    The role "value" is added up, and all others are keys.
    """
    frame = nw.from_native(_with_plain_types(_selected(table, roles), roles))
    for role, dtype in frame.collect_schema().items():
        if dtype in _NESTED_TYPES:
            raise _nested(roles[role])
    return frame


def _selected(table: Any, roles: dict[str, Any]) -> Any:
    """Select by position, since a join may repeat a name, and SQL ignores its case."""
    if is_pandas(table):
        positions = _positions(list(table.columns), roles)
        return table.iloc[:, positions].set_axis(list(roles), axis=1)
    if nw.dependencies.is_dask_dataframe(table):
        if _NARWHALS_RELEASE >= _FIRST_WITH_DASK_PLUGIN:
            require("narwhals_dask", "dask", "A Dask table")
        if table.columns.has_duplicates:  # Dask can then select no column at all.
            raise _repeated(table.columns[table.columns.duplicated()][0])
        table = table.reset_index(drop=True)  # Its name might be a column's.
    elif nw.dependencies.is_pyarrow_table(table):
        positions = _positions(table.column_names, roles)
        return table.select(positions).rename_columns(list(roles))
    elif is_duckdb_relation(table):
        names = _without_equal_copies(table, roles.values())
        pairs = zip(_positions(names, roles), roles, strict=True)
        return table.select(", ".join(f'#{i + 1} as "{role}"' for i, role in pairs))
    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            "table must be a pandas, Polars, Dask or DuckDB table. Got "
            f"{type(table).__name__}."
        )
    positions = _positions(frame.collect_schema().names(), roles)
    pairs = zip(positions, roles, strict=True)
    return frame.select(nw.nth(i).alias(role) for i, role in pairs).to_native()


def _positions(names: list[Any], roles: dict[str, Any]) -> list[int]:
    for name in roles.values():
        if name not in names:
            raise ValueError(
                f"The table has no column {name!r}. Choose from {names[:20]}; if it is "
                "the index, use reset_index() first."
            )
        if names.count(name) > 1:
            raise _repeated(name)
    return [names.index(name) for name in roles.values()]


def _repeated(name: Any) -> ValueError:
    return ValueError(
        f"The table has the column {name!r} more than once, as after a join. Rename or "
        "drop all but the one that you mean."
    )


def _without_equal_copies(relation: Any, wanted: Collection[Any]) -> list[Any]:
    """Return a DuckDB table's names, with None for a wanted join key's later copies."""
    names = list(relation.columns)
    for position, name in enumerate(names):
        first = names.index(name)
        if first == position or name not in wanted:
            continue
        copies = relation.select(f"#{first + 1} as kept, #{position + 1} as other")
        other = f"try_cast(other as {relation.types[first]})"
        # An outer join leaves the copy null where it finds no match.
        differing = copies.filter(
            f"other is not null and {other} is distinct from kept"
        )
        if not differing.limit(1).fetchall():
            names[position] = None
    return names


def _with_plain_types(native: Any, roles: dict[str, Any]) -> Any:
    """Convert the columns that their engine would group or add up wrongly."""
    if nw.dependencies.is_pyarrow_table(native):
        fields = [(field.name, _plain_type(field.type)) for field in native.schema]
        return native.cast(nw.dependencies.get_pyarrow().schema(fields))
    if not (is_pandas(native) or is_dask_collection(native)):
        return native

    for role, dtype in native.dtypes.items():
        arrow_type = getattr(dtype, "pyarrow_dtype", None)
        if arrow_type is not None and _plain_type(arrow_type) != arrow_type:
            native = native.astype({role: pandas().ArrowDtype(_plain_type(arrow_type))})
    schema = nw.from_native(native).collect_schema()
    if "value" in schema and schema["value"] in _NOT_YET_NUMBERS:
        if is_pandas(native):
            # An error should call the column by the user's name for it.
            column = native[["value"]].set_axis([roles["value"]], axis=1)
            native = native.assign(value=frame_values(column, "table")[:, 0])
        else:
            native = native.astype({"value": float})
    if is_pandas(native):
        return _checked_objects(native, roles)
    if any(dtype == "object" for dtype in native.dtypes):
        return native.map_partitions(_checked_objects, roles, meta=native)
    return native


def _plain_type(arrow_type: Any) -> Any:
    """Return the Arrow type that holds the same values without an encoding."""
    pa = nw.dependencies.get_pyarrow()
    if pa.types.is_dictionary(arrow_type):
        # Grouping a dictionary would give a null some label.
        return arrow_type.value_type
    return arrow_type


def _checked_objects(frame: Any, roles: dict[str, Any]) -> Any:
    """Return a pandas frame as it is, unless it has cells with several values."""
    for role, column in frame.items():
        if column.dtype != object:
            continue
        if not pandas().api.types.infer_dtype(column).startswith("mixed"):
            continue
        for cell_type in set(map(type, column)):
            is_one_label = issubclass(cell_type, str | bytes | frozenset)
            if issubclass(cell_type, Collection) and not is_one_label:
                raise _nested(roles[role])
    return frame


def _nested(name: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} holds lists or records, but a row must be one event. Give "
        f"each item its own row, with explode({name!r}), or unnest in SQL. If the "
        "parts form one label, put them in separate columns, and name all of those."
    )


def count_rows(frame: Any) -> int:
    """Return the number of rows of a narwhals frame, eager or lazy."""
    if isinstance(frame, nw.DataFrame):
        return len(frame)
    return int(_collected(frame.select(nw.len())).item())


def fetch(frame: Any, label_roles: Collection[str]) -> dict[str, Any]:
    """Run a frame's query, and return each of its columns as a pandas index."""
    as_text = [role for role in label_roles if _holds_long_numbers(frame, role)]
    if as_text:
        frame = frame.with_columns(nw.col(as_text).cast(nw.String))
    schema = frame.collect_schema()
    is_duckdb = frame.implementation.is_duckdb()
    columns = {}
    for column in _collected(frame).iter_columns():
        index = as_index(column.to_native())
        if column.name in as_text:
            index = _as_numbers(index)
        elif is_duckdb and schema[column.name] == nw.Binary:
            index = index.map(bytes, na_action="ignore")  # A bytearray has no hash.
        columns[column.name] = index
    return columns


def _holds_long_numbers(frame: Any, role: str) -> bool:
    if not frame.implementation.is_duckdb():
        return frame.collect_schema()[role] in _POLARS_LONG_NUMBERS
    relation = frame.to_native()
    type_name = str(relation.types[relation.columns.index(role)])
    return type_name.startswith(_DUCKDB_LONG_NUMBERS)


def _as_numbers(texts: Any) -> Any:
    """Read numbers into integers, or floats if those keep each digit, or decimals."""
    if texts.hasnans:
        return texts  # These are refused anyway.
    codes, distinct = texts.factorize()
    if not any("." in text for text in distinct):
        return pandas().Index([int(text) for text in distinct])[codes]
    decimals = [Decimal(text) for text in distinct]
    if all(Decimal(repr(float(number))) == number for number in decimals):
        return pandas().Index([float(number) for number in decimals])[codes]
    return pandas().Index(decimals)[codes]


def _collected(frame: Any) -> Any:
    """Run a lazy frame's query."""
    if not isinstance(frame, nw.LazyFrame):
        return frame
    if frame.implementation.is_polars():
        return frame.collect(engine="streaming")
    return frame.collect(backend="pandas")
