"""Sparse links from each column to others: those that follow it, and its neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ... import _kernels
from ..._input.rows import Cells, Rows
from ..._input.sequences import bounds_of
from ..._input.series import spans
from ..._kernels.threads import one_blas_thread
from .settings import SETTINGS
from .visits import successive_visits

_SEQUENCES_AT_ONCE = 1000
# From this share of non-zeros on, a dense product is faster than a sparse one.
_DENSE_FROM = 0.03


@dataclass(frozen=True)
class Links:
    """A matrix of columns by columns, as the plain arrays of its CSR form."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def empty(cls, n_features: int) -> Links:
        """Return no links."""
        starts = np.zeros(n_features + 1, np.int64)
        return cls(starts, np.empty(0, np.int32), np.empty(0, np.float32))

    @cached_property
    def cells(self) -> Cells:
        """Return them as the kernel reads them."""
        weights = self.weights.astype(np.float64)
        return Cells(self.starts, self.columns, weights, exposure=None, by_column=False)


def learn_followers(rows: Rows, occurred: sparse.csr_array) -> Links:
    """Return the shares of the columns that are most often in the visit after each."""
    counts = _count_followers(rows, occurred)
    totals = counts.sum(axis=1)
    # Adding a typical total shrinks a rare column's shares to almost nothing.
    totals += np.median(totals[totals > 0]) if totals.any() else 1
    best = _kernels.core.select_in_rows(
        counts.data, counts.indptr.astype(np.int64), SETTINGS.n_followers
    )
    n_kept = (best >= 0).sum(axis=1)
    kept = best[best >= 0]
    shares = counts.data[kept] / np.repeat(totals, n_kept)
    return Links(bounds_of(n_kept), counts.indices[kept].astype(np.int32), shares)


def _count_followers(rows: Rows, occurred: sparse.csr_array) -> sparse.csr_array:
    """Count what follows each column. A visit's columns share the credit equally."""
    earlier, later = successive_visits(rows)
    visit_sizes = np.diff(occurred.indptr).astype(np.float32)
    n_pairs = (visit_sizes[earlier] * visit_sizes[later]).sum()
    stride = int(n_pairs / SETTINGS.max_transition_pairs) + 1
    earlier = earlier[::stride]
    later = later[::stride]
    sources = occurred[earlier]
    if len(earlier):
        sources = sparse.diags_array(1 / visit_sizes[earlier]) @ sources
    return sparse.csr_array(sources.T.tocsr() @ occurred[later], dtype=np.float32)


def learn_neighbours(had: sparse.csr_array, penalty: float) -> Links:
    """Regress each common column on the others, in (n_sequences, n_features) ones.

    This is EASE (Steck, 2019). All those ridge regressions come from one inverse. Only
    each column's largest coefficients are kept.
    """
    n_features = had.shape[1]
    n_had = np.bincount(had.indices, minlength=n_features)
    commonest = np.argsort(-n_had, kind="stable")[: SETTINGS.max_neighbour_columns]
    common = np.sort(commonest[n_had[commonest] > 0])
    if len(common) < 2:
        return Links.empty(n_features)
    with one_blas_thread():
        gram = _gram(had[:, common])
        gram[np.diag_indices_from(gram)] += penalty
        inverse = _positive_definite_inverse(gram)
    coefficients = inverse / -inverse.diagonal()
    np.fill_diagonal(coefficients, 0)

    n_kept = min(SETTINGS.n_neighbours, len(common) - 1)
    largest = np.argpartition(-np.abs(coefficients), n_kept - 1, axis=1)[:, :n_kept]
    largest.sort(axis=1)
    n_links = np.zeros(n_features, np.int64)
    n_links[common] = n_kept
    return Links(
        starts=bounds_of(n_links),
        columns=common[largest].astype(np.int32).ravel(),
        weights=np.take_along_axis(coefficients, largest, axis=1).ravel(),
    )


def _gram(ones: sparse.csr_array) -> np.ndarray:
    """Count the sequences that each pair of columns has in common."""
    n_sequences, n_columns = ones.shape
    if ones.nnz < _DENSE_FROM * n_sequences * n_columns:
        return (ones.T @ ones).toarray()
    gram = np.zeros((n_columns, n_columns), np.float32)
    for start, stop in spans(0, n_sequences, _SEQUENCES_AT_ONCE):
        part = ones[start:stop].toarray()
        gram += part.T @ part
    return gram


def _positive_definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert through the Cholesky factor, in half the time that `linalg.inv` takes."""
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    lower, _ = linalg.lapack.spotri(factor, lower=True, overwrite_c=True)
    return lower + np.tril(lower, -1).T
