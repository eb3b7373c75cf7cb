"""Real panels: the top ten of the next row, and features for a label, beside peers."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import geometric_mean, parser, print_table
from panel_peers import (
    RANKERS,
    M,
    Ranker,
    by_hand,
    cut,
    hits,
    load,
    recall,
    scaled,
    split,
)
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSRegressor, DPGDSTransformer, Panel

NEXT = "journey", "oulad", "retail", "tafeng"
LABELS = "journey", "oulad", "retail", "lahman", "un_debate"
OURS = {
    "ours": {},
    "one layer of 32": {"n_components": 32},
    "one factor": {"n_components": 1, "early_stopping": True},
    "without the blend": {"blend": False},
}
FEATURES = {"ours": (32, 16, 8), "one layer of 56": 56, "layers of 96 and 24": (96, 24)}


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


def label_error(
    predict: Callable[..., np.ndarray], y: np.ndarray, n_splits: int
) -> float:
    """Return the squared error over a constant's, in random splits."""
    known, sums = np.flatnonzero(y >= 0), np.zeros(2)
    Y = 1.0 * (y[:, None] == np.unique(y[known]))
    for seed in range(n_splits):
        order = np.random.default_rng(seed).permutation(known)
        train, test = np.split(order, [min(int(0.7 * len(known)), 1000)])
        guesses = predict(train, Y[train], test), Y[train].mean(axis=0)
        sums += [np.square(Y[test] - each).sum() for each in guesses]
    return sums[0] / sums[1]


def labels(panel: Panel, y: np.ndarray) -> dict[str, float]:
    """Return the error of each kind of features, and of the regressor with a y."""

    def error(features: np.ndarray, n_splits: int = 6) -> float:
        features = scaled(features)

        def predict(train: Any, Y: Any, test: Any) -> np.ndarray:
            ridge = RidgeCV(len(train) * np.logspace(-5, 1, 13))
            return ridge.fit(features[train], Y).predict(features[test])

        return label_error(predict, y, n_splits)

    def regressed(train: Any, Y: Any, test: Any) -> np.ndarray:
        model = DPGDSRegressor(n_threads=1, random_state=0)
        return model.fit(panel[train], Y).predict(panel[test])

    hand = by_hand(panel)
    found = {"yardstick": error(PCA(56, random_state=0).fit_transform(hand))}
    found["by hand"] = error(hand)
    for name, layers in FEATURES.items():
        model = DPGDSTransformer(layers, n_threads=1, random_state=0)
        found[name] = error(roots := np.sqrt(model.fit_transform(panel)))
        if name == "ours":
            found["ours and by hand"] = error(np.hstack([hand, scaled(roots)]))
    found["by hand, two splits"] = error(hand, 2)
    return found | {"regressor, two splits": label_error(regressed, y, 2)}


def draw(path: Path, found: dict[str, dict[str, tuple[float, float]]]) -> None:
    """Save recall against seconds."""
    from matplotlib.figure import Figure

    figure = Figure((9.5, 3.2), layout="constrained")
    shown = "own favourites", "ALS", "ALS, tuned", "neighbours", "LightGBM", "ours"
    axes = figure.subplots(1, len(found), sharex=True, squeeze=False)[0]
    for ax, (name, methods) in zip(axes, found.items(), strict=True):
        for marker, method in zip("v^<sD*", shown, strict=True):
            ax.semilogx(
                *methods[method][::-1],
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
    """Print the tables of one job, or of both. Everything runs on one thread."""
    command = parser(__doc__, figure=True)
    command.add_argument("--only", choices=["next", "labels"])
    command.add_argument(
        "--panels", nargs="+", help="in place of each job's usual ones"
    )
    asked = command.parse_args()
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    if asked.only != "labels":
        names = asked.panels or NEXT
        results = {name: next_row(load(asked.data, name)[0]) for name in names}
        found = {name: each[0] for name, each in results.items()}
        recalls, seconds = (
            {n: {m: x[i] for m, x in each.items()} for n, each in found.items()}
            for i in (0, 1)
        )
        peer = np.array([max(each[m] for m in RANKERS) for each in recalls.values()])
        report("Recall", recalls, peer, "over the best peer")
        report(
            "Seconds to learn and rank",
            seconds,
            np.array([x["ours"] for x in seconds.values()]),
            "over ours",
        )
        print("Worst fifth's calibration:", *(f"{x[1]:.3f}" for x in results.values()))
        if asked.figure:
            draw(asked.figure, found)
    if asked.only != "next":
        names = asked.panels or LABELS
        errors = {name: labels(*load(asked.data, name)) for name in names}
        yardstick = np.array([each["yardstick"] for each in errors.values()])
        report("Error", errors, yardstick, "over the yardstick")


if __name__ == "__main__":
    main()
