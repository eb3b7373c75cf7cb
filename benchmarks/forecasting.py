"""Rolling-origin forecasts: fit on the first 80% of the rows, then move row by row."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from common import FILES, deviance, load, parser, print_table
from joblib import Parallel, delayed
from scipy.stats import poisson

from skdpgds import DPGDSRegressor
from skdpgds.datasets import make_dpgds
from skdpgds.metrics import top_m_precision

HORIZONS = (1, 5, 20)
LONGEST = max(HORIZONS)
# Forecasts, lower ends and upper ends: (3, n_origins, LONGEST, n_features).
Forecasts = np.ndarray


def data_sets(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the real matrices, and three simulated ones."""
    for name in FILES:
        yield name, load(folder, name)
    rng = np.random.default_rng(0)
    yield "simulated", make_dpgds(400, 200, (8, 4), delta=100, random_state=0)[0]
    # A wave of activity passes round six groups of columns, one group per row.
    components = make_dpgds(1, 200, 6, random_state=0)[1].components
    levels = 0.05 + np.eye(6)[np.arange(400) % 6] * rng.gamma(10, 0.1, (400, 1))
    yield "lead-lag", rng.poisson(1500 * levels @ components)
    # Five working days alike, and a quieter weekend with topics of its own.
    weekend = (np.arange(400) % 7 >= 5)[:, None]
    levels = np.where(weekend, [0.1, 0.1, 0.1, 0.1, 0.6, 0.6], [1, 1, 1, 1, 0.1, 0.1])
    yield (
        "weekly",
        rng.poisson(400 * (levels * rng.gamma(20, 0.05, (400, 6))) @ components),
    )


def from_model(model: DPGDSRegressor, X: np.ndarray, split: int) -> Forecasts:
    """Forecast, take in the next row, and repeat."""
    steps = []
    for t in range(split, len(X)):
        steps.append([model.forecast(LONGEST), *model.forecast_interval(LONGEST)])
        model.update(X[t : t + 1])
    return np.swapaxes(steps, 0, 1)


def with_poisson_intervals(means: np.ndarray) -> Forecasts:
    """Give a baseline the intervals that its own likelihood implies."""
    ends = np.zeros((2, *means.shape))
    at = np.array(HORIZONS) - 1
    ends[:, :, at] = poisson.interval(0.9, means[:, at])
    return np.array([means, *ends])


def running_mean(X: np.ndarray) -> np.ndarray:
    """Return each column's mean so far, with half a count added to keep it positive."""
    return (np.cumsum(X, axis=0) + 0.5) / np.arange(1, len(X) + 1)[:, None]


def tuned_smoothing(X: np.ndarray, split: int) -> np.ndarray:
    """Mix an exponential average with the running mean, tuned for each horizon."""
    mean, averages = running_mean(X), []
    for gain in (1, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.04, 0.02):
        average = X.astype(float)
        for t in range(1, len(X)):
            average[t] = average[t - 1] + gain * (X[t] - average[t - 1])
        averages.append(average)
    out = np.ones((len(X) - split, LONGEST, X.shape[1]))
    shares = (0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.99)
    for horizon in HORIZONS:
        lag = min(horizon, split // 2)
        mixes = (
            s * average + (1 - s) * mean for average, s in product(averages, shares)
        )
        best = min(mixes, key=lambda mix: deviance(X[lag:split], mix[: split - lag]))
        out[:, horizon - 1] = best[split - 1 : -1]
    return out


def auto_ets(X: np.ndarray, split: int, season: int) -> Forecasts:
    """Fit StatsForecast's AutoETS to each column, and roll it on without refitting."""
    from statsforecast.models import AutoETS

    out = np.empty((3, len(X) - split, LONGEST, X.shape[1]))
    for v, column in enumerate(X.T.astype(float)):
        if np.ptp(column[:split]) == 0:  # It cannot roll on from a constant.
            out[..., v] = running_mean(X[:, [v]])[split - 1 : -1]
            continue
        model = AutoETS(season_length=season, model="AZZ").fit(column[:split])
        for t in range(split, len(X)):
            found = model.forward(column[:t], LONGEST, level=[90])
            out[:, t - split, :, v] = [found[key] for key in ("mean", "lo-90", "hi-90")]
    return np.maximum(out, 0)


def evaluate(name: str, X: np.ndarray, library: bool) -> dict[str, dict]:
    """Return every figure for one data set, by table and then by row."""
    split = int(0.8 * len(X))
    blend = DPGDSRegressor(random_state=0).fit(X[:split])
    bare = DPGDSRegressor(blend=False, random_state=0).fit(X[:split])
    totals = blend.forecast(500).sum(axis=1) / X[split - 10 : split].sum(axis=1).mean()
    mean = running_mean(X)[split - 1 : -1, None].repeat(LONGEST, axis=1)
    last = X[split - 1 : -1, None].repeat(LONGEST, axis=1)
    methods = {
        "blend": from_model(blend, X, split),
        "bare model": from_model(bare, X, split),
        "tuned smoothing": with_poisson_intervals(tuned_smoothing(X, split)),
        "last row": with_poisson_intervals(last),
        "mean": with_poisson_intervals(mean),
    }
    if library:
        methods["AutoETS"] = auto_ets(X, split, 7 if name == "weekly" else 1)
    # A forecast of zero has infinite deviance, so these get 5% of the mean.
    for method in {"last row", "AutoETS"} & methods.keys():
        methods[method][0] = 0.95 * methods[method][0] + 0.05 * mean

    figures: dict[str, dict] = {"deviance": {}, "precision": {}, "intervals": {}}
    for horizon, (method, forecasts) in product(HORIZONS, methods.items()):
        truth = X[split + horizon - 1 :]
        if not len(truth):
            continue
        means, lower, upper = forecasts[:, : len(truth), horizon - 1]
        row, large = (horizon, method), means > 5
        figures["deviance"][row] = f"{deviance(truth, means):.3f}"
        figures["precision"][row] = f"{top_m_precision(truth, means):.3f}"
        covered = ((lower <= truth) & (truth <= upper))[large].mean()
        figures["intervals"][row] = (
            f"{covered:.0%} / {(upper - lower)[large].mean():.0f}"
        )
    figures["blend"] = {
        (1, "model's weight"): f"{blend.blend_weights_['model']:.2f}",
        ("1-500", "total / recent totals"): f"{totals.min():.2f}-{totals.max():.2f}",
    }
    return figures


def main() -> None:
    """Print one table for each kind of figure."""
    command = parser(__doc__)
    command.add_argument("--no-library", action="store_true", help="skip AutoETS")
    arguments = command.parse_args()
    sets = dict(data_sets(arguments.data))
    results = Parallel(-1)(
        delayed(evaluate)(name, X, not arguments.no_library) for name, X in sets.items()
    )
    for table, rows in results[0].items():
        lines = [
            (*row, *(each[table].get(row, "n/a") for each in results)) for row in rows
        ]
        print_table(table, ("horizon", "method", *sets), lines)


if __name__ == "__main__":
    main()
