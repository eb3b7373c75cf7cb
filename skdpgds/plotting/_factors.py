"""What the factors are, and how they are linked."""

import math
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from .._estimator.relevance import most_relevant, overall_shares
from .._utils.arguments import check_integer, check_real
from ._canvas import LONGEST_NAME, PLAIN, factor_labels, panels, shorten, unwrap

_MAX_NODES = 9  # in one layer of the tree
_MAX_ARROWS = 9  # likewise
_MAX_BEND = 0.6  # of an arrow, as a share of its length
_WIDE_PANEL = 3.2  # inches, from which only two topics go side by side


class _Edge(NamedTuple):
    """A loading of a factor at some depth of the tree on one at the next."""

    depth: int
    parent: int
    child: int
    weight: float


def plot_topics(
    estimator: Any,
    layer: int = 0,
    *,
    n_factors: int = 8,
    n_features: int = 8,
    feature_names: Any = None,
    image_shape: tuple[int, int] | None = None,
    ax: Any = None,
    relevance: float = 0.6,
) -> np.ndarray:
    """Draw the heaviest factors of a layer, as bars of their top features or as images.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    layer : int, default=0
        Counted from the data.
    n_factors, n_features : int, default=8
        The most panels, and the most bars in each.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    image_shape : (int, int), optional
        Draw each factor as an image of this shape.
    ax : Axes or array of Axes, optional
        Where to draw.
    relevance : float, default=0.6
        How the top columns are chosen, as in `top_features`. 1 is by weight alone.

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    factors = model.project_components(layer)[: check_integer("n_factors", n_factors)]
    n_bars = min(check_integer("n_features", n_features), len(names))
    if image_shape is not None:
        _check_image_shape(image_shape, len(names))
    top_columns = most_relevant(factors, overall_shares(model), n_bars, relevance)
    labels = [
        [shorten(names[column], LONGEST_NAME) for column in columns]
        for columns in top_columns
    ]
    # Sizes are in inches: a margin, and so much for each character or bar.
    if image_shape:
        width = height = 1.9
    else:
        width = 1.7 + 0.075 * max(len(label) for row in labels for label in row)
        height = 0.6 + 0.19 * n_bars
    n_side_by_side = 4 if width < _WIDE_PANEL else 2
    axes = panels(ax, len(factors), n_side_by_side, size=(width, height))
    shares = model.factor_weights_[layer]
    for factor, (panel, weights) in enumerate(zip(axes, factors, strict=True)):
        panel.set_title(f"factor {factor} ({shares[factor]:.0%})", **PLAIN)
        if image_shape:
            panel.imshow(weights.reshape(image_shape), cmap="gray_r", vmin=0)
            panel.set(xticks=[], yticks=[])
        else:
            top_weights = weights[top_columns[factor]]
            _draw_bars(panel, top_weights, labels[factor], color=f"C{layer}")
    return axes


def _check_image_shape(image_shape: tuple[int, int], n_columns: int) -> None:
    n_pixels = math.prod(image_shape)
    if len(image_shape) != 2 or n_pixels != n_columns:
        raise ValueError(
            f"image_shape={image_shape} must be a height and a width whose product is "
            f"the number of columns, {n_columns}."
        )


def _draw_bars(panel: Any, weights: np.ndarray, labels: list[str], color: str) -> None:
    """Draw labelled horizontal bars, the first at the top."""
    n_bars = len(weights)
    panel.barh(range(n_bars), weights, color=color)
    panel.set_yticks(range(n_bars), labels, **PLAIN)
    panel.set_ylim(bottom=n_bars - 0.4, top=-0.6)
    panel.locator_params(axis="x", nbins=2)
    panel.tick_params(labelsize="small")
    panel.spines[["top", "right"]].set_visible(False)


def plot_transitions(
    estimator: Any,
    layer: int = 0,
    *,
    n_factors: int = 10,
    feature_names: Any = None,
    ax: Any = None,
    relevance: float = 0.6,
) -> Any:
    """Draw the transitions among a layer's heaviest factors as a heat map.

    The arguments are those of `plot_topics`.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    layer : int
        The layer, counted from the data.
    n_factors : int
        How many of the first factors to show.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes, optional
        Where to draw.
    relevance : float, default=0.6
        How the top columns are chosen, as in `top_features`. 1 is by weight alone.

    Returns
    -------
    Axes
    """
    model, names = unwrap(estimator, feature_names)
    n_factors = check_integer("n_factors", n_factors)
    labels = factor_labels(model, layer, names, n_factors, relevance=relevance)
    n_shown = len(labels)
    inches = (5.5 + 0.35 * n_shown, 1.2 + 0.38 * n_shown)
    (panel,) = panels(ax, n=1, n_columns=1, size=inches)
    transitions = model.transitions_[layer][:n_shown, :n_shown]
    image = panel.imshow(transitions, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    factors = range(n_shown)
    panel.set_yticks(factors, labels, **PLAIN)
    panel.set_xticks(factors, [str(factor) for factor in factors], **PLAIN)
    panel.set(xlabel="to", ylabel="from", title=f"layer {layer} transitions")
    panel.figure.colorbar(image, ax=panel)
    return panel


def plot_hierarchy(
    estimator: Any,
    factor: int = 0,
    *,
    n_children: int = 3,
    min_transition: float = 0.05,
    feature_names: Any = None,
    ax: Any = None,
    relevance: float = 0.6,
) -> Any:
    """Draw the tree from a top factor down through its heaviest children.

    Grey lines are loadings. Orange arrows are transitions between the factors shown.

    Parameters
    ----------
    estimator : fitted estimator or Pipeline
        The model.
    factor : int, default=0
        A factor of the top layer.
    n_children : int, default=3
        The most children of each factor. A layer shows at most nine.
    min_transition : float, default=0.05
        Weaker transitions are left out.
    feature_names : sequence of str or fitted vectoriser, optional
        By default the names that the model was fitted with.
    ax : Axes, optional
        Where to draw.
    relevance : float, default=0.6
        How the top columns are chosen, as in `top_features`. 1 is by weight alone.

    Returns
    -------
    Axes
    """
    model, names = unwrap(estimator, feature_names)
    check_integer("factor", factor, 0, len(model.transitions_[-1]) - 1)
    check_real("min_transition", min_transition, 0, 1)
    n_children = check_integer("n_children", n_children)
    nodes, edges = _tree(model.loadings_, factor, n_children)
    layers = range(len(nodes))[::-1]  # by depth, since the root is in the top layer
    labels = []
    for layer, factors in zip(layers, nodes, strict=True):
        all_labels = factor_labels(model, layer, names, relevance=relevance)
        labels.append({node: all_labels[node] for node in factors})

    # A node's x is its depth. Its y runs from zero at the top to one at the bottom.
    heights = [
        {node: (rank + 0.5) / len(factors) for rank, node in enumerate(factors)}
        for factors in nodes
    ]
    (panel,) = panels(ax, n=1, n_columns=1, size=_tree_inches(labels))
    panel.set(xlim=(-0.5, len(nodes) - 0.4), ylim=(1, -0.08))
    panel.set_axis_off()
    for edge in edges:
        _draw_edge(panel, edge, heights)
    for depth, layer in enumerate(layers):
        _draw_layer(panel, depth, layer, heights[depth], labels[depth])
        transitions = model.transitions_[layer]
        _draw_arrows(panel, depth, heights[depth], transitions, min_transition)
    return panel


def _tree(
    loadings: list[np.ndarray], root: int, n_children: int
) -> tuple[list[list[int]], list[_Edge]]:
    """Return the factors at each depth, and the edges between them."""
    nodes = [[root]]
    edges = []
    for depth, matrix in enumerate(reversed(loadings)):
        candidates = [
            _Edge(depth, parent, int(child), float(matrix[parent, child]))
            for parent in nodes[depth]
            for child in np.argsort(-matrix[parent], kind="stable")[:n_children]
        ]
        heaviest = sorted(candidates, key=lambda edge: -edge.weight)[:_MAX_NODES]
        # The children stay in the order of their parents.
        kept = [edge for edge in candidates if edge in heaviest]
        nodes.append(list(dict.fromkeys(edge.child for edge in kept)))
        edges += kept
    return nodes, edges


def _tree_inches(labels: list[dict[int, str]]) -> tuple[float, float]:
    """Return a size with room for the longest line of a label and the fullest layer."""
    n_characters = max(
        len(line)
        for by_factor in labels
        for label in by_factor.values()
        for line in label.splitlines()
    )
    n_nodes = max(len(by_factor) for by_factor in labels)
    layer_width = 1.4 + 0.085 * n_characters
    return layer_width * len(labels), 1.2 + 0.55 * n_nodes


def _draw_edge(panel: Any, edge: _Edge, heights: list[dict[int, float]]) -> None:
    """Draw a line that runs level from both nodes, and slopes half-way between."""
    start = heights[edge.depth][edge.parent]
    end = heights[edge.depth + 1][edge.child]
    x = edge.depth + np.array([0, 0.4, 0.6, 1])
    y = [start, start, end, end]
    panel.plot(x, y, color="0.6", linewidth=0.5 + 5 * edge.weight)


def _draw_layer(
    panel: Any,
    depth: int,
    layer: int,
    heights: dict[int, float],
    labels: dict[int, str],
) -> None:
    """Write a layer's heading, and its factors' labels in boxes."""
    panel.text(depth, -0.04, f"layer {layer}", ha="center", va="center", weight="bold")
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": f"C{layer}"}
    for factor, height in heights.items():
        label = labels[factor]
        panel.text(depth, height, label, ha="center", va="center", bbox=box, **PLAIN)


def _draw_arrows(
    panel: Any,
    depth: int,
    heights: dict[int, float],
    transitions: np.ndarray,
    min_transition: float,
) -> None:
    """Draw the strongest transitions between a layer's nodes, beside their boxes."""
    x = depth + 0.39
    pairs = sorted(permutations(heights, 2), key=lambda pair: -transitions[pair])
    for source, target in pairs[:_MAX_ARROWS]:
        weight = transitions[source, target]
        if weight < min_transition:
            break
        start = heights[source]
        end = heights[target]
        # Long and short arrows bulge about equally far, and all to the same side.
        bend = min(0.1 / abs(end - start), _MAX_BEND)
        if end > start:
            bend = -bend
        style = {
            "arrowstyle": "-|>",
            "color": "darkorange",
            "linewidth": 0.7 + 3 * weight,
            "connectionstyle": f"arc3,rad={bend}",
        }
        panel.annotate("", xy=(x, end), xytext=(x, start), arrowprops=style)
