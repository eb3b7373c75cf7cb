"""Panels, names and labels, as every plot needs them."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimator import wrappers as _wrappers
from .._utils.arguments import check_integers, is_integer
from .._utils.optional import require

# Names are data: a dollar sign or an underscore in one must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": "small"}
LONGEST_NAME = 48  # characters; longer names end in an ellipsis
_LINE = 30


def unwrap(estimator: Any, feature_names: Any = None) -> tuple[Any, list[str]]:
    """Return the fitted model, and the names of its columns."""
    found = _wrappers.unwrap(estimator, "This plot")
    check_is_fitted(found.model)
    steps = found.earlier
    if feature_names is None and all(
        hasattr(s, "get_feature_names_out") for s in steps
    ):
        for step in steps:
            feature_names = step.get_feature_names_out(feature_names)
    return found.model, found.model._model.feature_names(feature_names)


def chosen_columns(
    model: Any, features: Any, names: list[str], sizes: np.ndarray
) -> list[int]:
    """Find columns by label, name or position. By default, take the four largest."""
    if features is None:
        return np.argsort(-sizes, kind="stable")[:4].tolist()
    columns, places = model._model.columns, []
    one = not np.iterable(features) or isinstance(features, str)
    one = one or (
        isinstance(features, tuple) and columns and features in columns.labels
    )
    for feature in [features] if one else features:
        if isinstance(feature, str) and feature in names:
            place = names.index(feature)
        elif (place := columns and columns.find(feature)) is None:
            if not is_integer(feature):
                raise ValueError(
                    f"No column is named {feature!r}. Pass feature_names too."
                )
            place = feature
        places.append(place)
    return list(check_integers("features", places, 0, len(names) - 1))


def chosen_sequence(ids: np.ndarray, sequence: Any) -> int:
    """Find a Panel's sequence by its label. By default, take the first."""
    found = (
        np.flatnonzero(ids.astype(str) == str(sequence))
        if sequence is not None
        else [0]
    )
    if not len(found):
        raise ValueError(
            f"No sequence is labelled {sequence!r}. Choose one of the Panel's ids, "
            f"such as {ids[:3].tolist()}."
        )
    return int(found[0])


def positions(times: Any) -> np.ndarray:
    """Return times as Matplotlib reads them."""
    if hasattr(times, "to_timestamp"):
        times = times.to_timestamp()
    if getattr(times, "tz", None) is not None:
        times = times.tz_localize(None)
    times = np.asarray(times)
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times


def tidy(panel: Any) -> None:
    """Shorten the dates under a panel, and drop its frame."""
    from matplotlib import dates

    if isinstance(panel.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    panel.tick_params(labelsize="small")
    panel.spines[["top", "right"]].set_visible(False)


def panels(ax: Any, n: int, n_columns: int, size: tuple[float, float]) -> np.ndarray:
    """Return n Axes: those given, parts of the one given, or new ones of a size."""
    pyplot = require("matplotlib.pyplot", "plot", "skdpgds.plotting")
    n_columns = min(n_columns, n)
    n_rows = -(-n // n_columns)
    if ax is None:
        inches = size[0] * n_columns, size[1] * n_rows + 0.4
        figure = pyplot.figure(figsize=inches, layout="constrained")
        grid = figure.add_gridspec(n_rows, n_columns)
    elif np.size(ax) == n:
        return np.ravel(ax)
    elif np.size(ax) == 1 and np.ravel(ax)[0].get_subplotspec() is not None:
        ax = np.ravel(ax)[0]
        figure, grid = ax.figure, ax.get_subplotspec().subgridspec(n_rows, n_columns)
        ax.set_axis_off()
        ax.set_in_layout(False)
    else:
        raise ValueError(
            f"This plot has {n} panels. Give that many Axes, or one subplot to divide."
        )
    return np.array([figure.add_subplot(grid[place]) for place in range(n)])


def shorten(text: str, width: int) -> str:
    """Fit a name on one line of at most `width` characters."""
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 1] + "\N{HORIZONTAL ELLIPSIS}"


def factor_labels(
    model: Any, layer: int, names: list[str], n_factors: int | None = None
) -> list[str]:
    """Label each factor with its number and top names, on at most two lines."""
    labels = []
    for factor, top in enumerate(model.top_features(layer, 6, names)[:n_factors]):
        lines = [f"{factor}: {shorten(top[0], LONGEST_NAME)}"]
        for name in (shorten(name, LONGEST_NAME) for name in top[1:]):
            if len(lines[-1]) + len(name) + 2 <= _LINE:
                lines[-1] += f", {name}"
            elif len(lines) == 1:
                lines.append(name)
            else:
                break
        labels.append("\n".join(lines))
    return labels
