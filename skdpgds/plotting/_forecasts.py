"""Forecasts, and the values that they did not expect."""

from typing import Any

import numpy as np

from .._estimator import wrappers as _wrappers
from .._estimator.fitted_input import check_columns
from .._estimator.kinds import samples_of
from .._estimator.samples import Samples
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.table import Table
from .._panel import Panel
from .._time.timeline import Timeline
from .._utils.arguments import check_integer
from ._canvas import (
    LONGEST_NAME,
    PLAIN,
    chosen_columns,
    panels,
    positions,
    shorten,
    tidy,
    unwrap,
)

_USUAL_HORIZON = 10
# From so many steps on, markers would run together: the forecast's, and the values'.
_CROWDED_FORECAST = 30
_CROWDED_VALUES = 60
_LEGEND_ROOM = 1.25  # the first panel's height over its data's, so that none is hidden
_MAX_COLUMNS = 40
_FULL_COLOUR = 6.0  # the surprise at the end of the colour bar
_SAME_EVENT_ONE_IN = 50  # of the rows, on either side of a peak


def plot_forecast(
    estimator: Any,
    actual: Any = None,
    *,
    horizon: int | None = None,
    history: Any = None,
    features: Any = None,
    coverage: float = 0.9,
    feature_names: Any = None,
    ax: Any = None,
    exposure: Any = None,
    covariates: Any = None,
    sequence: Any = None,
) -> np.ndarray:
    """Draw a regressor's forecast and its interval, one panel for each column.

    Parameters
    ----------
    estimator : fitted DPGDSRegressor or Pipeline
        The forecast starts after its training rows, or its latest `update`. Rows go
        through a Pipeline's earlier steps, and are drawn as the model sees them.
    actual : array-like of shape (n_steps, n_features), optional
        The counts that followed.
    horizon : int, optional
        By default the length of `actual`, or 10.
    history : array-like of shape (n_earlier, n_features), optional
        Earlier counts, which are only drawn: at their own dates if they have any,
        and otherwise just before the forecast.
    features : list of str or int, optional
        Columns by label or position. By default the four with the largest forecasts.
    coverage : float, default=0.9
        Of the interval.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes or array of Axes, optional
        Where to draw.
    exposure, covariates : array-like, optional
        Those of the rows to forecast.
    sequence : label, optional
        After a fit on a Panel, `history` is a Panel, and the forecast follows this one
        of its `ids`: by default the first. `actual` may be a Panel too.

    Returns
    -------
    ndarray of Axes
    """
    model, names = _regressor(estimator, feature_names, "plot_forecast")
    samples = samples_of(model)
    data = RowData(exposure=exposure, covariates=covariates)
    shown = samples.one_forecast(history, actual, data, sequence)
    past = _to_draw(estimator, samples, shown.history)
    future = _to_draw(estimator, samples, shown.actual)
    if horizon is None:
        horizon = _USUAL_HORIZON if future is None else future.n_steps
    horizon = check_integer("horizon", horizon)
    result = samples.forecast(horizon, shown.X, shown.data, n_levels=2)
    (means,) = result.means()
    (lower,), (upper,) = result.interval(coverage)
    timeline = samples.timeline_before(result)
    ahead = _times(timeline, None, n_after=horizon)

    columns = chosen_columns(model, features, names, means.sum(axis=0))
    axes = panels(ax, len(columns), n_columns=2, size=(5.5, 2.2))
    for panel, column in zip(axes, columns, strict=True):
        _draw_band(panel, ahead, lower[:, column], upper[:, column], coverage)
        marker = "_" if horizon < _CROWDED_FORECAST else ""
        panel.plot(ahead, means[:, column], marker=marker, label="forecast")
        if past is not None:
            times = _times(timeline, past, n_before=past.n_steps)
            values = past.series.dense(np.array([column]))
            panel.plot(times, values, color="0.4", linewidth=1)
        if future is not None:
            times = _times(timeline, future, n_after=future.n_steps)[:horizon]
            values = future.series.dense(np.array([column]))[:horizon]
            size = 6 if horizon < _CROWDED_VALUES else 2.5
            panel.plot(times, values, "k.", markersize=size, label="actual")
        panel.set_title(shorten(names[column], LONGEST_NAME), loc="left", **PLAIN)
        tidy(panel)
    _, top = axes[0].get_ylim()
    axes[0].set_ylim(top=_LEGEND_ROOM * top)
    axes[0].legend(loc="upper left", ncols=3, fontsize="x-small", frameon=False)
    return axes


