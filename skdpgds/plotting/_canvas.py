"""Panels, names and labels, as every plot needs them."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._base import BaseDPGDS
from .._optional import require

# Names are data: a dollar sign or an underscore in one must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": "small"}
LONGEST_NAME = 48  # characters; longer names end in an ellipsis
_LINE = 30


def unwrap(estimator: Any, feature_names: Any = None) -> tuple[Any, list[str]]:
    """Return the fitted model, and the names of its columns."""
    if isinstance(estimator, Pipeline):
        earlier, estimator = estimator[:-1], estimator[-1]
        steps = [step for _, step in earlier.steps]
        named = all(hasattr(step, "get_feature_names_out") for step in steps)
        if feature_names is None and steps and named:
            feature_names = earlier
    if not isinstance(estimator, BaseDPGDS):
        raise TypeError(
            "Give a fitted DPGDSTransformer or DPGDSRegressor, or a Pipeline that ends "
            f"in one. Got {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    return estimator, estimator._feature_names(feature_names)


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
