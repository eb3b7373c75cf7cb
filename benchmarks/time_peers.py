"""Panels on a calendar, and what an engineer would build to forecast them.

A method is given the Panel as it stood at an origin, and returns a `Forecast`. So it
cannot see a later row.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from panel_peers import averaged, best, load
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from skdpgds import Panel

HORIZON = 2  # A sequence "comes" if it has a count within so many rows.
OWN_DECAY = 0.8  # the weight of a row, over that of the row after it
POPULAR_VISITS = 3  # What is popular counts as so many of a sequence's own visits.
POPULAR_SHARE = 0.3  # of a sequence's expected total, which goes to what is popular
EASE_PENALTY = 300
N_NEIGHBOURS = 100
N_TRAINING_ORIGINS = 4
N_UNSEEN_CELLS = 150_000  # At each origin, boosting samples about so many zeros.
TREES = {
    "n_estimators": 150,
    "learning_rate": 0.06,
    "min_child_samples": 100,
    "reg_lambda": 10,
    "random_state": 0,
    "n_jobs": 1,
    "verbose": -1,
}
# LightGBM halves its Poisson steps, hence the rate. Without a cap on a step, it
# diverges on bursts of clicks.
POISSON_TREES = TREES | {
    "objective": "poisson",
    "learning_rate": 0.12,
    "max_delta_step": 1.0,
}


@dataclass(frozen=True)
class Forecast:
    """What a method says of each sequence. It leaves out what it cannot say."""

    top: np.ndarray  # (n_sequences, M) columns
    top_new: np.ndarray  # the same, among those that the sequence has not had
    means: np.ndarray | None = None  # (n_sequences, n_columns), of the next row
    coming: np.ndarray | None = None  # (n_sequences,) chances
    band: np.ndarray | None = None  # (2, n_sequences) bounds of the next row's total


def load_dated(folder: Path, name: str) -> Panel:
    """Read a panel, and give every sequence empty rows up to the last period.

    A file's sequences end at their last events. Left so, they would tell who comes.
    """
    stored, _ = load(folder, name)
    steps = np.load(folder / f"{name}.npz")["step"].astype(int)
    last_steps = steps[np.cumsum(stored.lengths) - 1]
    absences = [np.arange(last + 1, steps.max() + 1) for last in last_steps]
    absent_ids = stored.ids.repeat(steps.max() - last_steps)
    empty_rows = sparse.csr_array((len(absent_ids), stored.shape[1]), dtype=int)
    return Panel(
        sparse.vstack([stored.X, empty_rows], format="csr"),
        np.concatenate([stored.sequence_ids, absent_ids]),
        times=np.concatenate([steps, *absences]),
    )


def row_after(panel: Panel, origin: int, lead: int = 1) -> np.ndarray:
    """Return a later row of each sequence that had begun by the origin."""
    had_begun = np.isin(panel.sequence_ids, panel.ids[_first_steps(panel) <= origin])
    return panel.X[had_begun & (panel.times == origin + lead)].toarray()


def came_after(panel: Panel, origin: int) -> np.ndarray:
    """Mark the sequences that had a count within the horizon."""
    rows = [row_after(panel, origin, lead) for lead in range(1, HORIZON + 1)]
    return np.any(rows, axis=(0, 2))


def has_had(past: Panel) -> np.ndarray:
    """Mark the columns that each sequence has had."""
    return past.totals().toarray() > 0


def _first_steps(panel: Panel) -> np.ndarray:
    return panel.times[np.cumsum(panel.lengths) - panel.lengths]


def _best_new(scores: np.ndarray, past: Panel) -> np.ndarray:
    return best(np.where(has_had(past), -np.inf, scores))


def _row_weights(past: Panel, decay: float) -> np.ndarray:
    return decay ** (past.times.max() - past.times)


def _by_sequence(ufunc: np.ufunc, past: Panel, values: np.ndarray) -> np.ndarray:
    return ufunc.reduceat(values, np.cumsum(past.lengths) - past.lengths)


def _recent_mean(past: Panel, values: np.ndarray, decay: float) -> np.ndarray:
    """Average a value of each row within each sequence, the latest counting most."""
    weights = _row_weights(past, decay)
    sums = _by_sequence(np.add, past, weights * values)
    return sums / _by_sequence(np.add, past, weights)


def _is_visit(past: Panel) -> np.ndarray:
    return np.diff(past.X.indptr) > 0


def _n_visits(past: Panel) -> np.ndarray:
    return _by_sequence(np.add, past, _is_visit(past).astype(int))


def _recent_visits(past: Panel, decay: float) -> np.ndarray:
    """Return the discounted number of each sequence's visits that held each column."""
    total_weights = (1 - decay ** _n_visits(past)) / (1 - decay)
    return averaged(past, decay).toarray() * total_weights[:, None]


