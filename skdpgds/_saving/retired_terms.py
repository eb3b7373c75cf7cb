"""What the blends of format 2 read, and new ones do better without."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._blend.cases import squash
from .._effects.effects import Factors
from .._forecasting.history import GAINS, History, Memory, fresh
from .._forecasting.terms import Terms

_FIRST_GUESS_WEIGHT, _EFFECT_GAIN, _EFFECT_STEP = 1e-3, 0.6, 0.3
# A model that is so far off one step ahead is off by another factor further out.
_MAX_CORRECTION = 2.0


class RetiredTerms(Terms):
    """Adds a corrected model, a shock to all columns, and inputs for the effects."""

    model_terms = "model", "corrected_model"

    def memory(
        self, levels: np.ndarray, weight: float, n_earlier: np.ndarray | float
    ) -> Memory:
        return super().memory(levels, weight, n_earlier) | {
            "model": fresh(1, _FIRST_GUESS_WEIGHT * self.floor, (1, 2, len(levels))),
            "effects": fresh(0, _FIRST_GUESS_WEIGHT, (1, 1, 2 * len(levels))),
        }

    def _track_more(
        self, history: History, values: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        seen = 1.0 * history.seen
        logs = [np.log(part) * seen for part in (factors.season, factors.covariates)]
        history.run("effects", np.hstack(logs), np.hstack([seen, seen]), [_EFFECT_GAIN])
        self._track_ratio(history, "model", values, model)

    def _more_terms(
        self,
        history: History,
        origins: np.ndarray,
        model: np.ndarray,
        exposed: Callable[[np.ndarray], np.ndarray],
    ) -> dict[str, np.ndarray]:
        levels = dict(zip(GAINS, history.found["averages"][:, origins], strict=True))
        slow = levels["slow_average"]
        return {
            "corrected_model": model * history.found["model"][:, origins].mean(axis=0),
            "shared_shock": exposed(slow * self._pooled(levels["fast_average"], slow)),
        }

    def _withheld(
        self, history: History, origins: np.ndarray, horizons: np.ndarray
    ) -> dict[str, np.ndarray]:
        misfit = np.abs(np.log(history.found["model"][1, origins]))
        return {"corrected_model": (misfit > np.log(_MAX_CORRECTION)) & (horizons > 1)}

    def _trends(
        self, history: History, origins: np.ndarray, target: Factors
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        directions, inputs = super()._trends(history, origins, target)
        past = np.split(history.found["effects"][0, origins], 2, axis=1)
        for name, before in zip(("season", "covariates"), past, strict=True):
            now, change = np.log(getattr(target, name)), f"{name}_change"
            directions[change] = _EFFECT_STEP * (now - before)
            inputs |= {name: squash(now), change: squash(2 * directions[change])}
        return directions, inputs
