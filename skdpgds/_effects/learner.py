"""Learn seasons and covariates in turn: first on some columns, then on the others.

The first block of columns, the sample, makes every choice: the pooled profiles and
slopes, and how far a column may depart from them. Later blocks only apply those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._input.conditions import of_columns
from .._input.series import Series, spans
from .covariates import (
    Regression,
    Shrinkage,
    choose_shrinkage,
    information_at,
    log_factors,
    shrunk_slopes,
    window_for,
)
from .dataset import Dataset, HeldOut
from .level import ColumnBlock
from .request import SeasonRequest
from .seasons import Cycles, Season, choose_season, grow
from .settings import SETTINGS

# Holidays and promotions fall on some weekdays more than others, so seasons and
# covariates are fitted in turn, this many times.
_N_ROUNDS = 2
_MIN_CYCLES_READ = 3  # even where that is more than `max_rows`
_SAMPLES_PER_BLOCK = 3  # A later block has so many times the sample's columns.


@dataclass(frozen=True)
class _ByColumn:
    """Which effects may differ between columns."""

    periods: set[int]
    covariates: bool


@dataclass(frozen=True)
class _BlockFit:
    """The effects of some columns."""

    columns: np.ndarray
    profiles: dict[int, np.ndarray]  # by period, (n_folds + 1, period, n_columns or 1)
    slopes: np.ndarray | None  # (n_columns, n_covariates)


def usual_effort(exposure: np.ndarray | None) -> np.ndarray | None:
    """Return each column's mean exposure where it was open, or one mean for all."""
    if exposure is None:
        return None
    n_open = np.count_nonzero(exposure, axis=0)
    means = exposure.sum(axis=0) / np.maximum(n_open, 1)
    return np.where(n_open, means, means.max() or 1.0)[None]


def learn_effects(data: Dataset, request: SeasonRequest, unit: float) -> Dataset:
    """Complete the effects, and add factors that forecasts can be trained on fairly."""
    conditions = data.conditions
    periods = request.within(data.series.n_steps)
    periods = [period for period in periods if period in conditions.positions]
    if not periods and conditions.covariates is None:
        return data.under(data.effects)
    regression = None
    if conditions.covariates is not None:
        regression = Regression.spanning(conditions.covariates)
        regression.check(conditions.covariates)

    learner = _Learner(data, regression, periods, unit)
    sample = learner.series.some_columns(SETTINGS.sample_cells)
    sample_fit = learner.fit(sample)
    fits = [sample_fit]
    if learner.differs_by_column:
        fits += [learner.fit(block) for block in _other_blocks(learner.series, sample)]

    kept = [period for period in request.periods if period in learner.periods]
    profiles = {period: learner.joined_profile(period, fits) for period in kept}
    if regression is not None and conditions.covariates is not None:
        slopes = learner.joined_slopes(fits)
        regression = _centred(regression, slopes, conditions.covariates)
    data = data.under(replace(data.effects, profiles=profiles, regression=regression))
    if not kept:
        return data

    season = np.ones((learner.series.n_steps, 1))
    for period in kept:
        season = season * learner.cycles[period].held_out(sample_fit.profiles[period])
    return replace(data, held_out=HeldOut(columns=sample, season=season))


def _other_blocks(series: Series, sample: np.ndarray) -> list[np.ndarray]:
    """Return the columns outside the sample that get their own effects, in blocks."""
    # Where dense blocks of them all would dwarf the data, the quietest stay pooled.
    n_dense_cells = SETTINGS.dense_per_cell * series.summary.n_cells
    n_affordable = max(n_dense_cells, SETTINGS.few_dense_cells) // series.n_steps
    busiest = np.argsort(-series.summary.n_positive, kind="stable")[:n_affordable]
    others = np.setdiff1d(busiest, sample)
    block_size = _SAMPLES_PER_BLOCK * len(sample)
    return [others[start:stop] for start, stop in spans(0, len(others), block_size)]


