"""Bouncing balls: train on 50 videos, and forecast each next frame of 30 others."""

import numpy as np
from common import PAPER_LAYERS, parser, print_table
from joblib import Parallel, delayed

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_bouncing_balls

VARIANTS = {
    "1 layer": {"n_components": PAPER_LAYERS[:1]},
    "3 layers": {},
    "persistence 0.9": {"persistence": 0.9},
    "persistence 0.5": {"persistence": 0.5},
    "paper's dynamics": {"dynamics": "paper"},
    "3, blended": {"blend": True},
}


def errors(length: int, settings: dict, n_sweeps: int) -> tuple[float, float]:
    """Return the squared error per frame: the model's, and the last frame's."""
    train, train_ids = make_bouncing_balls(50, length, random_state=0)
    test, test_ids = make_bouncing_balls(30, length, random_state=1)
    model = DPGDSRegressor(PAPER_LAYERS, blend=False, max_iter=n_sweeps, random_state=0)
    model.set_params(**settings).fit(train, sequence_ids=train_ids)
    predicted = model.predict(test, sequence_ids=test_ids)
    within = test_ids[1:] == test_ids[:-1]
    ours, repeated = (
        float(np.square(test[1:] - guess[:-1])[within].sum(axis=1).mean())
        for guess in (predicted, test.astype(float))
    )
    return ours, repeated


def main() -> None:
    """Print the errors against length and depth."""
    command = parser(__doc__, data=False)
    command.add_argument("--lengths", type=int, nargs="+", default=[10, 50])
    command.add_argument("--sweeps", type=int, default=300)
    arguments = command.parse_args()
    rows = []
    for length in arguments.lengths:
        found = Parallel(-1)(
            delayed(errors)(length, each, arguments.sweeps)
            for each in VARIANTS.values()
        )
        rows.append(
            (length, *(f"{ours:.1f}" for ours, _ in found), f"{found[0][1]:.1f}")
        )
    header = ("frames", *VARIANTS, "last frame")
    print_table("Squared error per frame", header, rows)


if __name__ == "__main__":
    main()
