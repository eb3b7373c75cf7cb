"""Held-out quality against seconds, on one thread: us, two LDAs and KL-NMF.

All have 32 factors, learn from 80% of each row's tokens, and are scored on the rest.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import tomotopy
from common import ICEWS, held_out_log_likelihood, print_table
from series import Case, command_line
from sklearn.decomposition import NMF, LatentDirichletAllocation
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSTransformer
from skdpgds.model_selection import split_counts

WIDTH = 32


def ours(X: np.ndarray, **settings: Any) -> np.ndarray:
    """Return each row's expected counts, as do the next three."""
    return (
        DPGDSTransformer(n_threads=1, random_state=0, **settings).fit(X).reconstruct()
    )


def lda(X: np.ndarray, **settings: Any) -> np.ndarray:
    """Run scikit-learn's variational LDA."""
    model = LatentDirichletAllocation(WIDTH, random_state=0, **settings)
    shares = model.fit_transform(X)
    return shares @ (model.components_ / model.components_.sum(axis=1, keepdims=True))


def nmf(X: np.ndarray, **settings: Any) -> np.ndarray:
    """Run scikit-learn's multiplicative updates."""
    settings |= {"tol": 0} if settings else {}
    model = NMF(WIDTH, solver="mu", beta_loss=1, random_state=0, **settings)
    return model.fit_transform(X.astype(float)) @ model.components_


def collapsed_lda(X: np.ndarray, max_iter: int = 10) -> np.ndarray:
    """Run tomotopy's Gibbs sampler. It leaves out empty rows."""
    model, used = tomotopy.LDAModel(k=WIDTH, seed=0), X.any(axis=1)
    names = np.arange(X.shape[1]).astype(str).astype(object)
    for row in X[used]:
        model.add_doc(names.repeat(row).tolist())
    model.train(max_iter, workers=1)
    topics, means = np.zeros((WIDTH, X.shape[1])), np.ones(X.shape)
    columns = [int(word) for word in model.used_vocabs]
    topics[:, columns] = [model.get_topic_word_dist(k) for k in range(WIDTH)]
    means[used] = np.array([each.get_topic_dist() for each in model.docs]) @ topics
    return means


# For each method, its lengths from short to long. None is its default.
METHODS: dict[str, tuple[Callable[..., np.ndarray], list[int | None]]] = {
    "skdpgds": (ours, [20, None, 700]),
    "scikit-learn LDA": (lda, [2, None, 40]),
    "scikit-learn KL-NMF": (nmf, [50, None, 1000]),
    "tomotopy LDA": (collapsed_lda, [None, 60, 300, 1500]),
}


def curves(X: np.ndarray, limit: float) -> dict[str, list[tuple[float, float]]]:
    """Return each method's seconds and quality, with those of its defaults first."""
    train, test = split_counts(X.astype(np.int64), random_state=0)
    found: dict[str, list[tuple[float, float]]] = {}
    for name, (method, lengths) in METHODS.items():
        points, seconds = found.setdefault(name, []), 0.0
        for length in lengths:
            if length is None or seconds < limit:
                settings = {} if length is None else {"max_iter": length}
                start, means = time.perf_counter(), method(train, **settings)
                seconds = time.perf_counter() - start
                point = seconds, held_out_log_likelihood(test, means)
                points.insert(len(points) if length else 0, point)
    return found


def main() -> None:
    """Print the points, and draw them."""
    command = command_line(__doc__, [ICEWS, "SOTU", "hangzhou_metro"], figure=True)
    command.add_argument("--limit", type=float, default=6, help="seconds to go on from")
    asked = command.parse_args()
    with threadpool_limits(1):
        found = {
            name: curves(Case.read(asked.data, name).values, asked.limit)
            for name in asked.names
        }
    rows = [
        (name, method, "; ".join(f"{s:.1f} s, {q:.4f}" for s, q in points))
        for name, methods in found.items()
        for method, points in methods.items()
    ]
    print_table("Log-likelihood", ("data", "method", "default; other lengths"), rows)
    if asked.figure:
        from matplotlib.figure import Figure

        figure = Figure((10, 3.4), layout="constrained")
        axes = figure.subplots(1, len(found), squeeze=False)[0]
        for ax, (name, methods) in zip(axes, found.items(), strict=True):
            for method, points in methods.items():
                (line,) = ax.plot(*np.transpose(sorted(points)), ".-", label=method)
                ax.plot(*points[0], "*", color=line.get_color(), markersize=12)
            best = max(q for points in methods.values() for _, q in points)
            ax.set(title=name, xscale="log", xlabel="seconds; a star is the default")
            ax.set_ylim(1.15 * best, 0.99 * best)
        axes[0].set_ylabel("held-out log-likelihood per cell")
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(asked.figure, dpi=90)


if __name__ == "__main__":
    main()
