"""The terms that the learned blend mixes, and the inputs that it weighs them by.

Each term forecasts a level that is free of exposure, times the exposure to come.
Nothing here is learned, and all of it uses earlier rows only. `Terms.memory` starts the
running statistics, `Terms.track` advances them, and `Terms.cases` reads them.

The factors on inputs bring their usual range to about one. Saved networks have learned
with these factors, and with these names.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ... import _kernels
from ..._blend.cases import (
    REFERENCE,
    ROOT_VARIANCE,
    Cases,
    Layout,
    named,
    squash,
    stabilised_root,
)
from ..._effects.effects import Factors
from ..._model.likelihoods import Likelihood
from ..averages import SERIES_GAINS
from .drift import drift_factors, fresh_drift, track_drift
from .history import (
    RATIO,
    WEIGHT,
    History,
    Memory,
    Query,
    fresh_ratio,
    phases_or_zeros,
)
from .penalties import LogLosses, loss_penalties, with_reversion
from .settings import SETTINGS

Named = dict[str, np.ndarray]
_EFFECTS = ("season", "covariates")
_DELAYED = ("previous", "earlier", "previous_fast")
_RUNNING_MEAN = list(SERIES_GAINS).index("running_mean")
_UNSEEN_PHASE = -1  # the level of a phase that has had no value yet


def term_names(periods: tuple[int, ...]) -> tuple[str, ...]:
    """Name the terms of a new blend. A saved one keeps its own."""
    names = ["model", *SERIES_GAINS, "floor"]
    for period in periods:
        names += [f"cycle_{period}", f"corrected_cycle_{period}"]
    return tuple(names)


def running_means(memory: Memory) -> np.ndarray:
    """Return each column's mean level over all rows so far."""
    return memory["averages"][0, RATIO, _RUNNING_MEAN]


