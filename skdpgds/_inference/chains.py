"""Run chains side by side, within the machine's threads and memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._input.series import Series, Summary
from .._kernels import stride_of
from .._kernels.threads import allowed_threads, team_of, threads_for
from .._model.likelihoods import Likelihood, Poisson
from .._model.priors import Priors
from .._utils.memory import require_memory
from .chain import NO_SERIES, Chain, start_chain
from .gibbs import run_gibbs
from .memory import memory_needed, memory_of_draws
from .run import BriefRun, Run, Schedule, Thinning
from .seeds import LARGE_COUNT, usual_count
from .sgmcmc import run_sgmcmc

SOLVERS = {"gibbs": run_gibbs, "sgmcmc": run_sgmcmc}
_LARGE_SWEEP = 200_000  # in tokens; about 2 ms
_TOKENS_PER_GAMMA = 4  # what a gamma draw costs
_SPARSE = 1 / 3  # of the cells are non-zero, at most
# Work is counted in weights read. A cell costs this beyond reading its own weights.
_WORK_PER_CELL = 100
_WORK_PER_LOADING = 20


@dataclass(frozen=True)
class HoldoutFit:
    """A first run that leaves some rows out, to be judged on them."""

    series: Series
    n_iter: int


@dataclass(frozen=True)
class Job:
    """One fit: the data, the model, where its chains start and how they run."""

    series: Series
    priors: Priors
    likelihood: Likelihood
    schedule: Schedule
    chains: list[Chain] | None  # to continue; None starts new ones from the seed
    n_chains: int
    n_jobs: int | None
    n_threads: int | None
    seed: int
    holdout_fit: HoldoutFit | None = None  # the first part of burn-in
    later_bytes: float = 0.0  # of what is built on the chains
    solver: Callable[..., Run] | None = None  # in place of the schedule's own

    def checked(self) -> Job:
        """Refuse a job that cannot fit in memory. Call this before it takes any."""
        n_bytes = memory_needed(
            self.series,
            self.priors,
            self.schedule,
            n_chains=self.n_chains,
            n_at_once=self.n_at_once,
        )
        thinning = self.schedule.thinning
        n_bytes += self.n_chains * memory_of_draws(self.series, self.priors, thinning)
        other = ", or solver='sgmcmc'" if self.schedule.solver == "gibbs" else ""
        cure = f"Use fewer layers, factors, columns, chains or iterations{other}."
        if thinning.n_draws and thinning.with_states:
            cure += " Or lower keep_draws, or keep none of rows by store_states=False."
        elif thinning.n_draws:
            cure += " Or lower keep_draws."
        require_memory(n_bytes + self.later_bytes, cure)
        return self

    @property
    def n_at_once(self) -> int:
        """Return the number of chains that run at the same time."""
        return min(effective_n_jobs(self.n_jobs), self.n_chains)


def run_chains(job: Job) -> list[Run]:
    """Run every chain. The job's own chains are left as they were."""
    job = job.checked()
    runs = []
    if job.n_chains == 1 or job.schedule.stops_early:
        # All traces have one length, so the first chain decides where the others stop.
        runs = [_run_chain(job, 0)]
        job = _as_long_as(job, runs[0])
    if len(runs) == job.n_chains:
        return runs
    if job.n_at_once > 1 and job.n_threads is None:
        job = replace(job, n_threads=max(allowed_threads() // job.n_at_once, 1))
    numbers = range(len(runs), job.n_chains)
    tasks = (delayed(_run_chain)(job, number) for number in numbers)
    return runs + Parallel(n_jobs=job.n_jobs)(tasks)


def _as_long_as(job: Job, run: Run) -> Job:
    schedule = replace(
        job.schedule,
        n_iter=len(run.trace["delta"]),
        n_burn_in=run.n_burn_in,
        stops_early=False,
    )
    return replace(job, schedule=schedule)


def _run_chain(job: Job, number: int) -> Run:
    chain = _starting_chain(job, number)
    schedule = job.schedule
    if job.n_chains > 1:
        schedule = replace(schedule, progress=schedule.label_of(f"chain {number}"))
    rows_per_step = job.series.n_steps
    if schedule.solver == "sgmcmc" and not schedule.sweeps_for_draws:
        rows_per_step = min(rows_per_step, schedule.window)
    work = work_of(job.series, job.priors, rows_per_step)
    with team_of(threads_for(job.n_threads, work)) as team:
        solve = partial(job.solver or SOLVERS[schedule.solver], chain, team=team)
        if job.holdout_fit is None:
            run = solve(job.series, schedule)
        else:
            run = _after_holdout_fit(solve, job.holdout_fit, job.series, schedule)
    if chain.order is None:
        chain.order = [
            np.argsort(-weights, kind="stable")
            for weights in run.posterior.factor_weights()
        ]
    for position, draw in enumerate(run.draws):  # One at a time, to copy no more.
        run.draws[position] = draw.reordered(chain.order)
    return replace(run, posterior=run.posterior.reordered(chain.order))


def _starting_chain(job: Job, number: int) -> Chain:
    """Return a copy of the job's chain, or a new one that has seen no held-out row."""
    if job.chains is not None:
        return job.chains[number].resumed(job.priors)
    series = job.series if job.holdout_fit is None else job.holdout_fit.series
    brief = job.schedule.brief
    if brief is None:
        return start_chain(series, job.priors, job.likelihood, job.seed, number)
    if _has_bursts(job):
        return _start_from_occurrences(job, series, number, brief)
    return start_chain(
        series, job.priors, job.likelihood, job.seed, number, total=brief.start_mass
    )


def _has_bursts(job: Job) -> bool:
    """Tell whether counts come in bursts, and so seldom that occurring says much."""
    summary = job.series.summary
    is_sparse = summary.n_positive.sum() < _SPARSE * summary.n_observed.sum()
    has_small_counts = usual_count(summary, job.likelihood) <= LARGE_COUNT
    return bool(job.likelihood.retunes and is_sparse and has_small_counts)


def _start_from_occurrences(
    job: Job, series: Series, number: int, brief: BriefRun
) -> Chain:
    """Warm up on which columns occur, so that no burst can claim a factor."""
    matrix = series.take(np.arange(series.n_steps)).matrix
    matrix.data = np.sign(matrix.data)
    occurrences = Series(matrix, series.bounds, exposure=series.exposure)
    chain = start_chain(
        occurrences, job.priors, Poisson(), job.seed, number, total=brief.start_mass
    )
    schedule = replace(
        job.schedule,
        n_iter=brief.n_occurrence_sweeps,
        n_burn_in=0,
        progress=job.schedule.label_of("occurrences"),
        thinning=Thinning(),
    )
    work = work_of(occurrences, job.priors, occurrences.n_steps)
    with team_of(threads_for(job.n_threads, work)) as team:
        run_gibbs(chain, occurrences, schedule, team)
    chain.likelihood = job.likelihood
    chain.checksum = NO_SERIES
    return chain


def _after_holdout_fit(
    solve: Callable[[Series, Schedule], Run],
    holdout_fit: HoldoutFit,
    series: Series,
    schedule: Schedule,
) -> Run:
    """Spend the start of burn-in on the holdout fit's rows, and keep their means."""
    n_iter = holdout_fit.n_iter
    first_part = replace(
        schedule,
        n_iter=n_iter,
        n_burn_in=n_iter // 2,
        progress=schedule.label_of("holdout fit"),
        thinning=Thinning(),
    )
    rest = replace(
        schedule,
        n_iter=schedule.n_iter - n_iter,
        n_burn_in=schedule.n_burn_in - n_iter,
    )
    first_run = solve(holdout_fit.series, first_part)
    run = solve(series, rest)
    # Both parts of the trace must speak of the same number of rows.
    first_run.trace["log_likelihood"] *= series.n_steps / holdout_fit.series.n_steps
    trace = {
        name: np.append(first_run.trace[name], run.trace[name]) for name in run.trace
    }
    return replace(
        run,
        trace=trace,
        n_burn_in=n_iter + run.n_burn_in,
        holdout_fit=first_run.posterior,
    )


def work_of(series: Series, priors: Priors, n_rows: int) -> float:
    """Estimate a sweep over n_rows rows, in units of one weight read."""
    width = stride_of(priors.widths[0])
    n_cells = series.summary.n_cells * n_rows / series.n_steps
    n_loadings = width * series.n_features
    return n_cells * (width + _WORK_PER_CELL) + _WORK_PER_LOADING * n_loadings


def is_large(summary: Summary, priors: Priors, likelihood: Likelihood) -> bool:
    """Tell whether a sweep draws so much that a thousand of them take seconds."""
    n_tokens = min(likelihood.total_count(summary), summary.n_cells * priors.widths[0])
    n_thetas = summary.n_steps * sum(priors.widths)
    n_loadings = len(summary.sums) * priors.widths[0]
    return bool(n_tokens + _TOKENS_PER_GAMMA * (n_thetas + n_loadings) >= _LARGE_SWEEP)
