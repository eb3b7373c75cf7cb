"""Axes, names and labels, as every plot needs them."""

import math
from importlib.util import find_spec
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._estimator import wrappers as _wrappers
from .._estimator.kinds import samples_of
from .._input.frames import is_dask_collection, is_frame
from .._input.labels import Columns
from .._time.indexes import as_index
from .._time.parse import readings
from .._utils.arguments import check_integers, is_integer
from .._utils.optional import require

# Names are data: a dollar sign or an underscore in one must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": "small"}
LONGEST_NAME = 48  # characters; longer names end in an ellipsis
_LINE = 30  # characters in a line of a factor's label
_NAMES_IN_LABEL = 6  # at most
_N_LARGEST = 4  # the columns that are drawn by default
_MARGIN = 0.4  # inches, for the ticks below the lowest Axes


def unwrap(estimator: Any, feature_names: Any = None) -> tuple[Any, list[str]]:
    """Return the fitted model, and the names of its columns."""
    unwrapped = _wrappers.unwrap(estimator, "This plot")
    fitted = samples_of(unwrapped.model).model
    steps = unwrapped.earlier
    all_name_output = all(hasattr(step, "get_feature_names_out") for step in steps)
    if feature_names is None and all_name_output:
        for step in steps:
            feature_names = step.get_feature_names_out(feature_names)
    return unwrapped.model, fitted.feature_names(feature_names)


def chosen_columns(
    model: Any, features: Any, names: list[str], sizes: np.ndarray
) -> list[int]:
    """Find columns by label, name or position. By default, take the four largest."""
    if features is None:
        return np.argsort(-sizes, kind="stable")[:_N_LARGEST].tolist()
    columns = samples_of(model).model.columns
    if _is_one_feature(features, columns):
        features = [features]
    positions = [_position_of(feature, names, columns) for feature in features]
    return list(check_integers("features", positions, 0, len(names) - 1))


def _is_one_feature(features: Any, columns: Columns | None) -> bool:
    if isinstance(features, tuple):  # It may be one label of a MultiIndex.
        return columns is not None and features in columns.labels
    return isinstance(features, str) or not np.iterable(features)


def _position_of(feature: Any, names: list[str], columns: Columns | None) -> int:
    if isinstance(feature, str) and feature in names:
        return names.index(feature)
    position = None if columns is None else columns.find(feature)
    if position is not None:
        return position
    if not is_integer(feature):
        raise ValueError(f"No column is named {feature!r}. Pass feature_names too.")
    return feature


def given_positions(times: Any, n_steps: int) -> np.ndarray:
    """Return a user's times, from any library, as Matplotlib reads them.

    Numbers, and text that is not clearly dates, stay as they are.
    """
    if is_dask_collection(times):
        times = times.compute()
    if is_frame(times) and np.shape(times)[1:] == (1,):
        times = nw.from_native(times, eager_only=True)[:, 0].to_native()
    if np.shape(times) == (n_steps, 1):
        times = np.ravel(times)
    if np.shape(times) != (n_steps,):
        raise ValueError(
            f"times has shape {np.shape(times)}. Give {n_steps} values, one for each "
            "row."
        )
    if find_spec("pandas") is None:
        return np.asarray(times)
    index = as_index(times)
    candidates = readings(index)
    if len(candidates) == 1:
        return positions(candidates[0].times)
    return np.asarray(index)


def positions(times: Any) -> np.ndarray:
    """Return times that have been read, as dates on the wall clock or as numbers."""
    if hasattr(times, "to_timestamp"):
        times = _starts_of(times)
    if getattr(times, "tz", None) is not None:
        times = times.tz_localize(None)
    times = np.asarray(times)
    return times / np.timedelta64(1, "D") if times.dtype.kind == "m" else times


def _starts_of(periods: Any) -> np.ndarray:
    """Return where periods begin. pandas 2's own dates reach back only to 1677."""
    # A period's ordinal counts its units from 1970, as NumPy's dates do.
    return periods.asfreq("us", how="start").asi8.astype("datetime64[us]")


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
    n_rows = math.ceil(n / n_columns)
    if ax is None:
        width, height = size
        inches = width * n_columns, height * n_rows + _MARGIN
        figure = pyplot.figure(figsize=inches, layout="constrained")
        grid = figure.add_gridspec(n_rows, n_columns)
    elif np.size(ax) == n:
        return np.ravel(ax)
    elif np.size(ax) == 1 and np.ravel(ax)[0].get_subplotspec() is not None:
        ax = np.ravel(ax)[0]
        figure = ax.figure
        grid = ax.get_subplotspec().subgridspec(n_rows, n_columns)
        ax.set_axis_off()
        ax.set_in_layout(False)
    else:
        raise ValueError(
            f"This plot has {n} panels. Give that many Axes, or one subplot to divide."
        )
    return np.array([figure.add_subplot(grid[number]) for number in range(n)])


def shorten(text: str, width: int) -> str:
    """Fit a name on one line of at most `width` characters."""
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 1] + "\N{HORIZONTAL ELLIPSIS}"


def factor_labels(
    model: Any,
    layer: int,
    names: list[str],
    n_factors: int | None = None,
    *,
    relevance: float,
) -> list[str]:
    """Label each factor with its number and top names, on at most two lines."""
    labels = []
    top_names = model.top_features(layer, _NAMES_IN_LABEL, names, relevance=relevance)
    for factor, top in enumerate(top_names[:n_factors]):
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
