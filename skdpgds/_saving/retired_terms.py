"""What the blends of format 2 read, and new ones do as well without."""

from __future__ import annotations

import numpy as np

from .._blend.cases import named, squash
from .._effects.effects import Factors
from .._forecasting.series.history import History, Memory, Query
from .._forecasting.series.penalties import LogLosses
from .._forecasting.series.terms import Named, Terms

# A model that is so far off one step ahead is off by another factor further out.
_MAX_CORRECTION = 2.0


class RetiredTerms(Terms):
    """Adds a corrected model, a shock to all columns, and more inputs."""

    model_terms = ("model", "corrected_model")

    def memory(self, levels: np.ndarray, *, weight: float, n_earlier: int) -> Memory:
        memory = super().memory(levels, weight=weight, n_earlier=n_earlier)
        return memory | {"model": self._fresh_correction(len(levels))}

    def _track_terms(
        self, history: History, values: np.ndarray, factors: Factors, model: np.ndarray
    ) -> None:
        super()._track_terms(history, values, factors, model)
        self._track_correction(history, "model", values, model)

    def _terms(self, query: Query, horizons: np.ndarray) -> Named:
        terms = super()._terms(query, horizons)

        corrections = query.tracked("model")
        _, lasting_correction = corrections
        is_far_off = np.abs(np.log(lasting_correction)) > np.log(_MAX_CORRECTION)
        terms["corrected_model"] = np.where(
            is_far_off & (horizons > 1),
            np.nan,
            terms["model"] * corrections.mean(axis=0),
        )

        slow = query.levels["slow_average"]
        shocked = slow * self._pooled(query.levels["fast_average"], base=slow)
        terms["shared_shock"] = query.likelihood.exposed(shocked, self._exposure(query))
        return terms

    def _loss_inputs(self, recent: LogLosses, lasting: LogLosses) -> Named:
        inputs = super()._loss_inputs(recent, lasting)
        return inputs | named("recent_loss", self.names, squash(recent.over_best))

    def _trend_inputs(self, query: Query) -> Named:
        inputs = super()._trend_inputs(query)
        by_column, pooled = self._log_levels(query)
        for name, log_ratio in pooled.items():
            inputs[f"shared:{name}"] = squash(3 * log_ratio)
        fast_over_slow = by_column["fast_average"] - by_column["slow_average"]
        inputs["fast_over_slow"] = squash(fast_over_slow)
        return inputs
