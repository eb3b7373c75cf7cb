"""The paper's longest case, simulated: 120,000 steps by 1,000 columns.

Each fit runs in a process of its own and reads a memory-mapped file, so that its
peak memory can be read off.
"""

import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import (
    PAPER_LAYERS,
    held_out_log_likelihood,
    isolated,
    parser,
    print_table,
    timed,
)

from skdpgds import DPGDSTransformer
from skdpgds._inference.monitor import Monitor
from skdpgds.datasets import make_dpgds
from skdpgds.model_selection import split_counts

SCORED = slice(None, None, 20)


def simulate(folder: Path, n_steps: int) -> float:
    """Write the training and held-out counts, and return the truth's own score."""
    X, truth = make_dpgds(n_steps, 1000, PAPER_LAYERS, random_state=0)
    train, test = split_counts(X, random_state=0)
    np.save(folder / "train.npy", train.astype(np.int16))
    np.save(folder / "test.npy", test[SCORED])
    return held_out_log_likelihood(
        test[SCORED], truth.theta[0][SCORED] @ truth.components
    )


def fit(folder: Path, solver: str, n_iter: int) -> tuple[float, float]:
    """Return the seconds of a whole fit, and its held-out log-likelihood."""
    model = DPGDSTransformer(
        PAPER_LAYERS, solver=solver, max_iter=n_iter, random_state=0
    )
    seconds = timed(model.fit, np.load(folder / "train.npy", mmap_mode="r"))
    means = model.theta_[0][SCORED] @ model.components_
    return seconds, held_out_log_likelihood(np.load(folder / "test.npy"), means)


def step_cost(folder: Path, n_steps: int, n_iter: int) -> float:
    """Return the milliseconds of one SGMCMC step, from the steps alone."""
    seconds = []

    iterations = Monitor.__iter__

    def timed_iterations(monitor: Monitor) -> object:
        start = time.perf_counter()
        yield from iterations(monitor)
        if monitor.schedule.solver == "gibbs":  # The start on a sample is no step.
            return
        seconds.append(time.perf_counter() - start)
        raise InterruptedError  # Skip the final pass over all rows.

    X = np.load(folder / "train.npy", mmap_mode="r")[:n_steps]
    model = DPGDSTransformer(
        PAPER_LAYERS, solver="sgmcmc", max_iter=n_iter, random_state=0
    )
    with (
        patch.object(Monitor, "__iter__", timed_iterations),
        suppress(InterruptedError),
    ):
        model.fit(X)
    return 1e3 * seconds[0] / model.max_iter


def main() -> None:
    """Print time, quality and memory for both solvers."""
    command = parser(__doc__, data=False)
    command.add_argument("--steps", type=int, default=120_000)
    command.add_argument("--sweeps", type=int, nargs="+", default=[400])
    command.add_argument(
        "--sgmcmc-steps", type=int, default=1000, help="of a whole fit"
    )
    command.add_argument(
        "--timed-steps", type=int, default=100, help="to time one step"
    )
    arguments = command.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            (
                "true rates",
                "n/a",
                "n/a",
                f"{isolated(simulate, folder, arguments.steps)[0]:.4f}",
                "n/a",
            )
        ]
        for solver, n_iter in [
            ("sgmcmc", arguments.sgmcmc_steps),
            *(("gibbs", n) for n in arguments.sweeps),
        ]:
            (seconds, score), peak = isolated(fit, folder, solver, n_iter)
            rows.append(
                (solver, n_iter, f"{seconds:.0f}", f"{score:.4f}", f"{peak / 1e9:.2f}")
            )
        header = ("solver", "iterations", "seconds", "held-out log-lik.", "peak GB")
        print_table("Whole fits", header, rows)
        lengths = (arguments.steps // 10, arguments.steps)
        rounds = [
            [step_cost(folder, length, arguments.timed_steps) for length in lengths]
            for _ in range(3)
        ]
        costs = np.median(rounds, axis=0)
        print_table(
            "One SGMCMC step", ("rows", "ms"), zip(lengths, costs.round(1), strict=True)
        )


if __name__ == "__main__":
    main()
