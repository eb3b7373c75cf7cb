"""What the blends of format 2 read, and new ones do as well without."""

from __future__ import annotations

import numpy as np

from .._blend.cases import named, squash
from .._effects.effects import Factors
from .._forecasting.series.history import History, Memory, Query, fresh
from .._forecasting.series.settings import SETTINGS
from .._forecasting.series.terms import Named, Terms

# A model that is so far off one step ahead is off by another factor further out.
_MAX_CORRECTION = 2.0


class RetiredTerms(Terms):
    """Adds a corrected model, a shock to all columns, and more inputs."""

    model_terms = "model", "corrected_model"

    def memory(
        self, levels: np.ndarray, weight: float, n_earlier: np.ndarray | float
    ) -> Memory:
        ratio = fresh(1, SETTINGS.first_guess_weight * self.floor, (1, 2, len(levels)))
        return super().memory(levels, weight, n_earlier) | {"model": ratio}

    def _track_terms(
        self, history: History, x: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        super()._track_terms(history, x, factors, model)
        self._track_ratio(history, "model", x, model)

    def _terms(self, query: Query, horizons: np.ndarray) -> Named:
        terms, exposure = super()._terms(query, horizons), self._exposure(query)
        ratios = query.history.found["model"][:, query.origins]
        misfit = (np.abs(np.log(ratios[1])) > np.log(_MAX_CORRECTION)) & (horizons > 1)
        corrected = np.where(misfit, np.nan, terms["model"] * ratios.mean(axis=0))
        fast, slow = query.levels["fast_average"], query.levels["slow_average"]
        shocked = slow * self._pooled(fast, slow)
        return terms | {
            "corrected_model": corrected,
            "shared_shock": query.likelihood.exposed(shocked, exposure),
        }

    def _loss_inputs(self, recent: np.ndarray, lasting: np.ndarray) -> Named:
        more = named("recent_loss", self.names, squash(recent))
        return super()._loss_inputs(recent, lasting) | more

    def _trends(self, query: Query) -> tuple[Named, Named]:
        directions, inputs = super()._trends(query)
        own, pooled = self._log_levels(query)
        inputs |= {f"shared:{name}": squash(3 * each) for name, each in pooled.items()}
        inputs["fast_over_slow"] = squash(own["fast_average"] - own["slow_average"])
        return directions, inputs
