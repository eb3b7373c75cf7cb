"""Given a visit: each column's chance of occurring, and its size if it does.

Networks judge the candidates. All other columns are the *tail*, whose chances are in
proportion to their scores.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._inference.posterior import Posterior
from .amounts import possible_sizes
from .candidates import ScoreWeights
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
    per_score: np.ndarray  # (n_origins,): a column of the tail has its score times this


@dataclass(frozen=True)
class Ranker:
    """Two networks, and what their inputs are made from."""

    statistics: ItemStatistics
    trends: Trends
    score_weights: ScoreWeights
    odds: Correction
    calibration: np.ndarray  # (2, n): its chances, and the shares of hits at them
    # A tail's hits over what the new candidates suggest: in fitted periods, and later.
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
        is_judged = ~candidates.is_extra
        tail = Tail.of(cases)
        per_score = tail.per_score(candidates.add_up(by_cell * tail.is_sample))
        per_score *= self.tail_scales[cases.timing.is_later.astype(np.int64)]

        # Of a newcomer the network knows nothing. Its columns are all in the tail.
        is_newcomer = cases.attendance.n_visits == 0
        first_visit = self.statistics.first_visit_size / (candidates.new_totals + _TINY)
        per_score = np.where(is_newcomer, first_visit, per_score)
        is_judged &= ~candidates.spread(is_newcomer)
        tail_scores = np.where(is_newcomer, candidates.new_totals, tail.scores)

        # A visit has at least one column.
        totals = candidates.add_up(by_cell * is_judged) + per_score * tail_scores
        boost = 1 / totals.clip(_TINY, 1)
        per_score *= boost
        by_cell = np.where(
            is_judged,
            np.minimum(by_cell * candidates.spread(boost), 1),
            tail_chances(candidates.scores, candidates.spread(per_score)),
        )
        is_sure = is_judged & (raw >= np.float32(SETTINGS.max_chance))
        return Chances(by_cell, is_sure, per_score)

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

        chances = tail_chances(candidates.new_scores, listed.per_score[:, None])
        exposure = cases.factors.total
        if exposure.shape[1] > 1:  # The candidates have passed on only its mean.
            weights = candidates.new_scores + _TINY
            mean = np.average(exposure, axis=1, weights=weights, keepdims=True)
            chances = tail_chances(chances, exposure / (mean + _TINY))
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


def tail_chances(scores: np.ndarray, per_score: np.ndarray) -> np.ndarray:
    """Return the chances of columns in the tail."""
    return (scores * per_score).clip(LEAST_CHANCE, SETTINGS.max_chance)


@dataclass(frozen=True)
class Tail:
    """Each origin's new candidates, as a sample of its columns that were not listed."""

    is_sample: np.ndarray  # (n_cells,)
    sample_scores: np.ndarray  # (n_origins,): their total
    scores: np.ndarray  # (n_origins,): that of the tail

    @classmethod
    def of(cls, cases: Cases) -> Tail:
        """Add up the scores."""
        candidates = cases.candidates
        is_sample = candidates.is_new & ~candidates.is_extra
        sample_scores = candidates.add_up(candidates.scores * is_sample)
        scores = np.maximum(candidates.new_totals - sample_scores, 0)
        return cls(is_sample, sample_scores, scores)

    def per_score(self, sample_chances: np.ndarray) -> np.ndarray:
        """Return the chance for each unit of score, given the sample's total chance."""
        return sample_chances / (self.sample_scores.astype(np.float64) + _TINY)
