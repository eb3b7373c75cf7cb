"""What changes over rows, or over iterations."""

from typing import Any

import numpy as np

from .._arguments import check_integer, check_integers
from .._input.calendar import time_index
from ._canvas import LONGEST_NAME, PLAIN, factor_labels, panels, shorten, unwrap


def plot_trajectories(
    estimator: Any,
    layers: Any = None,
    *,
    n_factors: int = 4,
    times: Any = None,
    feature_names: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw the heaviest factors over the training rows, one panel for each layer.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    layers : int or list of int, optional
        By default all of them, the top one first.
    n_factors : int, default=4
        The most lines in a panel.
    times : array-like of shape (n_steps,), optional
        By default the training frame's dates if they were regular, or row numbers.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    top, n_steps = len(model.theta_) - 1, len(model.theta_[0])
    layers = check_integers(
        "layers", range(top, -1, -1) if layers is None else layers, 0, top
    )
    check_integer("n_factors", n_factors)
    labels = model._fitted.labels
    regular = labels.calendar and labels.calendar.step and labels.last_sequence is None
    if times is None:
        times = labels.calendar.around(n_steps, 0) if regular else range(n_steps)
    if len(times) != n_steps:
        raise ValueError(
            f"times has {len(times)} values. Give {n_steps}, one for each row."
        )
    axes = panels(ax, len(layers), 1, (11, max(2, 0.5 * n_factors)))
    for panel, layer in zip(axes, layers, strict=True):
        lines = panel.plot(
            _positions(times), model.theta_[layer][:, :n_factors], linewidth=1
        )
        legend = panel.legend(
            lines,
            factor_labels(model, layer, names, n_factors),
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set(**PLAIN)
        panel.set_ylabel(f"layer {layer}")
        _tidy(panel)
    return axes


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
) -> np.ndarray:
    """Draw a regressor's forecast and its interval, one panel for each column.

    Parameters
    ----------
    estimator : fitted DPGDSRegressor or Pipeline
        The forecast starts after its training rows, or its latest `update`.
    actual : array-like of shape (n_steps, n_features), optional
        The counts that followed.
    horizon : int, optional
        By default the length of `actual`, or 10.
    history : array-like of shape (n_earlier, n_features), optional
        The counts just before the forecast. They are only drawn.
    features : list of str or int, optional
        Columns by name or position. By default the four with the largest forecasts.
    coverage : float, default=0.9
        Of the interval.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    if not hasattr(model, "forecast"):
        raise TypeError("plot_forecast needs a DPGDSRegressor.")
    past, future = (
        None if X is None else model._read(X, None) for X in (history, actual)
    )
    if horizon is None:
        horizon = 10 if future is None else future.n_steps
    forecast = model.forecast(horizon)
    means, n_past = np.asarray(forecast), 0 if past is None else past.n_steps
    lower, upper = map(np.asarray, model.forecast_interval(horizon, coverage=coverage))
    times = np.arange(1 - n_past, horizon + 1)
    if time_index(forecast) is not None:
        times = _positions(model._calendar.around(n_past, horizon))
    columns = _chosen_columns(features, names, means)
    axes, ahead = panels(ax, len(columns), 2, (5.5, 2.2)), times[n_past:]
    for panel, v in zip(axes, columns, strict=True):
        if horizon == 1:
            panel.vlines(ahead, lower[:, v], upper[:, v], linewidth=8, alpha=0.25)
        interval = f"{coverage:.0%} interval"
        panel.fill_between(ahead, lower[:, v], upper[:, v], alpha=0.25, label=interval)
        panel.plot(ahead, means[:, v], marker="_", label="forecast")
        if past is not None:
            values = past.rows(0, n_past).dense(np.array([v]))
            panel.plot(times[:n_past], values, color="0.4", linewidth=1)
        if future is not None:
            values = future.rows(0, min(horizon, future.n_steps)).dense(np.array([v]))
            panel.plot(ahead[: len(values)], values, "k.", label="actual")
        panel.set_title(shorten(names[v], LONGEST_NAME), loc="left", **PLAIN)
        _tidy(panel)
    # Room above the first panel's data, so that the legend hides none of it.
    axes[0].set_ylim(top=1.25 * axes[0].get_ylim()[1])
    axes[0].legend(loc="upper left", ncols=3, fontsize="x-small", frameon=False)
    return axes


def plot_trace(estimator: Any, *, ax: Any = None) -> np.ndarray:
    """Draw each entry of `trace_`, one line for each chain, with burn-in shaded.

    Returns an array of Axes.
    """
    model, _ = unwrap(estimator)
    axes = panels(ax, len(model.trace_), 1, (8, 2.2))
    for panel, (name, values) in zip(axes, model.trace_.items(), strict=True):
        panel.plot(values.T, linewidth=0.8)
        panel.axvspan(0, model.n_burn_in_, color="0.92", zorder=0)
        # The first iterations are far off, and would flatten all the rest.
        settled = values[:, model.n_iter_ // 20 :]
        if margin := 0.1 * np.ptp(settled):
            panel.set_ylim(settled.min() - margin, settled.max() + margin)
        panel.set_ylabel(name.replace("_", "-"))
        _tidy(panel)
    axes[-1].set_xlabel("iteration")
    return axes


def _chosen_columns(features: Any, names: list[str], means: np.ndarray) -> list[int]:
    if features is None:
        return np.argsort(-means.sum(axis=0), kind="stable")[:4].tolist()
    features = [features] if np.isscalar(features) else list(features)
    for feature in features:
        if isinstance(feature, str) and feature not in names:
            raise ValueError(f"No column is named {feature!r}. Pass feature_names too.")
    places = [names.index(each) if isinstance(each, str) else each for each in features]
    return list(check_integers("features", places, 0, len(names) - 1))


def _positions(times: Any) -> np.ndarray:
    """Return times as Matplotlib reads them."""
    if hasattr(times, "to_timestamp"):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is not None:
        times = times.tz_localize(None)
    times = np.asarray(times)
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times


def _tidy(panel: Any) -> None:
    from matplotlib import dates

    if isinstance(panel.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    panel.tick_params(labelsize="small")
    panel.spines[["top", "right"]].set_visible(False)
