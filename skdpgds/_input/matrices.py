"""Arrays, sparse matrices and sequence labels."""

from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .frames import as_frame, frame_values, is_boolean, is_frame, refuse_lazy, unmasked
from .ids import label_array
from .series import Series


def read_matrix(X: Any, name: str = "X") -> Any:
    """Return a real 2-D array or CSR matrix, sharing the caller's memory if it can."""
    refuse_lazy(X, name)
    refuse_sequences(X, name)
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


def refuse_sequences(X: Any, name: str = "X") -> None:
    """Refuse several matrices, of one length or not, in the place of one."""
    is_list = isinstance(X, list | tuple)
    n_axes = getattr(X, "ndim", None)
    holds_objects = n_axes == 1 and getattr(X, "dtype", None) == np.object_
    first: Any = next(iter(X), None) if is_list or holds_objects else None
    if n_axes == 3 or np.ndim(first) == 2:
        raise ValueError(
            f"{name} has three dimensions, or is a list of matrices. If those are "
            "separate sequences, pass skdpgds.Panel.from_sequences(X)."
        )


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
    labels = label_array(sequence_ids)
    if labels.shape != (n_steps,):
        raise ValueError(
            f"sequence_ids has shape {labels.shape}, but X has {n_steps} rows. "
            "Give one label for each row."
        )
    if _any_missing(labels):
        raise ValueError("sequence_ids has missing labels. Give every row a label.")
    return labels


def _any_missing(labels: np.ndarray) -> bool:
    """Look for None, and for NaN and NaT, which alone differ from themselves."""
    if labels.dtype != object:
        return bool(np.any(labels != labels))
    try:
        distinct = set(labels)
    except TypeError as error:
        raise ValueError(
            f"sequence_ids holds values that cannot be labels ({error}). Give numbers, "
            "texts or dates, or tuples of those."
        ) from error
    tuples = (label for label in distinct if isinstance(label, tuple))
    try:
        return None in distinct or any(
            part != part for part in chain(distinct, chain.from_iterable(tuples))
        )
    except TypeError:  # pandas.NA has no truth value.
        return True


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
