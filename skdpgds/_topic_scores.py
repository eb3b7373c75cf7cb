"""Scores of the factors as topics. `skdpgds.metrics` is their public home."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import NMF, LatentDirichletAllocation, MiniBatchNMF
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.validation import check_is_fitted

from ._distributed.chunks import gathered
from ._estimator.base import BaseDPGDS
from ._estimator.fitted_input import check_columns
from ._estimator.kinds import samples_of
from ._estimator.panel_input import in_columns, rows_in
from ._estimator.relevance import heaviest
from ._estimator.wrappers import innermost
from ._input.by_period import judged_rows, so_far
from ._input.frames import as_frame
from ._input.labels import Columns
from ._input.matrices import read_series
from ._input.row_data import RowData
from ._panel import Panel
from ._utils.arguments import check_integer
from ._utils.warnings import warn

_PEERS = NMF, MiniBatchNMF, LatentDirichletAllocation


def topic_coherence(
    estimator: Any, X: Any, y: Any = None, *, layer: int = 0, n: int = 10
) -> float:
    """Return how much each factor's heaviest columns occur in the same rows.

    This is the normalised pointwise mutual information (NPMI), averaged over the pairs
    of a factor's top columns and then over the factors. With p for the share of rows
    in which columns are not zero, a pair has
    ``log(p(a, b) / (p(a) * p(b))) / -log(p(a, b))``. A pair that is never together has
    -1, and one that is in every row has 0. A row in which a cell is NaN is left out
    for that column's pairs. Empty rows count.

    It is a scorer: pass it as ``scoring=``, through `functools.partial` for options.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        One of this package's, or scikit-learn's NMF, MiniBatchNMF or
        LatentDirichletAllocation. It may be any step of a Pipeline, frozen, or in a
        fitted search.
    X : array-like, sparse matrix, dataframe or Panel
        What the estimator takes. In a Pipeline, the counts that reach the topic model
        are judged. Sparse rows stay sparse.
    y : None
        Ignored.
    layer : int, default=0
        The layer, counted from the data. scikit-learn's models have only one.
    n : int, default=10
        Columns per factor, at least two.

    Returns
    -------
    float
        From -1 to 1. Higher is better, and columns that are independent score 0.

    See Also
    --------
    topic_diversity : Tells whether the factors repeat each other.

    Examples
    --------
    >>> from skdpgds import DPGDSTransformer
    >>> from skdpgds.metrics import topic_coherence
    >>> X = [[9, 7, 0, 0], [0, 0, 8, 9]] * 10
    >>> model = DPGDSTransformer(2, random_state=0).fit(X)
    >>> round(topic_coherence(model, X, n=2), 2)
    1.0
    """
    earlier, model = _topic_model(estimator)
    top_columns = _top_columns(model, layer, check_integer("n", n, 2))
    for step in earlier:
        X = step.transform(X)
    cells = _read_cells(model, X)
    npmi = np.array([_pair_npmi(cells[:, columns]) for columns in top_columns])
    npmi = npmi[~np.isnan(npmi).all(axis=1)]
    if not npmi.size:
        raise ValueError(
            "No row of X has two of a factor's top columns observed, so there is no "
            "pair to score. Give rows with at least two columns that are not NaN."
        )
    if not np.nan_to_num(npmi).any():
        warn(
            "The factors' top columns are non-zero in every row, or are independent, "
            "so the coherence is 0. It tells topics apart only on rows with many "
            "zeros: use shorter documents or periods.",
            UndefinedMetricWarning,
        )
    return float(np.nanmean(npmi, axis=1).mean())


def topic_diversity(
    estimator: Any, X: Any, y: Any = None, *, layer: int = 0, n: int = 10
) -> float:
    """Return the share of the factors' heaviest columns that are distinct.

    It is a scorer, like `topic_coherence`.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        As in `topic_coherence`.
    X, y : any
        Ignored, since the factors alone decide. None will do.
    layer : int, default=0
        The layer, counted from the data. scikit-learn's models have only one.
    n : int, default=10
        Columns per factor.

    Returns
    -------
    float
        1 if no two factors share a top column, and one over their number if all are
        alike. With few columns for the number of factors, 1 is out of reach.
    """
    _, model = _topic_model(estimator)
    top_columns = _top_columns(model, layer, check_integer("n", n))
    return len(np.unique(top_columns)) / top_columns.size


def _topic_model(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps before the last of our models, or else of a peer, and it."""
    unwrapped = innermost(estimator)
    steps = [*unwrapped.earlier, unwrapped.model]
    for kind in (BaseDPGDS, _PEERS):
        for position in reversed(range(len(steps))):
            if isinstance(steps[position], kind):
                check_is_fitted(steps[position])
                return steps[:position], steps[position]
    raise TypeError(
        "A topic score needs a fitted DPGDSTransformer, DPGDSRegressor, NMF, "
        "MiniBatchNMF or LatentDirichletAllocation: alone, as a step of a Pipeline, "
        f"frozen, or in a search with refit. Got {type(unwrapped.model).__name__}."
    )


