"""The rhythms that a model has found."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._time.phases import positions as places_in_cycles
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

_DAY = np.timedelta64(1, "D")
_MONDAY_TO_THURSDAY = 3 * _DAY  # NumPy's weeks begin on a Thursday.
_BAND_QUANTILES = (0.1, 0.9)
_MAX_TICKS = 12  # Beyond, only some are labelled.


def plot_seasons(
    estimator: Any, *, features: Any = None, feature_names: Any = None, ax: Any = None
) -> np.ndarray:
    """Draw `seasonal_profiles_`, one panel for each period.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        A model with at least one period in `season_`.
    features : list of str or int, optional
        Columns by label or position. By default the four largest. A grey band holds
        the middle four fifths of all columns.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    if not model.season_:
        raise ValueError(
            "The model has no season to draw. Fit it with season=7, say, or on dated "
            "rows with season='auto', which keeps only periods that help."
        )
    sizes = model.factor_weights_[0] @ model.components_
    columns = chosen_columns(model, features, names, sizes)
    axes = panels(ax, len(model.season_), n_columns=1, size=(10, 2.3))
    for panel, profile in zip(axes, model.seasonal_profiles_, strict=True):
        phases, ticks = _calendar_order(model._model.end.timeline, len(profile))
        lines = _draw_profile(panel, profile[phases], columns, ticks)
    # Names are set afterwards, since a legend may drop those with a leading underscore.
    legend = axes[0].legend(
        lines,
        ["name"] * len(lines),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
    )
    for text, column in zip(legend.get_texts(), columns, strict=True):
        text.set(text=shorten(names[column], LONGEST_NAME), **PLAIN)
    return axes


def _draw_profile(
    panel: Any, profile: np.ndarray, columns: list[int], ticks: dict[str, int]
) -> list[Any]:
    """Draw a (period, n_features) profile, and return the lines of its columns."""
    steps = np.arange(len(profile))
    lower, upper = np.quantile(profile, _BAND_QUANTILES, axis=1)
    panel.fill_between(steps, lower, upper, color="0.88", linewidth=0)
    lines = panel.plot(steps, profile[:, columns], linewidth=1.2)
    panel.axhline(1, color="0.5", linewidth=0.5)
    if ticks:
        panel.set_xticks(list(ticks.values()), labels=list(ticks))
    panel.set_ylabel("factor")
    panel.set_title(f"period of {len(profile)} rows", loc="left", **PLAIN)
    tidy(panel)
    return lines


def _calendar_order(timeline: Any, period: int) -> tuple[np.ndarray, dict[str, int]]:
    """Return a cycle's phases from midnight, Monday or January, and steps by label.

    A cycle that is no day, week or year keeps its order, and gets no labels.
    """
    if timeline.kind not in ("datetime", "period") or timeline.step is None:
        return np.arange(period), {}
    # Two periods from the first row hold a whole cycle, wherever that begins.
    at_first_row = replace(timeline, last=timeline.first, intended=None)
    times = at_first_row.around(0, 2 * period)
    dates = positions(times).astype("datetime64[m]")
    n_days = round((dates[period] - dates[0]) / _DAY, 1)
    if n_days == 1:
        cycle_of_date = dates.astype("datetime64[D]")
        label_format = "%H:00"
    elif n_days == 7:
        cycle_of_date = (dates + _MONDAY_TO_THURSDAY).astype("datetime64[W]")
        label_format = "%a"
    elif 360 < n_days < 370:
        cycle_of_date = dates.astype("datetime64[Y]")
        label_format = "%b"
    else:
        return np.arange(period), {}
    start = int((cycle_of_date != cycle_of_date[0]).argmax())
    cycle = slice(start, start + period)
    places = places_in_cycles(timeline, times, (period,))[period]
    labels = [date.strftime(label_format) for date in dates[cycle].tolist()]
    return places[cycle] % period, _ticks(labels)


def _ticks(labels: list[str]) -> dict[str, int]:
    """Return the first step that has each label, or each of some evenly spaced ones."""
    distinct = list(dict.fromkeys(labels))
    stride = len(distinct) // (_MAX_TICKS + 1) + 1
    return {label: labels.index(label) for label in distinct[::stride]}
