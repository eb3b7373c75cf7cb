"""The top ten on four published next-basket benchmarks, with their authors' splits."""

from pathlib import Path
from typing import Any

import numpy as np
from common import parser, print_table
from panel_peers import M, hits, load
from scipy import sparse
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSRegressor, Panel

TRAINING_PART = 0
TEST_PART = 2  # Part 1 is for validation, which we leave unused.
MEASURES = "recall", "NDCG", "hit rate"
SETTINGS = {"ours": {}, "one factor": {"n_components": 1}}

# The best published value of each measure. These are quoted, and were not checked:
# docs/benchmarks/published.rst says where they were read.
BEST_PUBLISHED = {
    "tafeng_dnntsp": (0.1866, 0.1650, 0.4967),
    "dc_dnntsp": (0.4615, 0.3463, 0.5613),
    "tms_dnntsp": (0.4982, 0.4075, 0.7092),
    "tafeng_reality": (0.1526, np.nan, np.nan),
}


def hold_out_last(panel: Panel) -> tuple[Panel, sparse.csr_array]:
    """Return the users without their last baskets, and those baskets."""
    last_rows = np.cumsum(panel.lengths) - 1
    earlier_rows = np.delete(np.arange(panel.X.shape[0]), last_rows)
    past = Panel(panel.X[earlier_rows], panel.sequence_ids[earlier_rows])
    return past, panel.X[last_rows]


def measure(top: np.ndarray, baskets: sparse.csr_array) -> np.ndarray:
    """Return the MEASURES of (n_users, M) columns, best first, as means over users."""
    is_hit = hits(top, baskets)
    sizes = np.diff(baskets.indptr)
    ranks = np.arange(1, M + 1)
    gains = 1 / np.log2(1 + ranks)
    # The ideal list has a hit at every rank, until the basket or the list runs out.
    is_ideal_hit = ranks <= sizes[:, None]
    recall = is_hit.sum(axis=1) / sizes
    ndcg = (is_hit @ gains) / (is_ideal_hit @ gains)
    return np.mean([recall, ndcg, is_hit.any(axis=1)], axis=1)


def run_once(panel: Panel, parts: np.ndarray, **settings: Any) -> np.ndarray:
    """Learn from the training users, and name the test users' last baskets."""
    model = DPGDSRegressor(n_threads=1, **settings).fit(panel[parts == TRAINING_PART])
    past, baskets = hold_out_last(panel[parts == TEST_PART])
    top = model.top_m(past, M)["feature"].to_numpy().reshape(len(past), M)
    return measure(top, baskets)


def run_all(folder: Path, name: str, n_seeds: int, **settings: Any) -> np.ndarray:
    """Return (n_runs, 3) measures: of each seed, or of each split if there are more.

    A split that the file repeats is fitted once, and counts as often as it is there,
    as it does in a published mean.
    """
    panel, _ = load(folder, name)
    splits = np.load(folder / f"{name}.npz")["split"]
    if splits.ndim == 1:
        runs = [
            run_once(panel, splits, random_state=seed, **settings)
            for seed in range(n_seeds)
        ]
        return np.array(runs)
    distinct_splits, n_copies = np.unique(splits, axis=0, return_counts=True)
    runs = [
        run_once(panel, parts, random_state=0, **settings) for parts in distinct_splits
    ]
    return np.repeat(runs, n_copies, axis=0)


def summary(values: np.ndarray) -> str:
    """Return the mean of some runs, with their range."""
    return f"{values.mean():.4f} ({values.min():.4f} to {values.max():.4f})"


def main() -> None:
    """Print a table for each benchmark. Everything runs on one thread."""
    command = parser(__doc__)
    command.add_argument(
        "--sets", nargs="+", choices=BEST_PUBLISHED, default=[*BEST_PUBLISHED]
    )
    command.add_argument("--seeds", type=int, default=3, help="for a set of one split")
    asked = command.parse_args()
    threadpool_limits(1)
    for name in asked.sets:
        published = BEST_PUBLISHED[name]
        quoted = ["" if np.isnan(value) else f"{value:.4f}" for value in published]
        rows = [["best published", *quoted, ""]]
        for method, settings in SETTINGS.items():
            runs = run_all(asked.data, name, asked.seeds, **settings)
            recall_ratio = runs[:, 0].mean() / published[0]
            rows.append([method, *map(summary, runs.T), f"{recall_ratio:.3f}"])
        print_table(name, ("method", *MEASURES, "recall over published"), rows)


if __name__ == "__main__":
    main()
