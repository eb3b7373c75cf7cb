"""Features for a downstream model: ours, LDA's and the raw counts.

From the other columns up to row t, a ridge regression predicts log(1 + x) of the
20 busiest columns at row t + 1. Everything is fitted on the first 80% of the rows.
"""

import numpy as np
from common import ICEWS, load, parser, print_table
from joblib import Parallel, delayed
from sklearn.decomposition import LatentDirichletAllocation
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdpgds import DPGDSTransformer
from skdpgds.datasets import make_dpgds

FEATURES = {
    "raw counts": FunctionTransformer(),
    "LDA, 32 topics": LatentDirichletAllocation(32, max_iter=20, random_state=0),
    "DPGDS, bottom layer": DPGDSTransformer(layers=[0], random_state=0),
    "DPGDS, all layers": DPGDSTransformer(random_state=0),
}


def error(features: object, counts: np.ndarray) -> str:
    """Return the squared error on the last fifth, over that of the training mean."""
    split = int(0.8 * len(counts))
    busiest = np.argsort(-counts[:split].sum(axis=0), kind="stable")[:20]
    X, y = np.delete(counts, busiest, axis=1)[:-1], np.log1p(counts[1:, busiest])
    ridge = RidgeCV(np.logspace(-3, 5, 17))
    model = make_pipeline(features, FunctionTransformer(np.sqrt), ridge).fit(
        X[:split], y[:split]
    )
    ours, plain = (
        np.square(y[split:] - guess).mean()
        for guess in (model.predict(X)[split:], y[:split].mean(axis=0))
    )
    return f"{ours / plain:.2f}"


def main() -> None:
    """Print the relative errors. Lower is better."""
    folder = parser(__doc__).parse_args().data
    sets = {name: load(folder, name) for name in (ICEWS, "ICEWS 07-09", "SOTU")}
    sets["simulated"] = make_dpgds(400, 200, (8, 4), delta=5, random_state=0)[0]
    rows = [
        (name, *Parallel(-1)(delayed(error)(features, X) for X in sets.values()))
        for name, features in FEATURES.items()
    ]
    print_table("Squared error / that of the mean", ("features", *sets), rows)


if __name__ == "__main__":
    main()
