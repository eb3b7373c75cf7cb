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
    axes = panels(ax, len(model.season_), 1, (10, 2.3))
    for panel, profile in zip(axes, model.seasonal_profiles_, strict=True):
        phases, ticks = _phases(model._model.end.timeline, len(profile))
        profile, steps = profile[phases], np.arange(len(profile))
        band = np.quantile(profile, [0.1, 0.9], axis=1)
        panel.fill_between(steps, *band, color="0.88", linewidth=0)
        lines = panel.plot(steps, profile[:, columns], linewidth=1.2)
        panel.axhline(1, color="0.5", linewidth=0.5)
        if ticks:
            panel.set_xticks(list(ticks.values()), list(ticks))
        panel.set_ylabel("factor")
        panel.set_title(f"period of {len(profile)} rows", loc="left", **PLAIN)
        tidy(panel)
    # Names are set afterwards, since a legend may drop those with a leading underscore.
    legend = axes[0].legend(
        lines,
        ["name"] * len(lines),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
    )
    for text, v in zip(legend.get_texts(), columns, strict=True):
        text.set(text=shorten(names[v], LONGEST_NAME), **PLAIN)
    return axes


def _phases(timeline: Any, period: int) -> tuple[np.ndarray, dict[str, int]]:
    """Order a cycle from midnight, Monday or January, and label some of its steps."""
    if timeline.kind not in ("datetime", "period") or timeline.step is None:
        return np.arange(period), {}
    times = replace(timeline, last=timeline.first, intended=None).around(0, 2 * period)
    dates = positions(times).astype("datetime64[m]")
    days = round((dates[period] - dates[0]) / _DAY, 1)
    if days == 1:
        cycles, spelling = dates.astype("datetime64[D]"), "%H:00"
    elif days == 7:
        cycles, spelling = (dates + 3 * _DAY).astype("datetime64[W]"), "%a"
    elif 360 < days < 370:
        cycles, spelling = dates.astype("datetime64[Y]"), "%b"
    else:
        return np.arange(period), {}
    cycle = slice(first := int((cycles != cycles[0]).argmax()), first + period)
    labels = [each.strftime(spelling) for each in dates[cycle].tolist()]
    ticks = {label: labels.index(label) for label in dict.fromkeys(labels)}
    phases = places_in_cycles(timeline, times, (period,))[period][cycle] % period
    return phases, dict(list(ticks.items())[:: 1 + len(ticks) // 13])
