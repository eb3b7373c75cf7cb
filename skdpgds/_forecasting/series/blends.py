"""The two ways in which the model's forecast becomes a mean and a spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._blend import spread
from ..._blend.cases import REFERENCE, Cases, Layout, TrainingRange
from ..._blend.mixer import mix
from ..._blend.network import Network
from ..._effects.effects import Factors
from ..._input.series import spans
from ..._model.likelihoods import Likelihood
from .. import spread as fixed_spread
from ..averages import SERIES_GAINS
from ..horizons import at_horizons
from .history import History, Memory, Query
from .terms import Terms, doubted

HORIZONS = (1, 2, 5, 10, 20)
_CASES_IN_CACHE = 8064  # a multiple of the padding


@dataclass(frozen=True)
class FixedBlend:
    """Weights and a spread at each of HORIZONS, the same whatever the rows.

    This is the bare model, and also the blend of models that were saved in format 1.
    """

    weights: np.ndarray  # (n_horizons, 1 + n_averages), the model's first
    coefficients: np.ndarray  # (n_horizons, 2): see fixed_spread.py
    column_factors: np.ndarray  # (n_features,)

    copies = 4  # how much memory a piece of rows needs, in dense copies

    @classmethod
    def bare(cls, n_features: int) -> FixedBlend:
        """Return the model alone, with the spread that learning starts from."""
        return cls(
            weights=np.tile(np.eye(1, 1 + len(SERIES_GAINS)), (len(HORIZONS), 1)),
            coefficients=np.tile(fixed_spread.FALLBACK, (len(HORIZONS), 1)),
            column_factors=np.ones(n_features),
        )

    @property
    def is_bare(self) -> bool:
        """Tell whether the averages have no weight."""
        return not self.weights[:, 1:].any()

    def memory(self) -> Memory:
        """Return the bare model's."""
        return {"age": np.zeros(len(self.column_factors))}

    def clipped(
        self, memory: Memory, values: np.ndarray, factors: Factors
    ) -> tuple[np.ndarray, Memory]:
        """Pass all values on as they are."""
        return values, memory

    def track(
        self,
        memory: Memory,
        values: np.ndarray,
        factors: Factors,
        model: np.ndarray,
        likelihood: Likelihood,
    ) -> History:
        """Take in rows."""
        history = History(memory, ~np.isnan(values))
        if not self.is_bare:
            history.run(
                "averages",
                values,
                history.seen * factors.total,
                list(SERIES_GAINS.values()),
            )
        return history

    def forecast(
        self, query: Query, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and if asked their excess variance."""
        likelihood = query.likelihood
        weights = at_horizons(self.weights, HORIZONS, query.horizons[:, None])
        levels = weights[0] * query.model
        if not self.is_bare:
            averages = query.history.found["averages"][:, query.origins]
            for weight, average in zip(weights[1:], averages, strict=True):
                levels += weight * average
        means = likelihood.exposed(levels, query.target.total)
        means = means.clip(likelihood.smallest, likelihood.largest)
        if not with_spread:
            return means, np.empty(0)
        coefficients = at_horizons(self.coefficients, HORIZONS, query.distances)
        excess = fixed_spread.excess_variance(coefficients, means, likelihood)
        return means, self.column_factors * excess

    def shares(self, query: Query) -> dict[str, float]:
        """Return each term's weight."""
        return dict(
            zip(("model", *SERIES_GAINS), self.weights[0].tolist(), strict=True)
        )


@dataclass(frozen=True)
class LearnedBlend:
    """Weights and a spread that follow each cell's inputs, and so adapt in `update`."""

    terms: Terms
    mixing: Network
    spreading: Network
    training_range: TrainingRange | None  # None while it learns
    layout: Layout | None  # likewise
    longest: int  # the horizon beyond which nothing was learned

    copies, is_bare = 128, False

    def clipped(
        self, memory: Memory, values: np.ndarray, factors: Factors
    ) -> tuple[np.ndarray, Memory]:
        """Cap the surprise that one cell can pass on."""
        return self.terms.clipped(memory, values, factors)

    def track(
        self,
        memory: Memory,
        values: np.ndarray,
        factors: Factors,
        model: np.ndarray,
        likelihood: Likelihood,
    ) -> History:
        """Take in clipped rows, and the model's forecasts of them."""
        return self.terms.track(memory, values, factors, model, likelihood)

    def cases(self, query: Query) -> Cases:
        """Describe each cell to the networks."""
        horizons = np.minimum(query.distances, self.longest)
        return self.terms.cases(query, horizons, self.layout)

    def _guarded(self, cases: Cases) -> Cases:
        """Apply the rules for what no training row has shown."""
        if self.training_range is None:
            return cases
        cases = doubted(cases, self.terms, self.training_range)
        return self.training_range.applied(cases)

    def forecast(
        self, query: Query, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and if asked their excess variance."""
        whole, unit, likelihood = self.cases(query), self.terms.unit, query.likelihood
        found = np.empty((1 + with_spread, whole.terms.shape[1]))
        for start, stop in spans(0, found.shape[1], _CASES_IN_CACHE):
            cases = self._guarded(whole[start:stop])
            mixture = mix(self.mixing, cases)
            found[0, start:stop] = mixture.means
            if with_spread:
                cases = spread.for_spread(cases, mixture, unit)
                found[1, start:stop] = unit**2 * spread.excess_of(self.spreading, cases)
        means, *excess = found[:, : query.model.size].reshape(-1, *query.model.shape)
        means = means.clip(likelihood.smallest, likelihood.largest)
        return means, excess[0] if with_spread else np.empty(0)

    def shares(self, query: Query) -> dict[str, float]:
        """Return each term's weight, averaged over the columns by their size."""
        cases, size = self._guarded(self.cases(query)), query.model.size
        weights = mix(self.mixing, cases).weights[:, :size]
        totals = (weights * np.sqrt(cases.term(REFERENCE)[:size])).sum(axis=1)
        return dict(
            zip(cases.layout.terms, (totals / totals.sum()).tolist(), strict=True)
        )


Blend = FixedBlend | LearnedBlend
