"""A Panel's expected rows: the model's, plus each sequence's own sparse averages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._effects.dataset import Dataset
from ..._effects.effects import Factors
from ..._inference.blocks import SequenceBlock, map_blocks
from ..._inference.local import FILTER_ROUNDS
from ..._inference.posterior import Posterior
from ..._input.sequences import position_in_sequence
from ..._model.likelihoods import Likelihood
from .. import spread
from ..averages import PANEL_GAINS
from ..forecast import Forecast
from ..horizons import MIN_ROWS_PER_HORIZON, at_horizons, expected_at
from .origins import CellLevels, Origins
from .settings import SETTINGS

TERMS = ("model", *PANEL_GAINS)
# Where the two kinds of term lie along an axis of terms.
_MODEL = 0
_AVERAGES = slice(1, None)

# After so many rows, the first guess trusts a sequence as much as the model.
_ROWS_FOR_EQUAL_TRUST = 4
_TINY = 1e-100  # so that nothing is divided by zero


@dataclass(frozen=True)
class TermWeights:
    """Weights that depend on the horizon and on how many rows a sequence has shown."""

    weights: np.ndarray  # (n_horizons, n_lengths, n_terms)
    coefficients: np.ndarray  # (n_horizons, 2): see _forecasting/spread.py

    @classmethod
    def first_guess(cls, *, blended: bool) -> TermWeights:
        """Return the bare model, or a blend that trusts a sequence more as it grows."""
        lengths = np.array(SETTINGS.lengths)
        n_horizons = len(SETTINGS.horizons)
        trust = np.zeros(len(lengths))
        if blended:
            trust = lengths / (lengths + _ROWS_FOR_EQUAL_TRUST)
        weights = np.empty((n_horizons, len(lengths), len(TERMS)))
        weights[..., _MODEL] = 1 - trust
        weights[..., _AVERAGES] = trust[:, None] / len(PANEL_GAINS)
        return cls(weights, coefficients=np.tile(spread.FALLBACK, (n_horizons, 1)))

    @property
    def filter_rounds(self) -> int:
        """Return how finely rows are filtered. The bare model has the usual filter."""
        is_blended = self.weights[..., _AVERAGES].any()
        return SETTINGS.filter_rounds if is_blended else FILTER_ROUNDS

    def shares(self) -> dict[str, float]:
        """Return each term's share of the weight one step ahead, over all lengths."""
        one_step_ahead = self.weights[0]
        # A sequence of length zero has no averages, so it is left out.
        totals = one_step_ahead[1:].sum(axis=0)
        return dict(zip(TERMS, (totals / totals.sum()).tolist(), strict=True))

    def weights_at(self, horizon: int, n_seen: np.ndarray) -> np.ndarray:
        """Return (n_origins, n_terms)."""
        by_length = at_horizons(self.weights, SETTINGS.horizons, horizon)
        return by_length[_length_class(n_seen)]

    def next_means(
        self, posteriors: list[Posterior], origins: Origins, cells: CellLevels
    ) -> np.ndarray:
        """Return the next rows' means in some cells alone, at an exposure of one."""
        columns, position = np.unique(cells.columns, return_inverse=True)
        states = origins.states(posteriors)
        model = expected_at(posteriors, states, horizon=1, columns=columns)
        terms = np.vstack([model[cells.rows, position], cells.levels]).T
        weights = self.weights_at(horizon=1, n_seen=origins.n_seen)
        return (weights[cells.rows] * terms).sum(axis=1)

    def forecast(
        self,
        posteriors: list[Posterior],
        origins: Origins,
        horizon: int,
        factors: Factors,
        *,
        with_spread: bool,
    ) -> Forecast:
        """Forecast a row from each origin."""
        likelihood = posteriors[0].likelihood
        weights = self.weights_at(horizon, origins.n_seen)
        states = origins.states(posteriors)
        means = weights[:, _MODEL, None] * expected_at(posteriors, states, horizon)
        if weights[:, _AVERAGES].any():
            for rows, columns, levels in origins.past_cells():
                means[rows, columns] += (weights[rows, _AVERAGES] * levels.T).sum(
                    axis=1
                )
        means = likelihood.exposed(means, factors.total)
        means = means.clip(likelihood.smallest, likelihood.largest)
        excess = np.empty(0)
        if with_spread:
            coefficients = at_horizons(self.coefficients, SETTINGS.horizons, horizon)
            excess = spread.excess_variance(coefficients, means, likelihood)
            excess *= _dispersions(likelihood)
        return Forecast(
            rows=origins.rows + horizon,
            means=means,
            excess=excess,
            closed=np.broadcast_to(factors.effort == 0, means.shape),
            likelihood=likelihood,
        )


def _length_class(n_seen: np.ndarray) -> np.ndarray:
    """Return the position of the last of `SETTINGS.lengths` that has been reached."""
    return np.searchsorted(SETTINGS.lengths, n_seen, side="right") - 1


def _dispersions(likelihood: Likelihood) -> np.ndarray:
    return np.ones(1) if likelihood.dispersion is None else likelihood.dispersion


