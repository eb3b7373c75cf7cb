"""Scorers for forecasts, and the paper's top-M precision and recall."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import starmap
from typing import Any, Self

import numpy as np
from scipy.special import kl_div
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from ._distributed.blocks import gathered
from ._estimator.parameters import read_n_threads
from ._estimator.wrappers import call, innermost
from ._fit.reconstruction import reconstructions
from ._forecasting.scores import losses_of
from ._input.matrices import read_matrix, read_series
from ._input.row_data import ROW_KEYWORDS, RowData
from ._input.series import Series
from ._utils.arguments import check_integer, check_option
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

    Returns
    -------
    float
        From 0 to 1.

    Examples
    --------
    >>> from skdpgds.metrics import top_m_precision
    >>> top_m_precision([[5, 3, 0, 1]], [[0.9, 0.1, 0.2, 0.0]], m=2)
    0.5
    """
    return _top_m(_pairs(y_true, y_pred), m, "precision")


def top_m_recall(y_true: Any, y_pred: Any, *, m: int = 50) -> float:
    """Return the mean share of a row's non-zeros that are in its top m predictions.

    Rows without a non-zero are skipped.

    Parameters
    ----------
    y_true, y_pred : array-like or sparse matrix of shape (n_steps, n_features)
        Counts, and any scores. One row may be given as a vector.
    m : int, default=50
        Must be below `n_features`.

    Returns
    -------
    float
        From 0 to 1.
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

    _requests: Mapping[str, Any] = dict.fromkeys(ROW_KEYWORDS, True)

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
        data = RowData(sequence_ids, times, exposure, covariates)
        found = innermost(estimator)
        if found.is_ours:
            return self._score(found.model, *found.prepared(X, data))
        return self._score_other(estimator, X, y, data)

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        raise NotImplementedError

    def _score_other(self, estimator: Any, X: Any, y: Any, data: RowData) -> float:
        raise NotImplementedError

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Route row data to this scorer under an alias, as for scikit-learn's own."""
        for name in requests:
            check_option("keyword", name, ROW_KEYWORDS)
        self._requests = {**self._requests, **requests}
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request


def _predictions(estimator: Any, X: Any, y: Any, data: RowData) -> Any:
    name = type(innermost(estimator).model).__name__
    if not hasattr(estimator, "predict"):
        raise TypeError(
            f"{name} has no predict. End the Pipeline in a regressor, or score a "
            "transformer with make_top_m_scorer(task='heldout')."
        )
    if y is None:
        raise ValueError(
            f"{name} is scored on predict(X) against y, and no y was given. Make the "
            "next row the target, with fit(X[:-1], X[1:])."
        )
    return call(estimator, "predict", X, data)


@dataclass(unsafe_hash=True)
class _TopMScorer(_Scorer):
    metric: str
    m: int
    task: str
    random_state: Any

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        if self.task == "forecast":
            pieces = ((x, found.means) for x, found in model._backtest(X, data)[1])
            return _top_m(pieces, self.m, self.metric)
        X, data = gathered(X, data, "Score fewer sequences.")
        shown, hidden = split_counts(X, random_state=self.random_state)
        truth = read_series(hidden)
        table = model._next_rows(shown, data, None)
        given = table, model._start(table), read_n_threads(model)
        pieces = (
            (truth.rows(rows.start, rows.stop).dense(), means)
            for rows, means in reconstructions(model._model, *given)
        )
        return _top_m(pieces, self.m, self.metric)

    def _score_other(self, estimator: Any, X: Any, y: Any, data: RowData) -> float:
        if self.task == "forecast":
            predicted = _predictions(estimator, X, y, data)
            return _top_m(_pairs(y, predicted), self.m, self.metric)
        # Tokens can be split only once a vectoriser has counted them.
        while isinstance(estimator, Pipeline) and len(estimator) > 1 and _is_raw(X):
            X, estimator = estimator[0].transform(X), estimator[1:]
        if not hasattr(estimator, "inverse_transform"):
            raise TypeError(
                f"task='heldout' needs inverse_transform, which "
                f"{type(innermost(estimator).model).__name__} lacks. Use a transformer "
                "such as NMF, or task='forecast'."
            )
        shown, hidden = split_counts(X, random_state=self.random_state)
        means = estimator.inverse_transform(call(estimator, "transform", shown, data))
        return _top_m(_pairs(hidden, means), self.m, self.metric)


def _is_raw(X: Any) -> bool:
    """Tell documents, as texts or as dicts, from a matrix."""
    return len(X.shape) == 1 if hasattr(X, "shape") else isinstance(X[0], str | dict)


@dataclass(unsafe_hash=True)
class _ForecastScorer(_Scorer):
    metric: str
    horizon: int

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        _, pieces = model._backtest(
            X, data, self.horizon, self.metric == "quantile_loss"
        )
        forecaster = model._model.forecaster
        return self._negated_mean(
            losses_of(self.metric, values, forecast, forecaster)
            for values, forecast in pieces
        )

    def _score_other(self, estimator: Any, X: Any, y: Any, data: RowData) -> float:
        predicted = _predictions(estimator, X, y, data)
        return self._negated_mean(starmap(self._point_losses, _pairs(y, predicted)))

    def _point_losses(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Let a point stand for every quantile, which halves its absolute error."""
        if self.metric == "deviance":
            losses = 2 * kl_div(values, means)
        else:
            losses = np.abs(values - means) / (1 + (self.metric == "quantile_loss"))
        if not np.isfinite(losses[~np.isnan(values)]).all():
            raise ValueError(
                "The predictions must be finite, and for the deviance also positive. "
                "Clip them, or use metric='absolute_error'."
            )
        return losses

    def _negated_mean(self, pieces: Iterable[np.ndarray]) -> float:
        total, n_cells = 0.0, 0
        for losses in pieces:
            total += np.nansum(losses)
            n_cells += int(np.count_nonzero(~np.isnan(losses)))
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
        Takes ``(estimator, X, y=None)``, as `make_top_m_scorer`'s does. For another
        package's estimator, `y` sets the horizon, and its prediction stands for every
        quantile.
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
        Takes ``(estimator, X, y=None)``. This package's estimators are scored on X
        alone: by themselves, at the end of a Pipeline, frozen, or in a fitted search.
        Any other is scored on ``predict(X)`` against `y`, or for "heldout" on the
        `inverse_transform` of its `transform`. The scorer has `set_score_request`.
    """
    return _TopMScorer(
        metric=check_option("metric", metric, ["precision", "recall"]),
        m=check_integer("m", m),
        task=check_option("task", task, ["forecast", "heldout"]),
        random_state=random_state,
    )


top_m_precision_scorer = make_top_m_scorer("precision")
top_m_recall_scorer = make_top_m_scorer("recall")
