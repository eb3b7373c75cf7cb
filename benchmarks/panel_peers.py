"""Real panels, and what an engineer would build for them by hand.

A ranker learns from a Panel, and returns a function from a Panel to ten columns each.
"""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from skdpgds import Panel

M, N_CUTS, N_CANDIDATES = 10, 3000, 100
Ranker = Callable[[Panel], np.ndarray]


def load(folder: Path, name: str) -> tuple[Panel, np.ndarray | None]:
    """Return a panel, and its labels if it has any."""
    file = np.load(folder / f"{name}.npz")
    arrays = file["data"], file["indices"], file["indptr"]
    X = sparse.csr_array(arrays, tuple(file["shape"]))
    return Panel(X, file["sequence_ids"]), file.get("y")


def split(panel: Panel) -> tuple[Panel, Panel]:
    """Return the first 70% of the sequences, and the rest."""
    n_first = int(np.ceil(0.7 * len(panel)))
    return panel[:n_first], panel[n_first:]


def cut(panel: Panel) -> tuple[Panel, sparse.csr_array]:
    """Return the rows before some later visits, as sequences, and those visits."""
    owner = np.repeat(np.arange(len(panel)), panel.lengths)
    visits = np.flatnonzero(np.diff(panel.X.indptr))
    later = visits[1:][np.diff(owner[visits]) == 0]
    later = np.sort(np.random.default_rng(0).permutation(later)[:N_CUTS])
    starts = (np.cumsum(panel.lengths) - panel.lengths)[owner[later]]
    rows = np.concatenate([*map(np.arange, starts, later)])
    return Panel(panel.X[rows], np.arange(len(later)).repeat(later - starts)), panel.X[
        later
    ]


def hits(named: np.ndarray, truth: sparse.csr_array) -> np.ndarray:
    """Mark the named columns that are not zero."""
    return truth[np.arange(len(named))[:, None], named].toarray() > 0


def recall(named: np.ndarray, truth: sparse.csr_array) -> float:
    """Return the mean share of a row's non-zero columns that were named."""
    return float(np.mean(hits(named, truth).sum(axis=1) / np.diff(truth.indptr)))


def best(scores: np.ndarray, m: int = M) -> np.ndarray:
    """Return each row's m best columns, in no order."""
    return np.argpartition(scores, -m, axis=1)[:, -m:]


def averaged(panel: Panel, decay: float, visits: bool = True) -> sparse.csr_array:
    """Return each sequence's discounted mean of its visits' columns, or its rows."""
    X, owner = panel.X, np.repeat(np.arange(len(panel)), panel.lengths)
    if visits:
        full = np.diff(X.indptr) > 0
        X, owner = (X[full] > 0), owner[full]
    ages = np.searchsorted(owner, owner, side="right") - 1 - np.arange(len(owner))
    cells = decay**ages, (owner, np.arange(len(owner)))
    weights = normalize(sparse.csr_array(cells, (len(panel), len(owner))), "l1")
    return sparse.csr_array(weights @ X, dtype=np.float32)


def popularity(train: Panel) -> np.ndarray:
    """Return the share of the rows that hold each column."""
    return np.asarray((train.X > 0).mean(axis=0), np.float32)


def popular(train: Panel) -> Ranker:
    """Name the same columns for all."""
    return lambda past: best(popularity(train)[None]).repeat(len(past), axis=0)


def favourites(train: Panel, decay: float = 1.0, pull: float = 1e-3) -> Ranker:
    """Name a sequence's own frequent columns, and then the popular ones."""
    shares = popularity(train)
    return lambda past: best(averaged(past, decay).toarray() + pull * shares)


def _near(train: Panel, decay: float, k: int) -> Callable[[Panel], np.ndarray]:
    others = averaged(train, decay)
    index = NearestNeighbors(n_neighbors=min(k, len(train)), algorithm="brute").fit(
        others
    )
    return lambda past: (
        normalize(index.kneighbors_graph(averaged(past, decay)), "l1") @ others
    ).toarray()


def neighbours(train: Panel, decay: float, share: float) -> Ranker:
    """Mix a sequence's own columns with those of the 300 most like it."""
    near = _near(train, decay, 300)
    return lambda past: best(
        share * averaged(past, decay).toarray() + (1 - share) * near(past)
    )


