"""Forecasts, and the values that they did not expect."""

from typing import Any

import numpy as np

from .._estimator import wrappers as _wrappers
from .._estimator.by_sequence import as_panel
from .._input.frames import is_frame
from .._input.reader import read_table
from .._input.row_data import RowData
from .._input.table import Table
from .._panel import Panel
from .._time.indexes import is_dated
from .._time.timeline import START, Timeline
from .._utils.arguments import check_integer
from ._canvas import (
    LONGEST_NAME,
    PLAIN,
    chosen_columns,
    chosen_sequence,
    panels,
    positions,
    shorten,
    tidy,
    unwrap,
)

_MAX_COLUMNS, _FULL_COLOUR = 40, 6.0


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
    data = RowData(exposure=exposure, covariates=covariates)
    model, names = _regressor(estimator, feature_names, "plot_forecast")
    origin = None
    if model._model.panel:
        origin, actual, data = _one_sequence(history, actual, data, sequence)
        history = origin
    past, future = (_to_draw(estimator, model, X) for X in (history, actual))
    if horizon is None:
        horizon = 10 if future is None else future.n_steps
    prospect = model._ahead(horizon, origin, data, 2)
    means, lower, upper = prospect.bands(coverage).values()
    timeline = prospect.state.timeline
    if origin is not None:
        dated = prospect.table.times is not None and timeline.dated == is_dated(
            prospect.table.times
        )
        timeline = timeline.at(prospect.table.times) if dated else START
    ahead = _times(timeline, None, 0, horizon)
    columns = chosen_columns(model, features, names, means.sum(axis=0))
    axes = panels(ax, len(columns), 2, (5.5, 2.2))
    for panel, v in zip(axes, columns, strict=True):
        if horizon == 1:
            panel.vlines(ahead, lower[:, v], upper[:, v], linewidth=8, alpha=0.25)
        interval = f"{coverage:.0%} interval"
        panel.fill_between(ahead, lower[:, v], upper[:, v], alpha=0.25, label=interval)
        panel.plot(ahead, means[:, v], marker="_" * (horizon < 30), label="forecast")
        if past is not None:
            values = past.series.dense(np.array([v]))
            panel.plot(
                _times(timeline, past, len(values), 0), values, color="0.4", linewidth=1
            )
        if future is not None:
            values = future.series.dense(np.array([v]))
            times, size = (
                _times(timeline, future, 0, len(values)),
                6 if horizon < 60 else 2.5,
            )
            panel.plot(
                times[:horizon], values[:horizon], "k.", markersize=size, label="actual"
            )
        panel.set_title(shorten(names[v], LONGEST_NAME), loc="left", **PLAIN)
        tidy(panel)
    # Room above the first panel's data, so that the legend hides none of it.
    axes[0].set_ylim(top=1.25 * axes[0].get_ylim()[1])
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
    X, data = _wrappers.unwrap(estimator, "plot_surprise").prepared(X, data)
    scores = model.surprise(X, **data.given())
    sizes = np.abs(np.nan_to_num(scores))
    columns = np.sort(
        np.argsort(-sizes.max(axis=0), kind="stable")[:_MAX_COLUMNS]
    ).tolist()
    if features is not None:
        columns = chosen_columns(model, features, names, sizes)
    table, steps = model._read(X, data), np.arange(len(scores))
    if table.sequences is None:
        steps = _times(model._state.timeline, table, 0, len(scores))
    panel = panels(ax, 1, 1, (11, 1.6 + 0.19 * max(len(columns), 6)))[0]
    panel.set_facecolor("0.75")
    limits = {"vmin": -_FULL_COLOUR, "vmax": _FULL_COLOUR}
    mesh = panel.pcolormesh(
        steps,
        np.arange(len(columns)),
        scores[:, columns].T,
        cmap="RdBu_r",
        shading="nearest",
        **limits,
    )
    panel.figure.colorbar(mesh, ax=panel, label="surprise", extend="both", pad=0.01)
    labels = [shorten(names[v], LONGEST_NAME) for v in columns]
    panel.set_yticks(range(len(columns)), labels, **PLAIN)
    panel.set_ylim(len(columns) - 0.5, -0.5)
    lines = []
    for rank, (t, v) in enumerate(
        _peaks(sizes[:, columns], check_integer("n_named", n_named, 0)), 1
    ):
        panel.plot(steps[t], v, "o", color="k", fillstyle="none", markersize=10)
        panel.annotate(
            str(rank), (steps[t], v), (7, -3), textcoords="offset points", **PLAIN
        )
        lines.append(
            f"{rank}. {labels[v]}, {_when(steps[t])}: {scores[t, columns[v]]:+.1f}"
        )
    panel.set_xlabel("\n".join(lines), loc="left", multialignment="left", **PLAIN)
    tidy(panel)
    return panel


def _regressor(estimator: Any, feature_names: Any, user: str) -> tuple[Any, list[str]]:
    model, names = unwrap(estimator, feature_names)
    if not hasattr(model, "forecast"):
        raise TypeError(f"{user} needs a DPGDSRegressor.")
    return model, names


def _one_sequence(
    history: Any, actual: Any, data: RowData, sequence: Any
) -> tuple[Panel, Any, RowData]:
    """Return one sequence's rows so far, any that followed, and what is known ahead."""
    if history is None and isinstance(actual, Panel):
        history, actual = actual, None
    if history is None:
        raise ValueError(
            "This model was fitted on a Panel, so the plot needs the rows to go on "
            "from. Pass history=panel, and choose one with sequence=."
        )
    panel = as_panel(history, RowData())[0]
    origin = panel[chosen_sequence(panel.ids, sequence)]
    if isinstance(actual, Panel):
        actual = actual[chosen_sequence(actual.ids, origin.ids[0])]
    ahead = {
        k: v if is_frame(v) else np.asarray(v)[None] for k, v in data.given().items()
    }
    return origin, actual, RowData(**ahead)


def _to_draw(estimator: Any, model: Any, X: Any) -> Table | None:
    """Read rows on the model's scale, with the dates that they came with."""
    if X is None:
        return None
    if isinstance(X, Panel):
        return model._read(X, RowData())
    known = model._state.timeline
    prepared = _wrappers.unwrap(estimator, "plot_forecast").prepared(X, RowData())[0]
    table = read_table(prepared, RowData(), known)
    model._check_columns(prepared, table.columns)
    return table


def _times(
    timeline: Timeline, table: Table | None, n_before: int, n_after: int
) -> np.ndarray:
    """Return the rows' own times, or else those around the forecast's origin."""
    if timeline.kind == "rows" or timeline.step is None:
        return np.arange(1 - n_before, 1 + n_after)
    own = (
        None if table is None or table.times is None else timeline.aligned(table.times)
    )
    if own is not None:
        return positions(own)
    return positions(timeline.around(n_before, n_after))


def _peaks(sizes: np.ndarray, n: int) -> list[tuple[int, int]]:
    """Find the largest cells, passing over those that belong to the same event."""
    sizes, reach = sizes.copy(), len(sizes) // 50
    found: list[tuple[int, int]] = []
    while len(found) < n and sizes.any():
        t, v = np.unravel_index(sizes.argmax(), sizes.shape)
        found.append((int(t), int(v)))
        sizes[max(t - reach, 0) : t + reach + 1, v] = 0
    return found


def _when(time: Any) -> str:
    if not isinstance(time, np.datetime64):
        return f"step {time:g}"
    return np.datetime_as_string(time, "m").replace("T", " ").removesuffix(" 00:00")
