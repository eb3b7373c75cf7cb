"""The Gibbs solver: whole sweeps over all rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .. import _kernels
from .._input.rows import Rows
from .._input.series import Series
from .._kernels import FLOOR
from .._model.likelihoods import Likelihood
from .._model.state import Path
from .chain import Chain
from .draws import draw_of
from .local import SPARSITY
from .monitor import Monitor
from .partition import Partition
from .run import Run, Schedule, average_state, summarise
from .sums import Sums
from .sweep import Sweeper
from .warm_up import warm_up

if TYPE_CHECKING:
    from .._kernels._portable import Team

# In the first half of a new chain's burn-in, a likelihood may retune this often.
_RETUNE_EVERY = 12
# It reads a sample of about so many cells, and at least so many rows.
_RETUNING_CELLS = 200_000
_MIN_RETUNING_ROWS = 100
# A matrix whose sample would be larger has small counts, with which sweeps mix well.
_MAX_RETUNING_CELLS = 50 * _RETUNING_CELLS
# A column is retuned only if the sample shows this share of its mean square. A spike
# among the other rows is unseen there, and must keep its dispersion.
_LEAST_SQUARES_SEEN = 0.5


def run_gibbs(chain: Chain, series: Series, schedule: Schedule, team: Team) -> Run:
    """Advance a chain in place, averaging the sweeps after burn-in."""
    rows = series.all_rows()
    rng = chain.generator()
    rows_are_new = chain.checksum != series.summary.checksum
    # A brief run has no sweeps to spare for gathering what the filter has spread.
    like_a_draw = schedule.brief is not None and not chain.is_new
    path = starting_path(chain, series, rows, team, like_a_draw=like_a_draw)
    n_counts = chain.likelihood.total_count(series.summary)
    partition = Partition(path, rows, team)
    if chain.is_new:
        warm_up(partition, series.summary, series.n_steps, schedule, rng)
    retune = partial(_retune, path, series, rng) if rows_are_new else None
    monitor = run_sweeps(partition, n_counts, schedule, rng, retune)
    del partition  # Its counts are the largest arrays of all.

    theta, delta = monitor.sums.states(rows.observed)
    average = average_state(theta, delta)
    posterior = summarise(chain, monitor.sums, theta, delta, average)
    chain.layers = path.layers
    chain.delta = path.delta
    chain.likelihood = path.likelihood
    chain.dynamics = path.dynamics
    chain.checksum = series.summary.checksum
    chain.rng_state = dict(rng.bit_generator.state)
    chain.average = average
    chain.last = posterior.local_model(team).state_after(series, chain.average)
    return Run(
        chain=chain,
        posterior=replace(posterior, last=chain.last),
        trace=monitor.trace(),
        n_burn_in=monitor.n_burn_in,
        draws=list(monitor.draws),
    )


def run_sweeps(
    partition: Partition,
    n_counts: float,
    schedule: Schedule,
    rng: np.random.Generator,
    retune: Callable[[], None] | None = None,
) -> Monitor:
    """Sweep until the schedule ends. Returns the trace, the sums and the draws."""
    path = partition.path
    sweeper = Sweeper(partition, rng)
    monitor = Monitor(schedule, Sums(path, matrices=True, theta=True), n_counts)
    for iteration, sums in enumerate(monitor):
        is_early = 0 < iteration < monitor.n_burn_in / 2
        is_due = is_early and iteration % _RETUNE_EVERY == 0
        if is_due and retune is not None and path.likelihood.retunes:
            retune()
        sweeper.sweep(sums)
        monitor.record(sweeper.log_likelihood, partition.mean_delta())
        if monitor.wants_draw:
            draw = draw_of(path, with_states=schedule.thinning.with_states)
            monitor.draws.append(draw)
    return monitor


def starting_path(
    chain: Chain, series: Series, rows: Rows, team: Team, like_a_draw: bool = False
) -> Path:
    """Go on from the chain's theta if it belongs to these rows; else filter them."""
    if chain.checksum == series.summary.checksum:
        return chain.path(rows.bounds)
    model = chain.local_model(team)
    if like_a_draw:
        filtered = model.filter_rows(rows, chain.average, n_rounds=2, sparsity=SPARSITY)
    else:
        filtered = model.filter_rows(rows, chain.average, n_rounds=1)
    return replace(filtered.path, anchors=None)


def _retune(path: Path, series: Series, rng: np.random.Generator) -> None:
    """Refit the likelihood's parameters with the means held fixed.

    Given the hidden counts, parameters and rates pin each other down, the more so the
    larger the counts. This jump along their ridge is no exact step: burn-in only.
    """
    n_rows = max(_RETUNING_CELLS // series.n_features, _MIN_RETUNING_ROWS)
    chosen = np.sort(rng.permutation(series.n_steps)[:n_rows])
    if len(chosen) * series.n_features > _MAX_RETUNING_CELLS:
        return
    old = path.likelihood
    bottom = path.layers[0]
    sample = series.take(chosen)
    theta = (bottom.theta * path.delta[:, None])[chosen]
    rates = _kernels.core.project(theta, bottom.loadings.T)
    if sample.exposure is not None:
        rates *= sample.exposure.dense()
    means = np.maximum(old.mean_at(rates), old.smallest)
    values = sample.dense()

    squares_seen = np.nansum(values**2, axis=0) / len(chosen)
    squares = series.summary.squares / series.n_steps
    is_typical = squares_seen >= _LEAST_SQUARES_SEEN * squares
    retuned = old.retuned(values, means).link_parameters
    parameters = np.where(is_typical, retuned, old.link_parameters)
    path.likelihood = old.with_parameters(parameters)
    _keep_means(path, old, factor_weights=theta.sum(axis=0))


def _keep_means(path: Path, old: Likelihood, factor_weights: np.ndarray) -> None:
    """Rescale a path, so that its likelihood gives the means that the old one gave."""
    bottom = path.layers[0]
    n_features = len(bottom.loadings)
    column_changes = path.likelihood.rate_for(old.mean_at(np.ones(n_features)))
    loadings = bottom.loadings * column_changes[:, None]
    # Loadings must sum to one. Delta takes the mean change, and theta the rest.
    factor_changes = loadings.sum(axis=0)
    mean_change = float(np.average(factor_changes, weights=factor_weights))
    bottom.loadings[...] = np.maximum(loadings / factor_changes, FLOOR)
    bottom.theta *= factor_changes / mean_change
    path.delta = path.delta * mean_change
