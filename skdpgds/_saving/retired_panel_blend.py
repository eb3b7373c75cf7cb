"""The blend of a Panel's model that was saved in format 4, which keeps its forecasts.

Its expected rows mix the model's with each sequence's own averages, and its cells are
drawn one by one. It knows nothing of staying away.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._forecasting import spread
from .._forecasting.cell_forecast import CellForecast
from .._forecasting.forecast import Forecast
from .._forecasting.horizons import at_horizons, expected_at
from .._forecasting.panel.blend import (
    TERMS,
    PanelBlend,
    Prepared,
    best_candidates,
    rank_by_bare_model,
)
from .._forecasting.panel.candidates import Candidates, ScoreWeights, candidates_after
from .._forecasting.panel.correction import Correction
from .._forecasting.panel.item_statistics import ItemStatistics
from .._forecasting.panel.origins import Origins
from .._forecasting.panel.ranker import LEAST_CHANCE, Chances
from .._forecasting.panel.ranker_inputs import Cases, Describer
from .._forecasting.panel.settings import SETTINGS
from .._forecasting.panel.trends import Trends
from .._forecasting.ranking import Ranking, Wanted
from .._inference.posterior import Posterior

# The terms have weights at these horizons, for sequences of at least so many rows.
_HORIZONS = 1, 4, 16
_LENGTHS = 0, 1, 2, 4, 8, 16
_SCORE_WEIGHTS = ScoreWeights(model=1, followers=1, neighbours=0, popularity=0)
_JUST_BELOW = 0.999  # a factor that rules out a tie


@dataclass(frozen=True)
class RetiredRanker:
    """A network for the chances alone."""

    statistics: ItemStatistics
    odds: Correction
    calibration: np.ndarray

    def chances(self, cases: Cases) -> Chances:
        """Return the candidates' chances. Extra ones come after the other new ones."""
        candidates = cases.candidates
        raw = expit(cases.inputs["guess"] + self.odds(cases.inputs, len(cases)))
        raw = raw.clip(LEAST_CHANCE, SETTINGS.max_chance)
        is_usual = candidates.is_usual_new
        least = np.minimum.reduceat(np.where(is_usual, raw, 1), candidates.starts[:-1])
        extra = np.flatnonzero(candidates.is_extra)
        last_usual = extra - (candidates.new_ranks[extra] - SETTINGS.n_new)
        ceilings = _JUST_BELOW * least[candidates.origin_of_cell[extra]]
        raw[extra] = ceilings * candidates.scores[extra] / candidates.scores[last_usual]
        return Chances(
            by_cell=np.interp(raw, self.calibration[0], self.calibration[1]),
            is_sure=raw >= np.float32(SETTINGS.max_chance),
            per_score=np.empty(0),
            ceiling=np.empty(0),
        )


@dataclass(frozen=True)
class RetiredPanelBlend(PanelBlend):
    """The methods are described in `PanelBlend`."""

    weights: np.ndarray  # (n_horizons, n_lengths, n_terms), the model's first
    coefficients: np.ndarray  # (n_horizons, 2): see _forecasting/spread.py
    ranker: RetiredRanker | None

    @property
    def is_bare(self) -> bool:
        return self.ranker is None

    def prepared(self, posteriors: list[Posterior]) -> Prepared:
        if self.ranker is None:
            return super().prepared(posteriors)
        statistics = self.ranker.statistics
        trends = Trends.none(len(statistics.sizes))
        describer = Describer(posteriors, statistics, trends, _SCORE_WEIGHTS)
        return Prepared(posteriors, describer)

    def shares(self) -> dict[str, float]:
        # One step ahead. A sequence of length zero has no averages, so it is left out.
        totals = self.weights[0, 1:].sum(axis=0)
        return dict(zip(TERMS, (totals / totals.sum()).tolist(), strict=True))

    def visit_chances(
        self, fit: Prepared, origins: Origins, horizon: int
    ) -> np.ndarray:
        raise ValueError(
            "This model was saved before skdpgds learned whether a sequence comes. Fit "
            "it again for forecast_activity. Its other forecasts are as they were."
        )

    def forecasts(
        self, fit: Prepared, origins: Origins, leads: range, *, with_spread: bool
    ) -> Iterator[Forecast]:
        likelihood = fit.posteriors[0].likelihood
        for lead in leads:
            weights = self._weights_at(lead, origins)
            model = expected_at(fit.posteriors, origins.states(fit.posteriors), lead)
            means = weights[:, :1] * model
            for past in () if self.is_bare else candidates_after(origins):
                cells = past.origin_of_cell, past.columns
                means[past.origins][cells] += _averages(past, weights[past.origins])
            factors = origins.factors(lead)
            means = likelihood.exposed(means, factors.total)
            means = means.clip(likelihood.smallest, likelihood.largest)
            closed = np.broadcast_to(factors.effort == 0, means.shape)
            rows = np.arange(len(means))
            if not with_spread:
                yield Forecast(rows, means, closed, likelihood)
                continue
            coefficients = at_horizons(self.coefficients, _HORIZONS, lead)
            excess = spread.excess_variance(coefficients, means, likelihood.unit)
            if likelihood.dispersion is not None:
                excess *= likelihood.dispersion
            yield CellForecast(rows, means, closed, likelihood, excess)

    def ranking(self, fit: Prepared, origins: Origins, wanted: Wanted) -> Ranking:
        if self.ranker is None or fit.describer is None:
            return rank_by_bare_model(fit, origins, wanted)
        rankings = []
        for cases in fit.describer.cases(
            origins, lead=1, n_extra=wanted.m, allowed=wanted.among
        ):
            chances = self.ranker.chances(cases)
            part = origins[cases.candidates.origins]
            means = self._next_means(fit, part, cases, chances.is_sure)
            rankings.append(best_candidates(cases, chances, means, wanted))
        return Ranking.joined(rankings)

    def _weights_at(self, lead: int, origins: Origins) -> np.ndarray:
        length_class = np.searchsorted(_LENGTHS, origins.n_seen, side="right") - 1
        return at_horizons(self.weights, _HORIZONS, lead)[length_class]

    def _next_means(
        self, fit: Prepared, origins: Origins, cases: Cases, chosen: np.ndarray
    ) -> np.ndarray:
        """Return the means of the candidates in a mask, in typical values."""
        if not chosen.any():
            return np.empty(0)
        candidates = cases.candidates
        rows = candidates.origin_of_cell[chosen]
        columns, position = np.unique(candidates.columns[chosen], return_inverse=True)
        model = expected_at(fit.posteriors, origins.states(fit.posteriors), 1, columns)
        weights = self._weights_at(1, origins)
        means = weights[rows, 0] * model[rows, position]
        means += _averages(candidates, weights)[chosen]
        exposure = candidates.read(cases.factors.total)[chosen]
        return exposure * means / fit.posteriors[0].likelihood.unit


def _averages(candidates: Candidates, weights: np.ndarray) -> np.ndarray:
    """Return each cell's weighted averages, given (n_origins, n_terms) weights."""
    return (weights[candidates.origin_of_cell, 1:] * candidates.levels.T).sum(axis=1)
