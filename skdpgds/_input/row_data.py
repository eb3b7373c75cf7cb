"""What goes with the rows of X: sequence labels, times, exposure and covariates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.order import index_readings
from .._utils.warnings import warn
from .frames import frame_values, is_frame, is_pandas, unmasked
from .ids import label_array

# Two dated indexes are in the same order if, at more than this share of the rows,
# both step forward or neither does.
_LEAST_AGREEMENT = 0.9


@dataclass(frozen=True)
class RowData:
    """The keywords of a public method, as they came."""

    sequence_ids: Any = None
    times: Any = None
    exposure: Any = None
    covariates: Any = None

    def __post_init__(self) -> None:
        for name in ("sequence_ids", "times"):
            values = getattr(self, name)
            if np.ma.isMaskedArray(values) and values.mask.any():
                raise ValueError(f"{name} has masked entries. Give every row one.")
        if isinstance(self.sequence_ids, list | tuple):
            # Later steps would let NumPy guess their type, which can change labels.
            object.__setattr__(self, "sequence_ids", label_array(self.sequence_ids))

    def refuse(self, names: Collection[str], cure: str) -> None:
        """Refuse keywords that describe rows, where there are none."""
        for name in self.as_keywords():
            if name in names:
                raise ValueError(
                    f"{name} was given without X, so it is of no use. {cure}"
                )

    def as_keywords(self) -> dict[str, Any]:
        """Return those that were given, to pass on."""
        return {name: value for name, value in vars(self).items() if value is not None}


ROW_KEYWORDS = tuple(field.name for field in fields(RowData))


def pandas_index(values: Any) -> Any:
    """Return the index of a pandas series or frame, or None."""
    indexed = is_pandas(values) or nw.dependencies.is_pandas_series(values)
    return values.index if indexed else None


def starts_with_number(times: Any) -> bool:
    """Tell step numbers from dates by the first one, without converting them all."""
    return np.asarray(times[:1]).dtype.kind in "iuf"


def check_same_rows(X: Any, values: Any, name: str, *, strict: bool = False) -> None:
    """Compare the index of values that are matched to X's rows by position.

    The same labels in another order are always an error. Other labels are one only
    if `strict`: position may well be what was meant.
    """
    index = pandas_index(values)
    if index is None or not is_pandas(X) or len(index) < len(X):
        return
    index = index[: len(X)]
    if index.equals(X.index):
        return
    message = f"The index of {name} disagrees with that of X"
    if strict or _is_among(index, X.index):
        raise ValueError(
            f"{message}. Align them with {name}.loc[X.index], or pass "
            f"{name}.to_numpy() to match rows by position."
        )
    warn(f"{message}, so rows are matched by position. Pass {name}.to_numpy() if so.")


def check_paired(X: Any, values: Any, name: str) -> None:
    """Refuse a target or weights in another order than X's. Later rows are fine."""
    index = pandas_index(values)
    X_index = pandas_index(X)
    if index is None or X_index is None:
        return
    if len(index) != len(X_index) or index.equals(X_index):
        return
    shuffled = _is_among(index, X_index) and _is_among(X_index, index)
    if _dates_disagree(index, X_index) or shuffled:
        raise ValueError(
            f"The index of {name} is in another order than that of X. Align them with "
            f"{name}.loc[X.index], or pass {name}.to_numpy() to match rows by position."
        )


def _is_among(index: Any, other: Any) -> bool:
    """Tell whether every label of an index is in another."""
    return index.nlevels == other.nlevels and index.isin(other).all()


def _dates_disagree(index: Any, other: Any) -> bool:
    """Tell whether two indexes hold dates, and no reading puts them in one order."""
    agreements = [
        np.mean(rises == other_rises) > _LEAST_AGREEMENT
        for rises, other_rises in product(_rises(index), _rises(other))
        if len(rises)
    ]
    return bool(agreements) and not any(agreements)


def _rises(index: Any) -> list[np.ndarray]:
    """Return, for each reading of an index's dates, where they step forward."""
    return [np.diff(times.asi8) > 0 for times in index_readings(index, known=None)]


def _numbers(values: Any, name: str) -> np.ndarray:
    values = unmasked(values)
    if is_frame(values):
        values = frame_values(values, name)
    if sparse.issparse(values):
        values = values.toarray()
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, with none missing ({error}). Categories "
            "are read only from a frame of covariates."
        ) from error


def _first_place(bad: np.ndarray) -> str:
    """Describe where a mask is first true, by its first axis and its last."""
    position = np.unravel_index(bad.argmax(), bad.shape)
    if bad.ndim > 1 and bad.shape[-1] > 1:
        return f"row {position[0]}, column {position[-1]}"
    return f"row {position[0]}"


def read_exposure(exposure: Any, n_features: int) -> np.ndarray:
    """Return (n, 1) or (n, n_features) values."""
    values = _numbers(exposure, "exposure")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or values.shape[1] not in (1, n_features):
        raise ValueError(
            f"exposure has shape {np.shape(exposure)}. Give one value for each row, "
            f"(n,), or for each cell, (n, {n_features})."
        )
    bad = (values < 0) | ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"exposure is negative, masked or not finite at {_first_place(bad)}. "
            "Give a finite effort, and 0 where nothing could be observed."
        )
    return values


def read_covariates(covariates: Any, n_features: int) -> np.ndarray:
    """Return (n, 1, p) values that all columns share, or (n, n_features, p)."""
    values = _numbers(covariates, "covariates")
    if values.ndim == 1:
        values = values[:, None, None]
    elif values.ndim == 2:
        values = values[:, None, :]
    if values.ndim != 3 or values.shape[1] not in (1, n_features):
        raise ValueError(
            f"covariates has shape {np.shape(covariates)}. Give (n, p) for values that "
            f"all columns share, or (n, {n_features}, p)."
        )
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(
            f"covariates is not finite (NaN, masked or infinite) at "
            f"{_first_place(bad)}. Fill in a value, such as the last known one."
        )
    return values
