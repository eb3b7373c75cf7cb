"""The stochastic-gradient solver: one window of rows at a time."""

from __future__ import annotations

from dataclasses import replace
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._input.series import Series
from .._kernels import pad
from .._model.state import LatentState, over_rows
from .chain import Chain
from .draws import draw_of, with_drawn_states
from .gibbs import run_gibbs
from .local import SMOOTHER_SWEEPS
from .monitor import Monitor
from .posterior import Posterior
from .run import Run, Schedule, Thinning, average_state, summarise
from .seeds import seed_components
from .sums import Sums
from .sweep import DirichletUpdate, Sweeper
from .thermostat import move_strengths, resting_momenta
from .windows import Windows, random_batches, random_windows

if TYPE_CHECKING:
    from .._kernels._portable import Team

_SWEEPS_PER_STEP = 4  # what a step costs, roughly, in sweeps of its window
# Given a window's counts the dynamics move only a little, so they take longer steps.
_DYNAMICS_PACE = 10.0
_RESEEDING = 8  # a stretch this many times all earlier rows seeds the factors again
# A new chain starts on a sample: one row in so many, in runs of so many rows.
_SAMPLE_EVERY = 6
_SAMPLE_RUN = 8
_MIN_SAMPLE_ROWS = 256
_MAX_SAMPLE_ROWS = 20_000
_STEP_AFTER_SAMPLE = 0.5  # at most, times a window's share of the sample
_MIN_STREAM_SWEEPS = 50  # enough to part two factors whose seeds overlap
# The exact sweeps for kept draws start from a settled chain, and are dear.
_SWEEPS_BEFORE_DRAWS = 50
_MAX_SWEEPS_PER_DRAW = 4


def run_sgmcmc(chain: Chain, series: Series, schedule: Schedule, team: Team) -> Run:
    """Advance a chain in place, then infer the states of all rows under its means."""
    # Factors that were seeded from a handful of rows tend to stay merged.
    handful = min(series.n_steps / _RESEEDING, schedule.window - 1)
    is_outgrown = schedule.streaming and 0 < chain.n_rows_seen <= handful
    if is_outgrown:
        _reseed(chain, series)
    if is_outgrown or chain.is_new:
        _start_from_sample(chain, series, schedule, team)
    rng = chain.generator()
    chain.layers = over_rows(chain.layers, 0)
    chain.checksum = None
    if schedule.streaming:
        chain.n_rows_seen += series.n_steps
    else:
        chain.n_rows_seen = series.n_steps
    before = chain.last if schedule.continues else None
    steps = schedule
    if schedule.sweeps_for_draws:
        steps = replace(schedule, thinning=Thinning())
    monitor = _take_steps(chain, series, steps, before, rng, team)

    sums = monitor.sums
    average = replace(chain.average, delta=float(sums.delta[0]) / sums.n_draws)
    posterior = summarise(chain, sums, theta=[], delta=np.empty(0), average=average)
    model = posterior.local_model(team)
    states = model.smooth(
        series,
        before or average,
        seed=int(rng.integers(2**32)),
        n_sweeps=_n_final_sweeps(schedule, len(monitor.delta), series.n_steps),
    )
    chain.delta = np.array([chain.average.delta])
    chain.rng_state = dict(rng.bit_generator.state)
    # The generator's state is saved by now, so these draws change no later result.
    draws = list(monitor.draws)
    if schedule.sweeps_for_draws:
        draws = _exact_draws(chain, series, schedule, team)
    elif draws and schedule.thinning.with_states:
        draws = with_drawn_states(draws, model, series, before or average, rng)
    if not schedule.streaming:
        average = average_state(states.theta, states.delta)
    chain.last = replace(model, average=average).state_after(series, before or average)
    posterior = replace(
        posterior,
        theta=states.theta,
        delta=states.delta,
        average=average,
        last=chain.last,
    )
    return Run(
        chain=chain,
        posterior=posterior,
        trace=monitor.trace(),
        n_burn_in=monitor.n_burn_in,
        draws=draws,
    )


