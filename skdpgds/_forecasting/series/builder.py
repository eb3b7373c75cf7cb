"""Build a forecaster around fitted chains, and keep it up with a stream."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._effects.dataset import Dataset
from ..._model.likelihoods import Likelihood, Poisson
from ..._model.state import State
from .. import spread as fixed_spread
from ..horizons import MIN_ROWS_PER_HORIZON, look_ahead
from ..packs import Packs
from .blends import HORIZONS, Blend, FixedBlend, LearnedBlend
from .forecaster import Forecaster
from .replay import judged_origins
from .settings import SETTINGS
from .terms import running_means

_MEMORY_ROWS = 300  # after which the slowest average has forgotten its start
_MEMORY_CYCLES = 4  # of the longest period, if those are more rows
_MAX_CELLS = 500_000  # to learn the bare model's spread from


def build_forecaster(
    bare: Forecaster, last: State, training: Dataset, blend: Blend | None
) -> tuple[Forecaster, State]:
    """Add a blend, or the bare model's spread. Also returns the state at the end."""
    if isinstance(bare.likelihood, Poisson):
        packs = Packs.of(training.series)
        bare = replace(bare, packs=packs if len(packs.columns) else None)
    if isinstance(blend, LearnedBlend):
        forecaster, end = _with_blend(bare, training, blend)
        return forecaster, replace(end, timeline=last.timeline)
    latest = training.since(training.series.n_steps - SETTINGS.max_held_out_rows)
    return _with_spread(bare, latest), last


def _with_blend(
    bare: Forecaster, training: Dataset, blend: LearnedBlend
) -> tuple[Forecaster, State]:
    """Fill the blend's memory from as many of the last rows as it can remember."""
    series = training.series
    terms = blend.terms

    def usual_state(levels: np.ndarray) -> State:
        memory = terms.memory(levels, weight=1, n_earlier=series.n_steps)
        return replace(bare.usual, memory=memory)

    n_remembered = max(_MEMORY_ROWS, _MEMORY_CYCLES * max(terms.periods, default=0))
    start = max(series.n_steps - n_remembered, 0)
    tail = training.since(start)
    # The rows before the tail still count in the running mean.
    earlier = series.part(0, start) if start else series
    memory = terms.memory(
        earlier.summary.robust_means,
        weight=SETTINGS.first_guess_weight,
        n_earlier=start,
    )
    before_tail = replace(bare.usual, memory=memory)

    usual = usual_state(series.summary.robust_means)
    forecaster = replace(bare, blend=blend, usual=usual)
    end = forecaster.advance(tail.series, tail.conditions, before_tail)
    is_one_sequence = len(series.bounds) == 2
    if is_one_sequence:
        # Its running mean is then that of all the clipped values.
        usual = usual_state(running_means(end.memory))
    return replace(forecaster, usual=usual, learned_on=series.summary.checksum), end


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
    series = training.series
    likelihood = bare.likelihood
    columns = series.some_columns(_MAX_CELLS)
    segments = bare.walk(series, training.conditions, bare.usual)
    states = np.concatenate([segment.states[:-1] for segment in segments])
    values = series.dense(columns)
    exposure = training.effects.factors(training.conditions, columns).total

    blend = FixedBlend.bare(series.n_features)
    forecasts = look_ahead(bare.posteriors, states, HORIZONS, columns)
    for index, (horizon, model) in enumerate(zip(HORIZONS, forecasts, strict=True)):
        origins = judged_origins(series.bounds, horizon)
        targets = origins + horizon - 1
        outcomes = values[targets]
        seen = ~np.isnan(outcomes)
        min_rows = 1 if horizon == 1 else MIN_ROWS_PER_HORIZON
        if seen.any(axis=1).sum() < min_rows:
            break
        means = likelihood.exposed(model[origins], exposure[targets])
        means = means.clip(likelihood.smallest, likelihood.largest)
        if horizon == 1:
            blend.column_factors[columns] = _column_factors(outcomes, means, likelihood)
        factors = np.broadcast_to(blend.column_factors[columns], seen.shape)
        # Further horizons keep these, unless they have the rows to learn their own.
        blend.coefficients[index:] = fixed_spread.learn_coefficients(
            outcomes[seen],
            means[seen],
            factors[seen],
            likelihood.log_density,
            likelihood.unit,
        )
    return replace(bare, blend=blend)


def _column_factors(
    values: np.ndarray, means: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Set each column's spread against one for all. The arrays are (n, n_columns)."""
    seen = ~np.isnan(values)
    pooled = fixed_spread.learn_coefficients(
        values[seen],
        means[seen],
        np.ones(seen.sum()),
        likelihood.log_density,
        likelihood.unit,
    )
    return fixed_spread.learn_column_factors(values, means, pooled, likelihood)