def _popularity(past: Panel, decay: float) -> np.ndarray:
    """Return the share of all recent rows that held each column. It is never zero."""
    weights = _row_weights(past, decay)
    return (weights @ (past.X > 0) + 0.1) / weights.sum()


def _ease_scores(past: Panel) -> np.ndarray:
    """Score columns by a ridge regression of each on all the others (Steck, 2019)."""
    had = has_had(past).astype(np.float32)
    gram = had.T @ had
    gram[np.diag_indices_from(gram)] += EASE_PENALTY
    precision = np.linalg.inv(gram)
    coefficients = (
        np.eye(len(gram), dtype=np.float32) - precision / precision.diagonal()
    )
    return np.minimum(_recent_visits(past, decay=0.7), 1) @ coefficients


def own_past(past: Panel) -> Forecast:
    """Repeat each sequence's favourites and rate, drawn towards what is popular."""
    popularity = _popularity(past, decay=0.5)
    scores = _recent_visits(past, OWN_DECAY) + POPULAR_VISITS * popularity
    own_means = averaged(past, OWN_DECAY, visits=False).toarray()
    popular_means = np.outer(own_means.sum(axis=1), popularity / popularity.sum())
    visit_rate = _recent_mean(past, _is_visit(past), OWN_DECAY)
    return Forecast(
        top=best(scores),
        top_new=_best_new(scores, past),
        means=(1 - POPULAR_SHARE) * own_means + POPULAR_SHARE * popular_means,
        coming=1 - (1 - visit_rate) ** HORIZON,
    )


def ease(past: Panel) -> Forecast:
    """Rank by EASE alone."""
    scores = _ease_scores(past)
    return Forecast(top=best(scores), top_new=_best_new(scores, past))


def _sequence_features(past: Panel) -> np.ndarray:
    """Return how often, how lately and with how much each sequence came."""
    is_visit = _is_visit(past)
    log_totals = np.log1p(past.X.sum(axis=1))
    last_visits = _by_sequence(np.maximum, past, np.where(is_visit, past.times, -1))
    features = [_n_visits(past), past.times.max() - last_visits]
    features += [_recent_mean(past, is_visit, decay) for decay in (1.0, 0.7, 0.4)]
    features += [_recent_mean(past, log_totals, decay) for decay in (1.0, 0.6)]
    return np.column_stack(features)


def _column_features(past: Panel) -> np.ndarray:
    """Return each column's popularity, its trend, and how often it is had again."""
    ever, lately, now = (_popularity(past, decay) for decay in (1.0, 0.5, 0.0))
    n_times = np.rint(averaged(past, 1.0).toarray() * _n_visits(past)[:, None])
    repeat_rate = (n_times > 1).sum(axis=0) / ((n_times > 0).sum(axis=0) + 1)
    return np.column_stack(
        [ever, lately, now, lately / ever, now / lately, repeat_rate]
    )


