"""Bouncing balls: train on 50 videos, and forecast each next frame of 30 others."""

import numpy as np
from common import PAPER_LAYERS, parser, print_table
from joblib import Parallel, delayed
from scipy import sparse

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_bouncing_balls

# With one layer, the two dynamics are the same model.
VARIANTS = {
    "1 layer": {"n_components": PAPER_LAYERS[:1]},
    "3 layers": {},
    "3 layers, paper's dynamics": {"dynamics": "paper"},
}
BASELINES = "last frame", "linear, from two frames"


def linear_forecast(train: np.ndarray, ids: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Regress a frame on the two before it, by a ridge chosen on training videos."""

    def lagged(X: np.ndarray) -> np.ndarray:
        return np.hstack([X, np.roll(X, 1, axis=0), np.ones((len(X), 1))], dtype=float)

    rows = np.flatnonzero(ids[2:] == ids[:-2]) + 1
    X, Y, early = lagged(train)[rows], train[rows + 1], ids[rows] < 40

    def solved(penalty: float, chosen: np.ndarray) -> np.ndarray:
        A = X[chosen]
        return np.linalg.solve(A.T @ A + penalty * np.eye(X.shape[1]), A.T @ Y[chosen])

    def error(penalty: float) -> float:
        return np.square(Y[~early] - X[~early] @ solved(penalty, early)).sum()

    return (lagged(test) @ solved(min((3, 30, 300), key=error), ids[rows] >= 0)).clip(
        0, 1
    )


def error(length: int, method: str, n_sweeps: int) -> float:
    """Return the squared error per frame, from each video's third frame on."""
    train, train_ids = make_bouncing_balls(50, length, random_state=0)
    test, test_ids = make_bouncing_balls(30, length, random_state=1)
    if method in VARIANTS:
        model = DPGDSRegressor(
            PAPER_LAYERS, blend=False, max_iter=n_sweeps, random_state=0
        )
        model.set_params(**VARIANTS[method]).fit(
            sparse.csr_array(train), sequence_ids=train_ids
        )
        guess = model.predict(test, sequence_ids=test_ids)
    else:
        guess = (
            1.0 * test
            if method == "last frame"
            else linear_forecast(train, train_ids, test)
        )
    rows = np.flatnonzero(test_ids[2:] == test_ids[:-2]) + 1
    return float(np.square(test[rows + 1] - guess[rows]).sum(axis=1).mean())


def main() -> None:
    """Print the errors against length and depth."""
    command = parser(__doc__, data=False, figure=True)
    command.add_argument("--lengths", type=int, nargs="+", default=[10, 50, 200, 600])
    command.add_argument("--sweeps", type=int, default=150)
    command.add_argument("--jobs", type=int, default=1)
    asked, methods = command.parse_args(), (*VARIANTS, *BASELINES)
    tasks = (
        delayed(error)(n, each, asked.sweeps) for each in methods for n in asked.lengths
    )
    found = np.reshape(Parallel(asked.jobs)(tasks), (len(methods), -1))
    rows = [
        [name, *(f"{e:.1f}" for e in own)]
        for name, own in zip(methods, found, strict=True)
    ]
    print_table("Squared error per frame", ("frames", *asked.lengths), rows)
    if asked.figure:
        from matplotlib.figure import Figure

        figure = Figure((6.5, 3.4), layout="constrained")
        ax = figure.subplots()
        for name, own in zip(methods, found, strict=True):
            ax.semilogx(
                asked.lengths, own, "o-" if name in VARIANTS else "s--", label=name
            )
        ax.set(xlabel="frames in a video", ylabel="squared error per frame", ylim=0)
        ax.set_xticks(asked.lengths, map(str, asked.lengths))
        ax.legend(frameon=False)
        figure.savefig(asked.figure, dpi=90)


if __name__ == "__main__":
    main()
