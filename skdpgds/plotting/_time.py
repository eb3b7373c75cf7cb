"""What changes over rows, or over iterations."""

from typing import Any

import numpy as np

from .._estimator.kinds import samples_of
from .._utils.arguments import check_integer, check_integers
from ._canvas import (
    PLAIN,
    factor_labels,
    given_positions,
    panels,
    tidy,
    unwrap,
)
from ._courses import Moments, moments_of

_BAND_LEVELS = 0.05, 0.95
_BAND_OPACITY = 0.2
_FAR_OFF_ONE_IN = 20  # of the iterations
_TRACE_MARGIN = 0.1  # of the range


def plot_trajectories(
    estimator: Any,
    layers: Any = None,
    *,
    n_factors: int = 4,
    times: Any = None,
    feature_names: Any = None,
    ax: Any = None,
    sequence: Any = None,
    relevance: float = 0.6,
) -> np.ndarray:
    """Draw the heaviest factors over the training rows, one panel for each layer.

    After a fit with `keep_draws`, each line has a 90% credible band.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    layers : int or list of int, optional
        By default all of them, the top one first.
    n_factors : int, default=4
        The most lines in a panel.
    times : array-like of shape (n_steps,), optional
        Numbers, dates or labels, such as a column of any frame. Rows with the same
        time are averaged, and those with none are left out. By default the training
        frame's dates if they were regular, or row numbers.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes or array of Axes, optional
        Where to draw.
    sequence : label, optional
        After a fit on a Panel, the one of its `ids` to draw. By default the first. Its
        own heaviest factors are shown.
    relevance : float, default=0.6
        How the top columns are chosen, as in `top_features`. 1 is by weight alone.

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    samples = samples_of(model)
    rows = samples.training_rows(sequence)
    theta = [np.asarray(layer[rows]) for layer in model.theta_]
    draws = getattr(model, "draws_", {})
    top = len(theta) - 1
    n_steps = len(theta[0])
    if layers is None:
        layers = range(top, -1, -1)
    layers = check_integers("layers", layers, 0, top)
    check_integer("n_factors", n_factors)
    if times is None:
        times = samples.model.training_times()
    if times is None:
        times = range(n_steps)
    moments = moments_of(given_positions(times, n_steps))
    axes = panels(ax, len(layers), 1, (11, max(2, 0.5 * n_factors)))
    for panel, layer in zip(axes, layers, strict=True):
        shown = samples.heaviest_factors(theta[layer])[:n_factors]
        courses = moments.means(theta[layer][:, shown])
        lines = panel.plot(moments.times, courses, linewidth=1)
        if f"theta_{layer}" in draws:
            # The other chains number their factors differently.
            of_chain = draws[f"theta_{layer}"][samples.model.best, :, rows]
            for line, factor in zip(lines, shown, strict=True):
                _draw_band(panel, moments, of_chain[..., factor], line.get_color())
        labels = factor_labels(
            model, layer, names, shown.max() + 1, relevance=relevance
        )
        legend = panel.legend(
            lines,
            [labels[factor] for factor in shown],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
        )
        for text in legend.get_texts():
            text.set(**PLAIN)
        panel.set_ylabel(f"layer {layer}")
        tidy(panel)
    return axes


def _draw_band(panel: Any, moments: Moments, draws: np.ndarray, color: Any) -> None:
    """Shade the band of a factor's mean at each time, from (n_draws, n_rows) draws."""
    lower, upper = np.quantile(moments.means(draws.T), _BAND_LEVELS, axis=1)
    panel.fill_between(
        moments.times, lower, upper, color=color, alpha=_BAND_OPACITY, linewidth=0
    )


def plot_trace(estimator: Any, *, ax: Any = None) -> np.ndarray:
    """Draw each entry of `trace_`, one line for each chain, with burn-in shaded.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    ndarray of Axes
    """
    model, _ = unwrap(estimator)
    axes = panels(ax, len(model.trace_), 1, (8, 2.2))
    for panel, (name, values) in zip(axes, model.trace_.items(), strict=True):
        panel.plot(values.T, linewidth=0.8)
        panel.axvspan(0, model.n_burn_in_, color="0.92", zorder=0)
        # The first iterations are far off, and would flatten all the rest.
        settled = values[:, model.n_iter_ // _FAR_OFF_ONE_IN :]
        margin = _TRACE_MARGIN * np.ptp(settled)
        if margin:
            panel.set_ylim(settled.min() - margin, settled.max() + margin)
        panel.set_ylabel(name.replace("_", "-"))
        tidy(panel)
    axes[-1].set_xlabel("iteration")
    return axes
