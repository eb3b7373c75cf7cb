"""What goes with the rows of X: sequence labels, times, exposure and covariates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._time.order import all_times
from .._utils.warnings import warn
from .frames import frame_values, is_frame, is_pandas, unmasked


@dataclass(frozen=True)
class RowData:
    """The keywords of a public method, as they came."""

    sequence_ids: Any = None
    times: Any = None
    exposure: Any = None
    covariates: Any = None

    def __post_init__(self) -> None:
        for name in ("sequence_ids", "times"):
            if np.ma.isMaskedArray(values := getattr(self, name)) and values.mask.any():
                raise ValueError(f"{name} has masked entries. Give every row one.")

    def refuse(self, names: Collection[str], cure: str) -> None:
        """Refuse keywords that describe rows, where there are none."""
        for name in self.given():
            if name in names:
                raise ValueError(
                    f"{name} was given without X, so it is of no use. {cure}"
                )

    def given(self) -> dict[str, Any]:
        """Return those that were given, to pass on."""
        return {name: each for name, each in vars(self).items() if each is not None}


ROW_KEYWORDS = tuple(field.name for field in fields(RowData))


def own_index(values: Any) -> Any:
    """Return the index of a pandas series or frame, or None."""
    indexed = is_pandas(values) or nw.dependencies.is_pandas_series(values)
    return values.index if indexed else None


def check_same_rows(X: Any, values: Any, name: str, *, strict: bool = False) -> None:
    """Compare the index of values that are matched to X's rows by position.

    The same labels in another order are always an error. Other labels are one only
    if `strict`: position may well be what was meant.
    """
    index = own_index(values)
    if index is None or not is_pandas(X) or len(index) < len(X):
        return
    index = index[: len(X)]
    if index.equals(X.index):
        return
    message = f"The index of {name} disagrees with that of X"
    if strict or (index.nlevels == X.index.nlevels and index.isin(X.index).all()):
        raise ValueError(
            f"{message}. Align them with {name}.loc[X.index], or pass "
            f"{name}.to_numpy() to match rows by position."
        )
    warn(f"{message}, so rows are matched by position. Pass {name}.to_numpy() if so.")


def check_paired(X: Any, values: Any, name: str) -> None:
    """Refuse a target or weights in another order than X's. Later rows are fine."""
    index, own = own_index(values), own_index(X)
    if index is None or own is None or len(index) != len(own) or index.equals(own):
        return
    shuffled = index.nlevels == own.nlevels and index.isin(own).all()
    rising = [
        [np.diff(times.asi8) > 0 for times in all_times(each, None)]
        for each in (index, own)
    ]
    fits = [np.mean(a == b) > 0.9 for a, b in product(*rising) if len(a)]
    if (shuffled and own.isin(index).all()) or (fits and not any(fits)):
        raise ValueError(
            f"The index of {name} is in another order than that of X. Align them with "
            f"{name}.loc[X.index], or pass {name}.to_numpy() to match rows by position."
        )


def _numbers(values: Any, name: str) -> np.ndarray:
    values = unmasked(values)
    if is_frame(values):
        values = frame_values(values, name)
    try:
        return np.asarray(
            values.toarray() if sparse.issparse(values) else values, np.float64
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, with none missing ({error}). Categories "
            "are read only from a frame of covariates."
        ) from error


def _first_place(bad: np.ndarray) -> str:
    row, *rest = np.unravel_index(bad.argmax(), bad.shape)
    return f"row {row}" + (f", column {rest[-1]}" if rest and bad.shape[-1] > 1 else "")


def read_exposure(exposure: Any, n_features: int) -> np.ndarray:
    """Return (n, 1) or (n, n_features) values."""
    values = _numbers(exposure, "exposure")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or values.shape[1] not in (1, n_features):
        raise ValueError(
            f"exposure has shape {np.shape(exposure)}. Give one value for each row, "
            f"(n,), or for each cell, (n, {n_features})."
        )
    if (bad := (values < 0) | ~np.isfinite(values)).any():
        raise ValueError(
            f"exposure is negative, masked or not finite at {_first_place(bad)}. "
            "Give a finite effort, and 0 where nothing could be observed."
        )
    return values


def read_covariates(covariates: Any, n_features: int) -> np.ndarray:
    """Return (n, 1, p) values that all columns share, or (n, n_features, p)."""
    values = _numbers(covariates, "covariates")
    values = values[:, None] if values.ndim == 1 else values
    values = values[:, None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[1] not in (1, n_features):
        raise ValueError(
            f"covariates has shape {np.shape(covariates)}. Give (n, p) for values that "
            f"all columns share, or (n, {n_features}, p)."
        )
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"covariates is not finite (NaN, masked or infinite) at "
            f"{_first_place(bad)}. Fill in a value, such as the last known one."
        )
    return values
