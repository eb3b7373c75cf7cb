"""Hide a tenth of the cells and a few whole rows of real series, and fill them in."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from baselines import made_positive, running_mean
from common import deviance, draw_dots, geometric_mean, print_table
from scipy.signal import lfilter
from series import Case, command_line, for_each
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer


def two_sided(X: np.ndarray, decay: float, factors: np.ndarray) -> np.ndarray:
    """Average the observed rows on both sides, with exponential weights."""

    def sums(values: np.ndarray) -> np.ndarray:
        run = partial(lfilter, [0, 1], [1, -decay], axis=0)
        return run(values) + run(values[::-1])[::-1]

    counts, exposure = np.nan_to_num(X), factors * ~np.isnan(X)
    usual = (counts.sum(axis=0) + 0.5) / (exposure.sum(axis=0) + 0.5)
    return factors * (sums(counts) + 0.02 * usual) / (sums(exposure) + 0.02)


def evaluate(case: Case) -> dict[str, tuple[float, float]]:
    """Return each method's deviance and seconds."""
    rng, truth = np.random.default_rng(0), case.values
    hidden = rng.random(truth.shape) < 0.1
    hidden[rng.permutation(len(truth))[: max(len(truth) // 100, 2)]] = True
    X = np.where(hidden, np.nan, truth)
    rows, model = replace(case, values=X).rows(), case.regressor(n_threads=1)
    patient = case.regressor(n_threads=1, early_stopping=False)

    def loss(filled: np.ndarray) -> float:
        return deviance(truth[hidden], np.asarray(filled)[hidden])

    def at_its_best(method: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Run a method without and with our seasons and covariates."""
        factors = case.factors(model)
        forms = [np.ones(X.shape), factors][: 1 + bool(np.ptp(factors))]
        return min(map(method, forms), key=loss)

    def smoothing(factors: np.ndarray) -> np.ndarray:
        decays = 0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 0.995
        return min((two_sided(X, decay, factors) for decay in decays), key=loss)

    def by_scikit_learn(imputer: Any, factors: np.ndarray) -> np.ndarray:
        imputer.set_params(keep_empty_features=True)
        usual = running_mean(X / factors)[-1]
        return factors * made_positive(imputer.fit_transform(X / factors), usual)

    iterative = IterativeImputer(max_iter=3, n_nearest_features=30, random_state=0)
    peers = {
        "smoothing": smoothing,
        "KNNImputer": partial(by_scikit_learn, KNNImputer(n_neighbors=10)),
        "IterativeImputer": partial(by_scikit_learn, iterative),
    }
    methods: dict[str, Callable[[], np.ndarray]] = {
        "impute": lambda: model.fit(**rows).impute(**rows),
        "reconstruct": model.reconstruct,
        "early_stopping=False": lambda: patient.fit(**rows).impute(**rows),
        **{name: partial(at_its_best, peer) for name, peer in peers.items()},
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
