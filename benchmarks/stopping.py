"""What early stopping costs: default fits against full runs of 1,000 sweeps."""

import time
from functools import partial

import numpy as np
from common import deviance, print_table
from joblib import Parallel, delayed
from series import SERIES, Case, command_line

from skdpgds import DPGDSTransformer

NARROW = "simulated"  # 4 factors behind 19 columns of large counts


def narrow_table() -> np.ndarray:
    """Simulate daily rhythms in fewer columns than the default has factors."""
    rng, hours = np.random.default_rng(1), np.arange(1200)[:, None]
    states = np.exp(1.5 * np.cos(2 * np.pi * (hours / 24 + rng.random(4))))
    states *= rng.gamma(15, 1 / 15, states.shape)
    return 1.0 * rng.poisson(3000 * states @ rng.dirichlet(np.full(19, 0.5), 4))


def measure(X: np.ndarray, impute: bool, **settings: object) -> list[float]:
    """Return the deviances of a hidden tenth, the later rows' score, and the cost."""
    model = DPGDSTransformer(n_threads=1, **settings)
    hidden = np.random.default_rng(0).random(X.shape) < 0.1
    gaps = np.where(hidden, np.nan, X)
    found = [model.fit(gaps).reconstruct(), model.impute(gaps) if impute else X + 1]
    start, split = time.process_time(), int(0.8 * len(X))
    model.fit(X[:split])
    seconds = time.process_time() - start
    losses = [deviance(X[hidden], each[hidden]) for each in found]
    return [*losses, model.score(X[split:]), seconds, model.n_iter_]


def compare(X: np.ndarray, impute: bool, seed: int) -> list[str]:
    """Return each figure of the default fit, beside the full run's."""
    run = partial(measure, X, impute, random_state=seed)
    pairs = zip(run(), run(early_stopping=False), strict=True)
    return [f"{own:.4g}, {full:.4g} ({own / full:.3f})" for own, full in pairs]


def main() -> None:
    """Print the table."""
    command = command_line(__doc__, [NARROW, *SERIES])
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--no-impute", action="store_true")
    asked = command.parse_args()
    tables = (
        narrow_table() if name == NARROW else Case.read(asked.data, name).values
        for name in asked.names
    )
    found = Parallel(asked.jobs)(
        delayed(compare)(X, not asked.no_impute, asked.seed) for X in tables
    )
    header = "series", "reconstruct", "impute", "score", "seconds", "sweeps"
    rows = [[name, *row] for name, row in zip(asked.names, found, strict=True)]
    print_table("Stopped, full (their ratio)", header, rows)


if __name__ == "__main__":
    main()