@dataclass(frozen=True)
class Terms:
    """The scales of one data set, which make the inputs free of its units."""

    unit: float  # the likelihood's variance over its mean
    floor: float  # a small value, for columns that have been empty
    typical: float  # the mean log size of a cell
    periods: tuple[int, ...]
    names: tuple[str, ...]  # of the terms in use
    doubts_reversion: bool = True  # Blends before format 4 learned without that rule.

    model_terms: ClassVar[tuple[str, ...]] = ("model",)

    @property
    def _short_periods(self) -> tuple[int, ...]:
        """Return those that the medium average spans, so that its lag is no drift."""
        span = 2 / SERIES_GAINS["medium_average"]
        return tuple(period for period in self.periods if period < span)

    # Starting a memory.

    def memory(self, levels: np.ndarray, *, weight: float, n_earlier: int) -> Memory:
        """Start from levels of some weight. The running mean has seen earlier rows."""
        n_columns = len(levels)
        averages = fresh_ratio(
            levels, weight=weight, n_columns=n_columns, n_gains=len(SERIES_GAINS)
        )
        averages[0, WEIGHT, _RUNNING_MEAN] += n_earlier
        occupancy = np.minimum(levels / self.unit, 1)
        # The effects, and the terms' losses, lie side by side as if they were columns.
        effects = fresh_ratio(
            0, weight=SETTINGS.first_guess_weight, n_columns=len(_EFFECTS) * n_columns
        )
        losses = fresh_ratio(
            1,
            weight=SETTINGS.first_guess_weight,
            n_columns=len(self.names) * n_columns,
            n_gains=len(SETTINGS.loss_gains),
        )
        memory = {
            "age": np.zeros(n_columns),
            "clipping": self.clipping(levels),
            "averages": averages,
            "previous": levels,
            "earlier": levels,
            "previous_fast": levels,
            "occupied": fresh_ratio(occupancy, weight=weight, n_columns=n_columns),
            "effects": effects,
            "losses": losses,
            **fresh_drift(self._short_periods),
        }
        for period in self.periods:
            for kind in ("cycle", "raw"):
                memory[f"{kind}_{period}"] = fresh_ratio(
                    _UNSEEN_PHASE, weight=0, n_columns=n_columns, n_slots=period
                )
        for period in self.periods:
            memory[f"ratio_{period}"] = self._fresh_correction(n_columns)
        return memory

    def _fresh_correction(self, n_columns: int) -> np.ndarray:
        """Return the memory that `_track_correction` starts from."""
        return fresh_ratio(
            1,
            weight=SETTINGS.first_guess_weight * self.floor,
            n_columns=n_columns,
            n_gains=len(SETTINGS.ratio_gains),
        )

    def clipping(self, levels: np.ndarray) -> np.ndarray:
        """Return the state that clipping starts from, which allows a wide spread."""
        level_weights = np.full(len(levels), SETTINGS.first_guess_weight)
        dispersions = levels + self.unit
        dispersion_weights = np.ones(len(levels))
        latest = levels
        return np.array(
            [levels, level_weights, dispersions, dispersion_weights, latest]
        )

    # Taking in rows. Values, exposure and forecasts are all (n, n_columns).

    def clipped(
        self, memory: Memory, values: np.ndarray, factors: Factors
    ) -> tuple[np.ndarray, Memory]:
        """Cap the surprise that one cell can pass on."""
        state = np.array(memory["clipping"])
        exposure = np.where(np.isnan(values), 0, factors.total)
        values = _kernels.core.clip_spikes(
            values, exposure, state, SETTINGS.clipping_limit, self.unit
        )
        return values, {**memory, "clipping": state}

    def track(
        self,
        memory: Memory,
        values: np.ndarray,
        factors: Factors,
        model: np.ndarray,
        likelihood: Likelihood,
    ) -> History:
        """Take in clipped rows, and the model's forecasts of them, which may be NaN."""
        history = History(memory, seen=~np.isnan(values))
        values = np.nan_to_num(values)
        self._track_terms(
            history, values, factors, likelihood.exposed(model, factors.total)
        )
        one_step = Query(
            history=history,
            origins=np.arange(len(values)),
            horizons=np.ones(len(values), np.int64),
            model=model,
            target=factors,
            likelihood=likelihood,
        )
        self._track_losses(one_step, values)
        return history

    def _track_terms(
        self, history: History, values: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        """Advance all that the terms and inputs are made of, but their losses."""
        seen = history.seen.astype(np.float64)
        exposure = seen * factors.total
        gains = list(SERIES_GAINS.values())
        averages = history.run("averages", values, exposure, gains=gains)
        levels = dict(zip(SERIES_GAINS, averages, strict=True))
        previous = history.delay("previous", levels["last_row"])
        history.delay("earlier", previous)
        history.delay("previous_fast", levels["fast_average"])

        occupied = (values > 0).astype(np.float64)
        history.run("occupied", occupied, seen, gains=[SETTINGS.occupancy_gain])
        history.run(
            "effects",
            np.hstack([np.log(getattr(factors, name)) * seen for name in _EFFECTS]),
            np.tile(seen, len(_EFFECTS)),
            gains=[SETTINGS.effect_gain],
        )
        ratios = self._pooled(values, base=levels[REFERENCE][:-1] * exposure)
        track_drift(history, self._short_periods, ratios, factors)

        # A "cycle" is free of all exposure. A "raw" one still holds the seasons.
        exposures = {
            "cycle": exposure,
            "raw": seen * factors.effort * factors.covariates,
        }
        for period in self.periods:
            self._track_cycles(history, period, values, exposures, factors)

    def _track_cycles(
        self,
        history: History,
        period: int,
        values: np.ndarray,
        exposures: Named,
        factors: Factors,
    ) -> None:
        """Advance each phase's levels, and the correction of the raw ones."""
        phases = phases_or_zeros(factors, period, len(values))
        for kind, exposure in exposures.items():
            history.run(
                f"{kind}_{period}",
                values,
                exposure if period in factors.phases else np.zeros_like(exposure),
                gains=[SETTINGS.cycle_gain],
                phases=phases,
            )
        raw = _cycle_forecast(history, "raw", period, np.arange(len(values)), factors)
        self._track_correction(history, f"ratio_{period}", values, raw)

    def _track_correction(
        self, history: History, name: str, values: np.ndarray, means: np.ndarray
    ) -> None:
        """Advance the ratio of the values to a term's forecasts, which may be NaN."""
        expected = np.where(history.seen & ~np.isnan(means), means + self.floor, 0)
        history.run(name, values + self.floor, expected, gains=SETTINGS.ratio_gains)

    def _track_losses(self, one_step: Query, values: np.ndarray) -> None:
        """Advance the losses of each term's forecasts of the rows."""
        n_rows, n_columns = values.shape
        n_terms = len(self.names)
        terms = self._stacked(one_step, horizons=np.ones((n_rows, 1)))
        # Roots have a constant variance, so Poisson noise gives a loss of about one.
        variance = ROOT_VARIANCE * self.unit
        errors = np.sqrt(terms + variance) - np.sqrt(values + variance)
        losses = (1 / variance * errors**2).swapaxes(0, 1)
        losses = losses.reshape(n_rows, n_terms * n_columns)
        judged = np.tile(one_step.history.seen, n_terms) & ~np.isnan(losses)
        one_step.history.run(
            "losses", losses, judged.astype(np.float64), gains=SETTINGS.loss_gains
        )

    def _pooled(self, levels: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Return the columns' common ratio to a base. No column counts for much."""
        size = self.unit * (SETTINGS.pooling_size * np.exp(self.typical) + 1)
        weights = 1 / (base + size)
        slack = self.floor / size
        pooled_levels = (levels * weights).sum(axis=-1, keepdims=True)
        pooled_base = (base * weights).sum(axis=-1, keepdims=True)
        return (pooled_levels + slack) / (pooled_base + slack)

    # The terms. Each is (n, n_columns), and so are the horizons.

    def _exposure(self, query: Query) -> np.ndarray:
        """Return the exposure to come, with any drift of the seasons."""
        drift = drift_factors(
            query.history, self._short_periods, query.origins, query.target
        )
        return query.target.total * drift

    def _terms(self, query: Query, horizons: np.ndarray) -> Named:
        """Return each term's forecasts, NaN where it has none."""
        exposure = self._exposure(query)
        floor = np.full_like(query.model, self.floor)
        levels = {"model": query.model, **query.levels, "floor": floor}
        terms = {
            name: query.likelihood.exposed(level, exposure)
            for name, level in levels.items()
        }
        for period in self.periods:
            terms[f"cycle_{period}"] = _cycle_forecast(
                query.history, "cycle", period, query.origins, query.target
            )
            raw = _cycle_forecast(
                query.history, "raw", period, query.origins, query.target
            )
            correction = query.tracked(f"ratio_{period}").mean(axis=0)
            terms[f"corrected_cycle_{period}"] = raw * correction
        return terms

    def _stacked(self, query: Query, horizons: np.ndarray) -> np.ndarray:
        """Return the terms in use, (n_terms, n, n_columns)."""
        terms = self._terms(query, horizons)
        stacked = np.array([terms[name] for name in self.names])
        return np.minimum(stacked, query.likelihood.largest, out=stacked)

    def _by_name(self, stacked: np.ndarray) -> Named:
        return dict(zip(self.names, stacked, strict=True))

    # The cases. Each input, direction and scale broadcasts to (n, n_columns).

    def cases(self, query: Query, horizons: np.ndarray, layout: Layout | None) -> Cases:
        """Describe the forecasts to the networks."""
        terms, absent = self._filled_terms(query, horizons)
        recent, lasting = (
            LogLosses.of(losses, absent) for losses in query.tracked("losses")
        )
        penalties = self._by_name(loss_penalties(recent, absent))
        if self.doubts_reversion:
            penalties["model"] = with_reversion(terms, penalties)

        gaps = self._gaps(terms, recent, lasting)
        directions = self._directions(query)
        inputs = {
            "one": np.ones(1),
            "log_horizon": np.log(horizons) - 1,
            "nearness": 2 / horizons - 1,
            **self._column_inputs(query, terms[REFERENCE], recent, lasting),
            **_gap_inputs(gaps),
            **self._loss_inputs(recent, lasting),
            **self._trend_inputs(query),
            **{name: squash(2 * change) for name, change in directions.items()},
            **self._stray_inputs(gaps),
        }
        return Cases.of(
            query.model.shape,
            layout,
            terms=terms,
            penalties=penalties,
            directions=directions,
            inputs=inputs,
            scales=self._scales(terms[REFERENCE], recent, lasting),
        )

    def _filled_terms(
        self, query: Query, horizons: np.ndarray
    ) -> tuple[Named, np.ndarray]:
        """Return the terms, and a mask of where the reference stands in for one."""
        stacked = self._stacked(query, horizons)
        absent = np.isnan(stacked)
        stacked = np.where(absent, stacked[self.names.index(REFERENCE)], stacked)
        return self._by_name(stacked.clip(query.likelihood.smallest)), absent

    def _gaps(self, terms: Named, recent: LogLosses, lasting: LogLosses) -> Named:
        """Return how far each term is above the reference, in the best's deviations."""
        # A loss is a variance. So this is one over the root of their geometric mean.
        per_deviation = np.exp(-0.25 * (recent.best + lasting.best))
        reference = stabilised_root(terms[REFERENCE], self.unit)
        gaps = {}
        for name, term in terms.items():
            gap = stabilised_root(term, self.unit) - reference
            gaps[name] = gap.astype(np.float32) * per_deviation
        return gaps

    def _column_inputs(
        self, query: Query, reference: np.ndarray, recent: LogLosses, lasting: LogLosses
    ) -> Named:
        """Tell how large a column is, how well it is forecast, and how often empty."""
        volume = np.log(reference / self.unit + SETTINGS.volume_floor)
        loss_rise = recent.best - lasting.best
        (occupancy,) = query.tracked("occupied")
        return {
            "volume": squash(0.5 * (volume - self.typical)),
            "least_loss": squash(0.5 * lasting.best),
            "loss_rise": squash(loss_rise),
            "shared_loss_rise": squash(loss_rise.mean(axis=-1, keepdims=True)),
            "occupancy": 2 * occupancy - 1,
        }

    def _loss_inputs(self, recent: LogLosses, lasting: LogLosses) -> Named:
        """Tell each term's log loss over the best one's."""
        return named("lasting_loss", self.names, squash(3 * lasting.over_best))

    def _trend_inputs(self, query: Query) -> Named:
        """Tell the effects to come."""
        return {name: squash(np.log(getattr(query.target, name))) for name in _EFFECTS}

    def _stray_inputs(self, gaps: Named) -> Named:
        """Tell how far the model lies outside the range of the averages."""
        averages = np.array([gaps[name] for name in SERIES_GAINS])
        model = np.array([gaps[name] for name in self.model_terms])
        strays = np.maximum(model - averages.max(axis=0), averages.min(axis=0) - model)
        return named("stray", self.model_terms, np.log1p(strays.clip(0)))

    def _scales(
        self, reference: np.ndarray, recent: LogLosses, lasting: LogLosses
    ) -> Named:
        """Return the dispersions that the spread is made of."""
        recent_dispersion = recent.dispersion()
        lasting_dispersion = lasting.dispersion()
        dispersion = (recent_dispersion + lasting_dispersion) / 2
        relative = dispersion / (reference / self.unit + 1)
        return {
            "recent": recent_dispersion,
            "lasting": lasting_dispersion,
            "relative": relative.mean(axis=-1, keepdims=True),
        }

    def _directions(self, query: Query) -> Named:
        """Return the growth of each column and of all, and the effects' changes.

        An effect's change since the latest rows is a direction, so that the blend can
        correct a profile that is too strong or too weak.
        """
        by_column, pooled = self._log_levels(query)
        directions = _growth("own", by_column) | _growth("shared", pooled)
        (log_effects,) = query.tracked("effects")
        by_effect = np.split(log_effects, len(_EFFECTS), axis=1)
        for name, latest in zip(_EFFECTS, by_effect, strict=True):
            to_come = np.log(getattr(query.target, name))
            directions[f"{name}_change"] = SETTINGS.effect_step * (to_come - latest)
        return directions

    def _log_levels(self, query: Query) -> tuple[Named, Named]:
        """Return each column's levels, and all columns' over their slow average."""
        levels = query.levels | {name: query.tracked(name)[0] for name in _DELAYED}
        del levels["running_mean"]
        by_column = {
            name: np.log((level + self.unit).astype(np.float32) / np.float32(self.unit))
            for name, level in levels.items()
        }
        ratios = self._pooled(np.array(list(levels.values())), levels["slow_average"])
        pooled = dict(zip(levels, np.log(ratios).astype(np.float32), strict=True))
        return by_column, pooled


def _cycle_forecast(
    history: History, kind: str, period: int, origins: np.ndarray, target: Factors
) -> np.ndarray:
    """Forecast from the same phase of recent cycles. "raw" ignores the profiles."""
    if period not in target.phases:
        return np.full((len(origins), history.seen.shape[1]), np.nan)
    levels = history.at_phase(f"{kind}_{period}", origins, target.phases[period])
    exposure = target.effort * target.covariates if kind == "raw" else target.total
    is_unseen = levels < 0
    return np.where(is_unseen, np.nan, levels) * exposure


def _gap_inputs(gaps: Named) -> Named:
    """Tell how far each other term is from the reference."""
    return {
        f"gap:{name}": squash(2 * gap)
        for name, gap in gaps.items()
        if name != REFERENCE
    }


def _growth(whose: str, logs: Named) -> Named:
    """Return a short and a long growth. Two changes must agree, as a step's do not."""
    last = logs["last_row"]
    previous = logs["previous"]
    earlier = logs["earlier"]
    fast = logs["fast_average"]
    return {
        f"{whose}_short_growth": _agreed(last - previous, previous - earlier),
        f"{whose}_long_growth": _agreed(
            2 * (fast - logs["previous_fast"]),
            (fast - logs["medium_average"]) / 2,
            previous - earlier + last - previous,
        ),
    }


def _agreed(*changes: np.ndarray) -> np.ndarray:
    """Return the change that is nearest to zero, or zero if their signs differ."""
    lowest = np.minimum.reduce(changes)
    highest = np.maximum.reduce(changes)
    return np.maximum(lowest, 0) + np.minimum(highest, 0)
