"""Learn seasons and covariates in turn: first on some columns, then on the others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._input.conditions import Conditions, of_columns
from .._input.series import Series, spans
from . import covariates, seasons
from .covariates import Regression, Shrinkage
from .dataset import Dataset, HeldOut
from .effects import Effects
from .level import ColumnBlock
from .request import SeasonRequest
from .settings import SETTINGS


@dataclass
class _Choices:
    """What the first block settles for all columns, by round."""

    by_column: dict[int | str, bool]
    seasons: dict[tuple[int, int], seasons.Season] = field(default_factory=dict)
    shrinkages: dict[tuple[int, int], Shrinkage] = field(default_factory=dict)


def usual_effort(exposure: np.ndarray | None) -> np.ndarray | None:
    """Return each column's mean exposure where it was open, or one mean for all."""
    if exposure is None:
        return None
    n_open = np.count_nonzero(exposure, axis=0)
    means = exposure.sum(axis=0) / np.maximum(n_open, 1)
    return np.where(n_open, means, means.max() or 1.0)[None]


def learn_effects(data: Dataset, request: SeasonRequest, unit: float) -> Dataset:
    """Complete the effects, and add factors that forecasts can be trained on fairly."""
    series, conditions, effects = data.series, data.conditions, data.effects
    periods = [p for p in request.within(series.n_steps) if p in conditions.positions]
    if not periods and conditions.covariates is None:
        return data.under(effects)
    regression = None
    if conditions.covariates is not None:
        regression = Regression.spanning(conditions.covariates)
        regression.check(conditions.covariates)
    choices = _Choices(by_column=_affordable(series, conditions, periods))
    start = max(series.n_steps - max([SETTINGS.max_rows, *(3 * p for p in periods)]), 0)
    recent = series.part(start, series.n_steps) if start else series
    learner = _Learner(recent, conditions[start:], effects, regression, periods, unit)
    sample = recent.some_columns(SETTINGS.sample_cells)
    found = [(sample, *learner.fit(sample, choices))]
    last = max(number for number, _ in [(0, 0), *choices.seasons])
    final = {p: choices.seasons[last, p] for p in learner.periods}
    if any(s.stages for s in final.values()) or choices.by_column.get("covariates"):
        # Where dense blocks of them all would dwarf the data, the quietest stay pooled.
        n_dense = SETTINGS.dense_per_cell * recent.summary.n_cells
        n_affordable = max(n_dense, SETTINGS.few_dense_cells) // recent.n_steps
        busiest = np.argsort(-recent.summary.n_positive, kind="stable")[:n_affordable]
        rest = np.setdiff1d(busiest, sample)
        for ends in spans(0, len(rest), 3 * len(sample)):
            found.append(
                (rest[slice(*ends)], *learner.fit(rest[slice(*ends)], choices))
            )

    profiles, held_out = {}, np.ones((recent.n_steps, 1))
    for period in (p for p in request.periods if p in final):
        pooled = final[period].pooled[-1] / final[period].pooled[-1].mean()
        profiles[period] = found[0][1][period][-1]
        if final[period].stages:
            profiles[period] = np.repeat(pooled, series.n_features, axis=1)
            for columns, grown, _ in found:
                profiles[period][:, columns] = grown[period][-1]
        held_out = held_out * learner.cycles[period].held_out(found[0][1][period])
    if regression is not None and conditions.covariates is not None:
        slopes = choices.shrinkages[max(choices.shrinkages)].mean[None]
        if choices.by_column["covariates"]:
            slopes = np.repeat(slopes, series.n_features, axis=0)
            for columns, _, own in found:
                slopes[columns] = own
        regression = _centred(
            replace(regression, slopes=slopes[None]), conditions.covariates
        )
    data = data.under(replace(effects, profiles=profiles, regression=regression))
    return replace(data, held_out=HeldOut(sample, held_out)) if profiles else data


def _affordable(
    series: Series, conditions: Conditions, periods: list[int]
) -> dict[int | str, bool]:
    """Let effects differ by column while the table of distinct rows stays small."""
    budget = max(
        SETTINGS.table_per_cell * series.summary.n_cells,
        SETTINGS.table_per_column * series.n_features,
    )
    budget = np.clip(budget, *SETTINGS.table_range)
    wanted: dict[int | str, np.ndarray] = {
        p: conditions.positions[p] % p for p in periods
    }
    values, found = conditions.covariates, {}
    keys: list[np.ndarray] = []
    if values is not None:
        wanted["covariates"] = values[:, 0]
    for name, key in wanted.items():
        n_patterns = len(np.unique(np.column_stack([*keys, key]), axis=0))
        found[name] = bool(n_patterns * series.n_features <= budget)
        keys += [key] * found[name]
    if values is not None and values.shape[1] > 1:
        found["covariates"] = True  # The caller has brought a dense table already.
    return found


