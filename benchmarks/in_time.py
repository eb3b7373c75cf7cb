"""Real panels in time: learn from all rows so far, and forecast the later ones."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import geometric_mean, parser, print_table
from panel_peers import M
from scipy.special import kl_div
from threadpoolctl import threadpool_limits
from time_peers import (
    HORIZON,
    Forecast,
    boosting,
    came_after,
    ease,
    has_had,
    load_dated,
    own_past,
    row_after,
)

from skdpgds import DPGDSRegressor, Panel

PANELS = "journey", "oulad", "retail"
ORIGIN_SHARES = 0.6, 0.75, 0.9  # of the periods
BAND_QUANTILES = 0.05, 0.95
N_DRAWS = 200
DRAWN_SEQUENCES = 50  # at a time, since draws are dense
SMALLEST_MEAN = 1e-6  # so that one impossible count does not decide the deviance
NO_COLUMN = -1  # fills a list where fewer than M columns are new

RECALL = "Recall"
NEW_RECALL = "Recall of new columns"
DEVIANCE = "Deviance"
BRIER = "Brier score of coming"
COVERAGE = "Totals within the 90% band"
BEST_OF = {RECALL: np.max, NEW_RECALL: np.max, DEVIANCE: np.min, BRIER: np.min}

Method = Callable[[Panel], Forecast]
Scores = dict[str, float]


def top_columns(model: DPGDSRegressor, past: Panel, *, new_only: bool) -> np.ndarray:
    """Return top_m's table as a row of columns for each sequence."""
    table = model.top_m(past, M, new_only=new_only)
    position_of = {label: position for position, label in enumerate(past.ids)}
    top = np.full((len(past), M), NO_COLUMN)
    top[table["sequence"].map(position_of), table["rank"] - 1] = table["feature"]
    return top


def band_of_totals(model: DPGDSRegressor, past: Panel) -> np.ndarray:
    """Return the bounds of each sequence's next total, from drawn rows."""
    totals = []
    for start in range(0, len(past), DRAWN_SEQUENCES):
        some = past[start : start + DRAWN_SEQUENCES]
        draws = model.sample_forecast(1, some, N_DRAWS, random_state=start)
        totals.append(draws.sum(axis=(2, 3)))
    return np.quantile(np.vstack(totals), BAND_QUANTILES, axis=1, method="inverted_cdf")


def ours(past: Panel, *, with_band: bool = False, **settings: Any) -> Forecast:
    """Answer every question from one fit."""
    model = DPGDSRegressor(n_threads=1, random_state=0, **settings).fit(past)
    return Forecast(
        top=top_columns(model, past, new_only=False),
        top_new=top_columns(model, past, new_only=True),
        means=model.predict(past),
        coming=model.forecast_activity(HORIZON, past)[:, -1],
        band=band_of_totals(model, past) if with_band else None,
    )


PEERS: dict[str, Method] = {"own past": own_past, "EASE": ease, "LightGBM": boosting}
METHODS: dict[str, Method] = PEERS | {
    "ours": partial(ours, with_band=True),
    "one layer of 32": partial(ours, n_components=32),
    "one factor": partial(ours, n_components=1),
}


def recall(top: np.ndarray, relevant: np.ndarray) -> float:
    """Return the mean share of the relevant columns that were named, where any are."""
    is_hit = np.take_along_axis(relevant, top, axis=1) & (top != NO_COLUMN)
    has_any = relevant.any(axis=1)
    return float(np.mean(is_hit[has_any].sum(axis=1) / relevant[has_any].sum(axis=1)))


def judge(method: Method, panel: Panel, origin: int) -> Scores:
    """Score what a method forecasts from one origin."""
    past = panel.until(origin)
    forecast = method(past)
    truth = row_after(panel, origin)
    scores = {
        RECALL: recall(forecast.top, truth > 0),
        NEW_RECALL: recall(forecast.top_new, (truth > 0) & ~has_had(past)),
    }
    if forecast.means is not None:
        means = np.maximum(forecast.means, SMALLEST_MEAN, dtype=float)
        scores[DEVIANCE] = 2 * kl_div(truth, means).sum() / len(past)
    if forecast.coming is not None:
        scores[BRIER] = np.square(forecast.coming - came_after(panel, origin)).mean()
    if forecast.band is not None:
        lower, upper = forecast.band
        totals = truth.sum(axis=1)
        scores[COVERAGE] = np.mean((lower <= totals) & (totals <= upper))
    return scores


def mean_scores(method: Method, panel: Panel) -> Scores:
    """Average a method's scores over the origins. Each leaves room for the horizon."""
    n_periods = panel.times.max() + 1
    latest = n_periods - 1 - HORIZON
    origins = [min(int(share * n_periods), latest) for share in ORIGIN_SHARES]
    by_origin = [judge(method, panel, origin) for origin in origins]
    return {
        measure: float(np.mean([scores[measure] for scores in by_origin]))
        for measure in by_origin[0]
    }


def report(measure: str, results: dict[str, list[Scores]], names: list[str]) -> None:
    """Print a measure's table. `results` has each method's scores on each panel."""
    values = {
        method: np.array([scores[measure] for scores in by_panel])
        for method, by_panel in results.items()
        if measure in by_panel[0]
    }
    header = ["method", *names]
    rows = {method: [f"{value:.4f}" for value in values[method]] for method in values}
    peers = [values[method] for method in PEERS if method in values]
    if peers:
        best_peer = BEST_OF[measure](peers, axis=0)
        header.append("over the best peer")
        for method, row in rows.items():
            row.append(f"{geometric_mean(values[method] / best_peer):.3f}")
    print_table(measure, header, [[method, *row] for method, row in rows.items()])


def main() -> None:
    """Print a table for each measure. Everything runs on one thread."""
    command = parser(__doc__)
    command.add_argument("--panels", nargs="+", default=PANELS)
    command.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    asked = command.parse_args()
    warnings.filterwarnings("ignore", "X does not have valid feature names")
    threadpool_limits(1)
    panels = [load_dated(asked.data, name) for name in asked.panels]
    results = {
        method: [mean_scores(METHODS[method], panel) for panel in panels]
        for method in asked.methods
    }
    for measure in (*BEST_OF, COVERAGE):
        report(measure, results, asked.panels)


if __name__ == "__main__":
    main()
