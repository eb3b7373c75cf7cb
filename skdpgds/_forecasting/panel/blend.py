"""What a Panel's forecasts come from: the learned blend, or the bare model.

Both answer the same questions of some origins, and so does the blend of format 4.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ... import _kernels
from ..._inference.posterior import Posterior
from ..._model.priors import FILTER_ROUNDS
from ..averages import PANEL_GAINS
from ..forecast import Forecast
from ..horizons import expected_at
from ..ranking import Ranking, Wanted, rank_chances
from .activity import Activity
from .amounts import possible_sizes
from .candidates import candidates_after
from .distribution import (
    Standing,
    VisitSpread,
    chance_of_each_visit,
    visit_forecast,
)
from .origins import Origins
from .ranker import Chances, Ranker
from .ranker_inputs import Cases, Describer
from .settings import SETTINGS

TERMS = ("model", *PANEL_GAINS)
# Columns are ordered by a key, and listed only if it is positive. A closed column has
# this one, so it comes last.
_CLOSED_KEY = 1e-30
_TINY = 1e-300


class PanelBlend(ABC):
    """The `fit` in each method is what `prepared` returns."""

    @property
    @abstractmethod
    def is_bare(self) -> bool:
        """Tell whether forecasts are the model's alone."""

    @property
    def filter_rounds(self) -> int:
        """Return how finely rows are filtered. The bare model has the usual filter."""
        return FILTER_ROUNDS if self.is_bare else SETTINGS.filter_rounds

    @property
    def activity_rounds(self) -> int:
        """Return the same for `visit_chances`, where zero needs no filter."""
        return self.filter_rounds

    @property
    def last_period(self) -> int | None:
        """Return that of the calendar which it has learned from, if any."""
        return None

    def prepared(self, posteriors: list[Posterior]) -> Prepared:
        """Return what serves all blocks of one call."""
        return Prepared(posteriors, describer=None)

    @abstractmethod
    def shares(self) -> dict[str, float]:
        """Return the share of each of `TERMS` in the forecasts."""

    @abstractmethod
    def visit_chances(
        self, fit: Prepared, origins: Origins, horizon: int
    ) -> np.ndarray:
        """Return (n_origins, horizon, n_standings): a visit's chance in each."""

    @abstractmethod
    def forecasts(
        self, fit: Prepared, origins: Origins, leads: range, *, with_spread: bool
    ) -> Iterator[Forecast]:
        """Yield for each lead the dense forecasts from a few origins."""

    @abstractmethod
    def ranking(self, fit: Prepared, origins: Origins, wanted: Wanted) -> Ranking:
        """Rank the columns of the row after each origin."""


@dataclass(frozen=True)
class Prepared:
    """The chains' means, and for a ranker their form in the kernel's layout."""

    posteriors: list[Posterior]
    describer: Describer | None


@dataclass(frozen=True)
class BareBlend(PanelBlend):
    """The model's own expected rows. It has no notion of staying away."""

    spread: VisitSpread

    is_bare = True

    def shares(self) -> dict[str, float]:
        return {term: float(term == "model") for term in TERMS}

    def visit_chances(
        self, fit: Prepared, origins: Origins, horizon: int
    ) -> np.ndarray:
        chances = np.empty((len(origins), horizon, len(Standing)))
        for part in origins.dense_parts():
            for lead in range(1, horizon + 1):
                rates = _bare_rates(fit, _bare_means(fit, origins[part], lead))
                chances[part, lead - 1] = -np.expm1(-rates.sum(axis=1, keepdims=True))
        return chances

    def forecasts(
        self, fit: Prepared, origins: Origins, leads: range, *, with_spread: bool
    ) -> Iterator[Forecast]:
        likelihood = fit.posteriors[0].likelihood
        for lead in leads:
            means = _bare_means(fit, origins, lead)
            rates = _bare_rates(fit, means)
            visit = -np.expm1(-rates.sum(axis=1, keepdims=True))
            occurring = -np.expm1(-rates)
            yield visit_forecast(
                by_standing=visit.repeat(len(Standing), axis=1),
                visit_chances=visit[:, 0],
                chances=occurring / (visit + _TINY),
                sizes=possible_sizes(likelihood, means / (occurring + _TINY)),
                closed=origins.factors(lead).effort == 0,
                likelihood=likelihood,
                spread=self.spread if with_spread else None,
            )

    def ranking(self, fit: Prepared, origins: Origins, wanted: Wanted) -> Ranking:
        return rank_by_bare_model(fit, origins, wanted)


def _bare_means(fit: Prepared, origins: Origins, lead: int) -> np.ndarray:
    posteriors = fit.posteriors
    means = expected_at(posteriors, origins.states(posteriors), lead)
    return posteriors[0].likelihood.exposed(means, origins.factors(lead).total)


