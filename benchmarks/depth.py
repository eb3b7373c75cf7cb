"""What depth adds to the bare model: three layers' one-step deviance over one's."""

from pathlib import Path

import numpy as np
from common import geometric_mean, print_table
from joblib import Parallel, delayed
from labelled import LABELLED, Labelled
from lead_lag import data_sets
from series import SERIES, Case, command_line

from skdpgds import DPGDSRegressor
from skdpgds.metrics import make_forecast_scorer

SIMULATED = dict(data_sets())


def read(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Return any set's counts and sequence labels."""
    if name in LABELLED:
        case = Labelled.read(folder, name)
        return case.X, case.ids
    return SIMULATED[name] if name in SIMULATED else Case.read(
        folder, name
    ).values, None


def deviances(X: np.ndarray, ids: np.ndarray | None) -> list[float]:
    """Return those of three layers and of one on the last fifth, and a persistence."""
    cut, found = [int(0.8 * len(X))], []
    train, test = np.split(X, cut)
    train_ids, test_ids = (None, None) if ids is None else np.split(ids, cut)
    for layers in (32, (32, 16, 8)):
        model = DPGDSRegressor(layers, blend=False, n_threads=1, random_state=0)
        model.fit(train, sequence_ids=train_ids)
        found.insert(0, -make_forecast_scorer()(model, test, sequence_ids=test_ids))
    return [*found, model.persistence_[0]]


def main() -> None:
    """Print the ratios."""
    asked = command_line(__doc__, [*LABELLED, *SIMULATED, *SERIES]).parse_args()
    found = Parallel(asked.jobs)(
        delayed(deviances)(*read(asked.data, name)) for name in asked.names
    )
    rows = [
        (name, f"{deep:.4g}", f"{flat:.4g}", f"{deep / flat:.2f}", f"{kept:.2f}")
        for name, (deep, flat, kept) in zip(asked.names, found, strict=True)
    ]
    mean = geometric_mean([deep / flat for deep, flat, _ in found])
    header = "data", "three layers", "one", "ratio", "bottom persistence"
    print_table(
        "Deviance", header, [*rows, ("geometric mean", "", "", f"{mean:.3f}", "")]
    )


if __name__ == "__main__":
    main()
