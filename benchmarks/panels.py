"""Real panels: the top ten of the next row, beside peers."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import geometric_mean, parser, print_table
from panel_peers import RANKERS, M, Ranker, cut, hits, load, recall, split
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSRegressor, Panel

NEXT = "journey", "oulad", "retail", "tafeng"
OURS = {
    "ours": {},
    "one layer of 32": {"n_components": 32},
    "one factor": {"n_components": 1, "early_stopping": True},
    "without the blend": {"blend": False},
}


def ours(train: Panel, chances: list[Any], **settings: Any) -> Ranker:
    """Fit the regressor. Its ranker leaves the probabilities in a list."""
    model = DPGDSRegressor(n_threads=1, random_state=0, **settings).fit(train)

    def rank(past: Panel) -> np.ndarray:
        top = model.top_m(past, M)
        chances.append(top["probability"].to_numpy())
        return top["feature"].to_numpy().reshape(-1, M)

    return rank


def next_row(panel: Panel) -> tuple[dict[str, tuple[float, float]], float]:
    """Return each method's recall and seconds, and our worst fifth's calibration."""
    train, test = split(panel)
    (past, truth), found, chances = cut(test), {}, []
    own = {name: partial(ours, chances=chances, **each) for name, each in OURS.items()}
    for name, learn in (RANKERS | own).items():
        start = time.process_time()
        named = learn(train)(past)
        found[name] = recall(named, truth), time.process_time() - start
        if name == "ours":
            errors = (hits(named, truth).ravel() - chances[0])[np.argsort(chances[0])]
    return found, max(abs(each.mean()) for each in np.array_split(errors, 5))


def draw(path: Path, recalls: dict[str, Any], seconds: dict[str, Any]) -> None:
    """Save recall against seconds."""
    from matplotlib.figure import Figure

    figure = Figure((9.5, 3.2), layout="constrained")
    shown = "own favourites", "ALS", "ALS, tuned", "neighbours", "LightGBM", "ours"
    axes = figure.subplots(1, len(recalls), sharex=True, squeeze=False)[0]
    for ax, name in zip(axes, recalls, strict=True):
        for marker, method in zip("v^<sD*", shown, strict=True):
            ax.semilogx(
                seconds[name][method],
                recalls[name][method],
                marker,
                label=method,
                markersize=7 + 5 * (marker == "*"),
            )
        ax.set(title=name, xlabel="seconds")
        ax.grid(color="0.9")
    figure.axes[0].set_ylabel("recall of the top ten")
    handles = ax.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)


def report(
    title: str, found: dict[str, dict[str, float]], base: Any, over: str
) -> None:
    """Print a row for each method, and its geometric mean over a base."""
    rows = [
        [method, *(f"{x:.3f}" for x in own), f"{geometric_mean(own / base):.3f}"]
        for method in next(iter(found.values()))
        for own in [np.array([each[method] for each in found.values()])]
    ]
    print_table(title, ("method", *found, over), rows)


def main() -> None:
    """Print the recalls and the seconds. Everything runs on one thread."""
    command = parser(__doc__, figure=True)
    command.add_argument("--panels", nargs="+", default=NEXT)
    asked = command.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    recalls, seconds, calibration = {}, {}, []
    for name in asked.panels:
        found, worst = next_row(load(asked.data, name)[0])
        recalls[name] = {method: each[0] for method, each in found.items()}
        seconds[name] = {method: each[1] for method, each in found.items()}
        calibration.append(f"{worst:.3f}")
    peer = np.array([max(each[m] for m in RANKERS) for each in recalls.values()])
    report("Recall", recalls, peer, "over the best peer")
    ours = np.array([each["ours"] for each in seconds.values()])
    report("Seconds to learn and rank", seconds, ours, "over ours")
    print("Worst fifth's calibration:", *calibration)
    if asked.figure:
        draw(asked.figure, recalls, seconds)


if __name__ == "__main__":
    main()
