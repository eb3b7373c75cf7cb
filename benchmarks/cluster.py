"""One chain over many sequences: two workers, against one local thread."""

import pickle
import time
from typing import Any
from unittest.mock import patch

import dask.array as da
import numpy as np
from common import isolated, memory, parser, print_table
from dask import delayed
from distributed import Client, LocalCluster
from scipy import sparse

from skdpgds import DPGDSTransformer
from skdpgds._distributed.cluster import Cluster
from skdpgds._inference.sweep import Sweeper

LENGTH, N_COLUMNS, N_TOPICS, N_PARTITIONS, N_WORKERS = 10, 1000, 16, 4, 2


def block(n_sequences: int, seed: int) -> sparse.csr_array:
    """Simulate sequences with their own mix of topics, and 110 non-zeros in a row."""
    topics = np.random.default_rng(0).dirichlet(np.full(N_COLUMNS, 0.1), N_TOPICS)
    rng, parts = np.random.default_rng(1 + seed), []
    for start in range(0, n_sequences, 500):
        size = min(500, n_sequences - start)
        mixes = rng.dirichlet(np.full(N_TOPICS, 0.3), size).repeat(LENGTH, axis=0)
        rates = 140 * mixes * rng.gamma(5, 0.2, mixes.shape) @ topics
        parts.append(sparse.csr_array(rng.poisson(rates).astype(np.int16)))
    return sparse.vstack(parts, format="csr")


def labels(n_rows: int, module: Any = np, **options: Any) -> Any:
    """Return the sequence of each row."""
    return module.arange(n_rows, **options) // LENGTH


def fit(n_sequences: int, n_iter: int, seed: int, spread: bool) -> dict[str, float]:
    """Fit in this process alone, or on a cluster of its own."""
    size, found = n_sequences // N_PARTITIONS, {}
    model = DPGDSTransformer((16, 8), max_iter=n_iter, n_threads=1, random_state=seed)
    if not spread:
        X = sparse.vstack([block(size, part) for part in range(N_PARTITIONS)], "csr")
        start = time.perf_counter()
        model.fit(X, sequence_ids=labels(X.shape[0]))
        found = {"seconds": time.perf_counter() - start, "non-zeros": X.nnz}
    else:
        shape, meta = (size * LENGTH, N_COLUMNS), sparse.csr_array((0, 0))
        parts = [delayed(block)(size, part) for part in range(N_PARTITIONS)]
        X = da.concatenate([da.from_delayed(p, shape, np.int16, meta) for p in parts])
        options = {"threads_per_worker": 1, "dashboard_address": None}
        with LocalCluster(n_workers=N_WORKERS, **options) as cluster, Client(cluster):
            X, ids = X.persist(), labels(len(X), da, chunks=shape[0])
            X.map_blocks(
                lambda part: np.ones((1, 1)), chunks=(1, 1), dtype=float
            ).compute()
            start = time.perf_counter()
            model.fit(X, sequence_ids=ids)
            found = {"seconds": time.perf_counter() - start, "peak": memory()}
    test = block(200, N_PARTITIONS)
    return found | {"score": model.score(test, sequence_ids=labels(test.shape[0]))}


def traffic() -> list[float]:
    """Return a sweep's bytes, messages and seconds of the client, for one worker."""
    call, sweep, sent, marks = Cluster.call, Sweeper.sweep, [], []

    def counted(cluster: Cluster, name: str, arguments: Any) -> Any:
        results = call(cluster, name, arguments)
        sent.append(len(pickle.dumps((arguments[0], results[0]))))
        return results

    def marked(*arguments: Any) -> None:
        marks.append([sum(sent), len(sent), time.process_time() / N_WORKERS])
        sweep(*arguments)

    with patch.object(Cluster, "call", counted), patch.object(Sweeper, "sweep", marked):
        fit(40, 21, 0, True)
    return (np.subtract(marks[-1], marks[-21]) / 20).tolist()


def main() -> None:
    """Print the speed and the scores, the client's memory, and the traffic."""
    command = parser(__doc__, data=False)
    command.add_argument("--sequences", type=int, default=20_000)
    command.add_argument("--sweeps", type=int, default=100)
    command.add_argument("--seeds", type=int, default=2, help="on a tenth of the data")
    asked, rows = command.parse_args(), []
    sizes = [
        (asked.sequences, 0),
        *((asked.sequences // 10, s) for s in range(asked.seeds)),
    ]
    for size, seed in sizes:
        local, spread = (isolated(fit, size, asked.sweeps, seed, s)[0] for s in (0, 1))
        rows.append(
            [
                f"{size:,}",
                f"{local['non-zeros']:,}",
                f"{local['seconds']:.0f}, {spread['seconds']:.0f}",
                f"{local['seconds'] / spread['seconds']:.2f}",
                f"{local['score']:.2f}, {spread['score']:.2f}",
                f"{spread['peak'] / 1e6:.0f}",
            ]
        )
    header = "sequences", "non-zeros", "seconds", "faster", "score", "client's peak, MB"
    print_table("One thread, and two workers", header, rows)
    n_bytes, n_messages, seconds = isolated(traffic)[0]
    row = f"{n_bytes / 1e3:.0f}", f"{n_messages:.0f}", f"{1e3 * seconds:.0f}"
    print_table("A sweep, for each worker", ("kB", "messages", "client's ms"), [row])


if __name__ == "__main__":
    main()
