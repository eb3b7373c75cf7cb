"""Forecasts of real series: fit on the first 80% of the rows, then move row by row."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import baselines
import numpy as np
from common import deviance, draw_dots, geometric_mean, print_table
from series import Case, command_line, for_each

from skdpgds import DPGDSRegressor
from skdpgds._forecasting.series.terms import Terms

ETS_COLUMNS, ETS_ORIGINS = 16, 41
METHODS = "without the model", "LightGBM", "AutoETS", "seasonal naive"


def without_terms(*prefixes: str) -> AbstractContextManager[Any]:
    """Hide from the blend the terms whose names begin with one of these."""
    terms = Terms._terms

    def blind(self: Terms, *arguments: Any) -> dict[str, np.ndarray]:
        return {
            name: np.nan * term if name.startswith(prefixes) else term
            for name, term in terms(self, *arguments).items()
        }

    return patch.object(Terms, "_terms", blind)


@contextmanager
def without_the_model() -> Iterator[dict[str, Any]]:
    """Hide the model's forecasts from the blend. Yields settings that spare a chain."""
    with without_terms("model"):
        yield {"n_components": 1, "max_iter": 300}


def backtest(model: DPGDSRegressor, case: Case, horizon: int) -> np.ndarray:
    """Return the forecasts of the later rows, NaN for those that come too soon."""
    first = model.forecast(horizon, **case.known(case.split, case.split + horizon))
    later = model.predict(**case.rows(case.split), horizon=horizon)
    return np.vstack([np.nan * first[:-1], first[-1:], later[:-horizon]])


def roll(model: DPGDSRegressor, case: Case) -> tuple[list[float], float]:
    """Return the 90% intervals' coverage, and the time of an update and a forecast."""
    hits: dict[int, list[np.ndarray]] = {1: [], case.far: []}
    seconds = []
    for t in range(case.split, len(case.values)):
        horizon = min(case.far, len(case.values) - t)
        known, row = case.known(t, t + horizon), case.rows(t, t + 1)
        lower, upper = map(np.asarray, model.forecast_interval(horizon, **known))
        start = time.perf_counter()
        means = np.asarray(model.forecast(horizon, **known))
        model.update(**row)
        seconds.append(time.perf_counter() - start)
        for h in (h for h in hits if h <= horizon):
            x, judged = case.values[t + h - 1], means[h - 1] > 5
            inside = (lower[h - 1] <= x) & (x <= upper[h - 1])
            hits[h].append(inside[judged & ~np.isnan(x)])
    covered = map(np.concatenate, hits.values())
    return [c.mean() if len(c) else np.nan for c in covered], np.median(seconds)


def evaluate(case: Case) -> dict[str, Any]:
    """Return each method's deviance over ours at both horizons, and the times."""
    start = time.perf_counter()
    model = case.fitted()
    times, horizons = {"ours": time.perf_counter() - start}, (1, case.far)
    ours = [backtest(model, case, h) for h in horizons]
    with without_the_model() as settings:
        blind = case.fitted(**settings)
        others = {METHODS[0]: [backtest(blind, case, h) for h in horizons]}
    start = time.perf_counter()
    others["LightGBM"] = [baselines.boosted_trees(case, h) for h in horizons]
    times["LightGBM"] = time.perf_counter() - start

    truth, width = case.values[case.split :], case.values.shape[1]
    rng = np.random.default_rng(0)
    columns = rng.permutation(width)[:ETS_COLUMNS]
    origins = rng.permutation(len(truth) - case.far + 1)[:ETS_ORIGINS]

    def auto_ets(case: Case) -> list[np.ndarray]:
        found, seconds = baselines.auto_ets(case, columns, case.split + origins)
        times.setdefault("AutoETS", seconds * width / len(columns))
        means = [np.full(truth.shape, np.nan) for _ in horizons]
        for out, h in zip(means, horizons, strict=True):
            out[np.ix_(origins + h - 1, columns)] = found[:, h - 1]
        return means

    def seasonal_naive(case: Case) -> list[np.ndarray]:
        return [baselines.seasonal_naive(case, h) for h in horizons]

    def against(theirs: np.ndarray, own: np.ndarray) -> float:
        both = np.where(np.isnan(theirs + own), np.nan, truth)
        return deviance(both, theirs) / deviance(both, own)

    ratios = {name: list(map(against, each, ours)) for name, each in others.items()}
    # These two cannot take covariates. So they also run on the counts over our factors,
    # and the better form counts.
    factors = case.factors(model)
    adjusted = replace(case, values=case.values / factors, periods=())
    for name, method in zip(METHODS[2:], (auto_ets, seasonal_naive), strict=True):
        forms = [method(case)]
        if np.ptp(factors):
            forms.append([each * factors[case.split :] for each in method(adjusted)])
        ratios[name] = np.min([list(map(against, each, ours)) for each in forms], 0)

    weight = model.blend_weights_["model"]
    coverage, times["step"] = roll(model, case)
    return {"ratios": ratios, "times": times, "coverage": coverage, "weight": weight}


def main() -> None:
    """Print the accuracy, and the times."""
    arguments = command_line(__doc__, figure=True).parse_args()
    found = for_each(evaluate, arguments)
    ratios = np.array([list(each["ratios"].values()) for each in found.values()])
    ratios = np.concatenate([ratios, geometric_mean(ratios)[None]])
    names = [*found, "geometric mean"]
    rows = [
        [name, *(f"{near:.2f}, {far:.2f}" for near, far in pairs)]
        for name, pairs in zip(names, ratios, strict=True)
    ]
    print_table("Deviance over ours: one step, far", ("series", *METHODS), rows)
    rows = [
        [
            name,
            f"{each['weight']:.2f}",
            ", ".join(f"{share:.1%}" for share in each["coverage"]),
            *(f"{each['times'][key]:.0f}" for key in ("ours", "LightGBM", "AutoETS")),
            f"{1e3 * each['times']['step']:.0f}",
        ]
        for name, each in found.items()
    ]
    header = "series", "model's weight", "coverage", "fit, s", "LightGBM, s"
    print_table("The rest", (*header, "AutoETS, s", "update + forecast, ms"), rows)
    panels = {
        f"deviance over ours, {label}": dict(zip(METHODS, each, strict=True))
        for label, each in zip(("one step", "far"), ratios.T, strict=True)
    }
    draw_dots(arguments.figure, names, panels)


if __name__ == "__main__":
    main()
