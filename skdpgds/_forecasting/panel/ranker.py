"""Given a visit: each column's chance of occurring, and its size if it does.

Networks judge the candidates. All other columns are the *tail*, whose chances are in
proportion to their scores, up to a ceiling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._inference.posterior import Posterior
from .amounts import possible_sizes
from .candidates import Candidates, ScoreWeights
from .correction import Correction
from .item_statistics import ItemStatistics
from .ranker_inputs import Cases, Describer
from .settings import SETTINGS
from .trends import Trends

LEAST_CHANCE = 1e-20  # Only positive chances are ranked.
_TINY = 1e-30


@dataclass(frozen=True)
class Chances:
    """The chances of some origins' columns."""

    by_cell: np.ndarray  # (n_cells,): of the candidates
    is_sure: np.ndarray  # (n_cells,): beyond what the network can tell apart
    per_score: (
        np.ndarray
    )  # (n_origins,): a column of the tail has its score times this,
    ceiling: np.ndarray  # (n_origins,): and at most this


@dataclass(frozen=True)
class Ranker:
    """Two networks, and what their inputs are made from."""

    statistics: ItemStatistics
    trends: Trends
    score_weights: ScoreWeights
    odds: Correction
    calibration: np.ndarray  # (2, n): its chances, and the shares of hits at them
    # A tail's hits over the first guess at them: in fitted periods, and later.
    tail_scales: np.ndarray
    sizes: Correction

    def describer(self, posteriors: list[Posterior]) -> Describer:
        """Return what makes the cases for this ranker."""
        return Describer(posteriors, self.statistics, self.trends, self.score_weights)

    def calibrated(self, chances: np.ndarray) -> np.ndarray:
        """Correct the network's chances, keeping their order."""
        predicted, observed = self.calibration
        return np.interp(chances, predicted, observed)

    def chances(self, cases: Cases) -> Chances:
        """Return the chances, which add up to at least one for each origin."""
        candidates = cases.candidates
        raw = expit(cases.odds_guess + self.odds(cases.inputs, len(cases)))
        raw = raw.clip(LEAST_CHANCE, SETTINGS.max_chance)
        by_cell = self.calibrated(raw)
        # A network only creeps towards certainty, which the calibration sees sooner.
        is_sure = np.maximum(raw, by_cell) >= np.float32(SETTINGS.max_chance)
        by_cell[is_sure] = self.calibrated(np.array(SETTINGS.max_chance))
        is_judged = ~candidates.is_extra
        tail = Tail.of(cases)
        scales = self.tail_scales[cases.timing.is_later.astype(np.int64)]
        per_score = scales * tail.per_score
        ceiling = _tail_ceiling(candidates, by_cell)

        # Of a newcomer the network knows nothing. Its columns are all in the tail.
        is_newcomer = cases.attendance.n_visits == 0
        first_visit = self.statistics.first_visit_size / (candidates.new_totals + _TINY)
        per_score = np.where(is_newcomer, first_visit, per_score)
        ceiling = np.where(is_newcomer, 1, ceiling)
        is_judged &= ~candidates.spread(is_newcomer)
        tail_scores = np.where(is_newcomer, candidates.new_totals, tail.scores)

        # A visit has at least one column.
        totals = candidates.add_up(by_cell * is_judged) + per_score * tail_scores
        boost = 1 / totals.clip(_TINY, 1)
        per_score *= boost
        ceiling = np.minimum(ceiling * boost, SETTINGS.max_chance)
        by_cell = np.where(
            is_judged,
            np.minimum(by_cell * candidates.spread(boost), 1),
            tail_chances(
                candidates.scores,
                candidates.spread(per_score),
                candidates.spread(ceiling),
            ),
        )
        return Chances(by_cell, is_sure & is_judged, per_score, ceiling)

    def sizes_of(self, cases: Cases) -> np.ndarray:
        """Return each candidate's mean, given that it occurs."""
        sizes = cases.size_guess * np.exp(self.sizes(cases.size_inputs, len(cases)))
        likelihood = cases.describer.posteriors[0].likelihood
        return possible_sizes(likelihood, sizes.astype(np.float64))

    def dense(self, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances and the sizes of all columns: (n_origins, n_features)."""
        candidates = cases.candidates
        assert candidates.new_scores is not None
        listed = self.chances(cases)
        listed_sizes = self.sizes_of(cases)
        cells = candidates.origin_of_cell, candidates.columns

        chances = tail_chances(
            candidates.new_scores, listed.per_score[:, None], listed.ceiling[:, None]
        )
        exposure = cases.factors.total
        if exposure.shape[1] > 1:  # The candidates have passed on only its mean.
            weights = candidates.new_scores + _TINY
            mean = np.average(exposure, axis=1, weights=weights, keepdims=True)
            chances = tail_chances(
                chances, exposure / (mean + _TINY), SETTINGS.max_chance
            )
        chances[cells] = listed.by_cell

        # The tail's sizes stand to the usual ones as the new candidates' do.
        usual = self.statistics.sizes
        weights = listed.by_cell * candidates.is_new + _TINY
        ratios = candidates.add_up(weights * listed_sizes / usual[candidates.columns])
        ratios = ratios / candidates.add_up(weights)
        likelihood = cases.describer.posteriors[0].likelihood
        sizes = possible_sizes(likelihood, ratios[:, None] * usual)
        sizes[cells] = listed_sizes
        return chances, sizes


def _tail_ceiling(candidates: Candidates, chances: np.ndarray) -> np.ndarray:
    """Return a typical new candidate's chance. All have higher scores than the tail."""
    is_listed = candidates.is_usual_new
    log_total = candidates.add_up(np.log(chances) * is_listed)
    return np.exp(log_total / np.maximum(candidates.add_up(is_listed), 1))


def tail_chances(
    scores: np.ndarray, per_score: np.ndarray, ceiling: np.ndarray | float
) -> np.ndarray:
    """Return the chances of columns in the tail."""
    return np.maximum(np.minimum(scores * per_score, ceiling), LEAST_CHANCE)


@dataclass(frozen=True)
class Tail:
    """A first guess at each origin's columns that were not listed."""

    scores: np.ndarray  # (n_origins,): their total
    per_score: np.ndarray  # (n_origins,): the chance for each unit of score

    @classmethod
    def of(cls, cases: Cases) -> Tail:
        """Share out the new columns that a visit should bring, by their scores."""
        candidates = cases.candidates
        listed_scores = candidates.scores * candidates.is_usual_new
        listed_total = candidates.add_up(listed_scores)
        exposure = candidates.add_up(listed_scores * cases.exposure)
        exposure = exposure / (listed_total + _TINY)
        return cls(
            scores=np.maximum(candidates.new_totals - listed_total, 0),
            per_score=exposure * cases.novelty / (candidates.new_totals + _TINY),
        )
