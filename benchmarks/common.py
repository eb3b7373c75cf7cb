"""What the benchmarks share: the paper's matrices, scores, and printing tables."""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.special import kl_div
from scipy.stats import poisson
from sklearn.exceptions import ConvergenceWarning

FILES = {
    "ICEWS 01-03": "icews200123",
    "ICEWS 07-09": "icews200789",
    "SOTU": "sotu",
    "NIPS": "nips",
    "DBLP": "dblp",
}
ICEWS = "ICEWS 01-03"
PAPER_LAYERS = (200, 100, 50)

# Several benchmarks stop chains early on purpose.
warnings.simplefilter("ignore", ConvergenceWarning)
os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"  # the same, in worker processes


def parser(
    description: str | None, *, data: bool = True, figure: bool = False
) -> argparse.ArgumentParser:
    """Start a command line, with the folder of data files if it is needed."""
    result = argparse.ArgumentParser(description=description)
    if data:
        result.add_argument("data", type=Path, help="the folder of the data files")
    if figure:
        result.add_argument("--figure", type=Path, help="where to save the figure")
    return result


def load(folder: Path, name: str) -> np.ndarray:
    """Read one of the paper's count matrices."""
    return np.ascontiguousarray(
        loadmat(folder / f"{FILES[name]}.mat")["Y_TV"], np.int64
    )


def deviance(values: np.ndarray, means: np.ndarray) -> float:
    """Return the mean Poisson deviance of the values that are known."""
    return float(2 * np.nanmean(kl_div(values, means)))


def held_out_log_likelihood(test: np.ndarray, shares: np.ndarray) -> float:
    """Score held-out tokens, per cell, under any method's weights for each row.

    Rows are scaled to their held-out totals, and every method gets the same 0.1%
    of uniform mass, so that one zero does not decide the comparison.
    """
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    shares = 0.999 * shares + 0.001 / test.shape[1]
    return float(poisson.logpmf(test, shares * test.sum(axis=1, keepdims=True)).mean())


def timed(action: Callable[..., Any], *arguments: Any) -> float:
    """Return the seconds that a call takes."""
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def memory(field: str = "VmHWM") -> int:
    """Return this process's peak resident bytes, or "VmRSS" for now. Needs Linux."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition(f"{field}:")[2].split()[0])


def _with_peak(action: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    return action(*arguments), memory()


def isolated(action: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """Call in a new process. Returns the result and that process's peak memory."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak, action, *arguments).result()


def interleaved(actions: dict[str, Callable[[], Any]], n_rounds: int) -> dict[str, Any]:
    """Time the actions in turn, so that all meet the same noise. One array each."""
    rounds = [[timed(action) for action in actions.values()] for _ in range(n_rounds)]
    return dict(zip(actions, np.transpose(rounds), strict=True))


def ratio(times: dict[str, Any], top: str, bottom: str) -> float:
    """Return the median, over the rounds, of one action's time over another's."""
    return float(np.median(times[top] / times[bottom]))


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Print a table as reStructuredText, ready for the manual."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    rule = "  ".join("=" * width for width in widths)
    print(title, "", rule, lines[0], rule, *lines[1:], rule, "", sep="\n", flush=True)


def geometric_mean(values: Any) -> Any:
    """Average ratios along the first axis."""
    return np.exp(np.log(values).mean(axis=0))


def draw_dots(
    path: Path | None,
    rows: Sequence[str],
    panels: dict[str, dict[str, Sequence[float]]],
    *,
    ratios: bool = True,
) -> None:
    """Save a figure: each panel has a line for each row, and a dot for each method."""
    if path is None:
        return
    from matplotlib.figure import Figure

    figure = Figure((8.5, 1.2 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (label, methods) in zip(axes, panels.items(), strict=True):
        for marker, (name, values) in zip("oDs^vx", methods.items(), strict=False):
            ax.plot(values, rows, marker, label=name, markersize=5, alpha=0.85)
        ax.set_xlabel(label)
        ax.grid(color="0.9")
        if ratios:
            ax.set_xscale("log", base=2)
            ax.xaxis.set_major_formatter("{x:g}")
            ax.axvline(1, color="0.3", linewidth=1)
    axes[0].invert_yaxis()
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)