def _neighbours_scores(past: Panel) -> np.ndarray:
    """Return the mean visit of the other sequences that are most like each."""
    profiles = averaged(past, OWN_DECAY)
    search = NearestNeighbors(n_neighbors=min(N_NEIGHBOURS, len(past) - 1))
    graph = search.fit(normalize(profiles).toarray()).kneighbors_graph()
    return (normalize(graph, "l1") @ profiles).toarray()


def _transition_scores(past: Panel) -> np.ndarray:
    """Return what has tended to follow the columns of each sequence's last visit."""
    is_visit = _is_visit(past)
    visits = (past.X[is_visit] > 0).astype(np.float32)
    ids = past.sequence_ids[is_visit]
    followed = np.flatnonzero(ids[:-1] == ids[1:])
    transitions = normalize(visits[followed], "l1").T @ visits[followed + 1]
    last_visits = normalize(averaged(past, 0.0), "l1")
    return last_visits @ normalize(transitions, "l1").toarray()


def _cell_features(past: Panel, cells: np.ndarray) -> np.ndarray:
    """Return a row for each marked cell of (n_sequences, n_columns), in C order."""
    tables = [averaged(past, decay).toarray() for decay in (1.0, 0.7, 0.0)]
    tables += [averaged(past, decay, visits=False).toarray() for decay in (1.0, 0.6)]
    tables += [_neighbours_scores(past), _transition_scores(past), _ease_scores(past)]
    sequences, columns = np.nonzero(cells)
    features = [table[cells][:, None] for table in tables]
    features += [_sequence_features(past)[sequences], _column_features(past)[columns]]
    return np.hstack(features, dtype=np.float32)


def _boosted_cells(past: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's score for ranking, and its expected count."""
    from lightgbm import LGBMClassifier, LGBMRegressor

    rng = np.random.default_rng(0)
    now = past.times.max()
    examples = []
    for origin in range(now - N_TRAINING_ORIGINS, now):
        earlier = past.until(origin)
        truth = row_after(past, origin)
        # Most cells have always been zero. A weighted sample stands for them.
        sampling_rate = min(1.0, N_UNSEEN_CELLS / truth.size)
        rates = np.where(has_had(earlier) | (truth > 0), 1.0, sampling_rate)
        cells = rng.random(truth.shape) < rates
        in_visit = truth.any(axis=1).repeat(cells.sum(axis=1))
        features = _cell_features(earlier, cells)
        examples.append((features, truth[cells], 1 / rates[cells], in_visit))
    X, counts, weights, in_visit = map(np.concatenate, zip(*examples, strict=True))

    # Recall is judged on visits alone, so the ranker learns from those.
    ranker = LGBMClassifier(**TREES)
    ranker.fit(X[in_visit], counts[in_visit] > 0, sample_weight=weights[in_visit])
    regressor = LGBMRegressor(**POISSON_TREES)
    regressor.fit(X, counts, sample_weight=weights)

    X = _cell_features(past, np.ones(past.shape, bool))
    scores = ranker.predict(X, raw_score=True)
    return scores.reshape(past.shape), regressor.predict(X).reshape(past.shape)


def _boosted_coming(past: Panel) -> np.ndarray:
    """Return each sequence's chance of coming, learned where the outcome is known."""
    from lightgbm import LGBMClassifier

    origins = past.times.max() - HORIZON - np.arange(N_TRAINING_ORIGINS)
    X = np.vstack([_sequence_features(past.until(origin)) for origin in origins])
    came = np.concatenate([came_after(past, origin) for origin in origins])
    classifier = LGBMClassifier(max_depth=3, **TREES).fit(X, came)
    return classifier.predict_proba(_sequence_features(past))[:, 1]


def boosting(past: Panel) -> Forecast:
    """Train LightGBM on earlier origins, once for each question."""
    scores, means = _boosted_cells(past)
    return Forecast(
        top=best(scores),
        top_new=_best_new(scores, past),
        means=means,
        coming=_boosted_coming(past),
    )
