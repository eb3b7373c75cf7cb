"""The terms that the learned blend mixes, and the inputs that it weighs them by.

Each term forecasts a level that is free of exposure, times the exposure to come.
Nothing here is learned, and all of it uses earlier rows only.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ... import _kernels
from ..._blend.cases import (
    ABSENT,
    REFERENCE,
    Cases,
    Layout,
    TrainingRange,
    named,
    squash,
)
from ..._effects.effects import Factors
from ..._model.likelihoods import Likelihood
from ..averages import SERIES_GAINS
from .drift import drift_factors, fresh_drift, track_drift
from .history import History, Memory, Query, fresh
from .settings import SETTINGS

Named = dict[str, np.ndarray]
_CYCLES = "cycle", "raw"
_EFFECTS = "season", "covariates"
_DELAYED = "previous", "earlier", "previous_fast"


def term_names(periods: tuple[int, ...]) -> tuple[str, ...]:
    """Name the terms of a new blend. A saved one keeps its own."""
    cycles = [f"{kind}_{p}" for p in periods for kind in ("cycle", "corrected_cycle")]
    return "model", *SERIES_GAINS, "floor", *cycles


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
        return tuple(p for p in self.periods if p * SERIES_GAINS["medium_average"] < 2)

    def memory(
        self, levels: np.ndarray, weight: float, n_earlier: np.ndarray | float
    ) -> Memory:
        """Start from levels of some weight. The running mean has seen earlier rows."""
        width, n_terms = len(levels), len(self.names)
        averages = fresh(levels, weight, (1, len(SERIES_GAINS), width))
        averages[0, 1, -1] += n_earlier
        return {
            "age": np.zeros(width),
            "clipping": self.clipping(levels),
            "averages": averages,
            "previous": levels,
            "earlier": levels,
            "previous_fast": levels,
            "occupied": fresh(np.minimum(levels / self.unit, 1), weight, (1, 1, width)),
            "effects": fresh(0, SETTINGS.first_guess_weight, (1, 1, 2 * width)),
            "losses": fresh(1, SETTINGS.first_guess_weight, (1, 2, n_terms * width)),
            **fresh_drift(self._short_periods),
            **{
                f"{kind}_{p}": fresh(-1, 0, (p, 1, width))
                for p in self.periods
                for kind in _CYCLES
            },
            **{
                f"ratio_{p}": fresh(
                    1, SETTINGS.first_guess_weight * self.floor, (1, 2, width)
                )
                for p in self.periods
            },
        }

    def clipping(self, levels: np.ndarray) -> np.ndarray:
        """Return the state that clipping starts from, which allows a wide spread."""
        ones = np.ones(len(levels))
        return np.array(
            [
                levels,
                SETTINGS.first_guess_weight * ones,
                levels + self.unit,
                ones,
                levels,
            ]
        )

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
        seen, x = ~np.isnan(values), np.nan_to_num(values)
        history, origins = History(memory, seen), np.arange(len(x))
        self._track_terms(history, x, factors, likelihood.exposed(model, factors.total))
        query = Query(
            history=history,
            origins=origins,
            horizons=np.ones(len(x), np.int64),
            model=model,
            target=factors,
            likelihood=likelihood,
        )
        terms = self._stacked(query, np.ones((len(x), 1)))
        # Roots have a constant variance, so Poisson noise gives a loss of about one.
        gaps = np.sqrt(terms + self.unit / 4) - np.sqrt(x + self.unit / 4)
        losses = (4 / self.unit * gaps**2).swapaxes(0, 1)
        losses = losses.reshape(len(x), len(terms) * x.shape[1])
        known = np.tile(seen, len(terms)) & ~np.isnan(losses)
        history.run("losses", losses, 1.0 * known, SETTINGS.loss_gains)
        return history

    def _track_terms(
        self, history: History, x: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        """Advance all that the terms and inputs are made of, but their losses."""
        seen = 1.0 * history.seen
        exposure = seen * factors.total
        levels = history.run("averages", x, exposure, list(SERIES_GAINS.values()))
        level = dict(zip(SERIES_GAINS, levels, strict=True))
        history.delay("earlier", history.delay("previous", level["last_row"]))
        history.delay("previous_fast", level["fast_average"])
        history.run("occupied", 1.0 * (x > 0), seen, [SETTINGS.occupancy_gain])
        logs = np.hstack([np.log(getattr(factors, name)) * seen for name in _EFFECTS])
        history.run("effects", logs, np.hstack([seen, seen]), [SETTINGS.effect_gain])
        ratios = self._pooled(x, level[REFERENCE][:-1] * exposure)
        track_drift(history, self._short_periods, ratios, factors)
        origins, aside = np.arange(len(x)), seen * factors.effort * factors.covariates
        for period in self.periods:
            placed = period in factors.phases
            given = [SETTINGS.cycle_gain], factors.phases.get(period, 0 * origins)
            history.run(f"cycle_{period}", x, exposure * placed, *given)
            history.run(f"raw_{period}", x, aside * placed, *given)
            raw = self._cycle(history, "raw", period, origins, factors)
            self._track_ratio(history, f"ratio_{period}", x, raw)

    def _track_ratio(
        self, history: History, name: str, values: np.ndarray, means: np.ndarray
    ) -> None:
        below = np.where(history.seen & ~np.isnan(means), means + self.floor, 0)
        history.run(name, values + self.floor, below, SETTINGS.ratio_gains)

    def _cycle(
        self,
        history: History,
        kind: str,
        period: int,
        origins: np.ndarray,
        target: Factors,
    ) -> np.ndarray:
        """Forecast from the same phase of recent cycles. "raw" ignores the profiles."""
        if period not in target.phases:
            return np.full((len(origins), history.seen.shape[1]), np.nan)
        usual = history.at_phase(f"{kind}_{period}", origins, target.phases[period])
        exposure = target.effort * target.covariates if kind == "raw" else target.total
        return np.where(usual < 0, np.nan, usual) * exposure

    def _pooled(self, levels: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Return the columns' common ratio to a base. No column counts for much."""
        size = self.unit * (SETTINGS.pooling_size * np.exp(self.typical) + 1)
        weights = 1 / (base + size)
        slack = self.floor / size
        above = (levels * weights).sum(axis=-1, keepdims=True)
        return (above + slack) / ((base * weights).sum(axis=-1, keepdims=True) + slack)

    def _exposure(self, query: Query) -> np.ndarray:
        """Return the exposure to come, with any drift of the seasons."""
        drift = query.history, self._short_periods, query.origins, query.target
        return query.target.total * drift_factors(*drift)

    def _terms(self, query: Query, horizons: np.ndarray) -> dict[str, np.ndarray]:
        """Return each term's forecasts, NaN where it has none."""
        history, origins, exposure = query.history, query.origins, self._exposure(query)
        floor = np.full_like(query.model, self.floor)
        levels = {"model": query.model, **query.levels, "floor": floor}
        terms = {n: query.likelihood.exposed(x, exposure) for n, x in levels.items()}
        for period in self.periods:
            usual, raw = (
                self._cycle(history, kind, period, origins, query.target)
                for kind in _CYCLES
            )
            ratio = history.found[f"ratio_{period}"][:, origins].mean(axis=0)
            terms[f"cycle_{period}"] = usual
            terms[f"corrected_cycle_{period}"] = raw * ratio
        return terms

    def _stacked(self, query: Query, horizons: np.ndarray) -> np.ndarray:
        terms = self._terms(query, horizons)
        stacked = np.array([terms[name] for name in self.names])
        return np.minimum(stacked, query.likelihood.largest, out=stacked)

    def cases(self, query: Query, horizons: np.ndarray, layout: Layout | None) -> Cases:
        """Describe the forecasts, for horizons of shape (n, V).

        The factors on inputs bring their usual range to about one.
        """
        found, shape, names = query.history.found, query.model.shape, self.names
        at = {name: place for place, name in enumerate(names)}
        terms, usual = self._stacked(query, horizons), at[REFERENCE]
        absent = np.isnan(terms)
        terms = np.where(absent, terms[usual], terms).clip(query.likelihood.smallest)
        losses = found["losses"][:, query.origins]
        losses = losses.reshape(2, shape[0], len(terms), shape[1]).swapaxes(1, 2)
        losses = np.log(losses.astype(np.float32, order="C") + SETTINGS.loss_floor)
        best = np.where(absent, np.inf, losses).min(axis=1)
        recent, lasting = np.where(absent, 0, losses - best[:, None])
        worse = np.maximum(recent, recent.mean(axis=-1, keepdims=True))
        penalties = np.maximum(worse - math.log(SETTINGS.loss_tolerance), 0)
        penalties = np.where(absent, ABSENT, SETTINGS.loss_penalty * penalties)
        if self.doubts_reversion:
            own = [at[name] for name in ("model", "fast_average", "slow_average")]
            penalties[own[0]] = _with_reversion(terms[own], penalties[own])
        roots = np.sqrt(terms / self.unit + 0.25)
        gaps = (roots - roots[usual]).astype(np.float32)
        gaps *= np.exp(-0.25 * (best[0] + best[1]))  # in the best term's deviations
        own, others = (
            gaps[[at[n] for n in each]] for each in (self.model_terms, SERIES_GAINS)
        )
        strays = np.maximum(own - others.max(axis=0), others.min(axis=0) - own)
        directions, trends = self._trends(query)
        volume = np.log(terms[usual] / self.unit + SETTINGS.volume_floor)
        dispersion = (np.exp(best) - SETTINGS.noise_loss).clip(
            SETTINGS.least_dispersion
        )
        relative = dispersion.mean(axis=0) / (terms[usual] / self.unit + 1)
        rise = best[0] - best[1]
        inputs = {
            "one": np.ones(1),
            "log_horizon": np.log(horizons) - 1,
            "nearness": 2 / horizons - 1,
            "volume": squash(0.5 * (volume - self.typical)),
            "least_loss": squash(0.5 * best[1]),
            "loss_rise": squash(rise),
            "shared_loss_rise": squash(rise.mean(axis=-1, keepdims=True)),
            "occupancy": 2 * found["occupied"][0, query.origins] - 1,
            **{f"gap:{n}": squash(2 * gaps[at[n]]) for n in names if n != REFERENCE},
            **self._loss_inputs(recent, lasting),
            **trends,
            **{name: squash(2 * each) for name, each in directions.items()},
            **named("stray", self.model_terms, np.log1p(strays.clip(0))),
        }
        return Cases.of(
            shape,
            layout,
            terms=dict(zip(names, terms, strict=True)),
            penalties=dict(zip(names, penalties, strict=True)),
            directions=directions,
            inputs=inputs,
            scales={
                "recent": dispersion[0],
                "lasting": dispersion[1],
                "relative": relative.mean(axis=-1, keepdims=True),
            },
        )

    def _loss_inputs(self, recent: np.ndarray, lasting: np.ndarray) -> Named:
        """Tell the networks each term's log loss over the best one's."""
        return named("lasting_loss", self.names, squash(3 * lasting))

    def _log_levels(self, query: Query) -> tuple[Named, Named]:
        """Return each column's own, and all columns' over their slow average."""
        found, unit = query.history.found, np.float32(self.unit)
        levels = query.levels | {n: found[n][0, query.origins] for n in _DELAYED}
        del levels["running_mean"]
        own = {
            name: np.log((x + self.unit).astype(np.float32) / unit)
            for name, x in levels.items()
        }
        pooled = self._pooled(np.array([*levels.values()]), levels["slow_average"])
        return own, dict(zip(levels, np.log(pooled).astype(np.float32), strict=True))

    def _trends(self, query: Query) -> tuple[Named, Named]:
        """Return the directions, and the effects to come as inputs.

        An effect's change since the latest rows is a direction, so that the blend can
        correct a profile that is too strong or too weak.
        """
        own, pooled = self._log_levels(query)
        directions, inputs = _growth("own", own) | _growth("shared", pooled), {}
        past = np.split(query.history.found["effects"][0, query.origins], 2, axis=1)
        for name, before in zip(_EFFECTS, past, strict=True):
            now = np.log(getattr(query.target, name))
            directions[f"{name}_change"] = SETTINGS.effect_step * (now - before)
            inputs[name] = squash(now)
        return directions, inputs


