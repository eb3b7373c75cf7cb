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
from .._model.state import Path
from .chain import Chain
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
_RETUNING_CELLS, _MIN_RETUNING_ROWS = 200_000, 100


def run_gibbs(chain: Chain, series: Series, schedule: Schedule, team: Team) -> Run:
    """Advance a chain in place, averaging the sweeps after burn-in."""
    rows, rng = series.all_rows(), chain.generator()
    is_new = chain.checksum != series.summary.checksum
    path = starting_path(
        chain, series, rows, team, schedule.brief is not None and not chain.is_new
    )
    n_counts = chain.likelihood.total_count(series.summary)
    partition = Partition(path, rows, team)
    if chain.is_new:
        warm_up(partition, series.summary, series.n_steps, schedule, rng)
    retune = partial(_retune, path, series, rng) if is_new else None
    monitor = run_sweeps(partition, n_counts, schedule, rng, retune)
    del partition  # Its counts are the largest arrays of all.

    sums = monitor.sums
    theta, delta = sums.states(rows.observed)
    posterior = summarise(chain, sums, theta, delta, average_state(theta, delta))
    chain.layers, chain.delta = path.layers, path.delta
    chain.likelihood, chain.dynamics = path.likelihood, path.dynamics
    chain.checksum, chain.rng_state = (
        series.summary.checksum,
        dict(rng.bit_generator.state),
    )
    chain.average = posterior.average
    chain.last = posterior.local_model(team).state_after(series, chain.average)
    return Run(
        chain=chain,
        posterior=replace(posterior, last=chain.last),
        trace=monitor.trace(),
        n_burn_in=monitor.n_burn_in,
    )


def run_sweeps(
    partition: Partition,
    n_counts: float,
    schedule: Schedule,
    rng: np.random.Generator,
    retune: Callable[[], None] | None = None,
) -> Monitor:
    """Sweep until the schedule ends. Returns the trace and the sums."""
    path, sweeper = partition.path, Sweeper(partition, rng)
    monitor = Monitor(schedule, Sums(path, matrices=True, theta=True), n_counts)
    for iteration, sums in enumerate(monitor):
        due = 0 < 2 * iteration < monitor.n_burn_in and iteration % _RETUNE_EVERY == 0
        if due and retune and path.likelihood.retunes:
            retune()
        sweeper.sweep(sums)
        monitor.record(sweeper.log_likelihood, partition.mean_delta())
    return monitor


def starting_path(
    chain: Chain, series: Series, rows: Rows, team: Team, like_a_draw: bool = False
) -> Path:
    """Go on from the chain's theta if it belongs to these rows; else filter them."""
    if chain.checksum == series.summary.checksum:
        return chain.path(rows.bounds)
    model = chain.local_model(team)
    how = (2, SPARSITY) if like_a_draw else (1, 0.0)
    return replace(model.filter_rows(rows, chain.average, *how)[0], anchors=None)


def _retune(path: Path, series: Series, rng: np.random.Generator) -> None:
    """Refit the likelihood's parameters with the means held fixed.

    Given the hidden counts, parameters and rates pin each other down, the more so the
    larger the counts. This jump along their ridge is no exact step: burn-in only.
    """
    n_rows = max(_RETUNING_CELLS // series.n_features, _MIN_RETUNING_ROWS)
    chosen = np.sort(rng.permutation(series.n_steps)[:n_rows])
    if len(chosen) * series.n_features > 50 * _RETUNING_CELLS:
        return  # So wide a matrix has small counts, with which sweeps mix well.
    old, bottom, sample = path.likelihood, path.layers[0], series.take(chosen)
    theta = (bottom.theta * path.delta[:, None])[chosen]
    rates = _kernels.core.project(theta, bottom.loadings.T)
    if sample.exposure is not None:
        rates *= sample.exposure.dense()
    means = np.maximum(old.mean_at(rates), old.smallest)
    # A spike among the other rows is unseen here, and must keep its dispersion.
    values = sample.dense()
    typical = 2 * np.nansum(values**2, axis=0) / len(chosen) >= (
        series.summary.squares / series.n_steps
    )
    found = old.retuned(values, means).link_parameters
    path.likelihood = old.with_parameters(np.where(typical, found, old.link_parameters))
    change = path.likelihood.rate_for(old.mean_at(np.ones(series.n_features)))
    loadings = bottom.loadings * change[:, None]
    totals = loadings.sum(axis=0)
    overall = float(np.average(totals, weights=theta.sum(axis=0)))
    bottom.loadings[...] = np.maximum(loadings / totals, 1e-18)
    bottom.theta *= totals / overall
    path.delta = path.delta * overall
