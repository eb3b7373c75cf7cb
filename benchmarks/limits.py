"""Every public method on ten times the columns, rows and non-zeros. Needs glibc."""

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from common import isolated, memory, parser, print_table, timed
from scipy import sparse

from skdpgds import DPGDSRegressor, DPGDSTransformer
from skdpgds.metrics import make_forecast_scorer, top_m_precision_scorer

# Rows, columns and non-zeros: the usual size, and ten times that in one respect.
SIZES = {
    "columns": ((10, 200_000, 100_000), (10, 2_000_000, 1_000_000)),
    "rows": ((2000, 200, 40_000), (20_000, 200, 400_000)),
    "non-zeros": ((500, 2000, 50_000), (500, 2000, 500_000)),
}
# Fits whose estimated memory is compared with their peak: a size, and the layers.
FITS = {
    "wide": ((20, 200_000, 400_000), (200, 100, 50)),
    "long": ((100_000, 100, 1_000_000), (200, 100, 50)),
    "full": ((5000, 2000, 8_000_000), (32, 16, 8)),
}
SETTINGS = {"n_components": (8, 4), "max_iter": 10, "n_threads": 1, "random_state": 0}
LEAST_SECONDS, LEAST_BYTES = 0.02, 2e7  # Below these, a ratio is noise.
LEAST_ROWS = 10  # A fifth as many are new rows, and the scorers need two.
LEAST_COLUMNS = 60  # The top-M scorer needs more than 50.


def shrunk(size: tuple[int, int, int], factor: int) -> tuple[int, int, int]:
    """Divide the area and the non-zeros of a matrix by about a factor."""
    n_rows, n_columns, n_cells = size
    return (
        max(round(n_rows / factor**0.5), LEAST_ROWS),
        max(round(n_columns / factor**0.5), LEAST_COLUMNS),
        n_cells // factor,
    )


def counts(n_rows: int, n_columns: int, n_cells: int) -> sparse.csr_array:
    """Return random sparse counts."""
    X = sparse.random_array(
        (n_rows, n_columns),
        density=n_cells / n_rows / n_columns,
        format="csr",
        random_state=np.random.default_rng(0),
    )
    X.data = np.ceil(5 * X.data)
    return X


def cost(action: Callable[[], Any]) -> tuple[float, float]:
    """Return a call's seconds, and the bytes that it adds at its peak."""
    ctypes.CDLL(None).malloc_trim(0)  # Freed memory would hide a small call's need.
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    return timed(action), memory() - before


def costs(size: tuple[int, int, int]) -> dict[str, tuple[float, float]]:
    """Call each method. New rows are a fifth as many as the training rows."""
    X = counts(*size)
    new, gappy = X[: size[0] // 5], X[: size[0] // 5].copy()
    gappy.data[::10] = np.nan
    topics, model = DPGDSTransformer(**SETTINGS), DPGDSRegressor(**SETTINGS)
    stream = DPGDSTransformer(**SETTINGS, solver="sgmcmc")
    calls = {
        "transformer's fit": partial(topics.fit, X),
        "partial_fit": partial(stream.partial_fit, new),
        "transform": partial(topics.transform, new),
        "transformer's score": partial(topics.score, new),
        "reconstruct": partial(topics.reconstruct, new),
        "impute": partial(topics.impute, gappy),
        "top_features": topics.top_features,
        "regressor's fit": partial(model.fit, X),
        **{
            name: partial(getattr(model, name), new)
            for name in ("predict", "score", "score_samples", "surprise")
        },
        "top-M scorer": partial(top_m_precision_scorer, model, new),
        "forecast scorer": partial(make_forecast_scorer(), model, new),
        "forecast_table": model.forecast_table,
        "sample_forecast": partial(model.sample_forecast, n_draws=2),
        "update": partial(model.update, new),
    }
    return {name: cost(call) for name, call in calls.items()}


def estimate_and_peak(cls: type, size: tuple, layers: tuple) -> tuple[float, float]:
    """Return what the guard expects a fit to need, and what it does need."""
    X, model = counts(*size), cls(layers, max_iter=4)
    with patch("skdpgds._inference.chains.require_memory") as guard:
        peak = cost(partial(model.fit, X))[1]
    return max(call.args[0] for call in guard.call_args_list), peak


def print_estimates(shrink: int) -> None:
    """Print the guard's estimate for each fit, beside its peak."""
    rows = []
    for name, (full_size, layers) in FITS.items():
        size = shrunk(full_size, shrink)
        for cls in (DPGDSTransformer, DPGDSRegressor):
            estimate, peak = isolated(estimate_and_peak, cls, size, layers)[0]
            rows.append(
                (name, cls.__name__, f"{estimate / 1e9:.2f}", f"{peak / 1e9:.2f}")
            )
    print_table("GB of a fit", ("data", "estimator", "estimate", "peak"), rows)


def main() -> None:
    """Print the growth, and the estimates."""
    command = parser(__doc__, data=False)
    command.add_argument("--only", choices=[*SIZES, "estimates"])
    command.add_argument("--shrink", type=int, default=1, help="divides every size")
    asked = command.parse_args()
    only = asked.only
    rows = {}
    sizes = {name: pair for name, pair in SIZES.items() if only in (name, None)}
    for pair in sizes.values():
        small, large = (isolated(costs, shrunk(size, asked.shrink))[0] for size in pair)
        for name, (seconds, peak) in large.items():
            times = seconds / max(small[name][0], LEAST_SECONDS)
            more = peak / max(small[name][1], LEAST_BYTES)
            cell = f"{times:.1f}, {more:.1f} ({seconds:.1f} s, {peak / 1e9:.1f} GB)"
            rows.setdefault(name, [name]).append(cell)
    print_table("Growth of time, and of memory", ("method", *sizes), rows.values())
    if only in ("estimates", None):
        print_estimates(asked.shrink)


if __name__ == "__main__":
    main()