def _affordable(data: Dataset, periods: list[int]) -> _ByColumn:
    """Let effects differ by column while the table of distinct rows stays small."""
    n_features = data.series.n_features
    budget = max(
        SETTINGS.table_per_cell * data.series.summary.n_cells,
        SETTINGS.table_per_column * n_features,
    )
    smallest, largest = SETTINGS.table_range
    budget = np.clip(budget, smallest, largest)

    def table_fits(keys: list[np.ndarray]) -> bool:
        n_patterns = len(np.unique(np.column_stack(keys), axis=0))
        return bool(n_patterns * n_features <= budget)

    accepted: dict[int, np.ndarray] = {}
    for period in periods:
        phases = data.conditions.positions[period] % period
        if table_fits([*accepted.values(), phases]):
            accepted[period] = phases
    covariates = data.conditions.covariates
    if covariates is None:
        slopes_differ = False
    elif covariates.shape[1] > 1:
        slopes_differ = True  # The caller has brought a dense table already.
    else:
        slopes_differ = table_fits([*accepted.values(), covariates[:, 0]])
    return _ByColumn(periods=set(accepted), covariates=slopes_differ)


def _centred(
    regression: Regression, slopes: np.ndarray, covariates: np.ndarray
) -> Regression:
    """Set the slopes, and offsets that give each column's factors a mean of one."""
    # Centring the logs first keeps them clear of the bound on a factor.
    middle = regression.scaled(covariates).mean(axis=0, keepdims=True)
    offsets = -(middle * slopes[None]).sum(axis=2)
    regression = replace(regression, slopes=slopes[None], offsets=offsets)
    counts: np.ndarray = np.ones(len(covariates))
    if covariates.shape[1] == 1:
        covariates, counts = np.unique(covariates, axis=0, return_counts=True)
    means = np.average(regression.factors(covariates), axis=0, weights=counts)
    return replace(regression, offsets=offsets - np.log(means))


