"""The paper's top-M precision and recall, as functions and as scorers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from ._arguments import check_integer, check_option
from ._base import BaseDPGDS
from ._input.read import read_matrix, read_series
from ._input.series import Series
from .model_selection import split_counts

__all__ = [
    "make_top_m_scorer",
    "top_m_precision",
    "top_m_precision_scorer",
    "top_m_recall",
    "top_m_recall_scorer",
]


def top_m_precision(y_true: Any, y_pred: Any, *, m: int = 50) -> float:
    """Return the mean share of a row's top m predictions that are in its true top m.

    Ties go to the lower column index. Cells that are NaN in `y_true` are in neither
    ranking, and rows of NaN are skipped.

    Parameters
    ----------
    y_true, y_pred : array-like or sparse matrix of shape (n_steps, n_features)
        Counts, and any scores. One row may be given as a vector.
    m : int, default=50
        Must be below `n_features`.

    Examples
    --------
    >>> from skdpgds.metrics import top_m_precision
    >>> top_m_precision([[5, 3, 0, 1]], [[0.9, 0.1, 0.2, 0.0]], m=2)
    0.5
    """
    return _mean_over_rows(y_true, y_pred, m, "precision")


def top_m_recall(y_true: Any, y_pred: Any, *, m: int = 50) -> float:
    """Return the mean share of a row's non-zeros that are in its top m predictions.

    Rows without a non-zero are skipped. The arguments are `top_m_precision`'s.
    """
    return _mean_over_rows(y_true, y_pred, m, "recall")


def _as_rows(values: Any) -> Any:
    return np.atleast_2d(values) if np.ndim(values) == 1 else values


def _top(values: np.ndarray, missing: np.ndarray, m: int) -> np.ndarray:
    order = np.argsort(np.where(missing, np.inf, -values), axis=1, kind="stable")
    chosen = np.zeros(values.shape, bool)
    np.put_along_axis(chosen, order[:, :m], True, axis=1)
    return chosen & ~missing


def _mean_over_rows(y_true: Any, y_pred: Any, m: int, metric: str) -> float:
    truth = read_series(_as_rows(y_true), name="y_true")
    scores = Series(read_matrix(_as_rows(y_pred), "y_pred"))
    if truth.matrix.shape != scores.matrix.shape:
        raise ValueError(
            f"y_true has shape {truth.matrix.shape} and y_pred {scores.matrix.shape}. "
            "They must be the same."
        )
    if check_integer("m", m) >= truth.n_features:
        raise ValueError(
            f"m={m} must be below n_features={truth.n_features}, or every prediction "
            "would be perfect. Choose a smaller m."
        )
    shares = []
    for start, stop in truth.pieces():
        true, predicted = (
            truth.rows(start, stop).dense(),
            scores.rows(start, stop).dense(),
        )
        missing = np.isnan(true)
        if not np.isfinite(predicted[~missing]).all():
            raise ValueError("y_pred contains NaN or infinity, which cannot be ranked.")
        wanted = _top(true, missing, m) if metric == "precision" else true > 0
        hits, totals = (
            (wanted & _top(predicted, missing, m)).sum(axis=1),
            wanted.sum(axis=1),
        )
        shares.extend(hits[totals > 0] / totals[totals > 0])
    return float(np.mean(shares)) if shares else 0.0


@dataclass(frozen=True)
class _TopMScorer:
    """Fitted searches pickle their scorer, so keep this name and these fields."""

    metric: str
    m: int
    task: str
    random_state: Any

    def __call__(
        self, estimator: Any, X: Any, y: Any = None, *, sequence_ids: Any = None
    ) -> float:
        while isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        if not isinstance(estimator, BaseDPGDS):
            raise TypeError(
                "A top-M scorer needs a DPGDSRegressor, a DPGDSTransformer, or a "
                f"Pipeline that ends in one. Got {type(estimator).__name__}."
            )
        if self.task == "forecast":
            predicted = estimator._forecast_each_row(X, sequence_ids)[1]
        else:
            shown, X = split_counts(X, random_state=self.random_state)
            predicted = estimator.reconstruct(shown, sequence_ids=sequence_ids)
        return _mean_over_rows(X, predicted, self.m, self.metric)

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="top_m_scorer")
        request.score.add_request(param="sequence_ids", alias=True)
        return request


def make_top_m_scorer(
    metric: str = "precision",
    *,
    m: int = 50,
    task: str = "forecast",
    random_state: Any = 0,
) -> Any:
    """Make a scorer for `GridSearchCV` or `cross_validate`.

    Parameters
    ----------
    metric : {"precision", "recall"}, default="precision"
        `top_m_precision` or `top_m_recall`.
    m : int, default=50
        Must be below the number of columns.
    task : {"forecast", "heldout"}, default="forecast"
        "forecast" scores each test row against its one-step forecast, the first
        from the end of training (the paper's PP). "heldout" reconstructs each test
        row from 80% of its tokens and scores the rest (MP and MR).
    random_state : int, default=0
        Seeds the split of tokens.

    Returns
    -------
    callable
        Takes ``(estimator, X, y=None)``, where the estimator is either of this
        package's, or a Pipeline that ends in one.
    """
    return _TopMScorer(
        check_option("metric", metric, ["precision", "recall"]),
        check_integer("m", m),
        check_option("task", task, ["forecast", "heldout"]),
        random_state,
    )


top_m_precision_scorer = make_top_m_scorer("precision")
top_m_recall_scorer = make_top_m_scorer("recall")
