"""Build a forecaster around fitted chains, and keep it up with a stream."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._effects.dataset import Dataset
from ..._model.likelihoods import Poisson
from ..._model.state import State
from .. import spread as fixed_spread
from ..horizons import MIN_ROWS_PER_HORIZON, look_ahead
from ..packs import Packs
from .blends import HORIZONS, Blend, FixedBlend, LearnedBlend
from .forecaster import Forecaster
from .settings import SETTINGS

_MEMORY = 300  # rows after which the slowest average has forgotten its start
_MAX_CELLS = 500_000


def build_forecaster(
    bare: Forecaster, last: State, training: Dataset, blend: Blend | None
) -> tuple[Forecaster, State]:
    """Add a blend, or the bare model's spread. Also returns the state at the end."""
    if isinstance(bare.likelihood, Poisson):
        packs = Packs.of(training.series)
        bare = replace(bare, packs=packs if len(packs.columns) else None)
    if not isinstance(blend, LearnedBlend):
        start = training.series.n_steps - SETTINGS.max_held_out_rows
        return _with_spread(bare, training.since(start)), last
    series, terms = training.series, blend.terms
    start = max(series.n_steps - max([_MEMORY, *(4 * p for p in terms.periods)]), 0)
    tail, means = training.since(start), series.summary.robust_means
    if start:  # The rows before the tail still count in the running mean.
        means = series.part(0, start).summary.robust_means
    first = replace(bare.usual, memory=terms.memory(means, 1e-3, start))
    usual = replace(
        first, memory=terms.memory(series.summary.robust_means, 1, series.n_steps)
    )
    forecaster = replace(bare, blend=blend, usual=usual)
    end = forecaster.advance(tail.series, tail.conditions, first)
    if len(series.bounds) == 2:  # Its running mean is that of the clipped values.
        usual = replace(
            usual,
            memory=terms.memory(end.memory["averages"][0, 0, -1], 1, series.n_steps),
        )
    forecaster = replace(forecaster, usual=usual, learned_on=series.summary.checksum)
    return forecaster, replace(end, timeline=last.timeline)


def follow_stream(
    bare: Forecaster, last: State, stretch: Dataset, old: Forecaster, before: State
) -> tuple[Forecaster, State]:
    """Keep the old blend, and take in rows that the chains have just learned from."""
    memory = old.advance(stretch.series, stretch.conditions, before).memory
    usual = replace(old.usual, latents=bare.usual.latents)
    forecaster = replace(old, posteriors=bare.posteriors, usual=usual, learned_on=None)
    return forecaster, replace(last, memory=memory)


def _with_spread(bare: Forecaster, training: Dataset) -> Forecaster:
    """Learn the bare model's spread from rows that it has seen, so rather narrow."""
    series, likelihood = training.series, bare.likelihood
    columns = series.some_columns(_MAX_CELLS)
    stretches = bare.walk(series, training.conditions, bare.usual)
    states = np.concatenate([each.states[:-1] for each in stretches])
    values = series.dense(columns)
    exposure = training.effects.factors(training.conditions, columns).total
    sequence = np.searchsorted(series.bounds, np.arange(series.n_steps), side="right")
    # A forecast from the usual origin knows nothing, unlike those that users ask for.
    informed = np.append(False, sequence[1:] == sequence[:-1])
    blend = FixedBlend.bare(series.n_features)
    forecasts = look_ahead(bare.posteriors, states, HORIZONS, columns)
    for place, (horizon, model) in enumerate(zip(HORIZONS, forecasts, strict=True)):
        starts = np.flatnonzero(informed[: max(series.n_steps - horizon + 1, 0)])
        starts = starts[sequence[starts] == sequence[starts + horizon - 1]]
        targets = values[starts + horizon - 1]
        seen = ~np.isnan(targets)
        if seen.any(axis=1).sum() < (MIN_ROWS_PER_HORIZON if place else 1):
            break
        means = likelihood.exposed(model[starts], exposure[starts + horizon - 1])
        means = means.clip(likelihood.smallest, likelihood.largest)
        if place == 0:
            pooled = fixed_spread.learn_coefficients(
                targets[seen], means[seen], np.ones(seen.sum()), likelihood
            )
            blend.column_factors[columns] = fixed_spread.learn_column_factors(
                targets, means, pooled, likelihood
            )
        factors = np.broadcast_to(blend.column_factors[columns], seen.shape)
        blend.coefficients[place:] = fixed_spread.learn_coefficients(
            targets[seen], means[seen], factors[seen], likelihood
        )
    return replace(bare, blend=blend)
