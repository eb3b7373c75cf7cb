"""The keys by which scikit-learn and users select samples."""

from typing import Any

import numpy as np


def first_axis(key: Any, refusal: str) -> Any:
    """Return the key of the samples. scikit-learn selects them with X[key, ...]."""
    if not isinstance(key, tuple):
        return key
    samples, *other_axes = key
    if not all(map(_selects_everything, other_axes)):
        raise IndexError(refusal)
    return samples


def positions_selected(key: Any, n_samples: int, refusal: str) -> np.ndarray:
    """Return what positions, a slice or a mask select, and refuse any other key."""
    if not isinstance(key, slice):
        # NumPy would give an empty list the type float.
        key = np.asarray(key) if np.size(key) else np.empty(0, np.int64)
        if key.dtype.kind not in "biu" or key.ndim > 1:
            raise IndexError(refusal)
    return np.atleast_1d(np.arange(n_samples)[key])


def _selects_everything(key: Any) -> bool:
    if isinstance(key, slice):
        return key.start is None and key.stop is None and key.step is None
    return key is ...