@dataclass(frozen=True)
class _Examples:
    """Rows, beside each term's forecast of them from one horizon before."""

    terms: np.ndarray  # (n_rows, n_columns, n_terms)
    values: np.ndarray  # (n_rows, n_columns), with NaN where a cell is missing
    length_classes: np.ndarray  # (n_rows,)

    @classmethod
    def joined(cls, parts: list[_Examples]) -> _Examples:
        return cls(
            terms=np.concatenate([part.terms for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            length_classes=np.concatenate([part.length_classes for part in parts]),
        )


def learn_term_weights(
    holdout_fits: list[Posterior], unseen: Dataset, *, blended: bool
) -> TermWeights:
    """Fit the weights, and then the spread, on a sample of the rows and columns."""
    series = unseen.series
    guess = TermWeights.first_guess(blended=blended)
    share = min(SETTINGS.mean_rows / series.n_steps, 1)
    columns = series.some_columns(int(SETTINGS.mean_cells / share))

    def read(block: SequenceBlock) -> dict[int, _Examples]:
        rng = np.random.default_rng(block.first_row)
        is_sampled = (rng.random(len(block.rows)) < share) & (block.rows.observed > 0)
        positions = position_in_sequence(block.rows.bounds)
        matrix = block.rows.as_matrix()
        by_horizon = {}
        for horizon in SETTINGS.horizons:
            n_seen = positions + 1 - horizon
            rows = np.flatnonzero(is_sampled & (n_seen >= 0))
            origins = Origins(block, rows - horizon, n_seen[rows])
            terms = _terms(holdout_fits, origins, horizon, columns, blended=blended)
            conditions = unseen.conditions[block.first_row + rows]
            terms *= unseen.effects.factors(conditions, columns).total[..., None]
            values = matrix[rows][:, columns].toarray()
            by_horizon[horizon] = _Examples(
                terms, values, _length_class(origins.n_seen)
            )
        return by_horizon

    blocks = list(
        map_blocks(
            read, holdout_fits, series, n_threads=1, n_rounds=guess.filter_rounds
        )
    )
    likelihood = holdout_fits[0].likelihood.of_columns(columns)
    weights = guess.weights.copy()
    coefficients = guess.coefficients.copy()
    # What is learned at a horizon holds for the later ones, until they learn their own.
    for index, horizon in enumerate(SETTINGS.horizons):
        examples = _Examples.joined([by_horizon[horizon] for by_horizon in blocks])
        observed = ~np.isnan(examples.values)
        if observed.any(axis=1).sum() < MIN_ROWS_PER_HORIZON:
            break
        if blended:
            examples.terms[~observed] = 0
            weights[index:] = _fit_weights(examples, guess=weights[index])
        row_weights = weights[index][examples.length_classes]
        means = np.einsum("tvj,tj->tv", examples.terms, row_weights)
        means = means.clip(likelihood.smallest, likelihood.largest)
        dispersions = np.broadcast_to(_dispersions(likelihood), observed.shape)
        coefficients[index:] = spread.learn_coefficients(
            examples.values[observed],
            means[observed],
            dispersions[observed],
            likelihood,
        )
    return TermWeights(weights, coefficients)


def _terms(
    posteriors: list[Posterior],
    origins: Origins,
    horizon: int,
    columns: np.ndarray,
    *,
    blended: bool,
) -> np.ndarray:
    """Return (n_origins, n_columns, n_terms) forecasts, at an exposure of one."""
    terms = np.zeros((len(origins.rows), len(columns), len(TERMS)))
    states = origins.states(posteriors)
    terms[..., _MODEL] = expected_at(posteriors, states, horizon, columns)
    if blended:
        position_of_column = np.full(origins.block.rows.n_features, -1)
        position_of_column[columns] = np.arange(len(columns))
        for cells in origins.past_cells():
            positions = position_of_column[cells.columns]
            kept = positions >= 0
            terms[cells.rows[kept], positions[kept], _AVERAGES] = cells.levels.T[kept]
    return terms


def _fit_weights(examples: _Examples, guess: np.ndarray) -> np.ndarray:
    """Minimise the Poisson deviance by EM. The weights are (n_lengths, n_terms)."""
    terms = examples.terms
    n_lengths = len(guess)
    mean_row_total = terms[..., _MODEL].sum(axis=1).mean()
    prior = SETTINGS.prior_rows * mean_row_total + _TINY
    in_class = examples.length_classes == np.arange(n_lengths)[:, None]
    forecast_totals = np.einsum("ct,tj->cj", in_class.astype(float), terms.sum(axis=1))

    # A cell that is zero counts only through those totals.
    rows, columns = np.nonzero(examples.values > 0)
    cell_terms = terms[rows, columns].T.copy()  # (n_terms, n_cells)
    cell_values = examples.values[rows, columns]
    cell_classes = examples.length_classes[rows]
    weights = guess
    for _ in range(SETTINGS.mean_steps):
        # Each value is split among the terms, in proportion to their parts of its mean.
        parts = cell_terms * weights.T[:, cell_classes]
        parts *= cell_values / (parts.sum(axis=0) + _TINY)
        # A weight becomes what its term was credited with, over what it forecast.
        credits = [np.bincount(cell_classes, part, n_lengths) for part in parts]
        weights = (np.transpose(credits) + prior * guess) / (forecast_totals + prior)
    return weights
