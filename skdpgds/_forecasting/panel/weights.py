"""A Panel's expected rows: the model's, plus each sequence's own sparse averages."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._effects.dataset import Dataset
from ..._effects.effects import Factors
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.local import FILTER_ROUNDS
from ..._inference.posterior import Posterior
from ..._input.sequences import position_in_sequence
from ..._model.likelihoods import Likelihood
from ..._model.state import State
from .. import spread as fixed_spread
from ..averages import PANEL_GAINS
from ..forecast import Forecast
from ..horizons import MIN_ROWS_PER_HORIZON, at_horizons, look_ahead
from .candidates import candidates_after
from .settings import SETTINGS

TERMS = "model", *PANEL_GAINS


@dataclass(frozen=True)
class Origins:
    """Points in a block's sequences, in order, and the states there."""

    block: SequenceBlock
    rows: np.ndarray  # the latest that was seen, or the one before a sequence
    n_seen: np.ndarray  # of the sequence's rows

    def __getitem__(self, part: slice) -> Origins:
        return Origins(self.block, self.rows[part], self.n_seen[part])

    def states(self, posteriors: list[Posterior]) -> np.ndarray:
        """Return them as `State.flat` lays them out."""
        usual = State([each.average for each in posteriors], {}).flat()
        return np.where(
            self.n_seen[:, None, None] > 0, self.block.flat[self.rows], usual
        )

    def levels(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield cells that the sequences have had: origins, columns and averages."""
        informed = np.flatnonzero(self.n_seen)
        for found in candidates_after(self.block.rows, self.rows[informed]):
            yield informed[found.queries][found.owners], found.columns, found.levels


@dataclass(frozen=True)
class TermWeights:
    """Weights that depend on the horizon and on how many rows a sequence has shown."""

    weights: np.ndarray  # (n_horizons, n_lengths, n_terms), the model's first
    coefficients: np.ndarray  # (n_horizons, 2): see _forecasting/fixed_spread.py

    @classmethod
    def first_guess(cls, blended: bool) -> TermWeights:
        """Return the bare model, or one that trusts a sequence's mean as it grows."""
        n_seen, n_horizons = np.array(SETTINGS.lengths), len(SETTINGS.horizons)
        weights = np.zeros((n_horizons, len(n_seen), len(TERMS)))
        own = blended * n_seen / (n_seen + 4)
        weights[..., 1:], weights[..., 0] = own[:, None] / (len(TERMS) - 1), 1 - own
        return cls(weights, np.tile(fixed_spread.FALLBACK, (n_horizons, 1)))

    @property
    def filter_rounds(self) -> int:
        """Return how finely rows are filtered. The bare model has the usual filter."""
        return SETTINGS.filter_rounds if self.weights[..., 1:].any() else FILTER_ROUNDS

    def shares(self) -> dict[str, float]:
        """Return each term's share of the weight one step ahead, over all lengths."""
        totals = self.weights[0, 1:].sum(axis=0)
        return dict(zip(TERMS, (totals / totals.sum()).tolist(), strict=True))

    def weights_at(self, horizon: int, n_seen: np.ndarray) -> np.ndarray:
        """Return (n, n_terms)."""
        return at_horizons(self.weights, SETTINGS.horizons, horizon)[
            _length_class(n_seen)
        ]

    def at_cells(
        self,
        posteriors: list[Posterior],
        origins: Origins,
        rows: np.ndarray,
        columns: np.ndarray,
        levels: np.ndarray,
    ) -> np.ndarray:
        """Return the next row's means in some cells, given their own averages."""
        used, places = np.unique(columns, return_inverse=True)
        model = next(look_ahead(posteriors, origins.states(posteriors), [1], used))
        terms = np.vstack([model[rows, places], levels]).T
        return (self.weights_at(1, origins.n_seen)[rows] * terms).sum(axis=1)

    def forecast(
        self,
        posteriors: list[Posterior],
        origins: Origins,
        horizon: int,
        factors: Factors,
        with_spread: bool,
    ) -> Forecast:
        """Forecast a row from each origin."""
        likelihood, weights = (
            posteriors[0].likelihood,
            self.weights_at(horizon, origins.n_seen),
        )
        means = weights[:, :1] * next(
            look_ahead(posteriors, origins.states(posteriors), [horizon])
        )
        for t, v, levels in origins.levels() if weights[:, 1:].any() else ():
            means[t, v] += (weights[t, 1:] * levels.T).sum(axis=1)
        means = _exposed(likelihood, means, factors.total)
        excess = np.empty(0)
        if with_spread:
            coefficients = at_horizons(self.coefficients, SETTINGS.horizons, horizon)
            excess = fixed_spread.excess_variance(coefficients, means, likelihood)
            excess *= _dispersions(likelihood)
        closed = np.broadcast_to(factors.effort == 0, means.shape)
        return Forecast(origins.rows + horizon, means, excess, closed, likelihood)


def _length_class(n_seen: np.ndarray) -> np.ndarray:
    return np.searchsorted(SETTINGS.lengths, n_seen, side="right") - 1


def _exposed(
    likelihood: Likelihood, means: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    return likelihood.exposed(means, factors).clip(
        likelihood.smallest, likelihood.largest
    )


def _dispersions(likelihood: Likelihood) -> np.ndarray:
    return np.ones(1) if likelihood.dispersion is None else likelihood.dispersion


def learn_term_weights(
    holdout_fits: list[Posterior], unseen: Dataset, blended: bool
) -> TermWeights:
    """Fit the weights by EM for the Poisson deviance, and then the spread."""
    guess, series = TermWeights.first_guess(blended), unseen.series
    share = min(SETTINGS.mean_rows / series.n_steps, 1)
    columns = series.some_columns(int(SETTINGS.mean_cells / share))
    place_of = np.full(series.n_features, -1)
    place_of[columns] = np.arange(len(columns))

    def read(block: SequenceBlock) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        ages, matrix, found = (
            position_in_sequence(block.rows.bounds),
            block.rows.as_matrix(),
            [],
        )
        rng = np.random.default_rng(block.first_row)
        asked = (rng.random(len(ages)) < share) & (block.rows.observed > 0)
        for horizon in SETTINGS.horizons:
            rows = np.flatnonzero(asked & (ages + 1 >= horizon))
            origins = Origins(block, rows - horizon, ages[rows] + 1 - horizon)
            terms = np.zeros((len(rows), len(columns), len(TERMS)))
            terms[..., 0] = next(
                look_ahead(
                    holdout_fits, origins.states(holdout_fits), [horizon], columns
                )
            )
            for t, v, levels in origins.levels() if blended else ():
                kept = place_of[v] >= 0
                terms[t[kept], place_of[v[kept]], 1:] = levels.T[kept]
            factors = unseen.effects.factors(
                unseen.conditions[block.first_row + rows], columns
            )
            terms *= factors.total[..., None]
            found.append((terms, matrix[rows][:, columns].toarray(), origins.n_seen))
        return found

    blocks = list(map_blocks(read, holdout_fits, series, 1, guess.filter_rounds))
    weights, coefficients = guess.weights.copy(), guess.coefficients.copy()
    likelihood = holdout_fits[0].likelihood.of_columns(columns)
    for place, parts in enumerate(zip(*blocks, strict=True)):
        terms, values, n_seen = map(np.concatenate, zip(*parts, strict=True))
        seen, classes = ~np.isnan(values), _length_class(n_seen)
        if seen.any(axis=1).sum() < MIN_ROWS_PER_HORIZON:
            break
        if blended:
            terms[~seen] = 0
            weights[place:] = _weights(
                terms, np.nan_to_num(values), classes, weights[place]
            )
        means = np.einsum("tvj,tj->tv", terms, weights[place][classes])
        means = means.clip(likelihood.smallest, likelihood.largest)
        factors = np.broadcast_to(_dispersions(likelihood), seen.shape)
        coefficients[place:] = fixed_spread.learn_coefficients(
            values[seen], means[seen], factors[seen], likelihood
        )
    return replace(guess, weights=weights, coefficients=coefficients)


def _weights(
    terms: np.ndarray, values: np.ndarray, classes: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    (t, v), weights = np.nonzero(values), guess
    adder = 1.0 * (classes == np.arange(len(guess))[:, None])
    prior = SETTINGS.prior_rows * terms[..., 0].sum(axis=1).mean() + 1e-100
    totals = np.einsum("ct,tj->cj", adder, terms.sum(axis=1)) + prior
    cells, counts, owner = terms[t, v].T.copy(), values[t, v], classes[t]
    for _ in range(SETTINGS.mean_steps):
        parts = cells * weights.T[:, owner]
        parts *= counts / (parts.sum(axis=0) + 1e-100)
        sums = [np.bincount(owner, each, len(guess)) for each in parts]
        weights = (np.transpose(sums) + prior * guess) / totals
    return weights
