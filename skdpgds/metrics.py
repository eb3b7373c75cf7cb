"""Scorers for forecasts, and the paper's top-M precision and recall."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from scipy.special import kl_div
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.metadata_routing import MetadataRequest

from ._distributed.blocks import gathered, with_labels_apart
from ._estimator.by_sequence import as_panel
from ._estimator.parameters import read_n_threads
from ._estimator.wrappers import Unwrapped, innermost
from ._fit.reconstruction import reconstructions
from ._forecasting.scores import losses_of
from ._forecasting.top_m import shares_from_columns, shares_from_scores
from ._input.frames import is_dask_collection, is_frame, labelled_like
from ._input.matrices import read_matrix, read_series
from ._input.row_data import ROW_KEYWORDS, RowData
from ._input.series import Series
from ._input.target import is_shifted
from ._panel import Panel
from ._utils.arguments import check_integer, check_option
from ._utils.warnings import warn
from .model_selection import split_counts

__all__ = [
    "make_forecast_scorer",
    "make_top_m_scorer",
    "top_m_precision",
    "top_m_precision_scorer",
    "top_m_recall",
    "top_m_recall_scorer",
]


def top_m_precision(
    y_true: Any, y_pred: Any, *, m: int = 50, ties: str = "mean"
) -> float:
    """Return the mean share of a row's top m predictions that are in its true top m.

    A zero is never among the true top m, and rows without a non-zero are skipped. Cells
    that are NaN in `y_true` are in neither ranking.

    Parameters
    ----------
    y_true, y_pred : array-like or sparse matrix of shape (n_steps, n_features)
        Counts, and any scores, of which minus infinity rules a column out. One row
        may be given as a vector. Two frames with the same labels are paired by them.
    m : int, default=50
        Must be below `n_features`.
    ties : {"mean", "index"}, default="mean"
        Ties count as their mean over all orders of the columns. "index" is the rule of
        the paper's tables: ties, zeros included, go to the lower column.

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
    return _top_m(_pairs(y_true, y_pred), m, "precision", ties)


def top_m_recall(y_true: Any, y_pred: Any, *, m: int = 50, ties: str = "mean") -> float:
    """Return the mean share of a row's non-zeros that are in its top m predictions.

    Rows without a non-zero are skipped.

    Parameters
    ----------
    y_true, y_pred : array-like or sparse matrix of shape (n_steps, n_features)
        Counts, and any scores, of which minus infinity rules a column out. One row
        may be given as a vector. Two frames with the same labels are paired by them.
    m : int, default=50
        Must be below `n_features`.
    ties : {"mean", "index"}, default="mean"
        Ties count as their mean over all orders of the columns. "index" is the rule of
        the paper's tables: ties, zeros included, go to the lower column.

    Returns
    -------
    float
        From 0 to 1.
    """
    return _top_m(_pairs(y_true, y_pred), m, "recall", ties)


_TIES = "mean", "index"


def _pairs(
    y_true: Any, y_pred: Any, vector: tuple[int, int] = (1, -1)
) -> Iterable[tuple[np.ndarray, np.ndarray]]:
    """Yield dense pieces of both. A vector is one row, or takes another shape."""
    y_pred = labelled_like(y_pred, y_true)
    y_true, y_pred = (
        (y if sparse.issparse(y) else np.asanyarray(y)).reshape(vector)
        if np.ndim(y) == 1
        else y
        for y in (y_true, y_pred)
    )
    # A regression's errors are of any real values, but what is ranked are counts.
    truth = (
        read_series(y_true, name="y_true")
        if vector[0] == 1
        else Series(read_matrix(y_true, "y"))
    )
    scores = Series(read_matrix(y_pred, "y_pred"))
    if truth.matrix.shape != scores.matrix.shape:
        raise ValueError(
            f"y_true has shape {truth.matrix.shape} and y_pred {scores.matrix.shape}. "
            "They must be the same."
        )
    for ends in truth.pieces(4):
        yield truth.rows(*ends).dense(), scores.rows(*ends).dense()


def _check_m(m: int, n_features: int) -> None:
    if check_integer("m", m) >= n_features:
        raise ValueError(
            f"m={m} must be below n_features={n_features}, or every prediction would "
            "be perfect. Choose a smaller m."
        )


def _top_m(
    pieces: Iterable[tuple[np.ndarray, np.ndarray]], m: int, metric: str, ties: str
) -> float:
    check_option("ties", ties, _TIES)
    shares = []
    for true, predicted in pieces:
        _check_m(m, true.shape[1])
        shares.append(shares_from_scores(true, predicted, m, metric, ties))
    return _mean(shares)


def _mean(parts: Iterable[np.ndarray]) -> float:
    if len(shares := np.concatenate([np.empty(0), *parts])):
        return float(shares.mean())
    warn(
        "No row to score has a non-zero, so the top-M score is undefined, and is set "
        "to 0. Give test rows that hold events; in a Panel, after a sequence's first.",
        UndefinedMetricWarning,
    )
    return 0.0


