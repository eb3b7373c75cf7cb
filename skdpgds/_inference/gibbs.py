"""The Gibbs solver: whole sweeps over all rows."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._input.series import Rows, Series
from .._model.state import Path
from .chain import Chain
from .local import LocalModel
from .run import Run, Schedule, average_state, summarise
from .sweep import Sums, Sweeper

if TYPE_CHECKING:
    from .._kernels._portable import Team


def run_gibbs(chain: Chain, series: Series, schedule: Schedule, team: Team) -> Run:
    """Advance a chain in place, averaging the sweeps after burn-in."""
    rows, rng = series.all_rows(), chain.generator()
    path = starting_path(chain, series, rows, team)
    sweeper = Sweeper(path, rows, rng, team)
    sums = Sums(path, matrices=True, theta=True)
    trace = schedule.new_trace()
    for iteration in schedule.iterations():
        sweeper.sweep(sums if iteration >= schedule.n_burn_in else None)
        trace["log_likelihood"][iteration] = sweeper.log_likelihood
        trace["delta"][iteration] = sweeper.mean_delta()
    del sweeper  # Its counts are the largest arrays of all.

    theta, delta = sums.states(rows.observed)
    posterior = summarise(chain, sums, theta, delta, average_state(theta, delta))
    chain.layers, chain.delta, chain.likelihood = (
        path.layers,
        path.delta,
        path.likelihood,
    )
    chain.checksum, chain.rng_state = (
        series.summary.checksum,
        dict(rng.bit_generator.state),
    )
    chain.average = posterior.average
    chain.last = posterior.local_model(team).state_after(series, chain.average)
    return Run(chain, replace(posterior, last=chain.last), trace)


def starting_path(chain: Chain, series: Series, rows: Rows, team: Team) -> Path:
    """Go on from the chain's theta if it belongs to these rows; else filter them."""
    priors, likelihood = chain.priors, chain.likelihood
    if chain.checksum == series.summary.checksum:
        return Path(
            priors, likelihood, chain.layers, np.array(chain.delta), rows.bounds
        )
    model = LocalModel(priors, likelihood, chain.layers, chain.average, team)
    return replace(model.filter_rows(rows, chain.average, n_rounds=1)[0], anchors=None)
