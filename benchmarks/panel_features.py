"""Features for each sequence's label: error and seconds, beside hand-made and peers."""

import pickle
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import geometric_mean, interleaved, parser, print_table, ratio
from panel_peers import load, log_totals
from panels import report
from scipy import sparse
from sklearn.decomposition import NMF, PCA
from sklearn.linear_model import RidgeCV
from threadpoolctl import threadpool_limits

from skdpgds import DPGDSTransformer, Panel
from skdpgds.preprocessing import ColumnSummarizer

LABELLED = [
    "journey",
    "oulad",
    "retail",
    "lahman",
    "un_debate",
    "assistments",
    "bpi2012_loans",
    "physionet2012",
]
N_SPLITS = 6
N_LDA_SWEEPS = 200
MARKERS = {
    "by hand": "o",
    "PCA of those": "v",
    "tomotopy's LDA": "^",
    "scikit-learn's NMF": "<",
    "implicit's ALS": "s",
    "the defaults": "D",
    "auto": "*",
}


def scaled(features: np.ndarray) -> np.ndarray:
    """Centre features, and give them a total variance of one."""
    return (features - features.mean(axis=0)) / np.sqrt(features.var(axis=0).sum())


def label_error(features: np.ndarray, y: np.ndarray) -> float:
    """Return a ridge regression's squared error over a constant's, in random splits."""
    known = y >= 0
    features = scaled(features[known].astype(np.float64))
    Y = 1.0 * (y[known, None] == np.unique(y[known]))
    sums = np.zeros(2)
    for seed in range(N_SPLITS):
        order = np.random.default_rng(seed).permutation(len(Y))
        train, test = np.split(order, [min(int(0.7 * len(Y)), 1000)])
        ridge = RidgeCV(len(train) * np.logspace(-5, 1, 13))
        ridge.fit(features[train], Y[train])
        guesses = ridge.predict(features[test]), Y[train].mean(axis=0)
        sums += [np.square(Y[test] - guess).sum() for guess in guesses]
    return sums[0] / sums[1]


def by_hand(panel: Panel) -> np.ndarray:
    """Return the three summaries of the columns, each with the same variance."""
    summaries = ColumnSummarizer().fit_transform(panel).toarray()
    return scaled(np.hstack([scaled(block) for block in np.hsplit(summaries, 3)]))


def transformer(n_components: Any, n_threads: int = 1) -> DPGDSTransformer:
    """Return ours, as it would be set up for a search."""
    return DPGDSTransformer(
        n_components, store_states=False, n_threads=n_threads, random_state=0
    )


def lda(panel: Panel, width: int) -> np.ndarray:
    """Return the roots of each sequence's shares of topics."""
    import tomotopy

    totals = sparse.csr_array(panel.totals())
    model = tomotopy.LDAModel(k=width, seed=0)
    has_counts = np.diff(totals.indptr) > 0
    for number in np.flatnonzero(has_counts):
        row = totals[[number]]
        model.add_doc(row.indices.astype(str).repeat(row.data.astype(int)).tolist())
    model.train(N_LDA_SWEEPS, workers=1)
    shares = np.full((len(panel), width), 1 / width)
    shares[has_counts] = [document.get_topic_dist() for document in model.docs]
    return np.sqrt(shares)


def nmf(panel: Panel, width: int) -> np.ndarray:
    """Factorise the roots of the totals."""
    roots = sparse.csr_array(panel.totals()).sqrt()
    return np.sqrt(NMF(width, random_state=0).fit_transform(roots))


def als(panel: Panel, width: int) -> np.ndarray:
    """Factorise the logarithms of the totals."""
    from implicit.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(width, num_threads=1, random_state=0)
    model.fit(log_totals(panel), show_progress=False)
    return model.user_factors


