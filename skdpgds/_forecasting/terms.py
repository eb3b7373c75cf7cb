"""The terms that the learned blend mixes, and the inputs that it weighs them by.

Each term forecasts a level that is free of exposure, times the exposure to come.
Nothing here is learned, and all of it uses earlier rows only.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from .. import _kernels
from .._blend.cases import (
    ABSENT,
    REFERENCE,
    Cases,
    Layout,
    TrainingRange,
    named,
    squash,
)
from .._effects.effects import Factors
from .._model.likelihoods import Likelihood
from .drift import drift_factors, fresh_drift, track_drift
from .history import GAINS, History, Memory, fresh
from .settings import SETTINGS

_CYCLES = "cycle", "raw"
_DELAYED = "previous", "earlier", "previous_fast"


def term_names(periods: tuple[int, ...]) -> tuple[str, ...]:
    """Name the terms of a new blend. A saved one keeps its own."""
    cycles = [f"{kind}_{p}" for p in periods for kind in ("cycle", "corrected_cycle")]
    return "model", *GAINS, "floor", *cycles


@dataclass(frozen=True)
class Terms:
    """The scales of one data set, which make the inputs free of its units."""

    unit: float  # the likelihood's variance over its mean
    floor: float  # a small value, for columns that have been empty
    typical: float  # the mean log size of a cell
    periods: tuple[int, ...]
    names: tuple[str, ...]  # of the terms in use

    model_terms: ClassVar[tuple[str, ...]] = ("model",)

    @property
    def _short_periods(self) -> tuple[int, ...]:
        """Return those that the medium average spans, so that its lag is no drift."""
        return tuple(p for p in self.periods if p * GAINS["medium_average"] < 2)

    def memory(
        self, levels: np.ndarray, weight: float, n_earlier: np.ndarray | float
    ) -> Memory:
        """Start from levels of some weight. The running mean has seen earlier rows."""
        width, n_terms = len(levels), len(self.names)
        averages = fresh(levels, weight, (1, len(GAINS), width))
        averages[0, 1, -1] += n_earlier
        return {
            "age": np.zeros(width),
            "clipping": self.clipping(levels),
            "averages": averages,
            "previous": levels,
            "earlier": levels,
            "previous_fast": levels,
            "occupied": fresh(np.minimum(levels / self.unit, 1), weight, (1, 1, width)),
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
        history, exposure = History(memory, seen), seen * factors.total
        levels = history.run("averages", x, exposure, list(GAINS.values()))
        level = dict(zip(GAINS, levels, strict=True))
        history.delay("earlier", history.delay("previous", level["last_row"]))
        history.delay("previous_fast", level["fast_average"])
        history.run("occupied", 1.0 * (x > 0), 1.0 * seen, [SETTINGS.occupancy_gain])
        self._track_more(history, x, factors, likelihood.exposed(model, factors.total))
        track_drift(
            history,
            self._short_periods,
            self._pooled(x, level[REFERENCE][:-1] * exposure),
            factors,
        )
        origins, aside = np.arange(len(x)), seen * factors.effort * factors.covariates
        for period in self.periods:
            placed = period in factors.phases
            phases = factors.phases[period] if placed else 0 * origins
            history.run(
                f"cycle_{period}", x, exposure * placed, [SETTINGS.cycle_gain], phases
            )
            history.run(
                f"raw_{period}", x, aside * placed, [SETTINGS.cycle_gain], phases
            )
            raw = self._cycle(history, "raw", period, origins, factors)
            self._track_ratio(history, f"ratio_{period}", x, raw)
        terms = self._terms(history, origins, model, factors, likelihood)
        gaps = np.sqrt(terms + self.unit / 4) - np.sqrt(x + self.unit / 4)
        losses = (
            (4 / self.unit * gaps**2)
            .swapaxes(0, 1)
            .reshape(len(x), -1 if len(x) else terms.shape[0] * terms.shape[2])
        )
        known = np.tile(seen, len(terms)) & ~np.isnan(losses)
        history.run("losses", losses, 1.0 * known, SETTINGS.loss_gains)
        return history

    def _track_ratio(
        self, history: History, name: str, values: np.ndarray, means: np.ndarray
    ) -> None:
        below = np.where(history.seen & ~np.isnan(means), means + self.floor, 0)
        history.run(name, values + self.floor, below, SETTINGS.ratio_gains)

    # The next three are for the terms of saved blends: see _saving/retired_terms.py.

    def _track_more(
        self, history: History, values: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        pass

    def _more_terms(
        self,
        history: History,
        origins: np.ndarray,
        model: np.ndarray,
        exposed: Callable[[np.ndarray], np.ndarray],
    ) -> dict[str, np.ndarray]:
        return {}

    def _withheld(
        self, history: History, origins: np.ndarray, horizons: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {}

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
        size = self.unit * (3 * np.exp(self.typical) + 1)
        weights = 1 / (base + size)
        slack = self.floor / size
        above = (levels * weights).sum(axis=-1, keepdims=True)
        return (above + slack) / ((base * weights).sum(axis=-1, keepdims=True) + slack)

    def _terms(
        self,
        history: History,
        origins: np.ndarray,
        model: np.ndarray,
        target: Factors,
        likelihood: Likelihood,
    ) -> np.ndarray:
        """Return each term's forecasts, NaN where it has none."""
        levels = history.found["averages"][:, origins]
        exposure = target.total * drift_factors(
            history, self._short_periods, origins, target
        )
        exposed = partial(likelihood.exposed, factor=exposure)
        own = exposed(model)
        terms = {
            "model": own,
            **dict(zip(GAINS, map(exposed, levels), strict=True)),
            "floor": np.broadcast_to(exposed(np.array(self.floor)), own.shape),
            **self._more_terms(history, origins, own, exposed),
        }
        for period in self.periods:
            usual, raw = (
                self._cycle(history, kind, period, origins, target) for kind in _CYCLES
            )
            ratio = history.found[f"ratio_{period}"][:, origins].mean(axis=0)
            terms[f"cycle_{period}"] = usual
            terms[f"corrected_cycle_{period}"] = raw * ratio
        return np.minimum([terms[name] for name in self.names], likelihood.largest)

    def cases(
        self,
        history: History,
        origins: np.ndarray,
        horizons: np.ndarray,
        model: np.ndarray,
        target: Factors,
        likelihood: Likelihood,
        layout: Layout | None,
    ) -> Cases:
        """Describe the forecasts from some origins, for horizons of shape (n, V)."""
        found, shape, names = history.found, model.shape, self.names
        at = {name: place for place, name in enumerate(names)}
        terms = self._terms(history, origins, model, target, likelihood)
        absent, usual = np.isnan(terms), at[REFERENCE]
        for name, where in self._withheld(history, origins, horizons).items():
            absent[at[name]] |= where
        terms = np.maximum(np.where(absent, terms[usual], terms), likelihood.smallest)
        losses = found["losses"][:, origins].reshape(2, shape[0], len(terms), shape[1])
        losses = losses.swapaxes(1, 2).astype(np.float32, order="C")
        losses = np.log(losses + SETTINGS.loss_floor)
        best = np.where(absent, np.inf, losses).min(axis=1)
        recent, lasting = np.where(absent, 0, losses - best[:, None])
        worse = np.maximum(recent, recent.mean(axis=-1, keepdims=True))
        penalties = np.maximum(worse - np.log(SETTINGS.loss_tolerance), 0)
        penalties = np.where(absent, ABSENT, SETTINGS.loss_penalty * penalties)
        roots = np.sqrt(terms / self.unit + 0.25)
        gaps = (roots - roots[usual]) * np.exp(-0.25 * (best[0] + best[1]))
        gaps = gaps.astype(np.float32)
        own_gaps, others = (
            gaps[[at[n] for n in each]] for each in (self.model_terms, GAINS)
        )
        strays = np.maximum(
            own_gaps - others.max(axis=0), others.min(axis=0) - own_gaps
        )
        directions, trends = self._trends(history, origins, target)
        volume = np.log(terms[usual] / self.unit + 0.1)
        dispersion = np.maximum(np.exp(best) - 1.1, 0.05)
        relative = dispersion.mean(axis=0) / (terms[usual] / self.unit + 1)
        watched = *self.model_terms, "last_row", REFERENCE, "running_mean"
        inputs = {
            "one": np.ones(1),
            "log_horizon": np.log(horizons) - 1,
            "nearness": 2 / horizons - 1,
            "volume": squash(0.5 * (volume - self.typical)),
            "least_loss": squash(0.5 * best[1]),
            "loss_rise": squash(best[0] - best[1]),
            "shared_loss_rise": squash(
                (best[0] - best[1]).mean(axis=-1, keepdims=True)
            ),
            "occupancy": 2 * found["occupied"][0, origins] - 1,
            **{f"gap:{n}": squash(2 * gaps[at[n]]) for n in names if n != REFERENCE},
            **named("lasting_loss", names, squash(3 * lasting)),
            **{f"recent_loss:{n}": squash(recent[at[n]]) for n in watched},
            **trends,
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

    def _trends(
        self, history: History, origins: np.ndarray, target: Factors
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the directions, and the inputs that tell how the levels have moved."""
        levels = dict(zip(GAINS, history.found["averages"][:, origins], strict=True))
        levels |= {name: history.found[name][0, origins] for name in _DELAYED}
        unit, slow = np.float32(self.unit), levels["slow_average"]
        own = {
            n: np.log((x + self.unit).astype(np.float32) / unit)
            for n, x in levels.items()
        }
        pooled = {
            n: np.log(self._pooled(x, slow)).astype(np.float32)
            for n, x in levels.items()
        }
        directions = _growth("own", own) | _growth("shared", pooled)
        return directions, {
            "fast_over_slow": squash(own["fast_average"] - own["slow_average"]),
            **{f"shared:{n}": squash(3 * pooled[n]) for n in [*GAINS][:3]},
            **{name: squash(2 * each) for name, each in directions.items()},
        }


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


def _growth(whose: str, logs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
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
