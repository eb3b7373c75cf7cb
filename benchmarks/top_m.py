"""The paper's top-M table, beside static models and baselines without a model."""

from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from common import (
    ICEWS,
    PAPER_LAYERS,
    draw_dots,
    held_out_log_likelihood,
    load,
    parser,
    print_table,
)
from joblib import Parallel, delayed
from sklearn.decomposition import NMF, LatentDirichletAllocation

from skdpgds import DPGDSRegressor
from skdpgds.metrics import top_m_precision, top_m_recall
from skdpgds.model_selection import split_counts

NAMES = (ICEWS, "SOTU", "DBLP", "NIPS")
DRAWN = "3 layers, balanced", "1 layer", "LDA", "training counts"
# MP, MR and PP of DPGDS-3, from the paper's Table 1.
PAPER = (
    (0.660, 0.380, 0.431, 0.887),
    (0.244, 0.374, 0.255, 0.05),
    (0.478, 0.628, 0.6, 0.839),
)
# Each method returns its weights for the training rows, and for the row after them.
Weights = tuple[np.ndarray, np.ndarray]


def dpgds(train: np.ndarray, seed: int, **parameters: object) -> Weights:
    """Fit the bare model."""
    model = DPGDSRegressor(blend=False, random_state=seed, **parameters).fit(train)
    return model.reconstruct(), model.forecast()


def lda(train: np.ndarray, seed: int) -> Weights:
    """Fit LDA. Having no dynamics, it forecasts its fit to the last row."""
    model = LatentDirichletAllocation(200, max_iter=20, random_state=seed)
    shares = model.fit_transform(train)
    rows = shares @ (model.components_ / model.components_.sum(axis=1, keepdims=True))
    return rows, rows[-1:]


def kl_nmf(train: np.ndarray, seed: int) -> Weights:
    """Fit NMF under the Poisson deviance. It forecasts as LDA does."""
    model = NMF(200, init="random", solver="mu", beta_loss=1, random_state=seed)
    rows = model.fit_transform(train.astype(float)) @ model.components_
    return rows, rows[-1:]


def own_counts(train: np.ndarray, seed: int) -> Weights:
    """Use each row's training counts, and repeat the last."""
    return train.astype(float), train[-1:]


def column_means(train: np.ndarray, seed: int) -> Weights:
    """Use the same weights for every row."""
    rows = np.tile(train.mean(axis=0), (len(train), 1))
    return rows, rows[-1:]


def scores(method: partial, X: np.ndarray, seed: int) -> list[float]:
    """Return MP, MR, PP and the held-out log-likelihood of one split."""
    train, test = split_counts(X[:-1], random_state=seed)
    rows, following = method(train, seed)
    return [
        top_m_precision(test, rows, ties="index"),
        top_m_recall(test, rows, ties="index"),
        top_m_precision(X[-1:], following, ties="index"),
        held_out_log_likelihood(test, rows),
    ]


def draw(path: Path | None, means: dict[str, np.ndarray]) -> None:
    """Draw some methods' (data sets, scores) means beside the paper's."""
    shown = {name: means[name] for name in DRAWN if name in means} | {
        "the paper": np.transpose(PAPER)
    }
    panels = {
        title: {name: each[:, place] for name, each in shown.items()}
        for place, title in enumerate(("MP", "MR", "PP"))
    }
    draw_dots(path, NAMES, panels, ratios=False)


def main() -> None:
    """Print a table for each score."""
    command = parser(__doc__, figure=True)
    command.add_argument("--sweeps", type=int, default=1000)
    command.add_argument("--splits", type=int, default=5)
    command.add_argument("--only", nargs="+", help="the names of some methods")
    arguments = command.parse_args()
    model = partial(dpgds, max_iter=arguments.sweeps, early_stopping=False)
    methods = {"1 layer": partial(model, n_components=200)}
    for depth, dynamics in product((2, 3), ("balanced", "paper")):
        methods[f"{depth} layers, {dynamics}"] = partial(
            model, n_components=PAPER_LAYERS[:depth], dynamics=dynamics
        )
    methods["3 layers, SGMCMC"] = partial(
        model, n_components=PAPER_LAYERS, solver="sgmcmc"
    )
    methods |= {"LDA": lda, "KL-NMF": kl_nmf}
    methods |= {"training counts": own_counts, "column means": column_means}
    methods = {name: methods[name] for name in arguments.only or methods}
    sets = [load(arguments.data, name) for name in NAMES]
    runs = product(methods.values(), sets, range(arguments.splits))
    found = Parallel(-1)(delayed(scores)(*run) for run in runs)
    found = np.reshape(found, (len(methods), len(sets), arguments.splits, -1))
    for place, title in enumerate(
        ("MP", "MR", "PP", "held-out log-likelihood per cell")
    ):
        rows = [
            (
                method,
                *(f"{each.mean():.4f} ± {each.std(ddof=1):.3f}" for each in values),
                f"{values.mean():.3f}",
            )
            for method, values in zip(methods, found[..., place], strict=True)
        ]
        print_table(title, ("method", *NAMES, "mean"), rows)
    draw(arguments.figure, dict(zip(methods, found.mean(axis=2), strict=True)))


if __name__ == "__main__":
    main()
