"""The index type of sparse results."""

from typing import Any

import numpy as np


def with_narrow_indices(matrix: Any) -> Any:
    """Return a CSR or CSC matrix with 32-bit indices, if they fit. It shares its data.

    SciPy's arrays keep the type that they were built from, and scikit-learn's trees,
    SVMs and k-means refuse 64 bits.
    """
    if max(matrix.nnz, *matrix.shape) > np.iinfo(np.int32).max:
        return matrix
    indices = matrix.indices.astype(np.int32, copy=False)
    indptr = matrix.indptr.astype(np.int32, copy=False)
    return type(matrix)((matrix.data, indices, indptr), shape=matrix.shape)
