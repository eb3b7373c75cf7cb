"""Time one sweep against tomotopy on the same tokens, in interleaved rounds."""

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import tomotopy
from common import (
    ICEWS,
    PAPER_LAYERS,
    interleaved,
    load,
    parser,
    print_table,
    ratio,
)
from sweeps import Sweeps

import skdpgds
from skdpgds import DPGDSTransformer, _kernels

N_SWEEPS = 10  # in one timed call


def topic_model(X: np.ndarray, dynamic: bool) -> Callable[[], None]:
    """Return a call that runs one burnt-in tomotopy iteration on one worker."""
    model = (
        tomotopy.DTModel(k=200, t=len(X), seed=0)
        if dynamic
        else tomotopy.LDAModel(k=200, seed=0)
    )
    for t, row in enumerate(X):
        words = np.repeat(np.arange(len(row)), row).astype(str).tolist()
        model.add_doc(words, **({"timepoint": t} if dynamic else {}))
    model.train(1 if dynamic else 20, workers=1)
    return partial(model.train, 1, workers=1)


class TimedKernels:
    """Stands in for the compiled module, and adds up the time of each kernel."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.core = _kernels.core
        self.Team = self.core.Team

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name == "start_dirichlets":  # or its time would count as Python's
            name = "draw_dirichlets"

        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = getattr(self.core, name)(*arguments)
            self.seconds[name] += time.perf_counter() - start
            return result

        return call


def profile(sweeps: Sweeps) -> dict[str, str]:
    """Return each kernel's share of a sweep."""
    kernels, start = TimedKernels(), time.perf_counter()
    sweeps.run(100, core=kernels)
    total = time.perf_counter() - start
    kernels.seconds["Python"] = total - kernels.seconds.total()
    return {name: f"{seconds / total:.0%}" for name, seconds in kernels.seconds.items()}


def side_by_side(*chains: Sweeps) -> None:
    """Sweep chains that share nothing, a thread each: what the machine can give."""
    with ThreadPoolExecutor(len(chains)) as pool:
        list(pool.map(lambda chain: chain.run(N_SWEEPS), chains))


def compare(X: np.ndarray, n_rounds: int) -> tuple[dict[str, str], dict[str, str]]:
    """Return the ratios for one matrix, and its profile."""
    sweeps, widest = Sweeps(X), _kernels.instruction_set()
    model = DPGDSTransformer(
        PAPER_LAYERS, max_iter=100, n_threads=1, random_state=0
    ).fit(X)
    actions = {"tomotopy": topic_model(X, False)}
    for name in reversed(_kernels.supported()):
        actions[name] = partial(sweeps.run, N_SWEEPS, core=_kernels.load(name))
        if name == widest:
            actions["two"] = partial(sweeps.run, N_SWEEPS, n_threads=2)
            actions["apart"] = partial(side_by_side, sweeps, Sweeps(X))
    actions["transform"] = partial(model.transform, X)
    times = interleaved(actions, n_rounds)
    slow = interleaved({"dynamic": topic_model(X, True), widest: actions[widest]}, 3)
    for name in (*_kernels.supported(), "two", "apart"):
        times[name] = times[name] / N_SWEEPS
    figures = {
        "one sweep, ms": 1e3 * np.median(times[widest]),
        "tomotopy LDAModel / sweep": ratio(times, "tomotopy", widest),
        "tomotopy DTModel / sweep": ratio(slow, "dynamic", widest) * N_SWEEPS,
        "one thread / two threads": ratio(times, widest, "two"),
        "speed-up of two independent chains": 2 * ratio(times, widest, "apart"),
        "tomotopy LDAModel / portable sweep": ratio(times, "tomotopy", "portable"),
        "transform / sweep": ratio(times, "transform", widest),
    }
    if widest == "avx512":
        figures["AVX2 / AVX-512"] = ratio(times, "avx2", widest)
    return {name: f"{value:.2f}" for name, value in figures.items()}, profile(sweeps)


def main() -> None:
    """Print the ratios and the profiles."""
    command = parser(__doc__)
    command.add_argument("--rounds", type=int, default=31)
    arguments, names = command.parse_args(), (ICEWS, "SOTU", "NIPS")
    skdpgds.show_versions()
    results = [compare(load(arguments.data, name), arguments.rounds) for name in names]
    for title, columns in zip(
        ("Ratios", "Profile"), zip(*results, strict=True), strict=True
    ):
        rows = [(row, *(column[row] for column in columns)) for row in columns[0]]
        print_table(title, ("figure", *names), rows)


if __name__ == "__main__":
    main()
