"""Features for a downstream model, on counts with labels: ours, and hand-made ones."""

import numpy as np
from common import geometric_mean, print_table
from joblib import Parallel, delayed
from labelled import LABELLED, SOLVED, Labelled
from series import command_line
from sklearn.model_selection import ParameterGrid

from skdpgds import DPGDSTransformer

# These shape the output alone, so one fit serves them all.
GRID = {"half_lives": [None, (4, 16)], "normalize": [False, True]}
LAYERS = {"auto": "auto", "(32, 16, 8)": (32, 16, 8), "one layer of 56": 56}


def errors(case: Labelled, n_seeds: int) -> dict[str, float]:
    """Return the error of each kind of features. Ours are means over the seeds."""
    rivals = {"averages": False, "averages as shares": True}
    found = {
        name: case.errors(case.hand_made(each))[1] for name, each in rivals.items()
    }
    seeds = [our_errors(case, seed) for seed in range(n_seeds)]
    return found | {name: np.mean([each[name] for each in seeds]) for name in seeds[0]}


def our_errors(case: Labelled, seed: int) -> dict[str, float]:
    """Return the errors of one seed's fits."""
    found, options = {}, {"n_threads": 1, "random_state": seed}
    for name, layers in LAYERS.items():
        model = DPGDSTransformer(layers, **options).fit(**case.rows(case.split))
        grid = [
            case.errors(np.sqrt(model.set_params(**each).transform(**case.rows())))
            for each in ParameterGrid(GRID)
        ]
        found[f"{name}, defaults"], found[f"{name}, searched"] = (
            grid[0][1],
            min(grid)[1],
        )
        if layers == "auto":
            model.set_params(half_lives=None, normalize=False, layers=[0])
            bottom = np.sqrt(model.transform(**case.rows()))
            found["auto, its bottom layer"] = case.errors(bottom)[1]
    return found


def main() -> None:
    """Print the errors. Lower is better, and a constant has one."""
    command = command_line(__doc__, LABELLED)
    command.add_argument("--seeds", type=int, default=3)
    asked = command.parse_args()
    found = Parallel(asked.jobs)(
        delayed(errors)(Labelled.read(asked.data, name), asked.seeds)
        for name in asked.names
    )
    yardstick, rows = (
        np.maximum([each["averages as shares"] for each in found], SOLVED),
        [],
    )
    for method in found[0]:
        own = np.array([each[method] for each in found])
        ratios = np.maximum(own, SOLVED) / yardstick
        rows.append(
            [method, *(f"{e:.3f}" for e in own), f"{geometric_mean(ratios):.2f}"]
        )
    print_table("Held-out error", ("features", *asked.names, "over the shares"), rows)


if __name__ == "__main__":
    main()