class _Learner:
    """Fits blocks of columns on the latest rows.

    The first block makes the choices, and may drop periods.
    """

    def __init__(
        self,
        data: Dataset,
        regression: Regression | None,
        periods: list[int],
        unit: float,
    ) -> None:
        self.effects = data.effects
        self.regression = regression
        self.periods = periods
        self.unit = unit
        self.by_column = _affordable(data, periods)

        n_steps = data.series.n_steps
        n_read = max(SETTINGS.max_rows, _MIN_CYCLES_READ * max(periods, default=0))
        start = max(n_steps - n_read, 0)
        self.series = data.series.part(start, n_steps) if start else data.series
        self.conditions = data.conditions[start:]
        positions = self.conditions.positions
        self.cycles = {
            period: Cycles(positions[period], period, self.series.bounds)
            for period in periods
        }

        # The choices: each period's season by round, and the shrinkages by round and
        # Newton step. They are made where they are first needed.
        self.seasons: dict[int, list[Season]] = {period: [] for period in periods}
        self.shrinkages: list[list[Shrinkage]] = [[] for _ in range(_N_ROUNDS)]

    @property
    def differs_by_column(self) -> bool:
        """Tell whether the choices give columns any effects of their own."""
        has_stages = any(self.seasons[period][-1].stages for period in self.periods)
        return has_stages or self.by_column.covariates

    def fit(self, columns: np.ndarray) -> _BlockFit:
        """Return each period's profiles, and the covariates' slopes."""
        block = self._read_block(columns)
        profiles: dict[int, np.ndarray] = {}
        slopes = None
        covariate_factors = np.ones((self.series.n_steps, 1))
        for round_index in range(_N_ROUNDS):
            factors = covariate_factors
            for period in self.periods:
                profiles[period] = self._fit_period(
                    block, period, factors, profiles.get(period), round_index
                )
                if self.seasons[period][round_index].helps:
                    factors = factors * self.cycles[period].held_out(profiles[period])
            if self.regression is not None:
                slopes, covariate_factors = self._fit_slopes(
                    block, columns, factors / covariate_factors, slopes, round_index
                )
                block = block.under(covariate_factors)
        if not self.effects.season_required:
            self.periods = [
                period for period in self.periods if self.seasons[period][-1].helps
            ]
        return _BlockFit(columns=columns, profiles=profiles, slopes=slopes)

    def joined_profile(self, period: int, fits: list[_BlockFit]) -> np.ndarray:
        """Return (period, n_features or 1) factors, pooled where no block has any."""
        season = self.seasons[period][-1]
        if not season.stages:
            return fits[0].profiles[period][-1]
        pooled = season.pooled[-1] / season.pooled[-1].mean()
        profile = np.repeat(pooled, self.series.n_features, axis=1)
        for fit in fits:
            profile[:, fit.columns] = fit.profiles[period][-1]
        return profile

    def joined_slopes(self, fits: list[_BlockFit]) -> np.ndarray:
        """Return (n_features or 1, n_covariates) slopes, joined as profiles are."""
        last_round = self.shrinkages[-1]
        slopes = last_round[-1].mean[None]
        if self.by_column.covariates:
            slopes = np.repeat(slopes, self.series.n_features, axis=0)
            for fit in fits:
                slopes[fit.columns] = fit.slopes
        return slopes

    def _read_block(self, columns: np.ndarray) -> ColumnBlock:
        effort = self.effects.factors(self.conditions, columns).effort
        if self.regression is not None and self.conditions.covariates is not None:
            # A cell with a stray covariate is left out, as if it were missing.
            covariates = of_columns(self.conditions.covariates, columns)
            effort = effort * ~self.regression.beyond_reach(covariates).any(axis=2)
        return ColumnBlock.of(
            self.series.dense(columns), effort, self.series.bounds, self.unit
        )

    def _fit_period(
        self,
        block: ColumnBlock,
        period: int,
        other_factors: np.ndarray,
        previous_profiles: np.ndarray | None,
        round_index: int,
    ) -> np.ndarray:
        """Return one period's profiles, given the factors of the other effects."""
        cycles = self.cycles[period]
        previous_factors: np.ndarray | float = 1.0
        if previous_profiles is not None:
            previous_factors = previous_profiles[-1, cycles.phases]
        # A window of whole cycles keeps the season out of the level.
        window = period * math.ceil(SETTINGS.season_window / period)
        means = block.expected(other_factors * previous_factors, window)
        weights = block.weights(means)
        counts = cycles.sums(block.values) * weights
        means = cycles.sums(means / previous_factors) * weights
        chosen = self.seasons[period]
        if len(chosen) == round_index:
            chosen.append(self._choose_season(period, counts, means))
        return grow(chosen[round_index], counts, means)

    def _choose_season(
        self, period: int, counts: np.ndarray, means: np.ndarray
    ) -> Season:
        earlier = self.seasons[period]
        if earlier and not earlier[-1].helps and self.regression is None:
            # Only covariates earn a period that did not help a second try.
            return earlier[-1]
        days = [
            day
            for day in self.periods
            if period % day == 0 and 1 < period // day <= SETTINGS.max_days
        ]
        return choose_season(
            counts,
            means,
            day=max(days, default=None),
            by_column=period in self.by_column.periods,
            asked=self.effects.season_required,
        )

    def _fit_slopes(
        self,
        block: ColumnBlock,
        columns: np.ndarray,
        season: np.ndarray,
        slopes: np.ndarray | None,
        round_index: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take Newton steps. Return the slopes, and the factors that they give."""
        assert self.regression is not None and self.conditions.covariates is not None
        covariates = of_columns(self.conditions.covariates, columns)
        scaled = self.regression.scaled(covariates)
        window = window_for(scaled)
        if slopes is None:
            slopes = np.zeros((len(columns), scaled.shape[2]))
        chosen = self.shrinkages[round_index]
        for step in range(SETTINGS.newton_steps):
            fitted = _centred(self.regression, slopes, covariates)
            recut = block.under(fitted.factors(covariates)) if slopes.any() else block
            information = information_at(
                slopes, recut, scaled, season=season, window=window
            )
            if len(chosen) == step:
                by_column = self.by_column.covariates
                chosen.append(choose_shrinkage(information, by_column=by_column))
            change = shrunk_slopes(information, chosen[step]) - slopes
            # Shorten the step of a column whose log factors would move too far apart.
            excess = np.ptp(log_factors(scaled, change), axis=0) / SETTINGS.max_log_step
            slopes = slopes + change / np.maximum(excess, 1)[:, None]
        return slopes, _centred(self.regression, slopes, covariates).factors(covariates)