def compare(panel: Panel, y: np.ndarray) -> dict[str, tuple[float, float]]:
    """Return each method's error, and its seconds from the Panel to the features."""
    found = {}

    def judge(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
        start = time.process_time()
        features = make()
        seconds = time.process_time() - start
        found[name] = label_error(features, y), seconds
        return features

    def roots(model: DPGDSTransformer) -> np.ndarray:
        return np.sqrt(model.fit_transform(panel))

    hand = judge("by hand", partial(by_hand, panel))
    judge("PCA of those", lambda: PCA(56, random_state=0).fit_transform(by_hand(panel)))
    judge("the defaults", partial(roots, transformer((32, 16, 8))))
    model = transformer("auto")
    ours = judge("auto", partial(roots, model))
    is_bottom = [name.startswith("layer0_") for name in model.get_feature_names_out()]
    judge("its bottom layer", lambda: ours[:, is_bottom])
    judge("auto and by hand", lambda: np.hstack([hand, scaled(ours)]))
    width = model.n_components_[0]
    judge("tomotopy's LDA", partial(lda, panel, width))
    # The rank of the totals is at most the number of their rows, or of their columns.
    judge("scikit-learn's NMF", partial(nmf, panel, min(width, *panel.shape)))
    judge("implicit's ALS", partial(als, panel, width))
    return found


def draw(path: Path, errors: dict[str, Any], seconds: dict[str, Any]) -> None:
    """Save error against seconds."""
    from matplotlib.figure import Figure

    n_columns = min(len(errors), 4)
    n_rows = -(-len(errors) // n_columns)
    figure = Figure((9.5, 0.9 + 2.2 * n_rows), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, sharex=True, squeeze=False)
    for ax, name in zip(axes.flat, errors, strict=False):
        for method, marker in MARKERS.items():
            point = seconds[name][method], errors[name][method]
            size = 12 if method == "auto" else 6
            ax.semilogx(*point, marker, label=method, markersize=size)
        ax.set_title(name)
        ax.grid(color="0.9")
    figure.supxlabel("seconds")
    figure.supylabel("error")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def labels(asked: Namespace) -> None:
    """Print the errors and the seconds, on one thread."""
    errors, seconds = {}, {}
    for name in asked.panels:
        with threadpool_limits(1):
            found = compare(*load(asked.data, name))
        errors[name] = {method: error for method, (error, _) in found.items()}
        seconds[name] = {method: found[method][1] for method in MARKERS}
    hand = np.array([each["by hand"] for each in errors.values()])
    report("Error", errors, hand, "over by hand")
    ours = np.array([each["auto"] for each in seconds.values()])
    report("Seconds", seconds, ours, "over auto")
    if asked.figure:
        draw(asked.figure, errors, seconds)


def costs(panel: Panel, n_rounds: int) -> dict[str, float]:
    """Return what "auto" costs, as ratios of times that were taken in turn."""
    owners = np.arange(10 * len(panel)).repeat(np.tile(panel.lengths, 10))
    tenfold = Panel(sparse.vstack([panel.X] * 10, format="csr"), owners)
    models = {
        "default": transformer((32, 16, 8)),
        "auto": transformer("auto"),
        "two threads": transformer("auto", n_threads=2),
    }
    fits = {name: partial(model.fit, panel) for name, model in models.items()}
    fits["tenfold"] = partial(transformer("auto").fit, tenfold)
    fitting = interleaved(fits, n_rounds)
    transforms = {name: partial(each.transform, panel) for name, each in models.items()}
    transforming = interleaved(transforms, 3 * n_rounds)
    np.testing.assert_array_equal(transforms["auto"](), transforms["two threads"]())
    return {
        "fit, over the default's": ratio(fitting, "auto", "default"),
        "transform, likewise": ratio(transforming, "auto", "default"),
        "fit of ten times the sequences": ratio(fitting, "tenfold", "auto"),
        "fit, one thread over two": ratio(fitting, "auto", "two threads"),
        "transform, likewise ": ratio(transforming, "auto", "two threads"),
        "MB of a pickle": len(pickle.dumps(models["auto"])) / 1e6,
    }


def speed(asked: Namespace) -> None:
    """Print the costs on each panel."""
    found = [costs(load(asked.data, name)[0], asked.rounds) for name in asked.panels]
    rows = []
    for measure in found[0]:
        values = [each[measure] for each in found]
        values.append(geometric_mean(values))
        rows.append([measure, *(f"{value:.2f}" for value in values)])
    print_table('n_components="auto"', ("", *asked.panels, "mean"), rows)


def main() -> None:
    """Print the tables of one job, or of both."""
    jobs = {"labels": labels, "speed": speed}
    command = parser(__doc__, figure=True)
    command.add_argument("--only", nargs="+", choices=jobs, default=list(jobs))
    command.add_argument("--panels", nargs="+", default=LABELLED)
    command.add_argument("--rounds", type=int, default=1, help="of each timing")
    asked = command.parse_args()
    warnings.simplefilter("ignore")
    for job in asked.only:
        jobs[job](asked)


if __name__ == "__main__":
    main()
