"""Arrays, sparse matrices and sequence labels."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .frames import as_frame, frame_values, is_boolean, is_frame, refuse_lazy, unmasked
from .series import Series


def read_matrix(X: Any, name: str = "X") -> Any:
    """Return a real 2-D array or CSR matrix, sharing the caller's memory if it can."""
    refuse_lazy(X, name)
    nested = isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2
    if nested or getattr(X, "ndim", 2) == 3:
        raise ValueError(
            f"{name} has three dimensions, or is a list of matrices. If those are "
            "separate sequences, pass skdpgds.Panel.from_sequences(X)."
        )
    X = as_frame(X)
    X = frame_values(X, name) if is_frame(X) else unmasked(X)
    X = check_array(
        X, accept_sparse=True, dtype=None, ensure_all_finite=False, input_name=name
    )
    if X.dtype == object:
        X = X.astype(np.float64)
    if X.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds values of type {X.dtype}, not numbers. Vectorise texts "
            "first, and count dated events with preprocessing.aggregate_by_time."
        )
    return _as_csr(X, name) if sparse.issparse(X) else X


def _as_csr(X: Any, name: str) -> sparse.csr_array:
    if X.ndim != 2:
        raise ValueError(f"{name} must have two dimensions: (n_steps, n_features).")
    if X.format in ("csr", "csc"):
        _check_indices(X, name)
        return sparse.csr_array(X)
    X = X.tocoo()
    # The conversion adds up duplicates, which must not wrap in a small type.
    values = X.data if X.dtype == bool else X.data.astype(np.float64)
    return sparse.csr_array((values, (X.row, X.col)), shape=X.shape)


def _check_indices(X: Any, name: str) -> None:
    """Refuse bad indices. SciPy and the kernels both trust them, and would crash."""
    n_rows, n_columns = X.shape
    limit = n_columns if X.format == "csr" else n_rows
    used = X.indices[: X.indptr[-1]]
    outside = len(used) > 0 and (used.min() < 0 or used.max() >= limit)
    if outside or np.any(np.diff(X.indptr) < 0):
        raise ValueError(
            f"The sparse matrix {name} has indices outside its shape {X.shape}. "
            "Build it again from valid arrays."
        )


def read_sequence_ids(sequence_ids: Any, n_steps: int) -> np.ndarray:
    """Return the rows at which the label changes, between 0 and n_steps."""
    if sequence_ids is None:
        return np.array([0, n_steps], np.int64)
    labels = read_labels(sequence_ids, n_steps)
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    return np.concatenate([[0], changes, [n_steps]]).astype(np.int64)


def read_labels(sequence_ids: Any, n_steps: int) -> np.ndarray:
    """Return one label for each row, with none missing."""
    labels = np.asarray(sequence_ids)
    if isinstance(sequence_ids, list | tuple) and labels.dtype.kind == "U":
        labels = np.array(sequence_ids, object)  # NumPy would turn a NaN into text.
    if labels.shape != (n_steps,):
        raise ValueError(
            f"sequence_ids has shape {labels.shape}, but X has {n_steps} rows. "
            "Give one label for each row."
        )
    if _any_missing(labels):
        raise ValueError("sequence_ids has missing labels. Give every row a label.")
    return labels


def _any_missing(labels: np.ndarray) -> bool:
    try:
        if np.any(labels != labels):  # Only NaN and NaT differ from themselves.
            return True
    except TypeError:  # pandas.NA has no truth value.
        return True
    return labels.dtype == object and any(label is None for label in labels)


def holds_truth(X: Any) -> bool:
    """Tell whether X is boolean. Ask the original: a gap turns it into floats."""
    if is_frame(X):
        return is_boolean(X)
    if not hasattr(X, "dtype"):
        X = np.asarray(X[:1])
    return bool(X.dtype == bool)


def read_series(X: Any, sequence_ids: Any = None, name: str = "X") -> Series:
    """Check X's form and all of its values."""
    matrix = read_matrix(X, name)
    bounds = read_sequence_ids(sequence_ids, n_steps=matrix.shape[0])
    series = Series(matrix, bounds, name)
    if (is_frame(X) or np.ma.isMaskedArray(X)) and holds_truth(X):
        series.boolean = True
    series.summary  # noqa: B018 (this is the pass that checks the values)
    return series
