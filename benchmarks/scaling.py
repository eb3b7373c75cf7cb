"""How time and memory grow with the counts, the rows and the columns."""

from functools import partial

import numpy as np
from common import (
    PAPER_LAYERS,
    interleaved,
    isolated,
    load,
    memory,
    parser,
    print_table,
    ratio,
    timed,
)
from scipy import sparse
from sweeps import Sweeps

from skdpgds import DPGDSRegressor, DPGDSTransformer


def sweep_ratio(large: np.ndarray, small: np.ndarray) -> float:
    """Return the time of a sweep on one matrix over that on another."""
    actions = {
        "large": partial(Sweeps(large, 50).run, 3),
        "small": partial(Sweeps(small, 50).run, 3),
    }
    return ratio(interleaved(actions, 9), "large", "small")


def added_memory(X: np.ndarray) -> int:
    """Return the bytes that a short fit adds to this process's peak."""
    before = memory("VmRSS")
    DPGDSTransformer(PAPER_LAYERS, max_iter=4).fit(X)
    return memory() - before


def wide_fit(cls: type) -> None:
    """Fit 200 x 100,000 sparse counts with 1% non-zeros, and use the model."""
    rng = np.random.default_rng(0)
    X = sparse.random_array(
        (200, 100_000), density=0.01, format="csr", random_state=rng
    )
    X.data = np.ceil(5 * X.data)
    model = cls(PAPER_LAYERS, max_iter=10).fit(X)
    model.transform(X) if cls is DPGDSTransformer else model.forecast()


def main() -> None:
    """Print every figure."""
    folder = parser(__doc__).parse_args().data
    X = load(folder, "SOTU")
    rows = [
        ("SOTU's counts times 1,000: time", f"{sweep_ratio(1000 * X, X):.1f} times")
    ]
    spike = X.copy()
    spike[100, 100] = 10**9
    seconds = timed(DPGDSTransformer(random_state=0).fit, spike)
    rows.append(("default fit of SOTU with one count of 1e9", f"{seconds:.1f} s"))
    for name, tiles in (("rows", (10, 1)), ("columns", (1, 10))):
        large = np.tile(X, tiles)
        growth = isolated(added_memory, large)[0] / isolated(added_memory, X)[0]
        rows.append(
            (f"ten times the {name}: time", f"{sweep_ratio(large, X):.1f} times")
        )
        rows.append((f"ten times the {name}: memory", f"{growth:.1f} times"))
    for cls in (DPGDSTransformer, DPGDSRegressor):
        peak = isolated(wide_fit, cls)[1]
        rows.append(
            (f"sparse 200 x 100,000, {cls.__name__}: peak", f"{peak / 1e9:.2f} GB")
        )
    dblp = load(folder, "DBLP")
    for small in (dblp[:, :50], dblp[:, :400], dblp):
        fits = {
            str(n): partial(
                DPGDSTransformer(max_iter=200, n_threads=n, random_state=0).fit, small
            )
            for n in (1, 2)
        }
        slowdown = ratio(interleaved(fits, 15), "2", "1")
        rows.append(
            (f"fit of 14 x {small.shape[1]}: two threads / one", f"{slowdown:.2f}")
        )
    print_table("Scaling", ("case", "result"), rows)


if __name__ == "__main__":
    main()
