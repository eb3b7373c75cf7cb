"""What the page shows, as plain values. All ranking is done here, none in its script.

No whole matrix is sent, so the page grows with the factors plus the columns, and not
with their product.
"""

import math
from typing import Any

import numpy as np

from .._estimator.kinds import samples_of
from .._estimator.relevance import heaviest, most_relevant, overall_shares
from .._utils.memory import require_memory
from ._canvas import given_positions
from ._courses import moments_of

_N_BARS = 15
_SLIDER_STEPS = 10  # from a relevance of zero to one
_N_LINKS = 5  # of each kind, for a factor
_N_FOUND = 18  # factors for a column, which the layers share evenly
_MOST_POINTS = 600  # in a course, which is about as many pixels wide
_MOST_POINTS_IN_ALL = 200_000  # of the courses, which then take about 1.5 MB
_DIGITS = 3  # significant ones, in a weight or a state
_SMALLEST_TOTAL = np.finfo(np.float64).tiny

Shares = list[list[list[int]]]  # for each row, pairs of a position and a percentage


def page_data(estimator: Any, names: list[str], times: Any) -> dict[str, Any]:
    """Return all that `page.js` reads."""
    shares = overall_shares(estimator)
    n_layers = len(estimator.transitions_)
    return {
        "names": names,
        "shares": _rounded(shares),
        "layers": [_layer(estimator, layer, shares) for layer in range(n_layers)],
        "courses": _courses(estimator, times),
    }


def _layer(estimator: Any, layer: int, shares: np.ndarray) -> dict[str, Any]:
    """Describe one layer. `found` has an entry for each column; the rest, by factor."""
    all_weights = estimator.factor_weights_
    n_layers = len(all_weights)
    weights = all_weights[layer]
    factors = estimator.project_components(layer)
    transitions = estimator.transitions_[layer]
    links = {
        "to": _largest_shares(transitions, _N_LINKS),
        "from": _sources(weights, transitions, _N_LINKS),
    }
    if layer > 0:
        links["children"] = _largest_shares(estimator.loadings_[layer - 1], _N_LINKS)
    if layer < n_layers - 1:
        above = all_weights[layer + 1]
        links["parents"] = _sources(above, estimator.loadings_[layer], _N_LINKS)
    return {
        "weights": _rounded(weights),
        "topics": _topics(factors, shares),
        "links": links,
        "found": _sources(weights, factors, max(_N_FOUND // n_layers, 1)),
    }


def _topics(factors: np.ndarray, shares: np.ndarray) -> list[dict[str, Any]]:
    """Return each factor's top columns at each step of the slider, and its weights."""
    by_step = [
        most_relevant(factors, shares, _N_BARS, relevance=step / _SLIDER_STEPS)
        for step in range(_SLIDER_STEPS + 1)
    ]
    topics = []
    for weights, ranked in zip(factors, np.stack(by_step, axis=1), strict=True):
        columns = np.unique(ranked).tolist()
        by_column = dict(zip(columns, _rounded(weights[columns]), strict=True))
        topics.append({"ranked": ranked.tolist(), "weights": by_column})
    return topics


def _sources(weights: np.ndarray, matrix: np.ndarray, n: int) -> Shares:
    """Return, for each column of a matrix, the weighted rows that give it the most."""
    return _largest_shares((weights[:, None] * matrix).T, n)


def _largest_shares(amounts: np.ndarray, n: int) -> Shares:
    """Return each row's largest entries, as whole percentages of it, without zeros."""
    positions = heaviest(amounts, n)
    totals = np.maximum(amounts.sum(axis=1, keepdims=True), _SMALLEST_TOTAL)
    shares = np.take_along_axis(amounts, positions, axis=1) / totals
    percentages = np.rint(100 * shares).astype(np.int64)
    rows = np.stack([positions, percentages], axis=-1).tolist()
    return [[[position, share] for position, share in row if share] for row in rows]


def _courses(estimator: Any, times: Any) -> dict[str, Any] | None:
    """Return each factor's mean theta at each time, or None if no states are here."""
    theta = _stored_states(estimator)
    if theta is None:
        return None
    n_rows = len(theta[0])
    samples = samples_of(estimator)
    model = samples.model
    if times is None:
        times = model.training_times()
    if times is not None:
        positions = given_positions(times, n_rows)
        notes = []
    else:
        positions, meaning = samples.training_steps(n_rows)
        notes = [f"By {meaning}."]
    moments = moments_of(positions)
    if moments.weights.nnz > len(moments.times):
        notes.append("The mean over the rows at each time.")
    n_points = min(_MOST_POINTS, _MOST_POINTS_IN_ALL / sum(model.widths))
    n_in_each = math.ceil(len(moments.times) / n_points)
    if n_in_each > 1:
        moments = moments.merged(n_in_each)
        notes.append(f"Each point is the mean of {n_in_each:,} in a row.")
    # States that stayed on a cluster are fetched one layer at a time.
    n_bytes = max(layer.nbytes for layer in theta)
    require_memory(n_bytes, "Explore a pickled copy, which has no courses.")
    means = [moments.means(np.asarray(layer)) for layer in theta]
    return {
        **_time_axis(moments.times),
        "note": " ".join(notes),
        "theta": [[_rounded(course) for course in layer.T] for layer in means],
    }


def _stored_states(estimator: Any) -> list[Any] | None:
    try:
        theta = estimator.theta_
    except AttributeError:  # The fit was told not to store them.
        return None
    except ValueError:  # They stayed on a cluster that has closed.
        return None
    return theta if len(theta[0]) else None  # A pickle leaves out a cluster's rows.


def _time_axis(times: np.ndarray) -> dict[str, Any]:
    """Return times as Plotly reads them, and its name for their kind of axis."""
    if times.dtype.kind == "M":
        return {"times": np.datetime_as_string(times).tolist(), "kind": "date"}
    if times.dtype.kind in "iuf":
        return {"times": times.tolist(), "kind": "linear"}
    return {"times": [str(label) for label in times], "kind": "category"}


def _rounded(values: np.ndarray) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values.tolist()]