def _bare_rates(fit: Prepared, means: np.ndarray) -> np.ndarray:
    """Return minus the log of each cell's chance of being zero."""
    likelihood = fit.posteriors[0].likelihood
    if np.isfinite(likelihood.largest):  # `rate_for` would cap a sure cell.
        return -np.log1p(-means)
    return likelihood.rate_for(means)


def rank_by_bare_model(fit: Prepared, origins: Origins, wanted: Wanted) -> Ranking:
    """Rank all columns by their dense forecast."""
    rankings = []
    for part in origins.dense_parts():
        means = _bare_means(fit, origins[part], lead=1)
        left_out = wanted.left_out(means.shape)
        for past in candidates_after(origins[part]) if wanted.new_only else ():
            left_out[past.origins][past.origin_of_cell, past.columns] = True
        log_zeros = -fit.posteriors[0].likelihood.rate_for(means)
        rankings.append(rank_chances(log_zeros, means, left_out, wanted.m))
    return Ranking.joined(rankings)


@dataclass(frozen=True)
class LearnedPanelBlend(PanelBlend):
    """The chance of a visit, and given one, the ranker's chances and sizes."""

    activity: Activity
    ranker: Ranker
    spread: VisitSpread
    term_shares: np.ndarray  # of the mix of TERMS that comes closest to its forecasts

    is_bare = False
    activity_rounds = 0

    @property
    def last_period(self) -> int | None:
        return self.activity.habits.last_period

    def prepared(self, posteriors: list[Posterior]) -> Prepared:
        return Prepared(posteriors, self.ranker.describer(posteriors))

    def shares(self) -> dict[str, float]:
        return dict(zip(TERMS, self.term_shares.tolist(), strict=True))

    def visit_chances(
        self, fit: Prepared, origins: Origins, horizon: int
    ) -> np.ndarray:
        return self.activity.chances(origins, horizon)

    def forecasts(
        self, fit: Prepared, origins: Origins, leads: range, *, with_spread: bool
    ) -> Iterator[Forecast]:
        assert fit.describer is not None
        by_standing = self.activity.chances(origins, leads[-1])
        visit_chances = chance_of_each_visit(by_standing)
        shape = len(origins), origins.n_features
        for lead in leads:
            chances = np.empty(shape)
            sizes = np.empty(shape)
            for cases in fit.describer.cases(origins, lead, with_new_scores=True):
                part = cases.candidates.origins
                chances[part], sizes[part] = self.ranker.dense(cases)
            closed = origins.factors(lead).effort == 0
            chances *= ~closed
            # Closed columns, or a capped tail, may have left less than one column.
            chances /= chances.sum(axis=1, keepdims=True).clip(_TINY, 1)
            yield visit_forecast(
                by_standing=by_standing[:, lead - 1],
                visit_chances=visit_chances[:, lead - 1],
                chances=chances,
                sizes=sizes,
                closed=closed,
                likelihood=fit.posteriors[0].likelihood,
                spread=self.spread if with_spread else None,
            )

    def ranking(self, fit: Prepared, origins: Origins, wanted: Wanted) -> Ranking:
        assert fit.describer is not None
        unit = fit.posteriors[0].likelihood.unit
        rankings = []
        # The best of the tail may well beat some of the new candidates.
        for cases in fit.describer.cases(
            origins, lead=1, n_extra=wanted.m, allowed=wanted.among
        ):
            chances = self.ranker.chances(cases)
            sure_sizes = np.empty(0)
            if chances.is_sure.any():
                sure_sizes = self.ranker.sizes_of(cases)[chances.is_sure] / unit
            rankings.append(best_candidates(cases, chances, sure_sizes, wanted))
        return Ranking.joined(rankings)


def best_candidates(
    cases: Cases, chances: Chances, sure_sizes: np.ndarray, wanted: Wanted
) -> Ranking:
    """Take each origin's likeliest. Sure ones come first, by their sizes."""
    candidates = cases.candidates
    by_cell = chances.by_cell
    keys = by_cell.astype(np.float32)
    keys[chances.is_sure] = 1 + sure_sizes
    if not cases.factors.effort.all():
        closed = candidates.read(cases.factors.effort) == 0
        by_cell = np.where(closed, 0, by_cell)
        keys[closed] = _CLOSED_KEY
    if wanted.new_only:
        keys[~candidates.is_new] = 0
    if wanted.among is not None:
        keys[~wanted.among[candidates.columns]] = 0
    best = _kernels.core.select_in_rows(keys, candidates.starts, wanted.m)
    return Ranking(np.where(best < 0, -1, candidates.columns[best]), by_cell[best])