def _take_steps(
    chain: Chain,
    series: Series,
    schedule: Schedule,
    before: LatentState | None,
    rng: np.random.Generator,
    team: Team,
) -> Monitor:
    """Learn from window after window until the schedule ends."""
    sums = Sums(chain.path(series.bounds), matrices=True, theta=False)
    sums.delta = np.zeros(1)  # Only the mean is summed, also under a scale per step.
    monitor = Monitor(schedule, sums, chain.likelihood.total_count(series.summary))
    windows = Windows(chain, series, before, team)
    if schedule.batching.whole_sequences:
        places = random_batches(series.bounds, schedule.window, rng)
    else:
        places = random_windows(series.n_steps, schedule.window, rng)
    full_length = min(schedule.window, series.n_steps)
    for kept_sums in monitor:
        start, stop, n_windows = next(places)
        sweeper = windows.settle(start, stop, rng)
        _learn(
            chain,
            sweeper,
            weight=n_windows * chain.n_rows_seen / series.n_steps,
            step=_step_size(chain, schedule),
            fullness=min((stop - start) / full_length, 1),
            sums=kept_sums,
        )
        chain.n_steps_taken += schedule.pace
        windows.remember(start, stop, sweeper.path)
        per_row = sweeper.log_likelihood / (stop - start)
        monitor.record(per_row * series.n_steps, chain.average.delta)
        if monitor.wants_draw:
            path = chain.path(series.bounds)
            path.delta = np.array([chain.average.delta])
            monitor.draws.append(draw_of(path, with_states=False))
    return monitor


def _exact_draws(
    chain: Chain, series: Series, schedule: Schedule, team: Team
) -> list[Posterior]:
    """Go on with a copy of the chain by Gibbs sweeps, and return their draws."""
    every = min(schedule.thinning.every, _MAX_SWEEPS_PER_DRAW)
    sweeps = Schedule(
        solver="gibbs",
        n_iter=_SWEEPS_BEFORE_DRAWS + every * schedule.thinning.n_draws,
        n_burn_in=_SWEEPS_BEFORE_DRAWS,
        progress=schedule.label_of("draws"),
        thinning=replace(schedule.thinning, every=every),
    )
    return run_gibbs(chain.resumed(chain.priors), series, sweeps, team).draws


def _n_final_sweeps(schedule: Schedule, n_steps_taken: int, n_rows: int) -> int:
    """Let the final pass over all rows cost about as much as the learning did."""
    n_rows_read = n_steps_taken * schedule.window
    learning_cost = _SWEEPS_PER_STEP * n_rows_read // n_rows  # in sweeps of all rows
    n_sweeps = int(schedule.batching.final_cost * learning_cost)
    return min(max(n_sweeps, schedule.batching.min_final_sweeps), SMOOTHER_SWEEPS)


def _reseed(chain: Chain, series: Series) -> None:
    """Put new seeds in the places of the factors that they resemble most."""
    chain.information = None
    loadings = chain.layers[0].loadings
    width = loadings.shape[1]
    seeds = seed_components(series, chain.likelihood, width, chain.generator())
    overlaps = np.einsum("vj,vk->jk", np.sqrt(loadings), np.sqrt(seeds))
    _, seed_of_factor = linear_sum_assignment(overlaps, maximize=True)
    loadings[...] = seeds[:, seed_of_factor]


def _step_size(chain: Chain, schedule: Schedule) -> float:
    """Follow the schedule. While a stream is shorter than a window, rows weigh more."""
    step = (schedule.learning_offset + chain.n_steps_taken) ** -schedule.learning_decay
    share = schedule.pace * max(schedule.window / chain.n_rows_seen, 1.0)
    return min(share, 1.0) * min(step, chain.largest_step)