def _top_columns(model: Any, layer: int, n: int) -> np.ndarray:
    """Return (K, n): each factor's heaviest columns."""
    if isinstance(model, BaseDPGDS):
        return heaviest(model.project_components(layer), n)
    check_integer("layer", layer, 0, 0)
    return heaviest(model.components_, n)


def _read_cells(model: Any, X: Any) -> sparse.csc_array:
    """Return the non-zero and missing cells of the rows to judge, in fitted columns.

    The rows' order, times and exposure do not matter, so they are not asked for.
    """
    judged = judged_rows(X)
    X = so_far(X)
    if isinstance(model, BaseDPGDS):
        samples = samples_of(model)
        X, _ = samples.in_memory(X, RowData())
        columns = samples.model.columns
    else:
        X, _ = gathered(X, RowData(), "Score fewer rows.")
        names = getattr(model, "feature_names_in_", None)
        columns = None if names is None else Columns({"values": names.tolist()})
    X = in_columns(as_frame(X), columns)
    series = read_series(rows_in(X))
    n_fitted = model.components_.shape[1]
    if series.n_features != n_fitted:
        raise ValueError(
            f"X has {series.n_features} features, but {type(model).__name__} is "
            f"expecting {n_fitted}. Give the columns that it was fitted on."
        )
    if not isinstance(X, Panel):
        check_columns(model, X, columns, Columns.of(X))
    if judged is not None:
        series = series.take(np.flatnonzero(judged))
    return series.by_column()


def _pair_npmi(cells: sparse.csc_array) -> np.ndarray:
    """Return the NPMI of each pair of columns, or NaN if no row observes both."""
    is_missing = np.isnan(cells.data)
    present = _marked(cells, ~is_missing)
    missing = _marked(cells, is_missing)
    # Entry [a, b] of each of these counts the rows that observe both columns.
    n_missing = missing.sum(axis=0)
    both_missing = (missing.T @ missing).toarray()
    n_rows = cells.shape[0] - n_missing[:, None] - n_missing + both_missing
    n_with_first = present.sum(axis=0)[:, None] - (present.T @ missing).toarray()
    n_with_both = (present.T @ present).toarray()

    with np.errstate(divide="ignore", invalid="ignore"):
        lift = n_with_both * n_rows / (n_with_first * n_with_first.T)
        npmi = np.log(lift) / np.log(n_rows / n_with_both)
    npmi[n_with_both == n_rows] = 0
    npmi[n_with_both == 0] = -1
    npmi[n_rows == 0] = np.nan
    return npmi[np.triu_indices(len(npmi), 1)]


def _marked(cells: sparse.csc_array, mask: np.ndarray) -> sparse.csc_array:
    """Return ones in those of the stored cells that a mask marks."""
    arrays = mask.astype(np.float64), cells.indices, cells.indptr
    return sparse.csc_array(arrays, shape=cells.shape)


# A fitted search pickles its scorer by this path, which must outlive this module.
topic_coherence.__module__ = "skdpgds.metrics"
topic_diversity.__module__ = "skdpgds.metrics"
