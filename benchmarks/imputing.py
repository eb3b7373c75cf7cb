"""Hide a tenth of the cells and a few whole rows of real series, and fill them in."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from baselines import made_positive
from common import deviance, draw_dots, geometric_mean, print_table
from scipy.signal import lfilter
from series import Case, command_line, for_each
from sklearn.impute import IterativeImputer, KNNImputer

from skdpgds import DPGDSTransformer


def two_sided(X: np.ndarray, decay: float, usual: np.ndarray) -> np.ndarray:
    """Average the observed rows on both sides, with exponential weights."""

    def sums(values: np.ndarray) -> np.ndarray:
        run = partial(lfilter, [0, 1], [1, -decay], axis=0)
        return run(values) + run(values[::-1])[::-1]

    return (sums(np.nan_to_num(X)) + 0.02 * usual) / (sums(~np.isnan(X)) + 0.02)


def evaluate(case: Case) -> dict[str, tuple[float, float]]:
    """Return each method's deviance and seconds."""
    rng, truth = np.random.default_rng(0), case.values
    hidden = rng.random(truth.shape) < 0.1
    hidden[rng.permutation(len(truth))[: max(len(truth) // 100, 2)]] = True
    X = np.where(hidden, np.nan, truth)
    usual = (np.nansum(X, axis=0) + 0.5) / ((~np.isnan(X)).sum(axis=0) + 0.5)
    rows = replace(case, values=X).rows()

    def loss(filled: np.ndarray) -> float:
        return deviance(truth[hidden], np.asarray(filled)[hidden])

    def best_smoothing() -> np.ndarray:
        decays = 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995
        return min((two_sided(X, decay, usual) for decay in decays), key=loss)

    def by_scikit_learn(imputer: KNNImputer | IterativeImputer) -> np.ndarray:
        imputer.set_params(keep_empty_features=True)
        return made_positive(imputer.fit_transform(X), usual)

    bare = DPGDSTransformer(n_threads=1, random_state=0)
    iterative = IterativeImputer(max_iter=3, n_nearest_features=30, random_state=0)
    methods: dict[str, Callable[[], np.ndarray]] = {
        "impute": lambda: case.regressor(n_threads=1).fit(**rows).impute(**rows),
        "reconstruct": lambda: bare.fit(X).reconstruct(),
        "smoothing": best_smoothing,
        "KNNImputer": partial(by_scikit_learn, KNNImputer(n_neighbors=10)),
        "IterativeImputer": partial(by_scikit_learn, iterative),
    }
    found = {}
    for name, method in methods.items():
        start = time.perf_counter()
        found[name] = loss(method()), time.perf_counter() - start
    return found


def main() -> None:
    """Print the deviances over that of `impute`, with the seconds."""
    arguments = command_line(__doc__, figure=True).parse_args()
    found = for_each(evaluate, arguments)
    methods = list(found[arguments.names[0]])
    losses, seconds = np.array([list(each.values()) for each in found.values()]).T
    ratios = (losses / losses[0]).T
    ratios = np.vstack([ratios, geometric_mean(ratios)])
    seconds = np.vstack([seconds.T, geometric_mean(seconds.T)])
    names = [*found, "geometric mean"]
    rows = [
        [name, *(f"{r:.2f} ({s:.0f} s)" for r, s in zip(*each, strict=True))]
        for name, *each in zip(names, ratios, seconds, strict=True)
    ]
    print_table("Deviance over impute's", ("series", *methods), rows)
    others = dict(zip(methods[1:], ratios.T[1:], strict=True))
    draw_dots(arguments.figure, names, {"deviance over that of impute": others})


if __name__ == "__main__":
    main()