def plot_surprise(
    estimator: Any,
    X: Any,
    *,
    n_named: int = 5,
    features: Any = None,
    feature_names: Any = None,
    ax: Any = None,
    sequence_ids: Any = None,
    times: Any = None,
    exposure: Any = None,
    covariates: Any = None,
) -> Any:
    """Draw a regressor's `surprise` as time by column, and name the largest.

    Parameters
    ----------
    estimator : fitted DPGDSRegressor or Pipeline
        The model.
    X : array-like, sparse matrix or dataframe of shape (n_steps, n_features)
        The rows that follow its training rows, or its latest `update`.
    n_named : int, default=5
        How many cells to ring and list. No two are close neighbours.
    features : list of str or int, optional
        Columns by label or position. By default the 40 with the largest surprises.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes, optional
        Where to draw.
    sequence_ids, times, exposure, covariates : array-like, optional
        As in `fit`.

    Returns
    -------
    Axes
        Red is more than expected, blue less, and grey missing.
    """
    data = RowData(sequence_ids, times, exposure, covariates)
    model, names = _regressor(estimator, feature_names, "plot_surprise")
    samples = samples_of(model)
    X, data = _wrappers.unwrap(estimator, "plot_surprise").prepared(X, data)
    scores = model.surprise(X, **data.as_keywords())
    largest = np.abs(np.nan_to_num(scores)).max(axis=0)
    if features is None:
        columns = sorted(np.argsort(-largest, kind="stable")[:_MAX_COLUMNS].tolist())
    else:
        columns = chosen_columns(model, features, names, largest)
    scores = scores[:, columns]
    table = samples.read(X, data)
    is_one_sequence = len(table.series.bounds) == 2
    if is_one_sequence and table.times is not None:
        steps = _own_times(samples.state.timeline, table)
    elif table.sequences is None:
        steps = _times(samples.state.timeline, table, n_after=len(scores))
    else:
        steps = np.arange(len(scores))

    height = 1.6 + 0.19 * max(len(columns), 6)  # inches: the margins, and each label's
    (panel,) = panels(ax, 1, n_columns=1, size=(11, height))
    panel.set_facecolor("0.75")
    mesh = panel.pcolormesh(
        steps,
        np.arange(len(columns)),
        scores.T,
        cmap="RdBu_r",
        shading="nearest",
        vmin=-_FULL_COLOUR,
        vmax=_FULL_COLOUR,
    )
    panel.figure.colorbar(mesh, ax=panel, label="surprise", extend="both", pad=0.01)
    labels = [shorten(names[column], LONGEST_NAME) for column in columns]
    panel.set_yticks(range(len(columns)), labels, **PLAIN)
    panel.set_ylim(len(columns) - 0.5, -0.5)
    _name_peaks(panel, scores, steps, labels, check_integer("n_named", n_named, 0))
    tidy(panel)
    return panel


def _regressor(estimator: Any, feature_names: Any, user: str) -> tuple[Any, list[str]]:
    model, names = unwrap(estimator, feature_names)
    if not hasattr(model, "forecast"):
        raise TypeError(f"{user} needs a DPGDSRegressor.")
    return model, names


def _draw_band(
    panel: Any, times: np.ndarray, lower: np.ndarray, upper: np.ndarray, coverage: float
) -> None:
    if len(times) == 1:  # A band of one step would have no width.
        panel.vlines(times, lower, upper, linewidth=8, alpha=0.25)
    label = f"{coverage:.0%} interval"
    panel.fill_between(times, lower, upper, alpha=0.25, label=label)


def _name_peaks(
    panel: Any, scores: np.ndarray, steps: np.ndarray, labels: list[str], n_named: int
) -> None:
    """Ring the largest of (n_steps, n_labels) scores, and list them below the panel."""
    lines = []
    for rank, (row, column) in enumerate(_peaks(scores, n_named), start=1):
        point = steps[row], column
        panel.plot(*point, "o", color="k", fillstyle="none", markersize=10)
        panel.annotate(str(rank), point, (7, -3), textcoords="offset points", **PLAIN)
        when = _when(steps[row])
        lines.append(f"{rank}. {labels[column]}, {when}: {scores[row, column]:+.1f}")
    panel.set_xlabel("\n".join(lines), loc="left", multialignment="left", **PLAIN)


def _to_draw(estimator: Any, samples: Samples, X: Any) -> Table | None:
    """Read rows on the model's scale, with the dates that they came with."""
    if X is None:
        return None
    if isinstance(X, Panel):
        return samples.read(X, RowData())
    X, _ = _wrappers.unwrap(estimator, "plot_forecast").prepared(X, RowData())
    table = read_table(X, RowData(), samples.state.timeline)
    check_columns(samples.estimator, X, samples.model.columns, table.columns)
    return table


def _times(
    timeline: Timeline, table: Table | None, *, n_before: int = 0, n_after: int = 0
) -> np.ndarray:
    """Return the rows' own times, or else those around the forecast's origin."""
    if timeline.kind == "rows" or timeline.step is None:
        return np.arange(1 - n_before, 1 + n_after)
    times = None
    if table is not None and table.times is not None:
        times = timeline.aligned(table.times)
    if times is None:
        times = timeline.around(n_before, n_after)
    return positions(times)


def _own_times(timeline: Timeline, table: Table) -> np.ndarray:
    """Return the rows' times: in the model's type and zone, if it has such times."""
    aligned = timeline.aligned(table.times)
    return positions(table.times if aligned is None else aligned)


def _peaks(scores: np.ndarray, n: int) -> list[tuple[int, int]]:
    """Find the largest cells, passing over those that belong to the same event."""
    sizes = np.abs(np.nan_to_num(scores))
    reach = len(sizes) // _SAME_EVENT_ONE_IN
    peaks: list[tuple[int, int]] = []
    while len(peaks) < n and sizes.any():
        row, column = np.unravel_index(sizes.argmax(), sizes.shape)
        peaks.append((int(row), int(column)))
        sizes[max(row - reach, 0) : row + reach + 1, column] = 0
    return peaks


def _when(time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return f"step {time:g}"
    return np.datetime_as_string(time, "m").replace("T", " ").removesuffix(" 00:00")
