"""Bouncing balls: train on 50 videos, and forecast each next frame of 30 others."""

import numpy as np
from common import PAPER_LAYERS, parser, print_table
from joblib import Parallel, delayed

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_bouncing_balls

VARIANTS = ((1, False), (2, False), (3, False), (3, True))


def errors(length: int, depth: int, blend: bool, n_sweeps: int) -> tuple[float, float]:
    """Return the squared error per frame: the model's, and the last frame's."""
    train, train_ids = make_bouncing_balls(50, length, random_state=0)
    test, test_ids = make_bouncing_balls(30, length, random_state=1)
    model = DPGDSRegressor(PAPER_LAYERS[:depth], blend=blend, max_iter=n_sweeps)
    model.set_params(random_state=0).fit(train, sequence_ids=train_ids)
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
            delayed(errors)(length, *variant, arguments.sweeps) for variant in VARIANTS
        )
        rows.append(
            (length, *(f"{ours:.1f}" for ours, _ in found), f"{found[0][1]:.1f}")
        )
    header = ("frames", "1 layer", "2 layers", "3 layers", "3, blended", "last frame")
    print_table("Squared error per frame", header, rows)


if __name__ == "__main__":
    main()