def doubted(cases: Cases, terms: Terms, training_range: TrainingRange) -> Cases:
    """Drop the model's terms if it strays further from all averages than a pilot did.

    A shock in the rows that the pilots had not seen can mislead the model alone.
    """
    cases = replace(cases, penalties=np.array(cases.penalties))
    for name in terms.model_terms:
        highest = training_range.highest[cases.layout.inputs.index(f"stray:{name}")]
        beyond = np.maximum(
            cases.input(f"stray:{name}") - highest - SETTINGS.stray_slack, 0
        )
        cases.penalty(name)[...] += SETTINGS.stray_penalty * beyond
    return cases


def _with_reversion(terms: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the model's penalty, given its term and the fast and the slow average.

    Further ahead the model returns to its slow layers, which no one-step loss shows. So
    as far as it has gone toward a slow average that alone is failing, it fails too.
    """
    (model, fast, slow), (own, of_fast, of_slow) = terms, penalties
    share = ((model - fast) / np.where(slow == fast, np.inf, slow - fast)).clip(0, 1)
    return np.maximum(own, share * of_slow - SETTINGS.reversion_excuse * of_fast)


def _growth(whose: str, logs: Named) -> Named:
    """Return a short and a long growth. Two changes must agree, as a step's do not."""
    last, fast, medium = (
        logs[name] for name in ("last_row", "fast_average", REFERENCE)
    )
    previous, earlier, previous_fast = (logs[name] for name in _DELAYED)
    return {
        f"{whose}_short_growth": _lesser(last - previous, previous - earlier),
        f"{whose}_long_growth": _lesser(
            2 * (fast - previous_fast),
            (fast - medium) / 2,
            previous - earlier + last - previous,
        ),
    }


def _lesser(*changes: np.ndarray) -> np.ndarray:
    low, high = np.minimum.reduce(changes), np.maximum.reduce(changes)
    return np.maximum(low, 0) + np.minimum(high, 0)
