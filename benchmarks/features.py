"""Features for a downstream model, on counts with labels: ours, and the usual ones."""

from typing import Any

import numpy as np
from common import geometric_mean, print_table
from joblib import Parallel, delayed
from labelled import LABELLED, SOLVED, Labelled
from series import command_line
from sklearn.decomposition import NMF, PCA, LatentDirichletAllocation
from sklearn.model_selection import ParameterGrid

from skdpgds import DPGDSRegressor, DPGDSTransformer

# These shape the output alone, so one fit serves them all.
GRID = {"half_lives": [None, (4, 16)], "normalize": [False, True]}


def errors(case: Labelled, peers: bool) -> dict[str, float]:
    """Return the error of each kind of features."""

    def fitted(*layers: Any) -> DPGDSTransformer:
        model = DPGDSTransformer(*layers, n_threads=1, random_state=0)
        return model.fit(**case.rows(case.split))

    def ours(model: DPGDSTransformer, **settings: Any) -> float:
        return case.error(
            np.sqrt(model.set_params(**settings).transform(**case.rows()))
        )

    deep, found = fitted(), {"yardstick": case.error(case.hand_made())}
    for settings in ParameterGrid(GRID):
        name = " and ".join(key for key, value in settings.items() if value)
        found[name or "defaults"] = ours(deep, **settings)
    found["bottom layer"] = ours(deep, layers=[0], half_lives=None, normalize=False)
    found["one layer of 56"] = ours(fitted(56))
    found["regressor"] = np.nan
    if not case.has_classes:
        model = DPGDSRegressor(n_threads=1, random_state=0)
        model.fit(**case.rows(case.split), y=case.targets[: case.split])
        found["regressor"] = case.relative_error(
            model.predict(**case.rows())[case.split :]
        )
    if peers:
        X, width = case.X.astype(float), min(32, case.X.shape[1])
        nmf = NMF(width, solver="mu", beta_loss=1, init="nndsvda", random_state=0)
        lda = LatentDirichletAllocation(width, random_state=0)
        found["PCA"] = case.error(case.reduced(PCA(width, random_state=0), np.sqrt(X)))
        found["NMF"] = case.error(np.sqrt(case.reduced(nmf, X)))
        found["LDA"] = case.error(np.sqrt(case.reduced(lda, X)))
    return found


def main() -> None:
    """Print the errors. Lower is better, and a constant has one."""
    command = command_line(__doc__, LABELLED)
    command.add_argument(
        "--no-peers", action="store_true", help="skip PCA, NMF and LDA"
    )
    asked = command.parse_args()
    found = Parallel(asked.jobs)(
        delayed(errors)(Labelled.read(asked.data, name), not asked.no_peers)
        for name in asked.names
    )
    yardstick, rows = np.maximum([each["yardstick"] for each in found], SOLVED), []
    for method in found[0]:
        own = np.array([each[method] for each in found])
        ratios = (np.maximum(own, SOLVED) / yardstick)[~np.isnan(own)]
        rows.append(
            [method, *(f"{e:.3f}" for e in own), f"{geometric_mean(ratios):.2f}"]
        )
    print_table("Held-out error", ("features", *asked.names, "over yardstick"), rows)


if __name__ == "__main__":
    main()
