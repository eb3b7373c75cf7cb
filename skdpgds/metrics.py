"""Scorers for forecasts, and the paper's top-M precision and recall."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from ._arguments import check_integer, check_option
from ._forecasting.scores import losses_of
from ._input.read import read_matrix, read_series
from ._input.row_data import ROW_KEYWORDS, RowData
from ._input.series import Series
from ._wrappers import unwrap
from .model_selection import split_counts

__all__ = [
    "make_forecast_scorer",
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
    return _top_m(_pairs(y_true, y_pred), m, "precision")


def top_m_recall(y_true: Any, y_pred: Any, *, m: int = 50) -> float:
    """Return the mean share of a row's non-zeros that are in its top m predictions.

    Rows without a non-zero are skipped. The arguments are `top_m_precision`'s.
    """
    return _top_m(_pairs(y_true, y_pred), m, "recall")


def _as_rows(values: Any) -> Any:
    return np.atleast_2d(values) if np.ndim(values) == 1 else values


def _top(values: np.ndarray, missing: np.ndarray, m: int) -> np.ndarray:
    order = np.argsort(np.where(missing, np.inf, -values), axis=1, kind="stable")
    chosen = np.zeros(values.shape, bool)
    np.put_along_axis(chosen, order[:, :m], True, axis=1)
    return chosen & ~missing


def _pairs(y_true: Any, y_pred: Any) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    truth = read_series(_as_rows(y_true), name="y_true")
    scores = Series(read_matrix(_as_rows(y_pred), "y_pred"))
    if truth.matrix.shape != scores.matrix.shape:
        raise ValueError(
            f"y_true has shape {truth.matrix.shape} and y_pred {scores.matrix.shape}. "
            "They must be the same."
        )
    for ends in truth.pieces(4):
        yield truth.rows(*ends).dense(), scores.rows(*ends).dense()


def _top_m(
    pieces: Iterable[tuple[np.ndarray, np.ndarray]], m: int, metric: str
) -> float:
    shares = []
    for true, predicted in pieces:
        if check_integer("m", m) >= true.shape[1]:
            raise ValueError(
                f"m={m} must be below n_features={true.shape[1]}, or every prediction "
                "would be perfect. Choose a smaller m."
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


class _Scorer:
    """Fitted searches pickle their scorer, so subclasses keep names and fields."""

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        sequence_ids: Any = None,
        times: Any = None,
        exposure: Any = None,
        covariates: Any = None,
    ) -> float:
        data, found = RowData.among(locals()), unwrap(estimator, "This scorer")
        return self._score(found.model, *found.prepared(X, data))

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        raise NotImplementedError

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name in ROW_KEYWORDS:
            request.score.add_request(param=name, alias=True)
        return request


@dataclass(frozen=True)
class _TopMScorer(_Scorer):
    metric: str
    m: int
    task: str
    random_state: Any

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        if self.task == "forecast":
            pieces = ((x, found.means) for x, found in model._outcomes(X, data)[1])
            return _top_m(pieces, self.m, self.metric)
        shown, hidden = split_counts(X, random_state=self.random_state)
        truth = read_series(hidden)
        pieces = (
            (truth.rows(rows.start, rows.stop).dense(), means)
            for rows, means in model._reconstructions(shown, data, comes_next=True)
        )
        return _top_m(pieces, self.m, self.metric)


@dataclass(frozen=True)
class _ForecastScorer(_Scorer):
    metric: str
    horizon: int

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        _, pieces = model._outcomes(
            X, data, self.horizon, self.metric == "quantile_loss"
        )
        likelihood, total, n_cells = model._fitted.shown.likelihood, 0.0, 0
        for values, outlook in pieces:
            losses = losses_of(self.metric, values, outlook, likelihood)
            total += np.nansum(losses)
            n_cells += int(np.count_nonzero(~np.isnan(values)))
        if not n_cells:
            raise ValueError(
                f"X has no observed cell to score at horizon={self.horizon}. Give test "
                "folds of at least that many rows."
            )
        return -float(total / n_cells)


def make_forecast_scorer(metric: str = "deviance", *, horizon: int = 1) -> Any:
    """Make a scorer of forecasts for `GridSearchCV` or `cross_validate`.

    Each test row is scored against the forecast made `horizon` steps before it. The
    first forecast is from the end of training, so earlier test rows are only read.

    Parameters
    ----------
    metric : {"deviance", "absolute_error", "quantile_loss"}, default="deviance"
        The mean's Poisson deviance or absolute error, or the pinball loss averaged
        over the quantiles 0.1 to 0.9. Each is averaged over the observed cells, and
        negated, so that higher is better.
    horizon : int, default=1
        Steps ahead.

    Returns
    -------
    callable
        Takes ``(estimator, X, y=None)``, as `make_top_m_scorer`'s does.
    """
    return _ForecastScorer(
        metric=check_option(
            "metric", metric, ["deviance", "absolute_error", "quantile_loss"]
        ),
        horizon=check_integer("horizon", horizon),
    )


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
        package's: alone, at the end of a Pipeline, frozen, or in a fitted search.
    """
    return _TopMScorer(
        metric=check_option("metric", metric, ["precision", "recall"]),
        m=check_integer("m", m),
        task=check_option("task", task, ["forecast", "heldout"]),
        random_state=random_state,
    )


top_m_precision_scorer = make_top_m_scorer("precision")
top_m_recall_scorer = make_top_m_scorer("recall")