def log_totals(panel: Panel) -> sparse.csr_matrix:
    """Return the logarithms of the sequences' totals, as implicit takes them."""
    sums = sparse.csr_matrix(panel.totals(), dtype=np.float32).log1p()
    sums.indices, sums.indptr = sums.indices.astype("i4"), sums.indptr.astype("i4")
    return sums


def als(train: Panel, **settings: float) -> Ranker:
    """Factorise the sequences' totals with implicit's alternating least squares."""
    from implicit.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(num_threads=1, random_state=0, **settings)
    model.fit(log_totals(train), show_progress=False)
    options = {"filter_already_liked_items": False, "recalculate_user": True}
    return lambda past: model.recommend(
        np.arange(len(past)), log_totals(past), M, **options
    )[0]


def tuned(ranker: Callable[..., Ranker], **grid: tuple) -> Callable[[Panel], Ranker]:
    """Return the ranker with its settings chosen on later training sequences."""

    def learn(train: Panel) -> Ranker:
        early, late = split(train)
        past, truth = cut(late)
        choices = [
            dict(zip(grid, each, strict=True)) for each in product(*grid.values())
        ]
        chosen = max(choices, key=lambda c: recall(ranker(early, **c)(past), truth))
        return ranker(train, **chosen)

    return learn


def _describer(train: Panel) -> Callable[[Panel], tuple[np.ndarray, np.ndarray]]:
    """Return a function from sequences to their candidates, and a row for each."""
    shares, near = popularity(train), _near(train, 0.8, 100)
    full = np.diff(train.X.indptr) > 0
    X, ids = (train.X[full] > 0).astype(np.float32), train.sequence_ids[full]
    pairs = np.flatnonzero(ids[1:] == ids[:-1])
    moves = normalize(normalize(X[pairs], "l1").T @ X[pairs + 1], "l1")
    totals = train.totals()
    repeats = ((totals > 1).sum(axis=0) + 0.2) / ((totals > 0).sum(axis=0) + 1)

    def describe(past: Panel) -> tuple[np.ndarray, np.ndarray]:
        own = [averaged(past, decay) for decay in (0.0, 0.5, 0.8, 1.0)]
        moved = (normalize(own[0], "l1") @ moves).toarray()
        cells = [
            *(x.toarray() for x in (*own, averaged(past, 0.8, False))),
            moved,
            near(past),
        ]
        named = best(cells[2] + 10 * moved + 3 * cells[-1] + shares / 10, N_CANDIDATES)
        is_visit = np.diff(past.X.indptr) > 0
        n_visits = np.add.reduceat(1 * is_visit, np.cumsum(past.lengths) - past.lengths)
        rows = (
            n_visits,
            past.lengths,
            own[-1].sum(axis=1),
            is_visit[np.cumsum(past.lengths) - 1],
        )
        columns = [np.take_along_axis(each, named, 1) for each in cells]
        columns += [shares[named], repeats[named], columns[3] * n_visits[:, None]]
        columns += [np.broadcast_to(each[:, None], named.shape) for each in rows]
        return named, np.stack(columns, axis=-1).reshape(-1, len(columns))

    return describe


def boosted(train: Panel) -> Ranker:
    """Rank a hundred candidates by LightGBM, on fourteen hand-made features."""
    from lightgbm import LGBMClassifier

    early, late = split(train)
    past, truth = cut(late)
    named, features = _describer(early)(past)
    trees = LGBMClassifier(n_estimators=200, learning_rate=0.05, min_child_samples=200)
    trees.set_params(n_jobs=1, verbose=-1).fit(features, hits(named, truth).ravel())
    describe = _describer(train)

    def rank(past: Panel) -> np.ndarray:
        named, features = describe(past)
        scores = trees.booster_.predict(features, num_threads=1).reshape(named.shape)
        return np.take_along_axis(named, best(scores), 1)

    return rank


RANKERS = {
    "popular": popular,
    "own favourites": favourites,
    "the same, tuned": tuned(favourites, decay=(1, 0.9, 0.6), pull=(0.03, 0.3, 1, 3)),
    "ALS": als,
    "ALS, tuned": tuned(als, factors=(32, 100), alpha=(1, 10), regularization=(1,)),
    "neighbours": tuned(neighbours, decay=(0.95, 0.6), share=(0.15, 0.5)),
    "LightGBM": boosted,
}
