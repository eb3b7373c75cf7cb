"""The terms that the learned blend mixes, and the inputs that it weighs them by.

Each term forecasts a level that is free of exposure, times the exposure to come.
Nothing here is learned, and all of it uses earlier rows only.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _kernels
from .._blend.cases import ABSENT, Cases, TrainingRange, squash
from .._effects.effects import Factors
from .._model.likelihoods import Likelihood
from .drift import drift_factors, fresh_drift, track_drift
from .history import GAINS, History, Memory, fresh

_CLIPPING_LIMIT = 12.0  # in deviations
_RATIO_GAINS = 0.6, 0.15
_LOSS_GAINS = 0.12, 0.02
_CYCLES, _CYCLE_GAIN = ("cycle", "raw"), 0.3
# A term is penalised once its recent loss is this many times the best term's.
_TOLERANCE, _PENALTY = 1.5, 4.0
_MODEL_TERMS = [0, 6]
_MOST_CORRECTION = 2.0
_FAINT = 1e-3  # the weight of a first guess


@dataclass(frozen=True)
class Terms:
    """The scales of one data set, which make the inputs free of its units."""

    unit: float  # the likelihood's variance over its mean
    floor: float  # a small value, for columns that have been empty
    typical: float  # the mean log size of a cell
    periods: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        """Name the terms, in their order."""
        cycles = [
            f"{kind}_{p}" for p in self.periods for kind in ("cycle", "corrected_cycle")
        ]
        return ["model", *GAINS, "corrected_model", "shared_shock", "floor", *cycles]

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
            "model": fresh(1, _FAINT * self.floor, (1, 2, width)),
            "occupied": fresh(np.minimum(levels / self.unit, 1), weight, (1, 1, width)),
            "effects": fresh(0, _FAINT, (1, 1, 2 * width)),
            "losses": fresh(1, _FAINT, (1, 2, n_terms * width)),
            **fresh_drift(self._short_periods),
            **{
                f"{kind}_{p}": fresh(-1, 0, (p, 1, width))
                for p in self.periods
                for kind in _CYCLES
            },
            **{
                f"ratio_{p}": fresh(1, _FAINT * self.floor, (1, 2, width))
                for p in self.periods
            },
        }

    def clipping(self, levels: np.ndarray) -> np.ndarray:
        """Return the state that clipping starts from, which allows a wide spread."""
        ones = np.ones(len(levels))
        return np.array([levels, _FAINT * ones, levels + self.unit, ones, levels])

    def clipped(
        self, memory: Memory, values: np.ndarray, factors: Factors
    ) -> tuple[np.ndarray, Memory]:
        """Cap the surprise that one cell can pass on."""
        state = np.array(memory["clipping"])
        exposure = np.where(np.isnan(values), 0, factors.total)
        values = _kernels.core.clip_spikes(
            values, exposure, state, _CLIPPING_LIMIT, self.unit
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
        history.delay("earlier", history.delay("previous", levels[0]))
        history.delay("previous_fast", levels[1])
        history.run("occupied", 1.0 * (x > 0), 1.0 * seen, [0.1])
        logs = [np.log(part) * seen for part in (factors.season, factors.covariates)]
        history.run("effects", np.hstack(logs), np.hstack([seen, seen]) * 1.0, [0.6])

        def correct(name: str, means: np.ndarray) -> None:
            below = np.where(seen & ~np.isnan(means), means + self.floor, 0)
            history.run(name, x + self.floor, below, _RATIO_GAINS)

        correct("model", likelihood.exposed(model, factors.total))
        track_drift(
            history,
            self._short_periods,
            self._pooled(x, levels[2, :-1] * exposure),
            factors,
        )
        origins, aside = np.arange(len(x)), seen * factors.effort * factors.covariates
        for period in self.periods:
            placed = period in factors.phases
            phases = factors.phases[period] if placed else 0 * origins
            history.run(f"cycle_{period}", x, exposure * placed, [_CYCLE_GAIN], phases)
            history.run(f"raw_{period}", x, aside * placed, [_CYCLE_GAIN], phases)
            correct(
                f"ratio_{period}", self._cycle(history, "raw", period, origins, factors)
            )
        terms = np.array(self._terms(history, origins, model, factors, likelihood))
        gaps = np.sqrt(terms + self.unit / 4) - np.sqrt(x + self.unit / 4)
        losses = (
            (4 / self.unit * gaps**2)
            .swapaxes(0, 1)
            .reshape(len(x), -1 if len(x) else terms.shape[0] * terms.shape[2])
        )
        known = np.tile(seen, len(terms)) & ~np.isnan(losses)
        history.run("losses", losses, 1.0 * known, _LOSS_GAINS)
        return history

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
    ) -> list[np.ndarray]:
        """Return each term's forecasts, NaN where it has none."""
        levels = history.found["averages"][:, origins]
        exposure = target.total * drift_factors(
            history, self._short_periods, origins, target
        )
        shock = levels[3] * self._pooled(levels[1], levels[3])
        own, *averages = (
            likelihood.exposed(each, exposure) for each in (model, *levels)
        )
        terms = [
            own,
            *averages,
            own * history.found["model"][:, origins].mean(axis=0),
            likelihood.exposed(shock, exposure),
            np.broadcast_to(
                likelihood.exposed(np.array(self.floor), exposure), own.shape
            ),
        ]
        for period in self.periods:
            usual, raw = (
                self._cycle(history, kind, period, origins, target) for kind in _CYCLES
            )
            ratio = history.found[f"ratio_{period}"][:, origins].mean(axis=0)
            terms += [usual, raw * ratio]
        return [np.minimum(each, likelihood.largest) for each in terms]

    def cases(
        self,
        history: History,
        origins: np.ndarray,
        horizons: np.ndarray,
        model: np.ndarray,
        target: Factors,
        likelihood: Likelihood,
    ) -> Cases:
        """Describe the forecasts from some origins, for horizons of shape (n, V)."""
        found, shape = history.found, model.shape
        terms = np.array(self._terms(history, origins, model, target, likelihood))
        absent = np.isnan(terms)
        # A model that is far off one step ahead is off by another factor further out.
        misfit = np.abs(np.log(found["model"][1, origins])) > np.log(_MOST_CORRECTION)
        absent[_MODEL_TERMS[1]] |= misfit & (horizons > 1)
        terms = np.maximum(np.where(absent, terms[3], terms), likelihood.smallest)
        losses = found["losses"][:, origins].reshape(2, shape[0], len(terms), shape[1])
        losses = np.log(losses.swapaxes(1, 2).astype(np.float32, order="C") + 0.3)
        best = np.where(absent, np.inf, losses).min(axis=1)
        recent, lasting = np.where(absent, 0, losses - best[:, None])
        shared = recent.mean(axis=-1, keepdims=True)
        penalties = np.maximum(np.maximum(recent, shared) - np.log(_TOLERANCE), 0)
        roots = np.sqrt(terms / self.unit + 0.25)
        gaps = ((roots - roots[3]) * np.exp(-0.25 * (best[0] + best[1]))).astype(
            np.float32
        )

        own_gaps, others = gaps[_MODEL_TERMS], gaps[1:6]
        strays = np.maximum(
            own_gaps - others.max(axis=0), others.min(axis=0) - own_gaps
        ).clip(0)

        levels = found["averages"][:, origins]
        steps = [levels[0], found["previous"][0, origins], found["earlier"][0, origins]]
        steps += [levels[1], found["previous_fast"][0, origins], levels[2], levels[3]]
        own = np.log(
            (np.array(steps) + self.unit).astype(np.float32) / np.float32(self.unit)
        )
        pooled = np.log(self._pooled(np.array(steps), levels[3])).astype(np.float32)
        past = np.split(found["effects"][0, origins], 2, axis=1)
        effects = np.log(target.season), np.log(target.covariates)
        # Few rows teach how to follow a change of exposure, so these are kept short.
        changes = [
            0.3 * (now - before) for now, before in zip(effects, past, strict=True)
        ]
        directions = [*_growth(own), *_growth(pooled), *changes]
        volume = np.log(terms[3] / self.unit + 0.1)
        dispersion = np.maximum(np.exp(best) - 1.1, 0.05)
        relative = (dispersion.mean(axis=0) / (terms[3] / self.unit + 1)).mean(
            axis=-1, keepdims=True
        )
        inputs = [
            np.ones(1),
            np.log(horizons) - 1,
            2 / horizons - 1,
            squash(0.5 * (volume - self.typical)),
            squash(0.5 * best[1]),
            squash(best[0] - best[1]),
            squash((best[0] - best[1]).mean(axis=-1, keepdims=True)),
            2 * found["occupied"][0, origins] - 1,
            *squash(np.delete(gaps, 3, axis=0) * 2),
            *squash(3 * lasting),
            *squash(recent[[0, 1, 3, 5, 6]]),
            squash(own[3] - own[6]),
            *squash(3 * pooled[[0, 3, 5]]),
            *(squash(2 * each) for each in directions),
            *(squash(each) for each in effects),
            *np.log1p(strays),  # last, for `doubted`
        ]
        return Cases.of(
            shape,
            terms=list(terms),
            penalties=list(np.where(absent, ABSENT, _PENALTY * penalties)),
            directions=directions,
            inputs=inputs,
            scales=[*dispersion, relative],
        )


def doubted(cases: Cases, training_range: TrainingRange) -> Cases:
    """Drop the model's terms if it strays further from all averages than a pilot did.

    A shock in the rows that the pilots had not seen can mislead the model alone.
    """
    beyond = np.maximum(cases.inputs[-2:] - training_range.highest[-2:] - 0.05, 0)
    penalties = np.array(cases.penalties)
    penalties[_MODEL_TERMS] += 500 * beyond
    return replace(cases, penalties=penalties)


def _growth(logs: np.ndarray) -> list[np.ndarray]:
    """Return a short and a long growth. Two changes must agree, as a step's do not."""
    last, previous, earlier, fast, previous_fast, medium, _ = logs
    return [
        _lesser(last - previous, previous - earlier),
        _lesser(
            2 * (fast - previous_fast),
            (fast - medium) / 2,
            previous - earlier + last - previous,
        ),
    ]


def _lesser(*changes: np.ndarray) -> np.ndarray:
    low, high = np.minimum.reduce(changes), np.maximum.reduce(changes)
    return np.maximum(low, 0) + np.minimum(high, 0)
