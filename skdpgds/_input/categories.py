"""Covariates that are categories or text become indicators of their levels."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .frames import as_frame, frame_values, is_frame, is_pandas
from .labels import warn_of_twins

# For each such column's name, its levels. The first is the reference, with no effect.
Levels = dict[str, list[str]]


def encode(covariates: Any, known: Levels | None) -> tuple[Any, Levels]:
    """Return the covariates with indicators for their categories, and the levels.

    Unless those are `known` from a fit, they are the ones that occur.
    """
    frame = as_frame(covariates)
    if not is_frame(frame):
        return covariates, {}
    columns = _columns(frame)
    levels = {}
    for name, column in columns.items():
        if known is None and _is_categorical(column):
            levels[name] = _levels_of(column)
            warn_of_twins(levels[name], f"The levels of the covariate {name!r}")
        elif known and name in known:
            levels[name] = known[name]
    if not levels:
        return covariates, {}

    blocks = []
    for name, column in columns.items():
        if name in levels:
            blocks.append(_indicators(column, name, levels[name]))
        else:
            blocks.append(frame_values(as_frame(column), "covariates"))
    return np.hstack(blocks, dtype=np.float64), levels


def _columns(frame: Any) -> dict[str, Any]:
    if is_pandas(frame):
        return {str(name): column for name, column in frame.items()}
    columns = nw.from_native(frame, eager_only=True).iter_columns()
    return {column.name: column.to_native() for column in columns}


def _is_categorical(column: Any) -> bool:
    dtype = nw.from_native(column, series_only=True).dtype
    return dtype in (nw.Categorical, nw.Enum, nw.String)


def _levels_of(column: Any) -> list[str]:
    """Keep the order that a pandas category or an Enum declares, and sort any other."""
    series = nw.from_native(column, series_only=True)
    occurring = {str(value) for value in series.drop_nulls()}
    # Polars numbers its Categoricals across all tables, in the order that it met them.
    declares_order = series.implementation.is_pandas() or series.dtype == nw.Enum
    declared: Any = []
    if declares_order:
        declared = getattr(column.dtype, "categories", [])
    in_declared_order = [level for level in map(str, declared) if level in occurring]
    return in_declared_order or sorted(occurring)


def _indicators(column: Any, name: str, levels: list[str]) -> np.ndarray:
    """Return a boolean column for each level but the reference."""
    series = nw.from_native(column, series_only=True)
    if series.null_count():
        raise ValueError(
            f"Column {name!r} of covariates has missing values. Give them a level."
        )
    texts = np.array([str(value) for value in series.to_list()])
    unseen = np.setdiff1d(texts, levels)
    if len(unseen):
        raise ValueError(
            f"Column {name!r} of covariates holds {str(unseen[0])!r}, a level that was "
            f"not seen in fit: {levels[:20]}. Map it to one of those, or fit again."
        )
    # A column of one level keeps its place, as a constant.
    return texts[:, None] == np.array(levels[1:] or levels)
