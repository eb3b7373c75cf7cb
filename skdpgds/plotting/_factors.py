"""What the factors are, and how they are linked."""

import math
from itertools import permutations
from typing import Any

import numpy as np

from .._utils.arguments import check_integer, check_real
from ._canvas import LONGEST_NAME, PLAIN, factor_labels, panels, shorten, unwrap

_MAX_NODES = 9  # in one layer of the tree


def plot_topics(
    estimator: Any,
    layer: int = 0,
    *,
    n_factors: int = 8,
    n_features: int = 8,
    feature_names: Any = None,
    image_shape: tuple[int, int] | None = None,
    ax: Any = None,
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

    Returns
    -------
    ndarray of Axes
    """
    model, names = unwrap(estimator, feature_names)
    factors = model.project_components(layer)[: check_integer("n_factors", n_factors)]
    n_bars = min(check_integer("n_features", n_features), len(names))
    if image_shape is not None and (len(image_shape), math.prod(image_shape)) != (
        2,
        len(names),
    ):
        raise ValueError(
            f"image_shape={image_shape} must be a height and a width whose product is "
            f"the number of columns, {len(names)}."
        )
    tops = np.argsort(-factors, axis=1, kind="stable")[:, :n_bars]
    labels = [[shorten(names[v], LONGEST_NAME) for v in top] for top in tops]
    width = 1.7 + 0.075 * max(len(label) for row in labels for label in row)
    size = (1.9, 1.9) if image_shape else (width, 0.6 + 0.19 * n_bars)
    axes = panels(ax, len(factors), 4 if size[0] < 3.2 else 2, size)
    shares = model.factor_weights_[layer]
    for number, (panel, weights) in enumerate(zip(axes, factors, strict=True)):
        panel.set_title(f"factor {number} ({shares[number]:.0%})", **PLAIN)
        if image_shape:
            panel.imshow(weights.reshape(image_shape), cmap="gray_r", vmin=0)
            panel.set(xticks=[], yticks=[])
            continue
        panel.barh(range(n_bars), weights[tops[number]], color=f"C{layer}")
        panel.set_yticks(range(n_bars), labels[number], **PLAIN)
        panel.set_ylim(n_bars - 0.4, -0.6)
        panel.locator_params(axis="x", nbins=2)
        panel.tick_params(labelsize="small")
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def plot_transitions(
    estimator: Any,
    layer: int = 0,
    *,
    n_factors: int = 10,
    feature_names: Any = None,
    ax: Any = None,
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

    Returns
    -------
    Axes
    """
    model, names = unwrap(estimator, feature_names)
    labels = factor_labels(model, layer, names, check_integer("n_factors", n_factors))
    n = len(labels)
    panel = panels(ax, 1, 1, (5.5 + 0.35 * n, 1.2 + 0.38 * n))[0]
    image = panel.imshow(
        model.transitions_[layer][:n, :n], cmap="Blues", vmin=0, vmax=1, aspect="auto"
    )
    panel.set_yticks(range(n), labels, **PLAIN)
    panel.set_xticks(range(n), [str(factor) for factor in range(n)], **PLAIN)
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

    Returns
    -------
    Axes
    """
    model, names = unwrap(estimator, feature_names)
    check_integer("factor", factor, 0, len(model.transitions_[-1]) - 1)
    check_real("min_transition", min_transition, 0, 1)
    nodes, edges = _tree(
        model.loadings_, factor, check_integer("n_children", n_children)
    )
    labels = [factor_labels(model, layer, names) for layer in range(len(nodes))][::-1]
    shown = "\n".join(
        labels[depth][node] for depth, row in enumerate(nodes) for node in row
    )
    width = 1.4 + 0.085 * max(map(len, shown.splitlines()))
    size = width * len(nodes), 1.2 + 0.55 * max(map(len, nodes))
    panel = panels(ax, 1, 1, size)[0]
    panel.set(xlim=(-0.5, len(nodes) - 0.4), ylim=(1, -0.08))
    panel.set_axis_off()
    heights = [
        {node: (i + 0.5) / len(row) for i, node in enumerate(row)} for row in nodes
    ]
    for depth, parent, child, weight in edges:
        ends = heights[depth][parent], heights[depth + 1][child]
        xs = depth, depth + 0.4, depth + 0.6, depth + 1
        panel.plot(xs, np.repeat(ends, 2), color="0.6", linewidth=0.5 + 5 * weight)
    for depth, column in enumerate(heights):
        layer = len(nodes) - 1 - depth
        panel.text(
            depth, -0.04, f"layer {layer}", ha="center", va="center", weight="bold"
        )
        for node, height in column.items():
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": f"C{layer}"}
            text = labels[depth][node]
            panel.text(depth, height, text, ha="center", va="center", bbox=box, **PLAIN)
        moves = model.transitions_[layer]
        strong = sorted(permutations(column, 2), key=lambda pair: -moves[pair])
        for source, target in strong[:_MAX_NODES]:
            if moves[source, target] >= min_transition:
                _arrow(
                    panel,
                    depth + 0.39,
                    column[source],
                    column[target],
                    moves[source, target],
                )
    return panel


def _tree(
    loadings: list[np.ndarray], root: int, n_children: int
) -> tuple[list[list[int]], list[tuple[int, int, int, float]]]:
    """Return the nodes by depth, and the edges as (depth, parent, child, weight)."""
    nodes, edges = [[root]], []
    for depth, matrix in enumerate(reversed(loadings)):
        links = [
            (depth, parent, int(child), float(matrix[parent, child]))
            for parent in nodes[-1]
            for child in np.argsort(-matrix[parent], kind="stable")[:n_children]
        ]
        heaviest = sorted(links, key=lambda link: -link[3])[:_MAX_NODES]
        links = [link for link in links if link in heaviest]
        nodes.append(list(dict.fromkeys(link[2] for link in links)))
        edges += links
    return nodes, edges


def _arrow(panel: Any, x: float, start: float, end: float, weight: float) -> None:
    bend = min(0.1 / abs(end - start), 0.6) * (-1 if end > start else 1)
    style = {
        "arrowstyle": "-|>",
        "color": "darkorange",
        "linewidth": 0.7 + 3 * weight,
        "connectionstyle": f"arc3,rad={bend}",
    }
    panel.annotate("", (x, end), (x, start), arrowprops=style)
