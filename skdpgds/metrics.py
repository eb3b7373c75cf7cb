"""Scorers for forecasts and for topics, and the paper's top-M precision and recall."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse
from scipy.special import kl_div
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.metadata_routing import MetadataRequest

from ._distributed.chunks import gathered, with_labels_apart
from ._estimator.kinds import samples_of
from ._estimator.panel_input import (
    check_target,
    in_columns,
    rows_in,
    warn_if_learned,
    with_rows_of,
)
from ._estimator.samples import Samples
from ._estimator.wrappers import Unwrapped, innermost
from ._fit.reconstruction import smoothed_means
from ._forecasting.new_columns import ColumnsHad, only_new
from ._forecasting.scores import losses_of
from ._forecasting.top_m import TopM
from ._input.by_period import judged_rows, refuse_beside_periods
from ._input.frames import is_dask_collection, is_frame, labelled_like
from ._input.labels import Columns
from ._input.matrices import read_matrix, read_series
from ._input.row_data import ROW_KEYWORDS, RowData, check_paired
from ._input.series import Series
from ._input.target import is_shifted
from ._panel import Panel
from ._topic_scores import topic_coherence, topic_diversity
from ._utils.arguments import check_flag, check_integer, check_option
from ._utils.warnings import warn
from .model_selection import split_counts

__all__ = [
    "make_forecast_scorer",
    "make_top_m_scorer",
    "top_m_precision",
    "top_m_precision_scorer",
    "top_m_recall",
    "top_m_recall_scorer",
    "topic_coherence",
    "topic_diversity",
]

_TIES = "mean", "index"
_TOP_M_METRICS = "precision", "recall", "ndcg", "hit_rate"
_WORKING_COPIES = 4  # of a dense piece, which a metric holds at once
_NO_PAST = (
    "new_only needs to know what each sequence has had, but X does not hold counts in "
    "the columns of y. Pass such a matrix or a Panel as X, or set new_only=False."
)

Pairs = Iterable[tuple[np.ndarray, np.ndarray]]  # dense pieces of truth and prediction


def top_m_precision(
    y_true: Any, y_pred: Any, *, m: int = 50, ties: str = "mean"
) -> float:
    """Return the mean share of a row's top m predictions that are in its true top m.

    Any column that ties with the true m-th largest is a hit, up to the room that the
    larger ones leave. So on rows of ones and zeros, this is the usual precision at k.
    A zero is never a hit, and rows without a non-zero are skipped. Cells that are NaN
    in `y_true` are in neither ranking.

    Parameters
    ----------
    y_true, y_pred : array-like or sparse matrix of shape (n_steps, n_features)
        Counts, and any scores, of which minus infinity rules a column out. One row
        may be given as a vector. Two frames with the same labels are paired by them.
    m : int, default=50
        Must be below `n_features`.
    ties : {"mean", "index"}, default="mean"
        Tied scores count as their mean over all orders. "index" is the rule of the
        paper's tables: all ties, zeros included, go to the lower column.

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
    rule = TopM("precision", m, check_option("ties", ties, _TIES))
    return _top_m(rule, _ranked_pairs(y_true, y_pred))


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
        Tied scores count as their mean over all orders. "index" is the rule of the
        paper's tables: all ties, zeros included, go to the lower column.

    Returns
    -------
    float
        From 0 to 1.
    """
    rule = TopM("recall", m, check_option("ties", ties, _TIES))
    return _top_m(rule, _ranked_pairs(y_true, y_pred))


def _ranked_pairs(y_true: Any, y_pred: Any) -> Pairs:
    """Pair counts with any scores. A vector is one row."""
    y_pred = labelled_like(y_pred, y_true)
    truth = read_series(_as_matrix(y_true, vector_shape=(1, -1)), name="y_true")
    return _pairs(truth, _as_matrix(y_pred, vector_shape=(1, -1)))


def _regressed_pairs(y_true: Any, y_pred: Any) -> Pairs:
    """Pair any real values with predictions. A vector is one column."""
    y_pred = labelled_like(y_pred, y_true)
    truth = Series(read_matrix(_as_matrix(y_true, vector_shape=(-1, 1)), "y"))
    return _pairs(truth, _as_matrix(y_pred, vector_shape=(-1, 1)))


def _as_matrix(y: Any, vector_shape: tuple[int, int]) -> Any:
    if np.ndim(y) != 1:
        return y
    vector = y if sparse.issparse(y) else np.asanyarray(y)
    return vector.reshape(vector_shape)


def _pairs(truth: Series, y_pred: Any) -> Pairs:
    predicted = Series(read_matrix(y_pred, "y_pred"))
    if truth.matrix.shape != predicted.matrix.shape:
        raise ValueError(
            f"y_true has shape {truth.matrix.shape} and y_pred "
            f"{predicted.matrix.shape}. They must be the same."
        )
    for start, stop in truth.pieces(_WORKING_COPIES):
        yield truth.rows(start, stop).dense(), predicted.rows(start, stop).dense()


def _top_m(rule: TopM, pairs: Pairs) -> float:
    return _mean_of_rows(rule.of_scores(truth, scores) for truth, scores in pairs)


def _mean_of_rows(pieces: Iterable[np.ndarray]) -> float:
    row_scores = np.concatenate([np.empty(0), *pieces])
    if len(row_scores):
        return float(row_scores.mean())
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
        refuse_beside_periods(X, y, "y")
        steps = innermost(estimator, self._requests)
        is_forecast = self.task == "forecast"
        has_target = getattr(steps.model, "target_", None) == "y" and y is not None
        if not steps.is_ours or (is_forecast and has_target):
            if is_forecast:
                check_target(X, y)
            if steps.is_ours:
                check_paired(X, y, "y")
            return self._score_other(steps, X, y, data)
        X, data = steps.prepared(X, data)
        if is_forecast and steps.earlier:
            _check_units(X, y, data)
        return self._score(samples_of(steps.model), X, data)

    def _score(self, samples: Samples, X: Any, data: RowData) -> float:
        """Score one of this package's estimators on X alone."""
        raise NotImplementedError

    def _score_other(self, steps: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        """Score any estimator through its public methods."""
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
    is_matrix = rows_in(X) is X and not is_dask_collection(X)
    if not is_matrix or np.ndim(y) != 2:
        return
    X, data = with_labels_apart(X, data)
    series = read_series(X, data.sequence_ids)
    later = Series(read_matrix(y, "y"))
    if later.n_steps == series.n_steps > 1 and not is_shifted(series, later):
        warn(
            "y is not the next row of what the earlier steps make of X. The score is "
            "of forecasts of those rows, in their units, and y is not used. To score "
            "against y, end the Pipeline in a regressor that is fitted with it."
        )


def _predictions(steps: Unwrapped, X: Any, y: Any, data: RowData) -> Any:
    name = type(steps.model).__name__
    if not hasattr(steps.model, "predict"):
        raise TypeError(
            f"{name} has no predict. End the Pipeline in a regressor, or score a "
            "transformer with make_top_m_scorer(task='heldout')."
        )
    if y is None:
        raise ValueError(
            f"{name} is scored on predict(X) against y, and no y was given. Make the "
            "next row the target, with fit(X[:-1], X[1:])."
        )
    return steps.call("predict", X, data)


@dataclass(unsafe_hash=True)
class _TopMScorer(_Scorer):
    metric: str
    m: int
    task: str
    random_state: Any
    ties: str = "mean"
    new_only: bool = False

    @property
    def _rule(self) -> TopM:
        return TopM(self.metric, self.m, self.ties, new_only=self.new_only)

    def _score(self, samples: Samples, X: Any, data: RowData) -> float:
        if self.task == "heldout":
            return _top_m(self._rule, self._held_out_pairs(samples, X, data))
        table = samples.read_next(X, data, if_seen="warn")
        return _mean_of_rows(samples.top_m_backtest(table, self._rule))

    def _held_out_pairs(self, samples: Samples, X: Any, data: RowData) -> Pairs:
        model = samples.model
        X, data = gathered(X, data, "Score fewer sequences.")
        judged = judged_rows(X)
        if judged is not None:
            X, data = samples.labelled(X, data)
        X, data = samples.as_samples(X, data)
        X = in_columns(X, model.columns)
        shown, hidden = split_counts(X, random_state=self.random_state)
        truth = read_series(rows_in(hidden))
        if judged is not None:  # Earlier rows are history, and keep all their tokens.
            shown = with_rows_of(X, shown, judged)
        table = samples.read_next(shown, data, if_seen=None)
        warn_if_learned(model, replace(table, judged=judged))
        start = samples.start(table)
        for rows, means in smoothed_means(model, table, start, samples.n_threads):
            scored = slice(None) if judged is None else judged[rows]
            yield truth.rows(rows.start, rows.stop).dense()[scored], means[scored]

    def _score_other(self, steps: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        if self.task == "forecast":
            pairs = _ranked_pairs(y, _predictions(steps, X, y, data))
            if self.new_only:
                pairs = _new_pairs(pairs, _past_of(X, y, data))
            return _top_m(self._rule, pairs)
        # Tokens can be split only once a vectoriser has counted them.
        while steps.earlier and _is_raw(X):
            first, *others = steps.earlier
            X = first.transform(X)
            steps = replace(steps, earlier=others)
        transformers = [*steps.earlier, steps.model]
        for transformer in transformers:
            if not hasattr(transformer, "inverse_transform"):
                raise TypeError(
                    f"task='heldout' needs inverse_transform, which "
                    f"{type(transformer).__name__} lacks. Use a transformer such as "
                    "NMF, or task='forecast'."
                )
        shown, hidden = split_counts(X, random_state=self.random_state)
        means = steps.call("transform", shown, data)
        for transformer in reversed(transformers):
            means = transformer.inverse_transform(means)
        return _top_m(self._rule, _ranked_pairs(hidden, means))


def _new_pairs(pairs: Pairs, past: Series) -> Pairs:
    """Leave out of each pair what its sequence has had, up to that row of the past."""
    had = ColumnsHad(past.bounds, past.n_features)
    start = 0
    for truth, scores in pairs:
        stop = start + len(truth)
        yield only_new(truth, scores, had.through(past.rows(start, stop).dense()))
        start = stop


def _past_of(X: Any, y: Any, data: RowData) -> Series:
    """Return the counts that come before each row of y, in its columns."""
    truth = read_series(_as_matrix(y, vector_shape=(1, -1)), name="y")
    columns = Columns.of(y)
    is_labelled = isinstance(X, Panel) or data.sequence_ids is not None
    if isinstance(X, Panel):
        totals = in_columns(X, columns).totals()
        past = read_series(totals, sequence_ids=np.arange(len(X)))
    else:
        X, data = gathered(X, data, "Score fewer rows.")
        if _is_raw(X) or np.shape(X) != truth.matrix.shape:
            raise ValueError(_NO_PAST)
        past = read_series(_in_order_of(X, columns), data.sequence_ids)
    if past.matrix.shape != truth.matrix.shape:
        raise ValueError(_NO_PAST)
    if not is_labelled and past.n_steps > 1 and not is_shifted(past, truth):
        raise ValueError(
            "y is not the next row of X, so new_only cannot tell which rows of X are "
            "the past of which rows of y. Pass a Panel, or give the scorer "
            "sequence_ids. If each row is a whole history, give each its own."
        )
    return past


def _in_order_of(X: Any, columns: Columns | None) -> Any:
    """Put a frame's columns in the order of some labels, if it has just those."""
    own = Columns.of(X)
    if own is None or columns is None:
        return X
    order = own.positions_of(columns.labels)
    return X if (order < 0).any() else nw.from_native(X)[:, order.tolist()].to_native()


def _is_raw(X: Any) -> bool:
    """Tell documents from a matrix: texts, dicts, or a table with a column of texts."""
    if is_frame(X):
        dtypes = nw.from_native(X).schema.values()
        return any(dtype in (nw.String, nw.Object) for dtype in dtypes)
    if hasattr(X, "shape"):
        return len(X.shape) == 1
    return isinstance(X[0], str | dict)


@dataclass(unsafe_hash=True)
class _ForecastScorer(_Scorer):
    metric: str
    horizon: int
    task = "forecast"

    def _score(self, samples: Samples, X: Any, data: RowData) -> float:
        table = samples.read_next(X, data, if_seen="warn")
        with_spread = self.metric == "quantile_loss"
        outcomes = samples.backtest(
            table, self.horizon, with_spread=with_spread, to_score=True
        )
        return self._negated_mean(
            losses_of(self.metric, values, forecast) for values, forecast in outcomes
        )

    def _score_other(self, steps: Unwrapped, X: Any, y: Any, data: RowData) -> float:
        pairs = _regressed_pairs(y, _predictions(steps, X, y, data))
        return self._negated_mean(
            self._point_losses(values, means) for values, means in pairs
        )

    def _point_losses(self, values: np.ndarray, means: np.ndarray) -> np.ndarray:
        if self.metric == "deviance":
            losses = 2 * kl_div(values, means)
        elif self.metric == "absolute_error":
            losses = np.abs(values - means)
        else:  # The point stands for every quantile, and their levels average a half.
            losses = np.abs(values - means) / 2
        if not np.isfinite(losses[~np.isnan(values)]).all():
            raise ValueError(
                "The predictions must be finite, and for the deviance also positive. "
                "Clip them, or use metric='absolute_error'."
            )
        return losses

    def _negated_mean(self, pieces: Iterable[np.ndarray]) -> float:
        total = 0.0
        n_cells = 0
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
    new_only: bool = False,
) -> Any:
    """Make a scorer for `GridSearchCV` or `cross_validate`.

    Parameters
    ----------
    metric : {"precision", "recall", "ndcg", "hit_rate"}, default="precision"
        The first two are `top_m_precision` and `top_m_recall`. For the others, any
        non-zero is relevant. "ndcg" counts a hit at rank r as ``1 / log2(r + 1)``,
        over the most that m columns could get. "hit_rate" is the share of rows with
        any hit.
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
    new_only : bool, default=False
        Rank and judge only the columns that a sequence has not had, and skip rows
        without any. For this package's estimators, a series has also had its training
        rows. For others, and with a target, it has had only what X shows, so X must
        hold counts in the columns of `y`. Only for ``task="forecast"``.

    Returns
    -------
    callable
        Takes ``(estimator, X, y=None)``. This package's estimators are scored on X
        alone: by themselves, at the end of a Pipeline, frozen, or in a fitted search.
        Any other, and ours with a target, is scored on ``predict(X)`` against `y`, or
        for "heldout" on the `inverse_transform` of its `transform`. The scorer has
        `set_score_request`.
    """
    if check_flag("new_only", new_only) and task == "heldout":
        raise ValueError(
            "new_only judges what is new in a later row, but task='heldout' judges a "
            "row by its own tokens. Use task='forecast', or new_only=False."
        )
    return _TopMScorer(
        metric=check_option("metric", metric, _TOP_M_METRICS),
        m=check_integer("m", m),
        task=check_option("task", task, ["forecast", "heldout"]),
        random_state=random_state,
        ties=check_option("ties", ties, _TIES),
        new_only=bool(new_only),
    )


top_m_precision_scorer = make_top_m_scorer("precision")
top_m_recall_scorer = make_top_m_scorer("recall")
