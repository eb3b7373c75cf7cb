"""How often the 90% bands of kept draws hold the true rates of simulated data."""

from typing import Any

import numpy as np
from common import parser, print_table
from scipy import stats

from skdpgds import DPGDSTransformer
from skdpgds.datasets import make_dpgds

LEVELS = np.array([0.05, 0.95])
N_BATCHES = 4  # of the stream. All methods are judged on the last.
DATA: dict[str, dict[str, Any]] = {
    "6 counts a cell": {},
    "0.6 counts a cell": {"delta": 3},
    "in bursts": {"likelihood": "negative_binomial"},
}


def band_of(model: DPGDSTransformer) -> np.ndarray:
    """Return the band of the rates: (2, n_steps, n_features)."""
    draws = {name: values[0] for name, values in model.draws_.items()}
    rates = (draws["delta"][:, None, None] * draws["theta_0"]) @ draws["components"]
    return np.quantile(rates, LEVELS, axis=0)


def bands(X: np.ndarray, **settings: Any) -> dict[str, np.ndarray]:
    """Return each method's band. The baseline is Jeffreys' interval of a count."""
    stream = DPGDSTransformer(solver="sgmcmc", **settings)
    for batch in np.split(X, N_BATCHES):
        stream.partial_fit(batch)
    return {
        "gibbs": band_of(DPGDSTransformer(**settings).fit(X)),
        "sgmcmc": band_of(DPGDSTransformer(solver="sgmcmc", **settings).fit(X)),
        "partial_fit": band_of(stream),
        "each count alone": stats.gamma.ppf(LEVELS[:, None, None], X + 0.5),
    }


def main() -> None:
    """Print the share of rates inside each band, and its mean width."""
    command = parser(__doc__, data=False)
    command.add_argument("--seeds", type=int, default=3, help="how many")
    command.add_argument("--sweeps", type=int, default=1000, help="of a fit")
    asked = command.parse_args()
    rows = []
    for name, options in DATA.items():
        results: dict[str, list[tuple[float, float]]] = {}
        for seed in range(asked.seeds):
            X, truth = make_dpgds(400, random_state=seed, **options)
            judged = slice(-len(X) // N_BATCHES, None)
            rates = truth.delta * truth.theta[0][judged] @ truth.components
            by_method = bands(
                X,
                n_components=(8, 4),
                likelihood=options.get("likelihood", "poisson"),
                max_iter=asked.sweeps,
                keep_draws=asked.sweeps // 4,
                random_state=seed,
            )
            for method, band in by_method.items():
                lower, upper = band[:, judged]
                coverage = np.mean((lower <= rates) & (rates <= upper))
                width = np.mean(upper - lower)
                results.setdefault(method, []).append((coverage, width))
        means = [np.mean(by_seed, axis=0) for by_seed in results.values()]
        rows.append((name, *(f"{share:.0%} ({width:.1f})" for share, width in means)))
    print_table("Rates inside the 90% band (its width)", ("data", *results), rows)


if __name__ == "__main__":
    main()