class _Scorer:
    """Fitted searches pickle their scorer, so subclasses keep names and fields."""

    _requests: Mapping[str, Any] = dict.fromkeys(ROW_KEYWORDS, True)
    task: str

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
        found = innermost(estimator, self._requests)
        has_target = getattr(found.model, "target_", None) == "y" and y is not None
        if not found.is_ours or (has_target and self.task == "forecast"):
            return self._score_other(found, X, y, data)
        X, data = found.prepared(X, data)
        if found.earlier and self.task == "forecast":
            _check_units(X, y, data)
        return self._score(found.model, X, data)

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        raise NotImplementedError

    def _score_other(self, found: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        raise NotImplementedError

    def _accept_sample_weight(self) -> bool:
        """Answer a search with several metrics, which asks this of each of them."""
        return False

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


def _check_units(X: Any, y: Any, data: RowData) -> None:
    """Warn if earlier steps have made the rows unlike the next rows that y holds."""
    if isinstance(X, Panel) or is_dask_collection(X) or np.ndim(y) != 2:
        return
    X, data = with_labels_apart(X, data)
    series, later = read_series(X, data.sequence_ids), Series(read_matrix(y, "y"))
    if later.n_steps == series.n_steps > 1 and not is_shifted(series, later):
        warn(
            "y is not the next row of what the earlier steps make of X. The score is "
            "of forecasts of those rows, in their units, and y is not used. To score "
            "against y, end the Pipeline in a regressor that is fitted with it."
        )


def _predictions(found: Unwrapped, X: Any, y: Any, data: RowData) -> Any:
    name = type(found.model).__name__
    if not hasattr(found.model, "predict"):
        raise TypeError(
            f"{name} has no predict. End the Pipeline in a regressor, or score a "
            "transformer with make_top_m_scorer(task='heldout')."
        )
    if y is None:
        raise ValueError(
            f"{name} is scored on predict(X) against y, and no y was given. Make the "
            "next row the target, with fit(X[:-1], X[1:])."
        )
    return found.call("predict", X, data)


@dataclass(unsafe_hash=True)
class _TopMScorer(_Scorer):
    metric: str
    m: int
    task: str
    random_state: Any
    ties: str = "mean"

    def _of(self, pieces: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
        return _top_m(pieces, self.m, self.metric, self.ties)

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        if self.task == "heldout":
            return self._of(self._held_out(model, X, data))
        table = model._next_rows(X, data, "warn")
        if table.ids is None:
            return self._of((x, found.means) for x, found in model._backtest(table))
        _check_m(self.m, table.series.n_features)
        judge = partial(
            shares_from_columns, m=self.m, metric=self.metric, ties=self.ties
        )
        return _mean(model._on_panel(table).each_top(judge, self.m))

    def _held_out(
        self, model: Any, X: Any, data: RowData
    ) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        X, data = gathered(X, data, "Score fewer sequences.")
        if model._fitted.panel:
            X, data = as_panel(X, data)
        X = X._matching(model._model.columns) if isinstance(X, Panel) else X
        shown, hidden = split_counts(X, random_state=self.random_state)
        truth = read_series(hidden.X if isinstance(hidden, Panel) else hidden)
        table = model._next_rows(shown, data, None)
        given = table, model._start(table), read_n_threads(model)
        for rows, means in reconstructions(model._model, *given):
            yield truth.rows(rows.start, rows.stop).dense(), means

    def _score_other(self, found: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        if self.task == "forecast":
            return self._of(_pairs(y, _predictions(found, X, y, data)))
        # Tokens can be split only once a vectoriser has counted them.
        while found.earlier and _is_raw(X):
            X, found = (
                found.earlier[0].transform(X),
                replace(found, earlier=found.earlier[1:]),
            )
        for step in (*found.earlier, found.model):
            if not hasattr(step, "inverse_transform"):
                raise TypeError(
                    f"task='heldout' needs inverse_transform, which "
                    f"{type(step).__name__} lacks. Use a transformer such as NMF, or "
                    "task='forecast'."
                )
        shown, hidden = split_counts(X, random_state=self.random_state)
        means = found.call("transform", shown, data)
        for step in (found.model, *found.earlier[::-1]):
            means = step.inverse_transform(means)
        return self._of(_pairs(hidden, means))


def _is_raw(X: Any) -> bool:
    """Tell documents from a matrix: texts, dicts, or a table with a column of texts."""
    if is_frame(X):
        return any(
            each in (nw.String, nw.Object) for each in nw.from_native(X).schema.values()
        )
    return len(X.shape) == 1 if hasattr(X, "shape") else isinstance(X[0], str | dict)


@dataclass(unsafe_hash=True)
class _ForecastScorer(_Scorer):
    metric: str
    horizon: int
    task = "forecast"

    def _score(self, model: Any, X: Any, data: RowData) -> float:
        table, with_spread = (
            model._next_rows(X, data, "warn"),
            self.metric == "quantile_loss",
        )
        pieces = model._backtest(table, self.horizon, with_spread, least_seen=1)
        return self._negated_mean(
            losses_of(self.metric, values, forecast) for values, forecast in pieces
        )

    def _score_other(self, found: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        pairs = _pairs(y, _predictions(found, X, y, data), vector=(-1, 1))
        return self._negated_mean(starmap(self._point_losses, pairs))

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
    ties: str = "mean",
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
        from the end of training (the paper's PP). On a Panel, it judges `top_m`
        after every row of each sequence. "heldout" reconstructs each test row from
        80% of its tokens and scores the rest (MP and MR).
    random_state : int, default=0
        Seeds the split of tokens.
    ties : {"mean", "index"}, default="mean"
        As in `top_m_precision`.

    Returns
    -------
    callable
        Takes ``(estimator, X, y=None)``. This package's estimators are scored on X
        alone: by themselves, at the end of a Pipeline, frozen, or in a fitted search.
        Any other, and ours with a target, is scored on ``predict(X)`` against `y`, or
        for "heldout" on the `inverse_transform` of its `transform`. The scorer has
        `set_score_request`.
    """
    return _TopMScorer(
        metric=check_option("metric", metric, ["precision", "recall"]),
        m=check_integer("m", m),
        task=check_option("task", task, ["forecast", "heldout"]),
        random_state=random_state,
        ties=check_option("ties", ties, _TIES),
    )


top_m_precision_scorer = make_top_m_scorer("precision")
top_m_recall_scorer = make_top_m_scorer("recall")
