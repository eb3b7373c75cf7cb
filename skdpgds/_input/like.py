"""Find the columns that `count_events(like=)` counts into."""

from collections.abc import Set
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._time.indexes import as_index, pandas
from .labels import Columns

# Where scikit-learn's ensembles and other wrappers keep what they fitted to their X.
_MEMBERS = (
    "estimators_",
    "calibrated_classifiers_",
    "estimator_",
    "regressor_",
    "estimator",
)


def as_columns(index: Any) -> Columns | None:
    """Return a pandas index as the labels of columns."""
    return Columns.of(pandas().DataFrame(columns=index))


def columns_of(like: Any) -> Columns:
    """Return the columns of a fitted estimator, a frame or a list of labels."""
    if hasattr(like, "get_params"):
        columns = _fitted_columns(like)
    else:
        columns = Columns.of(like) or _listed_columns(like)
    if columns is None:
        raise ValueError(
            "like must be a model that was fitted on labelled columns, a Panel, a "
            f"frame, or a list of labels. Got {type(like).__name__}."
        )
    labels = columns.index
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].tolist()[0]
        raise ValueError(
            f"like repeats the label {repeated!r}. Give each once, in the order of the "
            "columns. For a log's column, that is sorted(set(column))."
        )
    return columns


def _listed_columns(labels: Any) -> Columns | None:
    is_vector = np.iterable(labels) and getattr(labels, "ndim", 1) == 1
    if not is_vector or isinstance(labels, str | bytes | Set):
        return None
    is_pandas_series = nw.dependencies.is_pandas_series(labels)
    if nw.dependencies.is_into_series(labels) and not is_pandas_series:
        labels = as_index(labels)
    return as_columns(pandas().Index(labels))


def _fitted_columns(estimator: Any, *, ours_only: bool = False) -> Columns | None:
    """Return the columns that an estimator, or any part of it, was given in its fit."""
    if hasattr(estimator, "best_estimator_"):
        return _fitted_columns(estimator.best_estimator_, ours_only=ours_only)
    if hasattr(estimator, "steps"):
        return _columns_of_steps(estimator.steps, ours_only=ours_only)
    columns = getattr(getattr(estimator, "_model", None), "columns", None)
    if columns is not None:
        return columns
    # A union has the names of its first part, but only ours keep any kind of label.
    for _, part in getattr(estimator, "transformer_list", []):
        columns = columns or _fitted_columns(part, ours_only=ours_only)
    if columns is None and not ours_only:
        columns = _listed_columns(getattr(estimator, "feature_names_in_", None))
    for member in _members(estimator):
        columns = columns or _fitted_columns(member, ours_only=ours_only)
    return columns


def _columns_of_steps(steps: list[Any], *, ours_only: bool) -> Columns | None:
    for _, step in steps:
        if step is None or step == "passthrough":
            continue
        columns = _fitted_columns(step, ours_only=ours_only)
        if columns is not None:
            return columns
        # Later steps may see features, but ours are given counts wherever they stand.
        ours_only = True
    return None


def _members(estimator: Any) -> list[Any]:
    for name in _MEMBERS:
        members = getattr(estimator, name, None)
        if members is not None:
            return members if isinstance(members, list) else [members]
    return []