def _start_from_sample(
    chain: Chain, series: Series, schedule: Schedule, team: Team
) -> None:
    """Warm up. On a long series, do so on short pieces from all over it, and sweep on.

    A window shows few factors, and a chain that meets them one window at a time
    merges some for good. Later steps stay small enough not to forget this start.
    """
    n_rows = min(series.n_steps // _SAMPLE_EVERY, _MAX_SAMPLE_ROWS)
    n_sweeps = 1
    # Only the Gibbs solver can retune a likelihood.
    if n_rows >= _MIN_SAMPLE_ROWS or chain.likelihood.retunes:
        n_rows = max(n_rows, _MIN_SAMPLE_ROWS)
        if schedule.batching.whole_sequences:
            series = series.sequences(series.some_sequences(n_rows, n_cells=np.inf))
        elif series.n_steps > n_rows:
            series = series.sample(n_rows // _SAMPLE_RUN, length=_SAMPLE_RUN)
        n_sweeps = min(schedule.n_iter // 2 + 1, schedule.batching.max_start_sweeps)
        chain.largest_step = min(_STEP_AFTER_SAMPLE * schedule.window / n_rows, 1.0)
    if schedule.streaming:  # It has few steps for each row, and never sees one again.
        n_sweeps = max(n_sweeps, _MIN_STREAM_SWEEPS)
    sweeps = Schedule(
        solver="gibbs",
        n_iter=n_sweeps,
        n_burn_in=n_sweeps - 1,
        progress=schedule.label_of("start"),
    )
    run_gibbs(chain, series, sweeps, team)


def _learn(
    chain: Chain,
    sweeper: Sweeper,
    *,
    weight: float,
    step: float,
    fullness: float,
    sums: Sums | None,
) -> None:
    """Move the globals toward a window that stands for `weight` windows.

    Its `fullness` is its length, as a share of a whole window's.
    """
    sweeper.move_scale()
    # Steps average about 2 / step windows. Counting them for more than that would
    # silence the prior, and a weight that they missed by chance could never return.
    weight = min(weight, 2 / step)
    updates = sweeper.matrix_updates(sums)
    chain.information = [
        tlasgr_step(update, information, weight, step)
        for update, information in zip_longest(updates, chain.information or [])
    ]
    sweeper.draw_matrices(updates)
    rng = sweeper.rng
    momenta = chain.momenta or [resting_momenta(layer) for layer in chain.layers]
    chain.momenta = [
        move_strengths(layer, tally.transition_counts, momentum, chain.priors, rng)
        for layer, tally, momentum in zip(
            chain.layers, sweeper.tallies, momenta, strict=True
        )
    ]
    sweeper.draw_theta()
    if sweeper.partition.rows.observed.any():
        _follow_window(chain, sweeper, gain=step * fullness)
    if sums is not None:
        sums.add_scales(chain.average.delta, chain.likelihood, chain.dynamics)


def _follow_window(chain: Chain, sweeper: Sweeper, gain: float) -> None:
    """Update the exponential averages of the likelihood, the state and the dynamics."""
    partition = sweeper.partition
    chain.likelihood = chain.likelihood.stepped(
        sweeper.latent, partition.totals, chain.priors.epsilon0, sweeper.rng, gain
    )
    theta = [layer.theta for layer in sweeper.path.layers]
    window_average = average_state(theta, np.array([partition.mean_delta()]))
    chain.average = chain.average.toward(window_average, gain)
    dynamics_gain = min(_DYNAMICS_PACE * gain, 1.0)
    chain.dynamics = chain.dynamics.toward(sweeper.path.dynamics, dynamics_gain)


def tlasgr_step(
    update: DirichletUpdate, information: np.ndarray | None, weight: float, step: float
) -> np.ndarray:
    """Turn a Gibbs update into a TLASGR step, and return the new Fisher information.

    The drift and the covariance are those of Cong and others (2017). The noise is
    Dirichlet, not Gaussian, so the step needs no projection onto the simplex, which
    would bias the many entries near zero. A step of one is the Gibbs update.
    """
    # A prior of one row stands for all rows. Totals have one value for each column.
    n_repeats = len(update.matrix) // len(update.prior)
    prior_total = update.prior.sum(axis=0) * n_repeats
    total = weight * update.counts.sum(axis=0) + prior_total
    if information is None:
        # Factors that the first window does not use must not forget their start.
        information = np.maximum(total, total.mean())
    kept = (1 - step) * information
    update.memory = pad(kept[None] / (step * (2 - step)))
    update.count_weight = weight / (2 - step)
    update.prior /= 2 - step
    return kept + step * total