def _centred(regression: Regression, values: np.ndarray) -> Regression:
    """Set the offsets so that each column's factors have a mean of one."""
    middle = regression.scaled(values).mean(axis=0, keepdims=True)
    regression = replace(regression, offsets=-(middle * regression.slopes).sum(axis=2))
    counts: np.ndarray = np.ones(len(values))
    if values.shape[1] == 1:
        values, counts = np.unique(values, axis=0, return_counts=True)
    means = np.average(regression.factors(values), axis=0, weights=counts)
    return replace(regression, offsets=regression.offsets - np.log(means))


class _Learner:
    """Fits a block of columns. The first makes the choices, and may drop periods."""

    def __init__(
        self,
        series: Series,
        conditions: Conditions,
        effects: Effects,
        regression: Regression | None,
        periods: list[int],
        unit: float,
    ) -> None:
        self.series, self.conditions, self.effects = series, conditions, effects
        self.regression, self.periods, self.unit = regression, periods, unit
        self.cycles = {
            period: seasons.Cycles(conditions.positions[period], period, series.bounds)
            for period in periods
        }

    def fit(
        self, columns: np.ndarray, choices: _Choices
    ) -> tuple[dict[int, np.ndarray], np.ndarray | None]:
        """Return each period's profiles, and the covariates' slopes."""
        effort = self.effects.factors(self.conditions, columns).effort
        if self.regression is not None and self.conditions.covariates is not None:
            given = of_columns(self.conditions.covariates, columns)
            effort = effort * ~self.regression.beyond_reach(given).any(axis=2)
        block = ColumnBlock.of(
            self.series.dense(columns), effort, self.series.bounds, self.unit
        )
        profiles: dict[int, np.ndarray] = {}
        slopes, others = None, np.ones((self.series.n_steps, 1))
        # Holidays and promotions fall on some weekdays more than others, so alternate.
        for number in range(2):
            factors = others
            for period in list(self.periods):
                if self._fit_period(block, period, factors, profiles, choices, number):
                    factors = factors * self.cycles[period].held_out(profiles[period])
            if self.regression is not None:
                slopes, others = self._fit_slopes(
                    block, columns, factors / others, slopes, choices, number
                )
                block = block.under(others)
        if not self.effects.needs_place:
            self.periods = [p for p in self.periods if choices.seasons[1, p].helps]
        return profiles, slopes

    def _fit_period(
        self,
        block: ColumnBlock,
        period: int,
        others: np.ndarray,
        profiles: dict[int, np.ndarray],
        choices: _Choices,
        number: int,
    ) -> bool:
        cycles = self.cycles[period]
        own = profiles[period][-1, cycles.phases] if period in profiles else 1.0
        means = block.expected(
            others * own, period * -(-SETTINGS.season_window // period)
        )
        weights = block.weights(means)
        counts, means = (
            cycles.sums(block.values) * weights,
            cycles.sums(means / own) * weights,
        )
        if (number, period) not in choices.seasons:
            days = [p for p in self.periods if p < period and period % p == 0]
            days = [p for p in days if period / p <= SETTINGS.max_days]
            by_column = choices.by_column[period]
            earlier = choices.seasons.get((number - 1, period))
            if earlier is None or earlier.helps or self.regression is not None:
                earlier = seasons.choose_season(
                    counts,
                    means,
                    max(days, default=None),
                    by_column,
                    self.effects.needs_place,
                )
            choices.seasons[number, period] = earlier
        profiles[period] = seasons.grow(choices.seasons[number, period], counts, means)
        return choices.seasons[number, period].helps

    def _fit_slopes(
        self,
        block: ColumnBlock,
        columns: np.ndarray,
        season: np.ndarray,
        slopes: np.ndarray | None,
        choices: _Choices,
        number: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        assert self.regression is not None and self.conditions.covariates is not None
        values = of_columns(self.conditions.covariates, columns)
        scaled = self.regression.scaled(values)
        window = covariates.window_for(scaled)
        if slopes is None:
            slopes = np.zeros((len(columns), scaled.shape[2]))
        for step in range(SETTINGS.newton_steps):
            fitted = _centred(replace(self.regression, slopes=slopes[None]), values)
            own = block.under(fitted.factors(values)) if slopes.any() else block
            evidence = covariates.information(own, scaled, season, slopes, window)
            if (number, step) not in choices.shrinkages:
                choices.shrinkages[number, step] = covariates.choose_shrinkage(
                    *evidence, choices.by_column["covariates"]
                )
            change = (
                covariates.shrunk(choices.shrinkages[number, step], *evidence) - slopes
            )
            logs = np.einsum(
                "tvp,vp->tv",
                np.broadcast_to(scaled, (len(scaled), *slopes.shape)),
                change,
            )
            lengths = np.ptp(logs, axis=0) / SETTINGS.max_log_step
            slopes = slopes + change / np.maximum(lengths, 1)[:, None]
        fitted = _centred(replace(self.regression, slopes=slopes[None]), values)
        return slopes, fitted.factors(values)
