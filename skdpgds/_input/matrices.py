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
    nested = isinstance(X, list | tuple) and len(X) and np.ndim(X[0]) == 2
    if nested or getattr(X, "ndim", 2) == 3:
        raise ValueError(
            f"{name} has three dimensions, or is a list of matrices. If those are "
            "separate sequences, pass skdpgds.Panel.from_sequences(X)."
        )
    X = frame_values(X, name) if is_frame(X := as_frame(X)) else unmasked(X)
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
        # SciPy and the kernels both trust indices, so a bad one would be a crash.
        width = X.shape[X.format == "csr"]
        used = X.indices[: X.indptr[-1]]
        outside = len(used) and not 0 <= used.min() <= used.max() < width
        if outside or np.any(np.diff(X.indptr) < 0):
            raise ValueError(
                f"The sparse matrix {name} has indices outside its shape {X.shape}. "
                "Build it again from valid arrays."
            )
        return sparse.csr_array(X)
    X = X.tocoo()
    values = X.data if X.dtype == bool else X.data.astype(np.float64)
    return sparse.csr_array((values, (X.row, X.col)), shape=X.shape)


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
    try:
        unlabelled = np.any(labels != labels) or (
            labels.dtype == object and any(label is None for label in labels)
        )
    except TypeError:  # pandas.NA has no truth value
        unlabelled = True
    if unlabelled:
        raise ValueError("sequence_ids has missing labels. Give every row a label.")
    return labels


def holds_truth(X: Any) -> bool:
    """Tell whether X is boolean. Ask the original: a gap turns it into floats."""
    if is_frame(X):
        return is_boolean(X)
    return bool((X if hasattr(X, "dtype") else np.asarray(X[:1])).dtype == bool)


def read_series(X: Any, sequence_ids: Any = None, name: str = "X") -> Series:
    """Check X's form and all of its values."""
    matrix = read_matrix(X, name)
    series = Series(matrix, read_sequence_ids(sequence_ids, matrix.shape[0]), name)
    series.boolean |= (is_frame(X) or np.ma.isMaskedArray(X)) and holds_truth(X)
    series.summary  # noqa: B018 (this is the pass that checks the values)
    return series
