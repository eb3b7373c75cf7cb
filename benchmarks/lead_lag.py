"""Simulated series in which one group of columns leads to another."""

from collections.abc import Iterator

import numpy as np
from common import deviance, parser, print_table

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_dpgds

N_STEPS, SPLIT = 400, 320


def data_sets() -> Iterator[tuple[str, np.ndarray]]:
    """Yield three kinds of dynamics."""
    rng = np.random.default_rng(0)
    # A wave of activity passes round six groups of columns, one group per row.
    components = make_dpgds(1, 200, 6, random_state=0)[1].components
    levels = 0.05 + np.eye(6)[np.arange(N_STEPS) % 6] * rng.gamma(10, 0.1, (N_STEPS, 1))
    yield "a wave", rng.poisson(1500 * levels @ components)
    # One group is random, and three others repeat it one, two and three rows later.
    shocks = rng.gamma(1, size=N_STEPS + 3) + 0.02
    levels = np.transpose([shocks[3 - lag :][:N_STEPS] for lag in range(4)])
    groups = np.kron(np.eye(4), rng.dirichlet(np.ones(10)))
    yield "echoes", rng.poisson(300 * levels @ groups)
    yield "make_dpgds", make_dpgds(N_STEPS, 200, (8, 4), delta=100, random_state=0)[0]


def loss(X: np.ndarray, **settings: object) -> float:
    """Return the deviance of one-step forecasts."""
    model = DPGDSRegressor(n_threads=1, random_state=0, **settings).fit(X[:SPLIT])
    return deviance(X[SPLIT + 1 :], model.predict(X[SPLIT:-1]))


def main() -> None:
    """Print each method's deviance over that of tuned smoothing."""
    # These are slow to import, and others need only the data sets.
    from baselines import tuned_smoothing
    from forecasting import without_the_model

    command = parser(__doc__, data=False)
    command.add_argument("--sweeps", type=int, default=1000, help="of a fit, at most")
    n_sweeps = command.parse_args().sweeps
    rows = []
    for name, X in data_sets():
        losses = [
            loss(X, max_iter=n_sweeps),
            loss(X, max_iter=n_sweeps, n_components=32),
            loss(X, max_iter=n_sweeps, blend=False),
        ]
        with without_the_model() as settings:
            settings["max_iter"] = min(settings["max_iter"], n_sweeps)
            losses.append(loss(X, **settings))
        smoothing = deviance(X[SPLIT + 1 :], tuned_smoothing(X, SPLIT, 1)[1:])
        rows.append((name, *(f"{value / smoothing:.2f}" for value in losses)))
    header = "data", "default", "one layer", "bare model", "without the model"
    print_table("Deviance over tuned smoothing's", header, rows)


if __name__ == "__main__":
    main()
