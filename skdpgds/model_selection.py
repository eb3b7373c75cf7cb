"""Hold out tokens, not rows."""

import math
from itertools import pairwise
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from ._input.frames import is_frame, is_pandas
from ._input.matrices import read_series
from ._input.rows import Rows
from ._model.likelihoods import MAX_TOTAL_COUNT
from ._panel import Panel
from ._utils.arguments import check_real, generator
from ._utils.indices import with_narrow_indices

__all__ = ["split_counts"]

# NumPy draws from a multivariate hypergeometric only below this total.
_HYPERGEOMETRIC_LIMIT = 10**9
# 0.07 * 100 is a hair above 7 in floating point, and must not be rounded up to 8.
_ROUNDING_SLACK = 1e-14


def split_counts(
    X: Any, *, test_size: float = 0.2, random_state: Any = None
) -> tuple[Any, Any]:
    """Split each row's tokens at random into two matrices that add up to X.

    Parameters
    ----------
    X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
        Whole counts. A NaN cell is NaN in both parts.
    test_size : float, default=0.2
        A row of n tokens holds out ``ceil(test_size * n)``. From a billion tokens
        on, each token is instead held out with this chance.
    random_state : int, Generator or RandomState, default=None
        Seeds the split.

    Returns
    -------
    train, test
        CSR for sparse X, frames or Panels for those, and otherwise arrays.

    Examples
    --------
    >>> from skdpgds.model_selection import split_counts
    >>> train, test = split_counts([[6, 4, 0], [1, 0, 2]], random_state=0)
    >>> test.sum(axis=1).tolist()
    [2, 1]
    """
    check_real("test_size", test_size, 0, 1, strict=True)
    if isinstance(X, Panel):
        train, test = split_counts(X.X, test_size=test_size, random_state=random_state)
        return X._with(X=train), X._with(X=test)
    rng = generator(random_state)
    series = read_series(X)
    summary = series.summary
    if summary.first_fraction is not None or summary.sums.sum() > MAX_TOTAL_COUNT:
        raise ValueError(
            "split_counts divides tokens, so X must hold whole numbers that add up to "
            f"at most {MAX_TOTAL_COUNT:g}. For other data, hide cells with NaN."
        )
    rows = series.all_rows()
    counts = np.nan_to_num(rows.values).astype(np.int64)
    held_out = np.zeros_like(counts)
    for start, stop in pairwise(rows.indptr):
        held_out[start:stop] = _hold_out(counts[start:stop], test_size, rng)
    has_gaps = summary.n_observed.min() < series.n_steps
    train = _like(X, _as_matrix(counts - held_out, rows, has_gaps=has_gaps))
    test = _like(X, _as_matrix(held_out, rows, has_gaps=has_gaps))
    return train, test


def _hold_out(counts: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """Draw how many tokens of each of one row's cells are held out."""
    total = int(counts.sum())
    if total == 0 or total >= _HYPERGEOMETRIC_LIMIT:
        return rng.binomial(counts, share)
    n_held_out = math.ceil(share * total * (1 - _ROUNDING_SLACK))
    return rng.multivariate_hypergeometric(counts, n_held_out)


def _as_matrix(counts: np.ndarray, rows: Rows, *, has_gaps: bool) -> sparse.csr_array:
    """Put one count in each cell of `rows`, and NaN wherever those are missing."""
    if has_gaps:
        counts = np.where(np.isnan(rows.values), np.nan, counts)
    # The indices are copied because eliminate_zeros changes them in place.
    matrix = sparse.csr_array(
        (counts, rows.indices.copy(), rows.indptr.copy()),
        shape=(len(rows), rows.n_features),
    )
    if not rows.observed.all():
        # A wholly missing row has no cells, so an outer product fills it with NaN.
        missing_rows = sparse.csr_array(np.where(rows.observed, 0, np.nan)[:, None])
        all_columns = sparse.csr_array(np.ones((1, rows.n_features)))
        matrix = matrix + missing_rows @ all_columns
    matrix.eliminate_zeros()
    return with_narrow_indices(matrix)


def _like(X: Any, part: sparse.csr_array) -> Any:
    """Return a part in the form in which X came."""
    if sparse.issparse(X):
        return sparse.csr_matrix(part) if isinstance(X, sparse.spmatrix) else part
    dense = part.toarray()
    if is_pandas(X):
        return type(X)(dense, index=X.index, columns=X.columns)
    if is_frame(X):
        frame = nw.from_native(X)
        if isinstance(frame, nw.DataFrame):
            backend = frame.implementation
            return nw.from_numpy(dense, frame.columns, backend=backend).to_native()
    return dense
