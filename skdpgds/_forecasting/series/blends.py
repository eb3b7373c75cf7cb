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
from .penalties import doubted
from .terms import Terms

_FIXED_TERMS = ("model", *SERIES_GAINS)
HORIZONS = (1, 2, 5, 10, 20)
_CASES_IN_CACHE = 8064  # a multiple of the padding


@dataclass(frozen=True)
class FixedBlend:
    """Weights and a spread at each of HORIZONS, the same whatever the rows.

    This is the bare model, and also the blend of models that were saved in format 1.
    """

    weights: np.ndarray  # (n_horizons, n_terms): the model's, then the averages'
    coefficients: np.ndarray  # (n_horizons, 2): see _forecasting/spread.py
    column_factors: np.ndarray  # (n_features,)

    copies = 4  # how much memory a piece of rows needs, in dense copies

    @classmethod
    def bare(cls, n_features: int) -> FixedBlend:
        """Return the model alone, with the spread that learning starts from."""
        weights = np.zeros((len(HORIZONS), len(_FIXED_TERMS)))
        weights[:, _FIXED_TERMS.index("model")] = 1
        return cls(
            weights=weights,
            coefficients=np.tile(fixed_spread.FALLBACK, (len(HORIZONS), 1)),
            column_factors=np.ones(n_features),
        )

    @property
    def is_bare(self) -> bool:
        """Tell whether the averages have no weight."""
        return not self.weights[:, 1:].any()

    def memory(self) -> Memory:
        """Return the bare model's memory, which holds only each column's age."""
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
        history = History(memory, seen=~np.isnan(values))
        if not self.is_bare:
            history.run(
                "averages",
                values,
                history.seen * factors.total,
                gains=list(SERIES_GAINS.values()),
            )
        return history

    def forecast(
        self, query: Query, *, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and if asked their excess variance."""
        likelihood = query.likelihood
        model_weight, *average_weights = at_horizons(
            self.weights, HORIZONS, query.horizons[:, None]
        )
        levels = model_weight * query.model
        if not self.is_bare:
            averages = query.tracked("averages")
            for weight, average in zip(average_weights, averages, strict=True):
                levels += weight * average
        means = likelihood.exposed(levels, query.target.total)
        means = means.clip(likelihood.smallest, likelihood.largest)
        if not with_spread:
            return means, np.empty(0)
        coefficients = at_horizons(self.coefficients, HORIZONS, query.distances)
        excess = fixed_spread.excess_variance(coefficients, means, likelihood.unit)
        return means, self.column_factors * excess

    def shares(self, query: Query) -> dict[str, float]:
        """Return each term's weight, one step ahead."""
        return dict(zip(_FIXED_TERMS, self.weights[0].tolist(), strict=True))


@dataclass(frozen=True)
class LearnedBlend:
    """Weights and a spread that follow each cell's inputs, and so adapt in `update`."""

    terms: Terms
    mixing: Network
    spreading: Network
    training_range: TrainingRange | None  # None while it learns
    layout: Layout | None  # likewise
    longest: int  # the horizon beyond which nothing was learned

    copies = 128  # as in FixedBlend
    is_bare = False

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
        cases = doubted(cases, self.terms.model_terms, self.training_range)
        return self.training_range.applied(cases)

    def forecast(
        self, query: Query, *, with_spread: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means, and if asked their excess variance."""
        unit = self.terms.unit
        all_cases = self.cases(query)
        n_padded = all_cases.terms.shape[1]
        means: np.ndarray = np.empty(n_padded)
        excess: np.ndarray = np.empty(n_padded if with_spread else 0)
        for start, stop in spans(0, n_padded, _CASES_IN_CACHE):
            cases = self._guarded(all_cases[start:stop])
            mixture = mix(self.mixing, cases)
            means[start:stop] = mixture.means
            if with_spread:
                cases = spread.for_spread(cases, mixture, unit)
                excess[start:stop] = unit**2 * spread.excess_of(self.spreading, cases)

        n_cells = query.model.size
        means = means[:n_cells].reshape(query.model.shape)
        if with_spread:
            excess = excess[:n_cells].reshape(query.model.shape)
        return means.clip(query.likelihood.smallest, query.likelihood.largest), excess

    def shares(self, query: Query) -> dict[str, float]:
        """Return each term's weight, averaged over the columns by their size."""
        cases = self._guarded(self.cases(query))
        n_cells = query.model.size
        weights = mix(self.mixing, cases).weights[:, :n_cells]
        totals = (weights * np.sqrt(cases.term(REFERENCE)[:n_cells])).sum(axis=1)
        shares = totals / totals.sum()
        return dict(zip(cases.layout.terms, shares.tolist(), strict=True))


Blend = FixedBlend | LearnedBlend
